"""Systems: time against error beside the peers, on PFHub 2b and on Gray-Scott.

The peers get chemical potentials derived by hand. exponax has no walls, so its steppers get the
cosine transform as a product of matrices, which is the fastest form at this size.
`python -m benchmarks.systems long` runs PFHub 2b to t = 10⁵.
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
from benchmarks.timing import heading, race, row, seconds
from examples import gray_scott, pfhub_2

BOX = js.Grid((200, 200), bounds=(0, 200), boundary="neumann")
KAPPA, MOBILITY = 3.0, 5.0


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
        return (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u) / BOX.spacing[
            0
        ] ** 2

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


def compare(title, u0, end, exact, contenders):
    jax.block_until_ready(exact)
    heading(f"{title}, to t = {end:g}", "Solver", "setting", "s", "rms error")
    calls, times, errors = [], [], []
    for _, solver, settings in contenders:
        if solver is by_py_pde:
            calls.append(by_py_pde(u0, end, **settings))
        else:
            run = jax.jit(functools.partial(solver, end=end, **settings))
            calls.append(functools.partial(run.lower(u0).compile(), u0))
        found = []
        times.append(seconds(lambda found=found: found.append(calls[-1]()) or found))
        errors.append(float(jnp.sqrt(((found[0] - exact) ** 2).mean())))
    times = race(calls) if max(times) < 3 else times
    for (name, _, settings), time, error in zip(contenders, times, errors, strict=True):
        shown = (f"{key} = {np.round(x, 5)}" for key, x in settings.items() if key != "method")
        row(name, ", ".join(shown), time, error)


def ripening_start(grid=BOX):
    u = pfhub_2.start(*grid.coords())
    return jnp.concatenate([u["c"][None], u["eta"]])


def long_run():
    grid = js.Grid((160, 160), bounds=(0, 200), boundary="neumann", laplacian="spectral")
    ts, u0, found = [0, 1e2, 1e3, 1e4, 1e5], pfhub_2.start(*grid.coords()), []
    time = seconds(lambda: found.append(js.solve(pfhub_2.ALLOY, grid, u0, ts, tol=3e-3)) or found)
    heading("PFHub 2b, 160², spectral, tol = 0.003", "s, with compilation", "steps", *ts)
    row(time, int(found[0].steps), *js.energy(pfhub_2.ALLOY, grid, found[0].us).round(1))


def ripening():
    u0, title = ripening_start(), "PFHub 2b, 200², finite differences"
    euler = ("py-pde Euler", by_py_pde, {"dt": 1 / 570})  # At the limit of stability.
    slower = [
        ("diffrax Euler", by_diffrax, euler[2]),
        ("exponax ETDRK2", by_exponax, {"dt": 0.025, "order": 2, "shifts": (0, 4)}),
    ]
    implicit = [("jaxstrang Implicit", ours, {"tol": tol}) for tol in (3e-3, 1e-3)]
    compare(title, u0, 20, ours(u0, 20, tol=2e-4), [implicit[1], euler, *slower])
    compare(title, u0, 1000, ours(u0, 1000, tol=2e-4), [implicit[0], euler])


def reaction():
    u0 = jnp.stack(list(gray_scott.start(*gray_scott.GRID.coords()).values()))
    contenders = []
    for dt in (8, 5, 2):
        contenders.append(("jaxstrang ETDRK4", spots, {"dt": dt, "method": js.ETDRK4()}))
        contenders.append(("exponax ETDRK4", spots_by_exponax, {"dt": dt, "order": 4}))
    exact = spots_by_exponax(u0, 2000, dt=0.5, order=4)
    compare("Gray-Scott, 128², spectral", u0, 2000, exact, contenders)


if __name__ == "__main__":
    for part in [long_run] if sys.argv[1:] == ["long"] else [reaction, ripening]:
        part()
