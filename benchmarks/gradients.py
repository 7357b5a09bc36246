"""The time and memory of reverse mode."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxstrang as js
from benchmarks import peers
from benchmarks.timing import heading, race, row

GRID, DT, EPS = js.Grid((256, 256)), 0.01, 0.03
X, Y = GRID.coords()
U0 = 0.3 * jnp.sin(X) * jnp.sin(2 * Y) + 0.2 * jnp.cos(3 * X + Y)


def ours(u0, eps, theta=None, *, steps=500):
    potential = js.DoubleWell() if theta is None else js.Logarithmic(theta=theta)
    equation = js.AllenCahn(eps=eps, potential=potential)
    return js.solve(equation, js.Grid(u0.shape), u0, [0, steps * DT], dt=DT).final


def with_outputs(u0, eps, *, count, gap=1, observed=False, xp=np):
    """`count` outputs, `gap` steps apart: fields, or one observed number each."""
    ts = xp.linspace(0, (count - 1) * gap * DT, count)
    problem = js.AllenCahn(eps=eps), js.Grid(u0.shape), u0
    if observed:
        return js.solve(
            *problem, ts[:: count - 1], dt=DT, observe=lambda t, u: u.std(), observe_ts=ts
        ).observed
    return js.solve(*problem, ts, dt=DT, max_steps=None if xp is np else count * gap).us


def by_exponax(u0, eps, *, blocks):
    advance = peers.exponax_stepper(GRID, eps, DT, order=2)

    def block(modes, _):
        return lax.scan(lambda m, _: (advance(m), None), modes, length=500 // blocks)[0], None

    body = jax.checkpoint(block) if blocks > 1 else block
    return jnp.fft.irfft2(lax.scan(body, jnp.fft.rfft2(u0)[None], length=blocks)[0][0])


def by_diffrax(u0, eps, *, checkpoints):
    adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints)
    term, solver = peers.diffrax_term(GRID), diffrax.Heun()
    return diffrax.diffeqsolve(term, solver, 0, 5, DT, u0, eps, adjoint=adjoint, max_steps=500).ys[
        0
    ]


def programs(solver, u0, *parameters):
    """The value and the gradient as calls, and the fields that the gradient holds."""

    def loss(u0, parameters):
        return (solver(u0, *parameters) ** 2).mean()

    gradient = jax.jit(jax.grad(loss, 1)).lower(u0, parameters).compile()
    fields = gradient.memory_analysis().temp_size_in_bytes // u0.nbytes
    return [functools.partial(f, u0, parameters) for f in (jax.jit(loss), gradient)], fields


if __name__ == "__main__":
    cases = {
        "jaxstrang, logarithmic, in ε and θ": programs(ours, U0, EPS, 0.25),
        "jaxstrang": programs(ours, U0, EPS),
        "exponax ETDRK2": programs(functools.partial(by_exponax, blocks=1), U0, EPS),
        "exponax ETDRK2, checkpointed": programs(functools.partial(by_exponax, blocks=25), U0, EPS),
        "diffrax Heun": programs(functools.partial(by_diffrax, checkpoints=None), U0, EPS),
        "diffrax Heun, 500 checkpoints": programs(
            functools.partial(by_diffrax, checkpoints=500), U0, EPS
        ),
    }
    times = race([call for calls, _ in cases.values() for call in calls], rounds=5)
    heading(
        "Gradient of mean(u²) at 256², 500 steps; the double well, in ε, unless stated",
        *("Solver", "forward, s", "gradient, s", "ratio", "fields held", "d/dε"),
    )
    for (name, (calls, fields)), forward, reverse in zip(
        cases.items(), times[::2], times[1::2], strict=True
    ):
        row(name, forward, reverse, reverse / forward, fields, f"{calls[1]()[0]:.5f}")

    counts = 20, 200, 2000, 10_000
    heading("A gradient in solves, with an output at every step", "Grid", "outputs", *counts)
    for size, name, options in [
        (16, "fields", {}),
        (64, "fields", {}),
        (64, "observed numbers", {"observed": True}),
        (64, "fields, traced times", {"xp": jnp}),
    ]:
        start = U0[:: 256 // size, :: 256 // size]
        runs = (functools.partial(with_outputs, count=count, **options) for count in counts)
        pairs = (race(programs(run, start, 6 / size)[0]) for run in runs)
        row(f"{size}²", name, *(reverse / forward for forward, reverse in pairs))

    heading("Fields held by the logarithmic gradient", "Grid", "steps", "fields")
    cube = jnp.asarray(np.zeros((64, 64, 64)))
    for u0, steps in [(U0, 1000), (U0, 10_000), (U0, 100_000), (U0, 10**6), (cube, 10_000)]:
        row(u0.shape, steps, programs(functools.partial(ours, steps=steps), u0, EPS, 0.25)[1])
