"""What the solver asks of a method."""

import abc
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxstrang._base import checks
from jaxstrang._base.errors import flag
from jaxstrang._model.grid import Grid


class Use(enum.Enum):
    """How much a stepper will be used, and so how much preparation pays."""

    MANY_STEPS = enum.auto()
    ONE_STEP = enum.auto()
    RARELY = enum.auto()  # The time to compile it matters more than the time to run it.


class Stepper(NamedTuple):
    """A method made ready for one step length. Its state is its own business."""

    enter: Callable[[jax.Array], Any]  # field → state
    advance: Callable[[Any, jax.Array], tuple[Any, jax.Array]]  # state, time → state, status
    read: Callable[[Any, Use], jax.Array]  # state, how often → field


class Attempt(NamedTuple):
    """A step with an estimate of its error, which goes as dt to the power `error_order`."""

    u: jax.Array
    error: jax.Array
    status: jax.Array
    error_order: int


class Method(abc.ABC):
    """A time-stepping method."""

    _order = 2

    def _check(self, equation: Any, grid: Grid, dt: Any) -> checks.Verdict:
        """Refuse what the method cannot do, and tell whether a step of `dt`, if any, is defined."""
        return True

    def _admits(self, equation: Any, name: str, largest: Any) -> checks.Verdict:
        """Whether the method can start from a field whose largest magnitude is given."""
        return True

    def _warn_if_doubtful(self, equation: Any, grid: Grid, dt: Any) -> None:
        """Warn of what will run, but not as well as promised."""
        return

    @abc.abstractmethod
    def _prepare(self, equation: Any, grid: Grid, dt: jax.Array, use: Use) -> Stepper:
        """Compute what every step of length `dt` has in common."""

    def _step(
        self, equation: Any, grid: Grid, u: jax.Array, t: jax.Array, dt: jax.Array, use: Use
    ) -> tuple[jax.Array, jax.Array]:
        """One step from field to field, and its status."""
        stepper = self._prepare(equation, grid, dt, use)
        state, status = stepper.advance(stepper.enter(u), t)
        return stepper.read(state, use), status

    def _longest_step(self, equation: Any) -> Any:
        """The longest step to allow under step control."""
        return jnp.inf

    def _attempt(
        self, equation: Any, grid: Grid, u: jax.Array, t: jax.Array, dt: jax.Array
    ) -> Attempt:
        """Two half steps, with one whole step to gauge them."""

        def one_step(carry: Any, shares: jax.Array) -> tuple[Any, None]:
            (latest, whole, status), (offset, length) = carry, shares
            start = jnp.where(offset > 0, latest, u)
            end, outcome = self._step(
                equation, grid, start, t + offset * dt, length * dt, Use.ONE_STEP
            )
            return (
                end,
                jnp.where(length == 1, end, whole),
                flag(status, outcome == 0, outcome),
            ), None

        shares = jnp.array([[0, 1], [0, 0.5], [0.5, 0.5]], dt.dtype)
        (halves, whole, status), _ = lax.scan(one_step, (u, u, jnp.int32(0)), shares)
        return Attempt(halves, (halves - whole) / (2**self._order - 1), status, self._order + 1)
