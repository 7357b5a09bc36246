"""The same semi-discrete equations, set up in other libraries."""

import diffrax
import exponax
import jax.numpy as jnp
import numba
import numpy as np


def double_well(u):
    return u - u**3


class _Force(exponax.nonlin_fun.BaseNonlinearFun):
    """The force less its linear part, with no dealiasing, as on a finite-difference grid."""

    theta: float | None

    def __init__(self, size, theta):
        super().__init__(2, size)
        self.theta = theta

    def __call__(self, modes):
        u = self.ifft(modes)
        return self.fft(-(u**3) if self.theta is None else -self.theta * jnp.arctanh(u))


def symbol(grid):
    size, h = grid.shape[0], grid.spacing[0]
    k = 2 * np.pi * np.fft.fftfreq(size, h)
    line = -(k**2) if grid.laplacian == "spectral" else (2 * np.cos(k * h) - 2) / h**2
    return line[:, None] + line[: size // 2 + 1]


def second_difference(grid, u):
    neighbours = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
    return (neighbours - 4 * u) * grid.spacing[0] ** -2


def exponax_stepper(grid, eps, dt, order, theta=None):
    """One step in Fourier space, with the grid's own Laplacian."""
    size, linear = grid.shape[0], eps**2 * symbol(grid)[None] + 1 + 0j
    method = {2: exponax.etdrk.ETDRK2, 4: exponax.etdrk.ETDRK4}[order]
    return method(dt, linear, _Force(size, theta)).step_fourier


def diffrax_term(grid, theta=None):
    """The right-hand side, with the grid's own Laplacian. Its argument is ε."""

    def laplacian(u):
        if grid.laplacian == "spectral":
            return jnp.fft.irfft2(symbol(grid) * jnp.fft.rfft2(u))
        return second_difference(grid, u)

    def rate(t, u, eps):
        force = double_well(u) if theta is None else u - theta * jnp.arctanh(u)
        return eps**2 * laplacian(u) + force

    return diffrax.ODETerm(rate)


def compiled_runge_kutta(rate):
    """Classical Runge-Kutta steps around a rate that numba has compiled."""

    @numba.njit
    def run(u, dt, steps):
        for _ in range(steps):
            first = rate(u, 0.0)
            second = rate(u + dt / 2 * first, 0.0)
            third = rate(u + dt / 2 * second, 0.0)
            u = u + dt / 6 * (first + 2 * (second + third) + rate(u + dt * third, 0.0))
        return u

    return run
