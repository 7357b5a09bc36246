"""Find when to cool so as to leave domains of a given size, by gradients through the run."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
TARGET, END = 3.5, 30.0
grid = js.Grid((96, 96), bounds=(0, 4 * np.pi), laplacian="spectral")
u0 = js.initial.noise(grid, 0, amplitude=0.1)


def cooled(params):
    """θ falls from 1.2, above the critical point, to 0.4. The run ends 15 after it is halfway."""

    def equation(t):
        theta = 0.8 - 0.4 * jnp.tanh((t - params["when"]) / 2)
        return js.AllenCahn(eps=0.1, potential=js.Logarithmic(theta=theta))

    def over(t, u):
        return t - params["when"] - 15

    return js.solve(equation, grid, u0, [0, END + 15], dt=0.1, until=over).final


def size(params):
    return js.measure.domain_size(grid, cooled(params))[None]


if __name__ == "__main__":
    first = {"when": 2.0}
    best = js.fit(size, first, [TARGET], bounds={"when": (0, END)}).params
    _, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for params, ax in zip((first, best), axes, strict=True):
        print(title := f"cooled at t = {params['when']:.2f}: size {size(params)[0]:.3f}")
        js.plot.field(cooled(params), grid, ax=ax).set_title(title)
    plt.savefig("cooling.png", dpi=80)
