"""What each keyword of Allen-Cahn costs, in plain steps."""

import functools

import jax
import jax.numpy as jnp

import jaxstrang as js
from benchmarks.timing import heading, race, row

GRID = js.Grid((512, 512))
U0 = jnp.tanh(js.initial.noise(GRID, 0, amplitude=2, correlation_length=0.3, mean=0.5)) * 0.99


def run(equation, **options):
    return lambda: js.solve(equation, GRID, U0, [0, 2], dt=0.01, **options).check().final


@jax.jit
def filtered_normals(key):
    """What the noise of the run cannot do without: two fields for each step, and their FFTs."""

    def add(i, u):
        normals = jax.random.normal(jax.random.fold_in(key, i), GRID.shape)
        return u + jnp.fft.irfft2(jnp.fft.rfft2(normals) * 0.5)

    return jax.lax.fori_loop(0, 400, add, U0)


if __name__ == "__main__":
    heading("512², ε = 0.02, 200 steps of 0.01", "Keyword", "double well", "logarithmic")
    columns = []
    for potential in (lambda t: js.DoubleWell(), lambda t: js.Logarithmic(theta=0.4 - t / 20)):
        equation = functools.partial(js.AllenCahn, eps=0.02, potential=potential(0))
        calls = {
            "none": run(equation()),
            'conserve="uniform"': run(equation(conserve="uniform")),
            'conserve="interface"': run(equation(conserve="interface")),
            "operator": run(equation(operator=js.Symbol(lambda k2: k2**0.8))),
            "noise": run(equation(noise=1e-4), key=jax.random.key(0)),
            "its normals and transforms alone": lambda: filtered_normals(jax.random.key(0)),
            "a function of t": run(lambda t, e=equation, p=potential: e(potential=p(t))),
            "until": run(equation(), until=lambda t, u: u.mean() - 2),
        }
        times = race(list(calls.values()), 3)
        columns.append([time / times[0] for time in times])
    for cells in zip(calls, *columns, strict=True):
        row(*cells)
