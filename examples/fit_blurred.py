"""Fit ε and θ to frames that are blurred by an unknown width, on an unknown scale of greys."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
GRID, NOISE = js.Grid((48, 48)), 2.0
TRUTH = {"eps": 0.15, "theta": 0.4, "blur": 0.12, "contrast": 80.0, "grey": 120.0}


def pictures(p):
    equation = js.AllenCahn(eps=p["eps"], potential=js.Logarithmic(theta=p["theta"]))
    us = js.solve(equation, GRID, p["first"], [0, 1, 2, 4, 8], dt=0.1).us
    lens = js.Symbol(lambda k2: jnp.exp(-(p["blur"] ** 2) * k2 / 2))
    return p["grey"] + p["contrast"] * js.calculus.apply(GRID, lens, us)


def roughness(p):
    """Blur hides the first frame's fine detail, so say that there is little: a Δu of about 5."""
    return ((js.calculus.laplacian(GRID, p["first"]) / 5) ** 2).sum() / 2


def recovered(seed=0):
    first = js.initial.noise(GRID, 0, amplitude=0.2, correlation_length=0.4)
    data = pictures(TRUTH | {"first": first}) + np.random.default_rng(seed).normal(
        0, NOISE, (5, 48, 48)
    )
    start = {"eps": 0.2, "theta": 0.5, "blur": 0.2, "contrast": 100, "grey": 128}
    start["first"] = (data[0] - data[0].mean()) / 100
    return js.fit(
        pictures,
        start,
        data,
        sigma=NOISE,
        penalty=roughness,
        nuisance=["first"],
        max_iterations=400,
    )


if __name__ == "__main__":
    print(recovered(), TRUTH, sep="\n")
