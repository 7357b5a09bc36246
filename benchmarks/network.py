"""A gradient in the weights of a potential, beside the same Strang loop typed in plain JAX."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxstrang as js
from benchmarks.timing import heading, race, row

jax.config.update("jax_enable_x64", True)
EPS, DT, STEPS = 0.1, 0.05, 80


def weights(*widths):
    random, sizes = np.random.default_rng(0), [1, *widths, 1]
    pairs = itertools.pairwise(sizes)
    return [(random.normal(0, m**-0.5, (m, n)), random.normal(0, 0.5, n)) for m, n in pairs]


def density(layers, u):
    x = u[None]
    for matrix, bias in layers[:-1]:
        x = jnp.tanh(x @ matrix + bias)
    return (u**2 - 1) ** 2 * (0.25 + 0.1 * (x @ layers[-1][0] + layers[-1][1])[0])


def ours(layers, grid, u0):
    potential = js.CustomPotential(functools.partial(density, layers), bounds=(-1, 1))
    return js.solve(
        js.AllenCahn(eps=EPS, potential=potential), grid, u0, [0, DT * STEPS], dt=DT
    ).final


def plain(layers, grid, u0):
    """Diffusion by the FFT, and one classical Runge-Kutta step for the reaction."""
    k = np.meshgrid(*(np.fft.fftfreq(n) for n in grid.shape), indexing="ij")
    symbol = sum((2 * np.sin(np.pi * x) / h) ** 2 for x, h in zip(k, grid.spacing, strict=True))
    half = np.exp(-DT / 2 * EPS**2 * symbol)[..., : grid.shape[-1] // 2 + 1]

    def diffuse(u):
        return jnp.fft.irfftn(half * jnp.fft.rfftn(u), grid.shape)

    def change(u):
        return -DT * jax.vmap(jax.grad(density, 1), (None, 0))(layers, u.ravel()).reshape(u.shape)

    def step(u, _):
        first = change(u := diffuse(u))
        second = change(u + first / 2)
        third = change(u + second / 2)
        return diffuse(u + (first + 2 * (second + third) + change(u + third)) / 6), None

    return lax.scan(step, u0, length=STEPS)[0]


def compare(shape, widths):
    grid, layers = js.Grid(shape), weights(*widths)
    u0 = js.initial.noise(grid, 1, amplitude=0.3, correlation_length=0.2)
    calls = [
        functools.partial(jax.jit(jax.grad(lambda p, f=f: (f(p, grid, u0) ** 2).mean())), layers)
        for f in (ours, plain)
    ]
    times, (mine, theirs) = race(calls, 3), (call()[0][0] for call in calls)
    gap = float(abs(mine - theirs).max() / abs(theirs).max())
    row(shape, widths, *times, times[0] / times[1], gap)


if __name__ == "__main__":
    columns = "Grid", "hidden layers", "jaxstrang, s", "plain, s", "ratio", "gap in the gradient"
    heading(f"A gradient through {STEPS} steps", *columns)
    for shape in ((256,), (64, 64)):
        for widths in ((16,), (16, 16)):
            compare(shape, widths)
