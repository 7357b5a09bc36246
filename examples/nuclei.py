"""Critical nuclei and their barriers, beside closed forms and classical nucleation theory."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstrang as js

jax.config.update("jax_enable_x64", True)
# For κ = a = b = 1, from the mass of the cubic Schrödinger equation's ground state.
CUBIC_BARRIERS = {1: 4 / 3, 2: 5.85044826, 3: 18.8972513}
TENSION = 2**0.5 / 6  # Of `melt`.


def cubic_barrier(ndim, kappa=1.0, a=1.0, b=1.0):
    """The saddle's energy for E = ∫ κ|∇u|²/2 + au²/2 − bu⁴/4."""
    grid = js.Grid(1500, bounds=(0, 15), boundary="neumann", symmetry="spherical")
    if ndim < 3:
        grid = js.Grid((144,) * ndim, bounds=(-15, 15), laplacian="spectral")
    system = js.System(
        fields={"u": js.Field(kappa=kappa)},
        density=lambda u: a * u["u"] ** 2 / 2 - b * u["u"] ** 4 / 4,
    )
    bump = 2 * jnp.exp(-sum(x**2 for x in grid.coords()) / 2)
    return js.equilibrium(system, grid, {"u": bump}, index=1).energy


def melt(drive, contact_angle=None):
    """PFHub 8's liquid at φ = 0, above its solid at φ = 1 by the `drive`."""

    def density(phi):
        return phi**2 * (1 - phi) ** 2 - drive * phi**3 * (10 - 15 * phi + 6 * phi**2)

    potential = js.CustomPotential(density, bounds=(0, 1))
    return js.AllenCahn(eps=1, potential=potential, contact_angle=contact_angle)


def around_pfhub_8a():
    """The critical radius; and the solid's area, later, from 1% inside and outside of it."""
    grid, equation = js.Grid((64, 64), bounds=(0, 25.6), boundary="neumann"), melt(2**0.5 / 30)
    guess = (1 - jnp.tanh((jnp.hypot(*grid.coords()) - 4) / 2**0.5)) / 2
    nucleus = js.equilibrium(equation, grid, guess, index=1).check().u
    radius = js.measure.front_position(grid, nucleus, (0, 0), (1, 1), phases=(0, 1))
    runs = (js.solve(equation, grid, x * nucleus, [0, 250], dt=0.25) for x in (0.99, 1.01))
    return float(radius), *(float(run.final.sum() / nucleus.sum()) for run in runs)


def wall_factor(degrees, radius=24.0):
    """The barrier on a wall over that in the bulk, and (2 − 3 cos θ + cos³θ)/4."""
    bounds = [(0, 1.5 * radius), (0, 2.5 * radius)]
    shape = [round(2 * high) for _, high in bounds]
    grid = js.Grid(shape, bounds=bounds, boundary="neumann", symmetry="cylindrical")
    (r, z), cosine = grid.coords(), np.cos(np.radians(degrees))

    def barrier(angle):
        on_floor = jnp.where((z < 1) & (r < 1.4 * radius), angle, np.pi / 2)
        equation = melt(2 * TENSION / radius, on_floor)
        cap = (1 - jnp.tanh((jnp.hypot(r, z + radius * jnp.cos(angle)) - radius) / 2**0.5)) / 2
        top, bottom = (
            js.equilibrium(equation, grid, u, index=i).check() for u, i in ((cap, 1), (0 * cap, 0))
        )
        return float(top.energy - bottom.energy)

    # A neutral wall is a mirror, and holds half of the nucleus in the bulk.
    factor = barrier(np.radians(degrees)) / (2 * barrier(np.pi / 2))
    return factor, (2 - 3 * cosine + cosine**3) / 4


def out_of_a_mixture(size=64, mean=-0.75):
    """The path from a supersaturated mixture to one droplet."""
    grid, equation = js.Grid((size, size), bounds=(0, size)), js.CahnHilliard(eps=1.0)
    droplet = js.initial.spheres(equation, grid, (size / 2, size / 2), size / 6)
    droplet += mean - droplet.mean()
    return js.transition(equation, grid, jnp.full(grid.shape, mean), droplet).check()


if __name__ == "__main__":
    for ndim, exact in CUBIC_BARRIERS.items():
        found, slopes = jax.value_and_grad(cubic_barrier, (1, 2, 3))(ndim, 1.0, 1.0, 1.0)
        print(f"{ndim}-D: {found:.8f} for {exact:.8f}; powers of κ, a, b", np.divide(slopes, found))
    print("PFHub 8a: radius, and areas from inside and outside:", *around_pfhub_8a())
    for degrees in 30, 45, 60, 120, 135, 150:
        print(f"On a wall at {degrees}°: %.4f, classically %.4f" % wall_factor(degrees))
    print(path := out_of_a_mixture(), path.energies - path.energies[0], sep="\n")
