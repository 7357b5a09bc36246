"""A method as users hold it, and as the solver uses it."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Array, Bool, Number, PyTree, State, checks
from jaxstrang._base.errors import first_failure
from jaxstrang._base.pytree import select
from jaxstrang._base.settings import Setting
from jaxstrang._equations.protocol import Dynamics, Workload
from jaxstrang._tracing.clock import Time

Outcome = tuple[PyTree, jax.Array]  # What a step gives, and its status.


class Method(Setting, abc.ABC):
    """The settings of a time-stepping method."""

    @abc.abstractmethod
    def _scheme(self, dynamics: Dynamics) -> "Scheme":
        """Refuse an equation that the method cannot run."""


def scheme_for(method: Method, dynamics: Dynamics) -> "Scheme":
    """The method, applied to an equation."""
    checks.require_type("method", method, Method, "js.Strang()")
    return method._scheme(dynamics)


class Moment(NamedTuple):
    """When a step starts, its index in the run, and the key of its noise."""

    t: Time
    step: jax.Array
    key: jax.Array | None = None
    instability: jax.Array | None = None  # What an earlier `Attempt` found for this state, or NaN.


class Stepper(NamedTuple):
    """Steps of one length. What it carries from one to the next is its own business."""

    enter: Callable[[State], PyTree]
    advance: Callable[[PyTree, Moment], Outcome]
    read: Callable[[PyTree, Workload], State]


def stepwise(advance: Callable[[State, Moment], Outcome]) -> Stepper:
    """Steps that carry nothing but the state."""
    return Stepper(lambda u: u, advance, lambda u, workload: u)


class Attempt(NamedTuple):
    """A step with an estimate of its error, which goes as dt to the power `error_order`."""

    u: State
    error: State
    status: jax.Array
    error_order: int
    longest: Number = jnp.inf  # For the next step.
    notes: PyTree = None  # For `retake`.
    instability_before: Number = jnp.nan
    instability_after: Number = jnp.nan


class Scheme(abc.ABC):
    """A method for one equation on one grid. Only `stepper` is required."""

    order = 2

    @abc.abstractmethod
    def stepper(self, dt: jax.Array, workload: Workload) -> Stepper:
        """Compute what every step of length `dt` has in common."""

    def step(self, u: State, now: Moment, dt: jax.Array, workload: Workload) -> Outcome:
        """One step from state to state."""
        stepper = self.stepper(dt, workload)
        carried, status = stepper.advance(stepper.enter(u), now)
        return stepper.read(carried, workload), status

    def attempt(self, u: State, now: Moment, dt: jax.Array, tol: jax.Array | None) -> Attempt:
        """Two half steps, with one whole step to gauge them."""

        def one_step(carry: PyTree, shares: jax.Array) -> tuple[PyTree, None]:
            (latest, whole, status), (offset, length) = carry, shares
            start, then = select(offset > 0, latest, u), now._replace(t=now.t + offset * dt)
            end, outcome = self.step(start, then, length * dt, Workload.ONE_STEP)
            return (end, select(length == 1, end, whole), first_failure(status, outcome)), None

        shares = jnp.array([[0, 1], [0, 0.5], [0.5, 0.5]], dt.dtype)
        (halves, whole, status), _ = lax.scan(one_step, (u, u, jnp.int32(0)), shares)
        error = jax.tree.map(lambda x, y: (x - y) / (2**self.order - 1), halves, whole)
        return Attempt(halves, error, status, self.order + 1)

    def retake(
        self,
        trial: Attempt,
        accepted: Bool,
        u: State,
        now: Moment,
        dt: jax.Array,
        tol: jax.Array | None,
    ) -> State:
        """An attempt once more, for its derivatives. If rejected, they need only be finite."""
        return self.attempt(u, now, jnp.where(accepted, dt, 0), tol).u

    def amplification(self, z: jax.Array) -> jax.Array:
        """What a step does to a mode that grows at the rate z/dt."""
        return jnp.exp(z)

    def admits(self, name: str, largest: PyTree) -> Bool:
        """Whether it can start from a state whose fields have these largest magnitudes."""
        return True

    def allows(self, dt: Array) -> Bool:
        """Whether a step of this length is defined."""
        return True

    def longest_step(self) -> Number:
        """The longest step to allow under step control."""
        return jnp.inf

    def warn_if_doubtful(self, dt: Array | None) -> Bool:
        """Of what will run less well than promised, by way of `doubt`. `dt` is None under tol."""
        return True
