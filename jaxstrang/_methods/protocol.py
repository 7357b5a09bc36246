"""A method as users hold it, and as the solver uses it."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import Array, Bool, Number, PyTree, State, checks
from jaxstrang._base.errors import first_failure
from jaxstrang._base.pytree import everywhere, select
from jaxstrang._base.settings import Setting
from jaxstrang._model.linear import Workload
from jaxstrang._model.of_time import ModelOfTime
from jaxstrang._space.grid import eagerly
from jaxstrang._tracing.clock import Time

Outcome = tuple[PyTree, jax.Array]  # What a step gives, and its status.
Tol = jax.Array | None  # The tolerance of step control; None for fixed steps.


class Method(Setting, abc.ABC):
    """The settings of a time-stepping method."""

    _takes_many_steps: ClassVar[bool] = False

    @abc.abstractmethod
    def _scheme(self, models: ModelOfTime) -> "Scheme":
        """The method applied to a model. It refuses one that it cannot run."""


def takes_many_steps(method: Method) -> bool:
    """Whether a method's adaptive steps are far more, and cheaper, than those of the others."""
    return method._takes_many_steps


def scheme_for(method: Method, models: ModelOfTime) -> "Scheme":
    """A user's method, applied to a model."""
    checks.require_type("method", method, Method, "js.Strang()")
    return method._scheme(models)


def require_finite_force(method: str, models: ModelOfTime, name: str, u: State) -> Bool:
    """Require a start from which an explicit method can evaluate the force."""

    def complaint() -> str:
        largest = max(float(checks.largest_magnitude(x)) for x in jax.tree.leaves(u))
        return (
            f"{method} evaluates F′, which is infinite somewhere in {name}, whose largest |{name}| "
            f"= {largest}. Keep it strictly inside the potential's domain, (-1, 1) for Logarithmic "
            "and above 0 for fractions; or use Implicit."
        )

    with eagerly(models.first.grid):
        inside = checks.known(everywhere(models.first.has_force(u)))
    return checks.require(inside, complaint)


class Moment(NamedTuple):
    """The start of a step: its time, its index in the run, and the key of its noise."""

    t: Time
    step: jax.Array
    key: jax.Array | None = None
    solver_state: PyTree = None  # What the scheme kept from its last attempt, under step control.
    elapsed: Number = 0.0  # Since the start of the run, under step control.
    is_unstable: Bool = False  # Whether step control is following a disturbance that grows.
    whole: Number = 0.0  # For a side step, the length that step control would have taken.


class Stepper(NamedTuple):
    """Steps of one length. What they carry, by default the state, is opaque to the solver."""

    advance: Callable[[PyTree, Moment], Outcome]
    enter: Callable[[State], PyTree] = lambda u: u
    read: Callable[[PyTree, Workload], State] = lambda u, workload: u


class Attempt(NamedTuple):
    """A step with an estimate of its error, which goes as dt to the power `error_order`."""

    u: State
    error: State
    status: jax.Array
    error_order: Number
    longest: Number = jnp.inf  # A limit on the next step.
    record: PyTree = None  # What the scheme needs for `retake` and `next_solver_state`.


class Scheme(abc.ABC):
    """A method applied to one model. Only `stepper` is required."""

    order = 2
    is_exact_at_rest = False  # Whether every steady state is a fixed point of its steps.

    @abc.abstractmethod
    def stepper(self, dt: jax.Array, workload: Workload) -> Stepper:
        """The steps of length `dt`, with what they have in common computed once."""

    def step(self, u: State, now: Moment, dt: jax.Array, workload: Workload) -> Outcome:
        """One step from state to state."""
        stepper = self.stepper(dt, workload)
        carried, status = stepper.advance(stepper.enter(u), now)
        return stepper.read(carried, workload), status

    def pinned(self, u: State, now: Moment, dt: jax.Array) -> "Scheme":
        """The scheme whose `stability_function` holds for a step from u, or from near it."""
        return self

    def first_solver_state(self, u: State) -> PyTree:
        """The `solver_state` of a run's first attempt."""
        return None

    def attempt(self, u: State, now: Moment, dt: jax.Array, tol: Tol) -> Attempt:
        """Two half steps, whose error is estimated from one whole step, after Richardson."""

        def one_step(carry: PyTree, fractions: jax.Array) -> tuple[PyTree, None]:
            (latest, whole, status), (offset, length) = carry, fractions
            start, then = select(offset > 0, latest, u), now._replace(t=now.t + offset * dt)
            end, outcome = self.step(start, then, length * dt, Workload.ONE_STEP)
            return (end, select(length == 1, end, whole), first_failure(status, outcome)), None

        fractions = jnp.array([[0, 1], [0, 0.5], [0.5, 0.5]], dt.dtype)
        (halves, whole, status), _ = lax.scan(one_step, (u, u, jnp.int32(0)), fractions)
        error = jax.tree.map(lambda x, y: (x - y) / (2**self.order - 1), halves, whole)
        return Attempt(halves, error, status, self.order + 1)

    def retake(
        self, trial: Attempt, accepted: Bool, u: State, now: Moment, dt: jax.Array, tol: Tol
    ) -> State:
        """The end of an attempt, with derivatives. If it was rejected, they need only be finite."""
        return self.attempt(u, now, jnp.where(accepted, dt, 0), tol).u

    def next_solver_state(self, trial: Attempt, accepted: Bool, factor: jax.Array) -> PyTree:
        """The `solver_state` of the attempt after `trial`, which is `factor` times as long."""
        return None

    def for_instability(self, u: State, t: Time, dt: jax.Array, tol: jax.Array) -> Number:
        """A limit on the steps near u that is too costly to find for each of them."""
        return jnp.inf

    def stability_function(self, z: jax.Array) -> jax.Array:
        """The factor R(z) by which a step multiplies a mode that grows at the rate z/dt."""
        return jnp.exp(z)

    def admits(self, name: str, u: State) -> Bool:
        """Whether the scheme can start from a state."""
        return True

    def allows(self, dt: Array) -> Bool:
        """Whether a step of this length is defined."""
        return True

    def longest_step(self) -> Number:
        """The longest step to allow under step control."""
        return jnp.inf

    def warn_if_slow(self, duration: Array) -> Bool:
        """Warn of a run under step control that another method would finish far sooner."""
        return True

    def warn_if_doubtful(self, dt: Array | None) -> Bool:
        """Warn of what will run less well than promised. `dt` is None under step control."""
        return True
