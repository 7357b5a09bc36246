"""Cahn-Hilliard: time against error beside the peers, then gradients, sweeps and memory.

The settings lie on each side of an error of 3e-4, or at the limit of stability. Of the shifts that
were tried in exponax's linear part, from −½ to 1, the best is 0.
"""

import functools

import diffrax
import exponax
import jax
import jax.numpy as jnp
import numpy as np
import pde
from jax import lax

import jaxstrang as js
from benchmarks import peers, stencils
from benchmarks.gradients import programs
from benchmarks.timing import at_its_best, heading, race, row, time_and_error

EPS, MOBILITY = 2.5**0.5, 4.0
SPECTRAL, STENCIL = (
    js.Grid((128, 128), bounds=(0, 200), laplacian=name)
    for name in ("spectral", "finite_difference")
)
X, Y = (2 * np.pi * x / 200 for x in SPECTRAL.coords())
U0 = jnp.cos(3 * X) * jnp.cos(4 * Y) + (jnp.cos(4 * X) * jnp.cos(3 * Y)) ** 2
U0 = 0.05 * (U0 + jnp.cos(X - 5 * Y) * jnp.cos(2 * X - Y) + jnp.sin(5 * X + 2 * Y + 1) / 2)


def ours(u0, eps=EPS, mobility=MOBILITY, *, grid=SPECTRAL, end=1e4, **options):
    equation = js.CahnHilliard(eps=eps, mobility=mobility)
    return js.solve(equation, grid, u0, [0, end], **options).final


class _Remainder(exponax.nonlin_fun.BaseNonlinearFun):
    gain: jax.Array
    shift: float

    def __init__(self, gain, shift):
        super().__init__(2, 128)
        self.gain, self.shift = gain, shift

    def __call__(self, modes):
        u = self.ifft(modes)
        return self.gain * self.fft(u**3 - (1 + self.shift) * u)


def by_exponax(u0, *, grid, end, dt, shift=0):
    """With the shift formed in real space, round-off in the modes cannot grow."""
    symbol = peers.symbol(grid)[None]
    linear = MOBILITY * symbol * (shift - EPS**2 * symbol) + 0j
    advance = exponax.etdrk.ETDRK4(dt, linear, _Remainder(MOBILITY * symbol, shift)).step_fourier
    modes = lax.fori_loop(0, round(end / dt), lambda _, m: advance(m), jnp.fft.rfft2(u0)[None])
    return jnp.fft.irfft2(modes[0])


def by_diffrax(u0, *, grid, end, solver):
    """Explicit and adaptive, so the steps stay at the limit of stability."""

    def rate(t, u, _):
        if grid.laplacian != "spectral":
            mu = u**3 - u - EPS**2 * peers.second_difference(grid, u)
            return MOBILITY * peers.second_difference(grid, mu)
        symbol = peers.symbol(grid)
        mu = jnp.fft.rfft2(u**3 - u) - EPS**2 * symbol * jnp.fft.rfft2(u)
        return jnp.fft.irfft2(MOBILITY * symbol * mu)

    control = {"stepsize_controller": diffrax.PIDController(0, 1e-5, pcoeff=0.4, icoeff=0.3)}
    control |= {"max_steps": None, "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(diffrax.ODETerm(rate), solver, 0, end, 1e-3, u0, **control).ys[0]


def by_py_pde(end, dt):
    """Its own compiled Euler stepper, which at a stable step is accurate enough."""
    grid = pde.CartesianGrid(STENCIL.bounds, STENCIL.shape, periodic=True)
    equation = pde.PDE({"u": f"{MOBILITY} * laplace(u**3 - u - {EPS**2} * laplace(u))"})
    start = pde.ScalarField(grid, np.array(U0))
    stepper = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(start, dt)

    def run(end=end):
        stepper(state := start.copy(), 0.0, end)
        return state.data

    run(dt)
    return run


def by_pystencils(end, dt):
    problem = lambda u: [u**3 - u], EPS**2, MOBILITY, STENCIL.spacing[0], True, dt
    run = stencils.euler(U0[None], *problem)
    return lambda: run(round(end / dt))[0]


def compare(grid, end, tolerances, dt, others=()):
    solve, problem = functools.partial(ours, U0, grid=grid, end=end), {"grid": grid, "end": end}
    calls = {f"jaxstrang, tol = {x}": functools.partial(solve, tol=x) for x in tolerances}
    tuned = at_its_best(functools.partial(by_exponax, dt=dt, **problem), U0)
    calls |= {f"exponax ETDRK4, dt = {dt:.3g}": tuned, **dict(others)}
    exact = solve(tol=1e-5, method=js.Implicit())
    ours(U0, grid=grid, end=0.0, tol=1.0)  # It compiles.
    heading(f"{grid.laplacian}, 128², to t = {end:g}", "Solver", "s", "rms error")
    time_and_error(calls, exact)


def costs():
    heading("Other costs, at tol = 0.003, to t = 1000", "Measure", "spectral", "second difference")
    columns = []
    for grid in (SPECTRAL, STENCIL):
        solve = functools.partial(ours, tol=3e-3, end=1e3, grid=grid)
        calls, fields = programs(solve, U0, EPS, MOBILITY)
        forward, reverse = race(calls, 1)
        values = {"eps": EPS * np.linspace(0.9, 1.1, 8)}
        sweep = functools.partial(js.sweep, lambda eps, f=solve: {"u": f(U0, eps)}, values)
        together, alone = race([sweep, lambda f=solve, x=values: [f(U0, y) for y in x["eps"]]], 1)
        columns.append([reverse / forward, fields, together / alone])
    names = "A gradient, in solves", "Fields that it holds", "A member of a sweep, in solves"
    for cells in zip(names, *columns, strict=True):
        row(*cells)


if __name__ == "__main__":
    heun = functools.partial(by_diffrax, grid=STENCIL, end=100, solver=diffrax.Heun())
    explicit = {
        "pystencils Euler": by_pystencils(100, 0.0125),
        "py-pde Euler": by_py_pde(100, 0.0125),
        "diffrax Heun": at_its_best(heun, U0),
    }
    compare(STENCIL, 100, [1.5e-3, 1e-3], 0.4, explicit)
    compare(STENCIL, 1e4, [2e-3, 1e-3], 0.5, {"pystencils Euler": by_pystencils(1e4, 0.0125)})
    compare(SPECTRAL, 1e4, [4e-3, 3.5e-3], 1e4 / 17500)
    costs()
