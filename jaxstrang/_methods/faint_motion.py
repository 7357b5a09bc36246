"""Steps that follow a motion too faint for `tol`. For methods that have no error at rest."""

import jax
import jax.numpy as jnp

from jaxstrang._base import State
from jaxstrang._base.vectors import minus, rms
from jaxstrang._equations.protocol import Dynamics
from jaxstrang._methods.protocol import Attempt

_NOISE = {"float32": 1e-4, "float64": 1e-10}  # What round-off may leave in an estimate of error.
_FAINTEST = 1e-10  # Or a decay to 0 would be followed until it underflowed.


def share_of_motion(tol: jax.Array) -> jax.Array:
    """How much of a step's motion its error may be."""
    return jnp.sqrt(tol) / 10


def heeding_faint_motion(
    dynamics: Dynamics, trial: Attempt, u: State, dt: jax.Array, tol: jax.Array | None
) -> Attempt:
    """`trial`, with a limit on the next step that keeps its error small beside its own motion.

    Steps that pass over the period of an oscillation below `tol` damp or swell it, and show no
    error. No step is rejected for this, since none across a jump in time could pass.
    """
    if tol is None or not dynamics.may_oscillate():
        return trial
    noise = _NOISE[dt.dtype.name] * rms(u) + _FAINTEST * tol
    aim = share_of_motion(tol) * rms(minus(trial.u, u)) + noise
    factor = jnp.maximum((aim / rms(trial.error)) ** (1 / trial.error_order), 0.5)
    return trial._replace(longest=jnp.fmin(trial.longest, factor * dt))
