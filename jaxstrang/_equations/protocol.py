"""An equation as users hold it, and as methods, the solver and figures use it."""

import abc
import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jaxstrang._base import Array, Bool, Number, PyTree, State, checks
from jaxstrang._base.pytree import pytree
from jaxstrang._base.settings import Parameters, by_name, in_range
from jaxstrang._base.vectors import all_of
from jaxstrang._equations.stage import Stage
from jaxstrang._space.grid import Grid, as_field
from jaxstrang._space.modes import to_modes
from jaxstrang._tracing.clock import Time

if TYPE_CHECKING:
    from jaxstrang._potentials.protocol import Pointwise
    from jaxstrang._potentials.reaction import Reaction

Checked = tuple["Dynamics", Bool]
Energy = Callable[[State], jax.Array]
Kick = Callable[[State, jax.Array], State]  # A state and a key → that state with noise added.


class NotOffered(ValueError):
    """The equation lacks what was asked of it."""


class Equation(Parameters, abc.ABC):
    """A PDE's parameters. It holds nothing derived from them, or derivatives would go stale."""

    @abc.abstractmethod
    def _discretise(self, grid: Grid, dtype: np.dtype) -> "Dynamics":
        """Its numbers have that type already. Users' functions are traced here."""

    def _as_state(self, name: str, u: object, grid: Grid, leading_axes: bool) -> State:
        return as_field(name, u, grid, leading_axes=leading_axes)

    def _unforced(self) -> Self:
        """Without what has no part in the energy."""
        return self

    def _phases(self) -> tuple[Number, Number] | None:
        return None

    def _keeps_phases(self) -> bool:
        """Whether a field that lies between them stays there."""
        return False

    def _usual_method(self, adaptive: bool) -> str:
        return "Implicit"


def as_state(equation: Equation, grid: Grid, name: str, u: object, *, stacked: bool) -> State:
    """A user's `u` as a state of the equation, or as a stack of them."""
    if callable(equation) and not isinstance(equation, type):
        raise TypeError("equation is a function of time. Here give equation(t), for one time t.")
    checks.require_type("equation", equation, Equation, "js.AllenCahn(eps=0.1)")
    return equation._as_state(name, u, grid, stacked)


def discretise(equation: Equation, grid: Grid, dtype: np.dtype, forced: bool) -> "Checked":
    """The equation as compiled code takes it, and whether its parameters are in range."""
    checks.require_type("equation", equation, Equation, "js.AllenCahn(eps=0.1)")
    valid, equation = in_range(equation), equation if forced else equation._unforced()
    for name, value in by_name("equation", equation).items() if dtype == np.float32 else ():
        checks.require_representable(name, value, dtype)
    dynamics = checks.cast(equation, dtype)._discretise(grid, dtype)
    return dynamics, valid & dynamics.is_sound()


def usual_method(equation: Equation, adaptive: bool) -> str:
    """The name of the method that suits it."""
    return equation._usual_method(adaptive)


def phases(equation: object) -> tuple[float, float] | None:
    """The two values that a field separates into, if there are such."""
    ends = equation._phases() if isinstance(equation, Equation) else None
    if ends is None or np.min(ends[0]) == np.max(ends[1]):
        return None
    return float(np.min(ends[0])), float(np.max(ends[1]))


def bound(equation: object) -> float | None:
    """That of |u|, if the equation has a maximum principle."""
    ends = phases(equation) if isinstance(equation, Equation) and equation._keeps_phases() else None
    return ends and max(map(abs, ends))


class Workload(enum.Enum):
    """How often a flow will be applied, and so how much preparation pays."""

    MANY_STEPS = enum.auto()
    ONE_STEP = enum.auto()
    OCCASIONAL = enum.auto()  # The time to compile it matters more than the time to run it.


class Flow(NamedTuple):
    """The solution of uₜ = N(t, u) alone."""

    # u, t, dt, prepared → u at t + dt, whether that succeeded
    advance: Callable[[State, Time, jax.Array, PyTree], tuple[State, Bool]]
    # What all steps of one length have in common.
    prepare: Callable[[jax.Array, Workload], PyTree] = lambda dt, workload: None
    # With implicit stages, the 1/dt at which they cease to have one solution.
    implicit_rate: Array | None = None


@pytree()
class Dynamics(abc.ABC):
    """An equation on a grid, as uₜ = L u + N(t, u), where L is diagonal in the grid's modes."""

    grid: Grid
    varies: ClassVar[bool] = False  # Then a method must ask what holds `at` each time.
    is_coupled: ClassVar[bool] = False  # Then `damping` leaves out what fields do to each other.

    @abc.abstractmethod
    def linear_part(self) -> PyTree:
        """L: in the place of each field of the state, an operator such as `Diffusion`."""

    @abc.abstractmethod
    def remainder(self, t: Time, u: State) -> State:
        """N(t, u)."""

    @abc.abstractmethod
    def time_scale(self) -> Number:
        """The time over which a typical field changes."""

    def at(self, t: Time) -> "Dynamics":
        """With the parameters of that time. They are NaN unless it `holds_at` that time."""
        return self

    def holds_at(self, t: Time) -> Bool:
        return True

    def samples(self) -> list["Dynamics"]:
        """What holds at a few times of the run, for checks and limits."""
        return [self]

    def starting_from(self, u: State) -> "Dynamics":
        """With what it needs to know of the start of a run."""
        return self

    def is_sound(self) -> Bool:
        """Whether what was derived from its parameters is in range."""
        return True

    @property
    def has_noise(self) -> bool:
        return False

    def kick(self, dt: jax.Array, share: Callable[[jax.Array], jax.Array]) -> Kick:
        """Noise with `share(a dt)` of a step's variance, on each mode that decays at the rate a."""
        raise NotOffered("This equation has no noise.")

    def remainder_flow(self, reaction: "Reaction | None") -> Flow:
        """What a splitting needs, computed in the way that it asks for."""
        raise NotOffered(
            "Strang and Extrapolated cannot split this equation. Use Implicit or ETDRK4."
        )

    def drive(self, t: Time, u: State, dt: jax.Array) -> State:
        """The modes of dt·N. That is free of units, so no product underflows in reverse mode."""
        parts, rates = self.linear_part(), self.remainder(t, u)
        return jax.tree.map(lambda part, rate: to_modes(part.grid, dt * rate), parts, rates)

    def stage(self, t: Time, u: State, h: jax.Array) -> Stage:
        """What an implicit method needs."""
        return Stage(self, t, u, h)

    def energy(self, u: State) -> jax.Array:
        raise NotOffered("This equation has no energy.")

    def chemical_potential(self, u: State) -> State:
        raise NotOffered("This equation has no energy, and so no chemical potential.")

    def modified_energy(self, reaction: "Reaction | None", dt: jax.Array) -> Energy:
        """What Strang splitting provably dissipates."""
        raise NotOffered("Strang is not known to dissipate any energy of this equation.")

    def interface(self) -> tuple[Number, "Pointwise"]:
        """The ε and the potential that shape an interface."""
        raise NotOffered("This equation has no interface between two phases.")

    def damping(self, t: Time, u: State) -> State:
        """The rate at which N damps a disturbance at each point, which limits explicit steps."""
        down = jax.tree.map(lambda field: -jnp.ones_like(field), u)
        return jax.jvp(lambda u: self.remainder(t, u), (u,), (down,))[1]

    def instability(self, t: Time, u: State, dt: jax.Array) -> jax.Array:
        """About the largest rate at which a disturbance of this state grows, if near 1/dt."""
        return jax.tree.reduce(jnp.maximum, jax.tree.map(lambda x: -x.min(), self.damping(t, u)))

    def may_oscillate(self) -> bool:
        """Whether a disturbance can turn as it grows, as none can that only runs down an energy."""
        return False

    def growth_time(self) -> Number:
        """The shortest time in which N can grow a disturbance e-fold."""
        return self.time_scale()

    def longest_step(self, duration: jax.Array) -> Number:
        """A limit on the adaptive steps of a run, beyond what their error shows."""
        return np.inf

    def forced_step(self, duration: jax.Array) -> jax.Array:
        """The limit under what changes with time, which longer steps at rest would pass over."""
        times = (
            jnp.asarray(x, duration.dtype) for x in (self.growth_time() / 2, self.time_scale())
        )
        return jnp.minimum(jnp.minimum(*times), duration / 32)

    def batch_rank(self, u: State) -> int:
        """How many leading axes a stack of states has."""
        return u.ndim - self.grid.ndim

    def admits(self, name: str, largest: PyTree) -> Bool:
        """Whether the equation is defined on a state whose fields have these largest magnitudes."""
        complaint = "{} must be finite, but holds {}.".format
        each = (
            checks.require(x < np.inf, functools.partial(complaint, name + keystr(path), x))
            for path, x in jax.tree.leaves_with_path(largest)
        )
        return all_of(each)

    def has_remainder(self, u: State) -> State:
        """Where N is finite."""
        return jax.tree.map(lambda field: abs(field) < np.inf, u)

    def confine(self, u: State) -> State:
        """The nearest state on which the equation is defined."""
        return u

    def respects_walls(self) -> bool:
        """Whether a solution, mirrored in each wall, is still a smooth solution."""
        return set(self.grid.boundary) <= {"periodic", "neumann"}

    def warn_if_doubtful(self, u: State, largest: PyTree) -> Bool:
        """Of this start, and of what the grid cannot resolve from it, by way of `doubt`."""
        return True
