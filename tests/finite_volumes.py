"""Samples and shells by dense matrices, built face by face. No code is shared with the package."""

import numpy as np
import scipy.linalg
import scipy.ndimage


def fractions(grid):
    return np.ones(grid.shape) if grid.domain is None else np.asarray(grid.domain, float)


def _size(grid, cell, face_axis=None, side=0):
    """The volume of a whole cell, or the area of one of its faces."""
    size = np.prod([h for axis, h in enumerate(grid.spacing) if axis != face_axis])
    if grid.symmetry is None:
        return size
    inner, outer = grid.bounds[0][0] + grid.spacing[0] * np.array([cell[0], cell[0] + 1])
    r, is_sphere = (inner, outer)[side], grid.symmetry == "spherical"
    if face_axis == 0:
        return size * (4 * np.pi * r**2 if is_sphere else 2 * np.pi * r)
    shell = 4 / 3 * np.pi * (outer**3 - inner**3) if is_sphere else np.pi * (outer**2 - inner**2)
    return size * shell / grid.spacing[0]


def volumes(grid):
    whole = np.reshape([_size(grid, cell) for cell in np.ndindex(grid.shape)], grid.shape)
    return whole * fractions(grid)


def system(grid):
    """A and b, such that Δu = A u + b for the flattened field."""
    psi, sizes = fractions(grid), volumes(grid)
    matrix, constant = np.zeros(grid.shape * 2), np.zeros(grid.shape)
    for cell in filter(psi.__getitem__, np.ndindex(grid.shape)):
        for axis, side in np.ndindex(grid.ndim, 2):
            kind, j = grid.boundary[axis], cell[axis] + 2 * side - 1
            rate = _size(grid, cell, axis, side) / grid.spacing[axis] / sizes[cell]
            other = (*cell[:axis], j % grid.shape[axis], *cell[axis + 1 :])
            if kind == "periodic" or 0 <= j < grid.shape[axis]:
                if psi[other]:
                    rate *= 2 / (1 / psi[cell] + 1 / psi[other])
                    matrix[cell + other] += rate
                    matrix[cell + cell] -= rate
            elif kind != "neumann" and (value := (kind.low, kind.high)[side]) is not None:
                matrix[cell + cell] -= 2 * rate * psi[cell]
                constant[cell] += 2 * rate * psi[cell] * value
    return matrix.reshape(psi.size, -1), constant.ravel()


def laplacian_of(grid):
    """The function u → Δu; or u, m → ∇·(m ∇u), where nothing crosses the walls."""
    matrix, constant = system(grid)

    def plain(u):
        return (matrix @ np.ravel(u) + constant).reshape(grid.shape)

    def either(u, m=None):
        return plain(u) if m is None else (plain(m * u) + m * plain(u) - u * plain(m)) / 2

    return either


def heat(grid, u, time):
    """The solution of uₜ = Δu."""
    matrix, constant = system(grid)
    affine = np.block([[matrix, constant[:, None]], [np.zeros((1, u.size + 1))]])
    return (scipy.linalg.expm(time * affine) @ np.append(u, 1))[:-1].reshape(u.shape)


def masses(grid, u):
    """The amount in each pocket of a sample whose axes have walls."""
    labels, count = scipy.ndimage.label(fractions(grid) > 0)
    return scipy.ndimage.sum_labels(volumes(grid) * u, labels, 1 + np.arange(count))


def awkward(shape, seed=0):
    """Fractions with pockets, single cells, slivers, and cells that meet only at corners."""
    psi = np.random.default_rng(seed).choice([0, 0, 0, 1e-9, 0.3, 1, 1, 1], shape)
    psi.flat[0] = 1
    return psi
