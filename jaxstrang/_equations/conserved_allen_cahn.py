"""Allen-Cahn with a multiplier that keeps the mean: uₜ = −M (μ − λ w(u)) + s."""

import jax
import jax.numpy as jnp

from jaxstrang._base import Bool, Number
from jaxstrang._base.pytree import pytree, replaced
from jaxstrang._base.vectors import mean
from jaxstrang._equations.plain_allen_cahn import Relaxing
from jaxstrang._equations.protocol import Dynamics, Energy, NotOffered
from jaxstrang._numerics.secant import secant
from jaxstrang._potentials.reaction import Reaction, ReactionMap
from jaxstrang._tracing.clock import Time

FORMS = (None, "uniform", "interface")


@pytree("form")
class Conserving(Relaxing):
    """`mean` is that of the start. Each step aims for it, so that round-off cannot add up."""

    form: str
    mean: Number | None = None
    conserves = True

    def starting_from(self, u: jax.Array) -> Dynamics:
        return self if self.source is not None else replaced(self, mean=jnp.mean(u))

    def relaxation(self) -> jax.Array:
        rate = super().relaxation()
        return jnp.where(self.is_wave(rate.dtype), rate, 0)

    def weight(self, u: jax.Array) -> jax.Array:
        """w, scaled to at most 1."""
        if self.form == "uniform":
            return jnp.ones_like(u)
        low, high = self.bulk.span()
        return (u - low) * (high - u) * (4 / (high - low) ** 2)

    def margin(self, u: jax.Array) -> jax.Array:
        return super().margin(u) if self.form == "uniform" else jnp.maximum(self.weight(u), 0)

    def balanced(self, u: jax.Array, push: jax.Array) -> jax.Array:
        return push - self._multiplier(u, push) * self.weight(u)

    def acting(self, u: jax.Array, force: jax.Array) -> jax.Array:
        return self.balanced(u, force + self._drag(u))

    def damping(self, t: Time, u: jax.Array) -> jax.Array:
        bulk, rate = self.bulk.in_own_units()[0], super().relaxation()
        multiplier = self._multiplier(u, bulk.force(u) + self._drag(u))
        slope = jax.jvp(self.weight, (u,), (jnp.ones_like(u),))[1]
        return rate * (bulk.curvature(u) + multiplier * slope)

    def react(
        self, react: ReactionMap, u: jax.Array, t: Time, dt: jax.Array
    ) -> tuple[jax.Array, Bool]:
        """P(λ) S_N P(λ), where P is the flow of the multiplier alone, and λ restores the mean."""
        low, high = self.bulk.span()
        middle, radius = (low + high) / 2, (high - low) / 2
        target = self.pushed(u, t + dt / 2, dt).mean() if self.mean is None else self.mean
        drag = 0 if self.symbol is None else react.tau / 2 * self._drag(u)

        def moved(v: jax.Array, x: jax.Array) -> jax.Array:
            if self.form == "uniform":
                return v + 4 * radius * x
            y = (v - middle) / radius
            return (y + x) / (1 + x * y) * radius + middle  # Here x is tanh λ.

        def step(x: jax.Array) -> tuple[jax.Array, Bool]:
            v, ok = super(Conserving, self).react(react, moved(u + drag, x), t, dt)
            return self.bulk.confine(moved(v, x) + drag), ok

        def miss(x: jax.Array) -> jax.Array:
            # The last term gives a field with no interface a root, and is lost in any other.
            return mean(step(x)[0] - target) / radius + float(jnp.finfo(x.dtype).eps) * x

        slope = 8.0 if self.form == "uniform" else 2 * self.weight(u).mean()
        # The last of the mean is put back after the reaction, where it errs by τ times itself.
        tol = 1e-11 / jnp.maximum(react.tau * react.bulk.curvature_scale(), 1e-2)
        v, ok = step(secant(miss, jnp.zeros_like(dt), slope, (-1.0, 1.0), tol))
        missing = jnp.mean(target - v)
        ok &= ~(abs(missing) > float(jnp.finfo(dt.dtype).eps) ** 0.5 * radius)
        return v + self.spread(v, missing), ok

    def modified_energy(self, reaction: Reaction | None, dt: jax.Array) -> Energy:
        raise NotOffered("With conserve, Strang is not known to dissipate any energy. Use energy.")

    def _multiplier(self, u: jax.Array, push: jax.Array) -> jax.Array:
        weight = self.weight(u).mean()
        return jnp.where(weight == 0, 0, push.mean() / jnp.where(weight == 0, 1, weight))

    def _drag(self, u: jax.Array) -> Number:
        """What the operator does to the mean, which the linear part leaves out."""
        if self.symbol is None:
            return 0.0
        level = ~self.is_wave(u.dtype)  # Padding may repeat that mode.
        return -jnp.mean(super().stiffness(), where=level) * u.mean()

    def stiffness(self) -> jax.Array:
        whole = super().stiffness()
        return jnp.where(self.is_wave(whole.dtype), whole, 0)
