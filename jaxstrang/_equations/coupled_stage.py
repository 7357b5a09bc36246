"""What an implicit method needs of a system. Each field has a resolvent of its own."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import PyTree
from jaxstrang._base.vectors import dots, minus, plus, scaled, size_of
from jaxstrang._equations.stage import Stage
from jaxstrang._numerics.anderson import Correction
from jaxstrang._numerics.checkpoint import stacked
from jaxstrang._space.laplacian import scale_modes
from jaxstrang._space.modes import from_modes, to_modes
from jaxstrang._tracing.clock import Time

if TYPE_CHECKING:
    from jaxstrang._equations.coupled import Component, Coupled, Fields

_POWER_ITERATIONS = 5


class _Preconditioner:
    """For one field, P = 1 + h (G (κ k² + shift) + drag), and a brake where that is too weak.

    The shift stands in for the curvature of the density, and the drag for that of the rates.
    """

    def __init__(self, part: "Component", curvature: jax.Array, damping: jax.Array, h: jax.Array):
        self.part, self.h, self.lifting = part, h, part.linear().lifting
        curvature, reach = jnp.maximum(curvature, 0), h * part.relaxation()
        self.brake: float | jax.Array = 1.0
        if part.conserved:
            self.shift = curvature.max()
        else:  # Of a stack, the members that move are the soft ones.
            self.shift = (curvature.min(0) if part.stack else curvature).mean()
            self.brake = jnp.fmin(1, (1 + reach * self.shift) / (1 + reach * curvature))
        # Rates that are a divergence get none, so that every iterate keeps the mean.
        self.drag = jnp.maximum(jnp.fmin(damping.max(), 4 * damping.mean()), 0)
        self.resolvent = 1 / (1 + reach * (part.tension() * part.k2() + self.shift) + h * self.drag)

    def known(self, r: jax.Array) -> jax.Array:
        return to_modes(self.part.cells, r) if self.part.conserved else r - self.lifting

    def correction(
        self, known: jax.Array, u: jax.Array, force: jax.Array, push: PyTree
    ) -> jax.Array:
        cells, offset = self.part.cells, u - self.lifting
        force, reach = force + self.shift * offset, self.h * self.part.relaxation()
        pushed: PyTree = 0 if push is None else self.h * (push + self.drag * offset)
        if self.part.conserved:
            modes = known + scale_modes(reach, to_modes(cells, force))
            modes = modes if push is None else modes + to_modes(cells, pushed)
        else:
            modes = to_modes(cells, known + reach * force + pushed)
        return self.brake * (from_modes(cells, scale_modes(self.resolvent, modes)) - offset)


class CoupledStage(Stage):
    def __init__(self, system: "Coupled", t: Time, u: "Fields", h: jax.Array) -> None:
        self.system, self.h = system, h
        curvatures, damping = lax.stop_gradient(system).curvatures(*lax.stop_gradient((t, u)))
        self.each = {
            name: _Preconditioner(part, curvatures[name], damping[name], h)
            for name, part in system.parts.items()
        }

    def correction(self, t: Time, r: "Fields") -> Correction:
        known = {name: x.known(r[name]) for name, x in self.each.items()}

        def of(u: "Fields") -> "Fields":
            forces, pushes = self.system.forces(u), self.system.pushes(t, u)
            return {
                name: x.correction(known[name], u[name], forces[name], pushes.get(name))
                for name, x in self.each.items()
            }

        return of

    def outcome(self, t: Time, r: "Fields", z: "Fields") -> tuple["Fields", "Fields"]:
        def missing(part: "Component", change: jax.Array, push: PyTree) -> PyTree:
            """The iteration leaves a little of a conserved mean to restore."""
            if not part.conserved:
                return 0
            excess = change if push is None else change - self.h * push
            return -excess.mean(range(len(part.stack), change.ndim), keepdims=True)

        change = minus(z, r)
        rest = self.system.each(missing, change, self.system.pushes(t, z))
        return plus(z, rest), plus(change, rest)


def growth_rate(system: "Coupled", t: Time, u: "Fields", h: jax.Array) -> jax.Array:
    """That of a disturbance, after a few semi-implicit steps of length h have sifted it.

    It is measured in the norm in which a gradient flow is symmetric. There it cannot exceed the
    true largest rate, which is tiny where interfaces coarsen.
    """

    def resolvent(part: "Component", curvature: jax.Array, damping: jax.Array) -> jax.Array:
        # Doubled, for what the fields do to each other.
        shift, drag = (2 * jnp.max(x, initial=0) for x in (curvature, damping))
        return 1 / (1 + h * part.relaxation() * (part.tension() * part.k2() + shift) + h * drag)

    def at_nodes(modes: "Fields") -> "Fields":
        return system.each(lambda part, x: from_modes(part.cells, x), modes)

    def advance(carry: PyTree, _: None) -> PyTree:
        modes = plus(carry[0], jax.tree.map(scale_modes, resolvents, carry[1]))
        linear = system.each(lambda part, x: scale_modes(h * part.linear().eigenvalues(), x), modes)
        drive = jax.jvp(lambda u: system.drive(t, u, h), (u,), (at_nodes(modes),))[1]
        return (modes, plus(linear, drive)), None

    def weighted(part: "Component", x: jax.Array) -> jax.Array:
        relaxation = part.relaxation()
        return scale_modes(jnp.where(relaxation > 0, fastest / relaxation, 1), x)

    assert system.disturbance is not None
    resolvents = system.each(resolvent, *system.curvatures(t, u))
    carry = system.disturbance, jax.tree.map(jnp.zeros_like, system.disturbance)
    modes, change = lax.scan(advance, carry, length=_POWER_ITERATIONS)[0]
    fastest = jnp.stack([part.relaxation().max() for part in system.parts.values()]).max()
    field = at_nodes(modes)
    dual = scaled(size_of(field) ** -2, at_nodes(system.each(weighted, modes)))
    return (dots(stacked(at_nodes(change), 1), dual) / dots(stacked(field, 1), dual))[0] / h
