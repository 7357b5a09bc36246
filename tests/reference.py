"""Answers from NumPy, SciPy and mpmath that share no code with the package."""

from types import SimpleNamespace

import jax
import mpmath
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.special

A = 1 + np.sqrt(2) / 2


def rough(shape, amplitude=1.0, seed=0, dtype=np.float64):
    return np.random.default_rng(seed).uniform(-amplitude, amplitude, shape).astype(dtype)


def axis_matrix(grid, axis):
    """The Laplacian along one axis, as a dense matrix."""
    n, h = grid.shape[axis], grid.spacing[axis]
    kind = grid.boundary[axis]
    if kind != "periodic":
        # The periodic operator on the field and its mirror image.
        doubled = SimpleNamespace(
            shape=[2 * n], spacing=[h], boundary=["periodic"], laplacian=grid.laplacian
        )
        matrix = axis_matrix(doubled, 0)[:n]
        return matrix[:, :n] + (1 if kind == "neumann" else -1) * matrix[:, : n - 1 : -1]
    if grid.laplacian == "spectral":
        k = 2 * np.pi * np.fft.fftfreq(n, h)
        return np.fft.ifft(-(k[:, None] ** 2) * np.fft.fft(np.eye(n), axis=0), axis=0).real
    return (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0) - 2 * np.eye(n)) / h**2


def wall_line(grid, axis):
    """The straight profile between the values on an axis's walls, shaped to broadcast."""
    kind, n = grid.boundary[axis], grid.shape[axis]
    line = (
        0 if isinstance(kind, str) else kind.low + (kind.high - kind.low) * (np.arange(n) + 0.5) / n
    )
    return np.reshape(line, [-1 if other == axis else 1 for other in range(grid.ndim)])


def apply_along(matrix, u, axis):
    return np.moveaxis(np.tensordot(matrix, u, (1, axis)), 0, axis)


def laplacian(grid, u):
    u = np.asarray(u)
    return sum(
        apply_along(axis_matrix(grid, axis), u - wall_line(grid, axis), axis)
        for axis in range(grid.ndim)
    )


def slope(grid, u, axis):
    """Central differences, with the ghost cells that the walls imply."""
    kind, u = grid.boundary[axis], np.moveaxis(u, axis, 0)
    ghosts = {"periodic": (u[-1], u[0]), "neumann": (u[0], u[-1])}.get(kind)
    before, after = ghosts or (2 * kind.low - u[0], 2 * kind.high - u[-1])
    padded = np.concatenate([[before], u, [after]])
    return np.moveaxis(padded[2:] - padded[:-2], 0, axis) / (2 * grid.spacing[axis])


def of_laplacian(grid, function, u):
    """function(−Δ) u, by the eigenvectors of the dense matrix."""
    columns = np.eye(u.size).reshape(-1, *u.shape)
    k2, vectors = np.linalg.eigh(-np.stack([laplacian(grid, column).ravel() for column in columns]))
    values = function(np.where(k2 < 1e-10, 0, k2))
    return (vectors @ (values * (vectors.T @ np.ravel(u)))).reshape(u.shape)


def inflow(grid, m, mu):
    """∇·(m ∇μ), line by line, on the field and its mirror image where there are walls."""

    def of_line(axis, m, mu):
        size, h = len(m), grid.spacing[axis]
        if grid.boundary[axis] != "periodic":
            m, mu = np.append(m, m[::-1]), np.append(mu, mu[::-1])
        n = len(m)
        if grid.laplacian == "finite_difference":
            flux = (m + np.roll(m, -1)) / 2 * (np.roll(mu, -1) - mu) / h
            return (flux - np.roll(flux, 1))[:size] / h
        k, zigzag = 2 * np.pi * np.fft.fftfreq(n, h), (-1) ** np.arange(n) * (n % 2 == 0)
        slope = np.fft.ifft(1j * k[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0).real
        shortest = m.mean() * (np.pi / h) ** 2 * zigzag * (zigzag @ mu) / n
        return (slope @ (m * (slope @ mu)) - shortest)[:size]

    total = np.zeros(grid.shape)
    for axis in range(grid.ndim):
        out, ms, mus = (np.moveaxis(x, axis, -1) for x in (total, m + 0 * mu, mu))
        for index in np.ndindex(out.shape[:-1]):
            out[index] += of_line(axis, ms[index], mus[index])
    return total


def cahn_hilliard_rate(grid, u, eps, force, mobility):
    return inflow(grid, np.maximum(mobility, 0), -(eps**2) * laplacian(grid, u) - force)


def heat_flow(grid, spread):
    """u → exp(spread · Δ) u."""
    matrices = [scipy.linalg.expm(spread * axis_matrix(grid, axis)) for axis in range(grid.ndim)]

    def flow(u):
        for axis, matrix in enumerate(matrices):
            u = apply_along(matrix, u, axis)
        return u

    return flow


def heat(grid, u, spread):
    return heat_flow(grid, spread)(u)


def double_well_flow(v, tau):
    return np.exp(tau) * v / np.sqrt(1 + np.expm1(2 * tau) * v**2)


def logarithmic_density(u, theta, theta_c=1.0):
    mixing = scipy.special.xlogy(1 + u, 1 + u) + scipy.special.xlogy(1 - u, 1 - u)
    return (theta * mixing - theta_c * u**2) / 2


def phase(theta):
    return np.tanh(scipy.optimize.brentq(lambda w: np.tanh(w) - theta * w, 1e-9, 1 / theta + 1))


def prrk(v, tau, theta, theta_c=1.0, a=A):
    """The paper's stages for one number, by bisection in 40 digits."""
    with mpmath.workdps(40):
        v, tau, theta, theta_c, a = (mpmath.mpf(float(x)) for x in (v, tau, theta, theta_c, a))

        def force_at_root(right_side):
            # u = tanh w, since 1 − u can be far below any fixed precision.
            low, high = -1e3 - 4 / (tau * theta), 1e3 + 4 / (tau * theta)
            for _ in range(170):
                w = (low + high) / 2
                force = theta_c * mpmath.tanh(w) - theta * w
                too_low = mpmath.tanh(w) - a * tau * force < right_side
                low, high = (w, high) if too_low else (low, w)
            return force

        first = force_at_root(v)
        second = force_at_root(v + (1 - 2 * a) * tau * first)
        return float(v + tau / 2 * (first + second))


def strang(grid, u, eps, tau, steps, react=double_well_flow):
    """The three-factor formula, with nothing merged."""
    half_step = heat_flow(grid, eps**2 * tau / 2)
    for _ in range(steps):
        u = half_step(react(half_step(u), tau))
    return u


def trajectory(rate, u0, ts):
    """The solution of u′ = rate(t, u) at each time, where u is any pytree of arrays."""
    leaves, tree = jax.tree.flatten(u0)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def unflattened(flat):
        parts = zip(np.split(flat, ends, -1), leaves, strict=True)
        return tree.unflatten(x.reshape(flat.shape[:-1] + np.shape(leaf)) for x, leaf in parts)

    def flattened(u):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(u)])

    def flat_rate(t, flat):
        return flattened(rate(t, unflattened(flat)))

    ts, tight = np.asarray(ts), {"rtol": 3e-14, "atol": 1e-14}
    path = scipy.integrate.solve_ivp(flat_rate, ts[[0, -1]], flattened(u0), "DOP853", ts, **tight)
    return unflattened(path.y.T)


def method_of_lines(grid, u0, eps, end, force=lambda u: u - u**3, source=lambda t: 0):
    def rate(t, u):
        return eps**2 * laplacian(grid, u) + force(u) + source(t)

    return trajectory(rate, u0, [0, end])[-1]


def orders(errors):
    """Observed orders of errors whose step halves."""
    return -np.diff(np.log2(errors))


def logarithmic_flow(values, tau, theta):
    """The exact reaction. With dt = sech² w · dσ it is not stiff in w = artanh u."""

    def rate(_, state):
        return [np.tanh(state[0]) - theta * state[0], np.cosh(state[0]) ** -2]

    def arrived(_, state):
        return state[1] - tau

    def flow(v):
        start = [np.arctanh(np.clip(v, -1 + 2e-16, 1 - 2e-16)), 0]
        path = scipy.integrate.solve_ivp(
            rate, (0, 1e4), start, "DOP853", rtol=3e-14, atol=1e-30, events=arrived, first_step=1e-3
        )
        return np.tanh(path.y[0, -1])

    arrived.terminal = True
    return np.array([flow(v) for v in values])
