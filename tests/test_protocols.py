"""What a new equation or method may rely on."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from jaxstrang._base.pytree import pytree
from jaxstrang._equations.protocol import Equation
from jaxstrang._methods.protocol import Method, Scheme, Stepper
from jaxstrang._model.component import in_cell_units
from jaxstrang._model.kinetics import Relaxation
from jaxstrang._model.model import Model
from jaxstrang._potentials.protocol import Bulk

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytree()
class Counting(Method):
    """Each step appends its index to the digits of u."""

    def _scheme(self, models):
        return CountingScheme()


class CountingScheme(Scheme):
    def stepper(self, dt, workload):
        def advance(u, now):
            return 10 * u + now.step.astype(u.dtype), jnp.int32(0)

        return Stepper(advance)


def test_a_method_is_told_the_index_of_each_step():
    run = js.solve(js.AllenCahn(eps=0), js.Grid(1), [9], [5, 7, 7.5, 9], dt=1, method=Counting())
    assert_array_equal(run.us[:, 0], [9, 901, 9012, 90123])


@pytree()
class Decay(Equation):
    """uₜ = Δu − k u, with nothing but what is required."""

    rate: float

    def _discretise(self, grid, dtype):
        one = np.ones((), dtype)
        component, valid = in_cell_units(Relaxation(grid, one), (one, one), None, None, 0.0)
        return Model(grid, component, Quadratic(self.rate), one), valid


@pytree()
class Quadratic(Bulk):
    rate: float

    def density(self, u):
        return self.rate * u**2 / 2

    def force(self, u):
        return -self.rate * u


def test_the_least_equation_is_solved_saved_and_drawn(tmp_path):
    grid = js.Grid(8, laplacian="spectral")
    u0 = np.sin(grid.coords()[0])
    js.save(tmp_path / "run.nc", js.solve(Decay(2.0), grid, u0, [0, 1], dt=0.01))
    run = js.load(tmp_path / "run.nc")
    assert run.equation == Decay(2.0)
    assert_allclose(run.final, np.exp(-3) * u0, atol=1e-9)
    assert_allclose(js.energy(run.equation, grid, u0), 3 * np.pi / 2)
    assert_allclose(js.plot.field(run).lines[0].get_ydata(), run.final)
    assert [slider.description for slider in js.plot.explore(run).children[:-1]] == ["t"]


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("not known to dissipate", lambda *problem: js.modified_energy(*problem, 0.1)),
        ("no interface", lambda equation, grid, u: js.initial.spheres(equation, grid, 1, 1)),
    ],
)
def test_what_an_equation_does_not_offer_is_refused_by_name(message, call):
    with pytest.raises(ValueError, match=message):
        call(Decay(2.0), js.Grid(8), np.zeros(8))
