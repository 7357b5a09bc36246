"""Any method, with noise."""

import functools

import jax
import jax.numpy as jnp

from jaxstrang._base import PyTree, State
from jaxstrang._methods.protocol import Moment, Outcome, Scheme, Stepper
from jaxstrang._model.linear import Workload
from jaxstrang._model.noise import noise_adder
from jaxstrang._model.of_time import ModelOfTime


class Noisy(Scheme):
    """A scheme with noise added before each of its steps, and again after it.

    A mode that decays at the rate a, and that the step multiplies by R, gets the variance
    σ² (1 − R²)/(2a (1 + R²)) each time. Its equilibrium is then exact at any step.
    """

    def __init__(self, scheme: Scheme, models: ModelOfTime) -> None:
        self.scheme, self.models = scheme, models

    def stepper(self, dt: jax.Array, workload: Workload) -> Stepper:
        def prepare(scheme: Scheme) -> tuple[Stepper, PyTree]:
            factor = functools.partial(_variance_factor, scheme)
            adder_at = self.models.prepared(lambda model: noise_adder(model, dt, factor))
            return scheme.stepper(dt, workload), adder_at

        def advance(u: State, now: Moment) -> Outcome:
            assert now.key is not None
            scheme = self.scheme.pinned(u, now, dt)
            inner, adder_at = shared if scheme is self.scheme else prepare(scheme)
            add_noise, (first, second) = adder_at(t := now.t + dt / 2), jax.random.split(now.key)
            carried, status = inner.advance(inner.enter(add_noise(u, t, first)), now)
            return add_noise(inner.read(carried, workload), t, second), status

        shared = prepare(self.scheme)
        return Stepper(advance)


def _variance_factor(scheme: Scheme, z: jax.Array) -> jax.Array:
    """The variance that is added each time, over σ² dt, for z = a dt."""
    small = abs(z) < 1e-2
    large = jnp.where(small, 1, abs(z))
    kept = scheme.stability_function(-large) ** 2
    return jnp.where(small, 1 - z**2 / 3, (1 - kept) / ((1 + kept) * large)) / 2
