"""What several files of tests share."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import jaxstrang as js
from jaxstrang._potentials.protocol import as_bulk
from jaxstrang._potentials.reaction import ReactionMap
from jaxstrang._potentials.table import tabulated

AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit


def differences(function, point, h=2e-4):
    """Fourth-order central differences, along the last axis."""

    def slope(e):
        near, far = (function(point + k * e) - function(point - k * e) for k in (1, 2))
        return (8 * near - far) / (12 * h)

    return np.stack([slope(e) for e in h * np.eye(len(point))], axis=-1)


def assert_close(actual, desired):
    """As close as a derivative can be to its `differences`."""
    assert_allclose(actual, desired, rtol=1e-6, atol=1e-8, equal_nan=False)


def assert_bounded_and_dissipative(equation, grid, u0, dt, bound, method=js.Strang()):
    us = js.solve(equation, grid, u0, dt * np.arange(13), dt=dt, method=method).check().us
    assert abs(us).max() <= bound + 1e-12
    energies = np.asarray(js.modified_energy(equation, grid, us, dt, method=method))
    assert (np.diff(energies) <= 1e-11 * abs(energies).max()).all()
    assert energies[-1] < energies[0]


@jax.jit(static_argnums=0)
def gives_way(reaction, theta, tau):
    """Whether a logarithmic reaction is solved at every point, for want of an accurate table."""
    bulk = as_bulk(js.Logarithmic(theta=theta), np.dtype(float), None)
    return tabulated(ReactionMap(reaction, bulk, 1.0 * tau)).table.gaps


def sharding(sizes, spec, kind=AUTO):
    devices = jax.devices()[: np.prod(sizes)]
    mesh = jax.make_mesh(sizes, ("a", "b")[: len(sizes)], (kind,) * len(sizes), devices=devices)
    return NamedSharding(mesh, spec)


def only_warning(call):
    """The text of the one warning that a call gives, which must point at the caller's file."""
    with pytest.warns(js.JaxstrangWarning) as caught:
        call()
    assert len(caught) == 1
    assert caught[0].filename == call.__code__.co_filename
    return str(caught[0].message)
