"""Six equations, one `solve`. Writes gallery.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxstrang as js

plane, cube = js.Grid((128, 128), bounds=(0, 128)), js.Grid((40, 40, 40), bounds=(0, 40))
noise, seeds = js.initial.noise(plane, 0), jax.random.uniform(jax.random.key(0), (12, 128, 128))


def grains(u):
    squares = u["eta"] ** 2
    return 0.75 * squares.sum(0) ** 2 - (squares**2 + squares).sum(0) / 2


def cooling(t):
    potential = js.Logarithmic(theta=jnp.maximum(1.1 - t / 100, 0.8))
    return js.AllenCahn(eps=1.0, potential=potential, noise=0.1)


stripes = js.CahnHilliard(eps=1.0, operator=js.Symbol(lambda k2: k2 + 0.07 / k2))
polycrystal = js.System(fields={"eta": js.Field(kappa=2, count=12)}, density=grains)
RUNS = {
    "Allen-Cahn": (js.AllenCahn(eps=1.0), plane, noise, 30, {"dt": 0.1}),
    "Cooled, with noise": (cooling, plane, noise, 45, {"dt": 0.05, "key": jax.random.key(0)}),
    "Cahn-Hilliard": (js.CahnHilliard(eps=1.0), plane, noise - 0.35, 400, {"tol": 1e-3}),
    "Nonlocal": (stripes, plane, noise, 400, {"tol": 1e-3}),
    "Twelve coupled fields": (polycrystal, plane, {"eta": 0.1 * seeds}, 100, {"dt": 0.25}),
    "3-D": (js.CahnHilliard(eps=1.0), cube, js.initial.noise(cube, 0), 200, {"tol": 1e-3}),
}

if __name__ == "__main__":
    figure = plt.figure(figsize=(12, 2.4), layout="constrained")
    for place, (title, (equation, grid, u0, end, options)) in enumerate(RUNS.items(), 1):
        run = js.solve(equation, grid, u0, [0, end], **options).check()
        ax = figure.add_subplot(1, 6, place, projection="3d" if grid is cube else None)
        (js.plot.isosurface if grid is cube else js.plot.field)(run, ax=ax)
        for image in ax.images:
            image.colorbar.remove()
        ax.set_title(title)
        ax.set_axis_off()
    figure.savefig("gallery.png", dpi=90)
