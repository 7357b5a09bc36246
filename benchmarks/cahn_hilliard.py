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
from benchmarks import peers
from benchmarks.gradients import programs
from benchmarks.timing import heading, race, row, seconds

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


def by_exponax(u0, *, grid, end, dt, order=4, shift=0):
    """With the shift formed in real space, round-off in the modes cannot grow."""
    symbol = peers.symbol(grid)[None]
    linear = MOBILITY * symbol * (shift - EPS**2 * symbol) + 0j
    method = {2: exponax.etdrk.ETDRK2, 4: exponax.etdrk.ETDRK4}[order]
    advance = method(dt, linear, _Remainder(MOBILITY * symbol, shift)).step_fourier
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


def by_stock_exponax(u0, *, grid, end, dt):
    """Its own stepper for this equation, which goes back to real space after each step."""
    numbers = {"diffusivity": MOBILITY, "gamma": EPS**2, "dealiasing_fraction": 1.0, "order": 4}
    stepper = exponax.stepper.reaction.CahnHilliard(2, 200, 128, dt, **numbers)
    return exponax.repeat(stepper, round(end / dt))(u0[None])[0]


def compare(grid, end, contenders):
    exact = ours(U0, grid=grid, end=end, tol=1e-5)
    title = f"{grid.laplacian}, 128², to t = {end:g}"
    heading(title, "Solver", "setting", "s", "rms error")
    for name, solver, settings in contenders:
        if solver is by_py_pde:
            call = by_py_pde(end, **settings)
        else:
            run = jax.jit(functools.partial(solver, grid=grid, end=end, **settings))
            call = functools.partial(run.lower(U0).compile(), U0)
        found = []
        time = seconds(lambda call=call, found=found: found.append(call()) or found)
        time = race([call], 3)[0] if time < 5 else time
        shown = ", ".join(f"{k} = {x:g}" for k, x in settings.items() if np.isscalar(x))
        row(name, shown, time, float(jnp.sqrt(((found[0] - exact) ** 2).mean())))


def costs():
    heading("Other costs, at tol = 0.003", "Measure", "figure")
    solve = functools.partial(ours, tol=3e-3)
    calls, fields = programs(solve, U0, EPS, MOBILITY)
    forward, reverse = race(calls, 2)
    row("A gradient in ε and the mobility, in solves", reverse / forward)
    row("Fields that it holds", fields)

    values = EPS * np.linspace(0.9, 1.1, 16)
    sweep = functools.partial(js.sweep, lambda eps: {"u": solve(U0, eps, end=1e3)}, {"eps": values})
    together, alone = race([sweep, lambda: [solve(U0, eps, end=1e3) for eps in values]], 1)
    row("A sweep of 16 to t = 1000, in single solves a member", together / alone)

    cube = js.Grid((128,) * 3, bounds=(0, 200), laplacian="spectral")
    field = jax.ShapeDtypeStruct(cube.shape, float)
    plan = jax.jit(functools.partial(solve, grid=cube)).lower(field).compile().memory_analysis()
    held = plan.temp_size_in_bytes + plan.output_size_in_bytes + plan.argument_size_in_bytes
    row("Fields held by a forward solve at 128³", held / (8 * 128**3))


def each(name, solver, key, values, **fixed):
    return [(name, solver, {key: value, **fixed}) for value in values]


if __name__ == "__main__":
    implicit = functools.partial(each, "jaxstrang Implicit", ours, "tol")
    explicit = functools.partial(each, "jaxstrang ETDRK4", ours, "dt", method=js.ETDRK4())
    tuned = functools.partial(each, "exponax ETDRK4, tuned", by_exponax, "dt")
    stock = each("exponax CahnHilliard", by_stock_exponax, "dt", [0.25])
    second = each("exponax ETDRK2, tuned", by_exponax, "dt", [0.125], order=2)
    euler = each("py-pde Euler", by_py_pde, "dt", [0.0125])
    heun = each("diffrax Heun", by_diffrax, "solver", [diffrax.Heun()])
    long = implicit([4e-3, 3.5e-3]) + tuned([0.625, 1e4 / 17500]) + second + stock
    compare(SPECTRAL, 1e4, long)
    compare(STENCIL, 1e4, implicit([1e-3]) + tuned([0.5]) + euler)
    short = implicit([3e-3]) + explicit([0.25]) + tuned([0.4]) + euler + heun
    compare(STENCIL, 100, short)
    costs()
