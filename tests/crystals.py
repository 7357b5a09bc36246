"""Anisotropy and elasticity in 2-D by dense matrices. No code is shared with the package."""

import functools

import numpy as np

from tests import finite_volumes


@functools.cache
def _corners(shape, spacing, periodic):
    """The matrices of ∂/∂x and ∂/∂y at the corners, and each corner's part within the box."""
    differences, means, parts = [], [], []
    for n, h, wraps in zip(shape, spacing, periodic, strict=True):
        index = np.arange(n + (not wraps))
        low, high = (np.eye(n)[x % n if wraps else x.clip(0, n - 1)] for x in (index - 1, index))
        differences.append((high - low) / h)
        means.append((high + low) / 2)
        parts.append(np.where(wraps | (index % n > 0), 1, 0.5))
    slopes = np.kron(differences[0], means[1]), np.kron(means[0], differences[1])
    return slopes, np.kron(*means), np.kron(*parts)


def corners(grid):
    """Those matrices, and the volume for which each corner stands."""
    periodic = tuple(kind == "periodic" for kind in grid.boundary)
    slopes, mean, part = _corners(grid.shape, grid.spacing, periodic)
    volumes = finite_volumes.volumes(grid).ravel()
    return slopes, part / (mean @ (1 / np.maximum(volumes, 1e-300)))


def excess(grid, u, delta, turn=0.0):
    """For a = 1 + δ cos 4(θ − turn): ā², and ∫ (a² − ā²)|∇u|²/2 with its variational derivative."""
    (dx, dy), weights = corners(grid)
    px, py, mean_square = dx @ np.ravel(u), dy @ np.ravel(u), 1 + delta**2 / 2
    angle = 4 * (np.arctan2(py, px) - turn)
    a, slope = 1 + delta * np.cos(angle), -4 * delta * np.sin(angle)
    factor = a**2 - mean_square
    fx, fy = weights * (factor * px - a * slope * py), weights * (factor * py + a * slope * px)
    volumes = finite_volumes.volumes(grid)
    mu = (dx.T @ fx + dy.T @ fy).reshape(grid.shape) / np.where(volumes > 0, volumes, np.inf)
    return mean_square, weights @ (factor * (px**2 + py**2)) / 2, mu


def cubic(c11, c12, c44):
    """The matrix on (εxx, εyy, 2εxy)."""
    return np.array([[c11, c12, 0], [c12, c11, 0], [0, 0, c44]], float)


def elastic(grid, matrix, factor, misfit, load=(0, 0, 0)):
    """The elastic strain and the stress, as (xx, yy, xy), for the stiffness `factor * matrix`.

    The displacements at the corners and the mean strain minimise the energy under the load.
    """
    (dx, dy), n = corners(grid)[0], np.size(factor)
    zero, uniform = np.zeros((n, n)), np.kron(np.eye(3), np.ones((n, 1)))
    strain = np.hstack([np.block([[dx.T, zero], [zero, dy.T], [dy.T, dx.T]]), uniform])
    stiffness, misfit = np.kron(matrix, np.diag(np.ravel(factor))), np.ravel(misfit)
    source = strain.T @ (stiffness @ misfit + np.repeat(load, n))
    stored = strain @ np.linalg.lstsq(strain.T @ stiffness @ strain, source, 1e-12)[0] - misfit
    return stored.reshape(3, *grid.shape), (stiffness @ stored).reshape(3, *grid.shape)
