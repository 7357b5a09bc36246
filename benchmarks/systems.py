"""Systems: time against error beside the peers, on PFHub 2b and on Gray-Scott.

The peers get chemical potentials derived by hand. exponax has no walls, so its steppers get the
cosine transform as a product of matrices, which is the fastest form at this size.
`python -m benchmarks.systems long` runs PFHub 2b to t = 1000, where py-pde alone takes minutes.
"""

import functools
import sys

import diffrax
import exponax
import jax
import jax.numpy as jnp
import numba
import numpy as np
import pde
import scipy.fft
from jax import lax

import jaxstrang as js
from benchmarks import stencils
from benchmarks.timing import at_its_best, heading, race, row, time_and_error
from examples import gray_scott, pfhub_2

BOX = js.Grid((200, 200), bounds=(0, 200), boundary="neumann")
KAPPA, MOBILITY = 3.0, 5.0
EULER = 1 / 570  # The step at the limit of stability.


def slopes(c, one, two, three, four):
    """∂density/∂c, then ∂density/∂η for each variant."""
    h = squares = 0 * c
    for eta in (one, two, three, four):
        h, squares = h + eta**3 * (6 * eta**2 - 15 * eta + 10), squares + eta**2
    gap = 2 * ((0.7 - c) ** 2 - (c - 0.3) ** 2)

    def of(eta):
        wells = 2 * eta * (1 - eta) * (1 - 2 * eta) + 20 * eta * (squares - eta**2)
        return 30 * gap * eta**2 * (1 - eta) ** 2 + wells

    return 4 * (c - 0.3) - 1.6 * h, of(one), of(two), of(three), of(four)


def ours(u0, end, **options):
    u = js.solve(pfhub_2.ALLOY, BOX, {"c": u0[0], "eta": u0[1:]}, [0, end], **options).final
    return jnp.concatenate([u["c"][None], u["eta"]])


def by_exponax(u0, end, *, dt, order, shifts):
    """The first moments decide which particles live, so they get short steps."""
    return cosine_steps(cosine_steps(u0, 5, 0.00625, 4, (0, 0)), end - 5, dt, order, shifts)


def cosine_steps(u0, end, dt, order, shifts):
    size, h = BOX.shape[0], BOX.spacing[0]
    cosines = jnp.asarray(scipy.fft.dct(np.eye(size), axis=0, norm="ortho"))
    line = (2 * np.sin(np.pi * np.arange(size) / (2 * size)) / h) ** 2
    k2 = line[:, None] + line
    gain = MOBILITY * np.stack([k2, *[np.ones_like(k2)] * 4])
    shift = np.array([shifts[0], *[shifts[1]] * 4])[:, None, None]

    def remainder(modes):
        u = cosines.T @ modes @ cosines
        return gain * (shift * modes - cosines @ jnp.stack(slopes(*u)) @ cosines.T)

    method = {2: exponax.etdrk.ETDRK2, 4: exponax.etdrk.ETDRK4}[order]
    stepper = method(dt, jnp.asarray(-gain * (KAPPA * k2 + shift)), remainder)
    stepper = jax.tree.map(lambda x: x.real if isinstance(x, jax.Array) else x, stepper)
    modes = cosines @ u0 @ cosines.T
    modes = lax.fori_loop(0, round(end / dt), lambda _, m: stepper.step_fourier(m), modes)
    return cosines.T @ modes @ cosines


def by_diffrax(u0, end, *, dt):
    def laplacian(u):
        p = jnp.pad(u, 1, "edge")
        around = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
        return (around - 4 * u) / BOX.spacing[0] ** 2

    def rate(t, u, _):
        mu = [slope - KAPPA * laplacian(x) for slope, x in zip(slopes(*u), u, strict=True)]
        return [MOBILITY * laplacian(mu[0]), *(-MOBILITY * x for x in mu[1:])]

    options = {"max_steps": None, "adjoint": diffrax.ForwardMode()}
    run = diffrax.diffeqsolve(
        diffrax.ODETerm(rate), diffrax.Euler(), 0, end, dt, list(u0), **options
    )
    return jnp.concatenate(run.ys)


def by_py_pde(u0, end, *, dt):
    """Euler steps around its compiled Laplacian, with the rest in one loop over the cells."""
    laplace = pde.CartesianGrid(BOX.bounds, BOX.shape).make_operator(
        "laplace", {"derivative": 0}, backend="numba"
    )
    at_point = numba.njit(slopes, fastmath=True, inline="always")

    @numba.njit(fastmath=True)
    def run(u, steps):
        mu = np.empty_like(u[0])
        for _ in range(steps):
            bending = [laplace(field) for field in u]
            c, one, two, three, four = bending
            for i in range(u.shape[1]):
                for j in range(u.shape[2]):
                    f = at_point(u[0, i, j], u[1, i, j], u[2, i, j], u[3, i, j], u[4, i, j])
                    mu[i, j] = f[0] - KAPPA * c[i, j]
                    u[1, i, j] -= dt * MOBILITY * (f[1] - KAPPA * one[i, j])
                    u[2, i, j] -= dt * MOBILITY * (f[2] - KAPPA * two[i, j])
                    u[3, i, j] -= dt * MOBILITY * (f[3] - KAPPA * three[i, j])
                    u[4, i, j] -= dt * MOBILITY * (f[4] - KAPPA * four[i, j])
            u[0] += dt * MOBILITY * laplace(mu)
        return u

    run(np.array(u0), 1)
    return lambda: run(np.array(u0), round(end / dt))


def spots(u0, end, **options):
    start = dict(zip("ab", u0, strict=True))
    u = js.solve(gray_scott.EQUATION, gray_scott.GRID, start, [0, end], **options).final
    return jnp.stack([u["a"], u["b"]])


def spots_by_exponax(u0, end, *, dt, order):
    """Its own stepper, kept in the modes from the first step to the last."""
    a, b = gray_scott.DIFFUSIVITIES
    numbers = {
        "feed_rate": gray_scott.FEED,
        "kill_rate": gray_scott.KILL,
        "dealiasing_fraction": 1.0,
    }
    stepper = exponax.stepper.reaction.GrayScott(
        2, 1.0, 128, dt, diffusivity_1=a, diffusivity_2=b, order=order, **numbers
    )
    return exponax.RepeatedStepper(stepper, round(end / dt))(u0)


def ripening_start():
    u = pfhub_2.start(*BOX.coords())
    return jnp.concatenate([u["c"][None], u["eta"]])


def ripening(end):
    u0, is_short = ripening_start(), end < 100
    kernels = stencils.euler(u0, slopes, KAPPA, MOBILITY, BOX.spacing[0], False, EULER)
    exact = ours(u0, end, tol=1e-4)
    calls = {f"jaxstrang, tol = {x}": functools.partial(ours, u0, end, tol=x) for x in (0.1, 0.01)}
    calls["pystencils Euler"] = functools.partial(kernels, round(end / EULER))
    calls["py-pde Euler"] = by_py_pde(u0, end, dt=EULER)
    if is_short:
        calls["diffrax Euler"] = at_its_best(functools.partial(by_diffrax, end=end, dt=EULER), u0)
        settings = {"end": end, "dt": 0.025, "order": 2, "shifts": (0, 4)}
        calls["exponax ETDRK2"] = at_its_best(functools.partial(by_exponax, **settings), u0)
    heading(f"PFHub 2b, 200², finite differences, to t = {end}", "Solver", "s", "rms error")
    time_and_error(calls, exact)


def one_evaluation():
    """Each rate is taken within Euler steps, so that it cannot be left out."""
    u0, steps = ripening_start(), 500

    def two_steps(_, u):  # With one, XLA would copy the state.
        for _ in range(2):
            u = jax.tree.map(lambda x, f: x + EULER * f, u, js.rate(pfhub_2.ALLOY, BOX, u))
        return u

    run = jax.jit(lambda u: lax.fori_loop(0, steps // 2, two_steps, u))
    kernels = stencils.euler(u0, slopes, KAPPA, MOBILITY, BOX.spacing[0], False, EULER)
    state, explicit = {"c": u0[0], "eta": u0[1:]}, {"dt": 300.0, "method": js.RKC()}
    rest = {"c": jnp.full(BOX.shape, 0.3), "eta": jnp.zeros_like(u0[1:])}
    calls = {
        "js.rate": lambda: run(state),
        "A stage of RKC": lambda: js.step(pfhub_2.ALLOY, BOX, rest, **explicit),
        "pystencils": lambda: kernels(steps),
        "py-pde": by_py_pde(u0, steps * EULER, dt=EULER),
    }
    counts = steps, (1.54 * 300 * 1120) ** 0.5, steps, steps  # RKC takes at least so many.
    heading("One evaluation of PFHub 2b's rate", "By", "ns a cell")
    for name, time, count in zip(calls, race(list(calls.values()), 5), counts, strict=True):
        row(name, 1e9 * time / count / u0[0].size)


def reaction():
    u0 = jnp.stack(list(gray_scott.start(*gray_scott.GRID.coords()).values()))
    exact = spots_by_exponax(u0, 2000, dt=0.5, order=4)
    calls = {
        "jaxstrang, tol = 1e-5": functools.partial(spots, u0, 2000, tol=1e-5),
        "jaxstrang ETDRK4, dt = 5": functools.partial(spots, u0, 2000, dt=5, method=js.ETDRK4()),
        "exponax ETDRK4, dt = 5": at_its_best(
            lambda u: spots_by_exponax(u, 2000, dt=5, order=4), u0
        ),
    }
    spots(u0, 0.0, tol=1.0)  # It compiles.
    heading("Gray-Scott, 128², spectral, to t = 2000", "Solver", "s", "rms error")
    time_and_error(calls, exact)


if __name__ == "__main__":
    if sys.argv[1:] == ["long"]:
        ripening(1000)
    else:
        one_evaluation()
        reaction()
        ripening(20)
