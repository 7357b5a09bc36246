"""Fit ε and θ to frames that are blurred by an unknown width, on an unknown scale of greys.

Blur hides the short waves of the first frame, so only its long waves are unknowns. A penalty on its
roughness would bias the blur, because less blur asks less detail of the first frame.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
SIZE, NOISE = 48, 2.0
GRID = js.Grid((SIZE, SIZE))
TRUTH = {"eps": 0.15, "theta": 0.4, "blur": 0.12, "contrast": 80.0, "grey": 120.0}
GUESS = {"eps": 0.2, "theta": 0.5, "blur": 0.2, "contrast": 100.0, "grey": 128.0}
K = np.fft.fftfreq(SIZE, 1 / SIZE)
RING = np.hypot(K[:, None], K).round().astype(int)  # Each wave's periods across the picture.


def pictures(p, first):
    equation = js.AllenCahn(eps=p["eps"], potential=js.Logarithmic(theta=p["theta"]))
    us = js.solve(equation, GRID, first, [0, 1, 2, 4, 8], dt=0.2).us
    lens = js.Symbol(lambda k2: jnp.exp(-(p["blur"] ** 2) * k2 / 2))
    return p["grey"] + p["contrast"] * js.calculus.apply(GRID, lens, us)


def movie(seed):
    first = js.initial.noise(GRID, seed, amplitude=0.2, correlation_length=0.4)
    clean = np.asarray(pictures(TRUTH, first))
    return clean + np.random.default_rng(seed).normal(0, NOISE, clean.shape)


def hartley(u):
    """The real amplitudes of a field's waves. The transform is its own inverse."""
    modes = jnp.fft.fftn(u, norm="ortho")
    return modes.real - modes.imag


def cutoff(picture):
    """A quarter beyond the first ring of waves in which the picture has less signal than noise."""
    power = np.asarray(hartley(picture)) ** 2
    noise = power[RING > SIZE // 2].mean()  # The blur has left nothing else there.
    rings = np.bincount(RING.ravel(), power.ravel()) / np.bincount(RING.ravel())
    return 1.25 * (1 + np.argmax(rings[1:] < 2 * noise))


def recovered(data):
    rings = {ring: np.nonzero(ring == RING) for ring in range(int(cutoff(data[0])) + 1)}
    kept = tuple(np.concatenate(list(rings.values()), axis=1))

    def model(p):
        waves = jnp.zeros(GRID.shape).at[kept].set(jnp.concatenate(list(p["waves"].values())))
        return pictures(p, jnp.tanh(hartley(waves)))  # The tanh keeps u between the phases.

    # Long waves grow and short ones fade. With an array for each ring, the search scales each.
    seen = hartley((data[0] - data[0].mean()) / GUESS["contrast"])
    start = GUESS | {"waves": {ring: seen[where] for ring, where in rings.items()}}
    return js.fit(model, start, data, nuisance=["waves"], max_iterations=1000)


if __name__ == "__main__":
    print(recovered(movie(0)), TRUTH, sep="\n")
