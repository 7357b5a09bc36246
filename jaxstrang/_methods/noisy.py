"""Any method, with noise."""

import jax
import jax.numpy as jnp

from jaxstrang._base import PyTree, State
from jaxstrang._equations.protocol import Dynamics, Workload
from jaxstrang._methods.protocol import Moment, Outcome, Scheme, Stepper, stepwise


class Noisy(Scheme):
    """A kick, the method's own step, and another kick.

    A mode that decays at the rate a, and that the step multiplies by R, gets the variance
    σ² (1 − R²)/(2a (1 + R²)) from each kick. Its equilibrium is then exact at any step.
    """

    def __init__(self, scheme: Scheme, dynamics: Dynamics) -> None:
        self.scheme, self.dynamics = scheme, dynamics

    def stepper(self, dt: jax.Array, workload: Workload) -> Stepper:
        inner = self.scheme.stepper(dt, workload)

        def share(z: jax.Array) -> jax.Array:
            """Of σ² dt, for z = a dt."""
            small = abs(z) < 1e-2
            large = jnp.where(small, 1, abs(z))
            kept = self.scheme.amplification(-large) ** 2
            return jnp.where(small, 1 - z**2 / 3, (1 - kept) / ((1 + kept) * large)) / 2

        def kicker(dynamics: Dynamics) -> PyTree:
            return dynamics.kick(dt, share)

        steady = None if self.dynamics.varies else kicker(self.dynamics)

        def advance(u: State, now: Moment) -> Outcome:
            kick = steady or kicker(self.dynamics.at(now.t + dt / 2))
            assert now.key is not None
            first, second = jax.random.split(now.key)
            carried, status = inner.advance(inner.enter(kick(u, first)), now)
            return kick(inner.read(carried, workload), second), status

        return stepwise(advance)
