"""The paper's scheme, typed plainly into JAX: a real FFT pair per step, and Newton in u from u*."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TAU, A = 0.01, 1 + 2**-0.5


def closed_form(v):
    return float(np.exp(TAU)) * v / jnp.sqrt(1 + float(np.expm1(2 * TAU)) * v**2)


def prrk(theta, v):
    phase = lax.fori_loop(0, 100, lambda _, u: jnp.tanh(u / theta), jnp.ones((), v.dtype))
    tol = 1e-12 if v.dtype == np.float64 else 1e-6

    def force(u):
        return u - theta * jnp.arctanh(u)

    def stage(right_side):
        def improve(carry):
            u, _ = carry
            move = (u - A * TAU * force(u) - right_side) / (1 - A * TAU * (1 - theta / (1 - u**2)))
            return u - move, abs(move).max()

        start = jnp.sign(right_side) * phase
        return lax.while_loop(lambda carry: carry[1] > tol, improve, (start, jnp.inf))[0]

    first = force(stage(v))
    return v + TAU / 2 * (first + force(stage(v + (1 - 2 * A) * TAU * first)))


@functools.partial(jax.jit, static_argnames="steps")
def run(u, eps, theta, steps):
    """On a periodic cube of side 2π. Without θ, the double well."""
    size = len(u)
    line = (2 * np.cos(2 * np.pi * np.fft.fftfreq(size)) - 2) * (size / 2 / np.pi) ** 2
    lines = [jnp.asarray(x, u.dtype) for x in [line] * (u.ndim - 1) + [line[: size // 2 + 1]]]
    half = jnp.exp(eps**2 * TAU / 2 * sum(jnp.ix_(*lines)))
    whole, react = half**2, closed_form if theta is None else functools.partial(prrk, theta)

    def diffuse(u, factor):
        return jnp.fft.irfftn(factor * jnp.fft.rfftn(u), u.shape)

    u = lax.fori_loop(0, steps - 1, lambda _, u: diffuse(react(u), whole), diffuse(u, half))
    return diffuse(react(u), half)
