"""The paper's two plots of scalar functions."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import jaxstrang as js


def modified_potential() -> Axes:
    """F̃(√x) of the double well at τ = 1: the modified energy of a constant, on a unit box."""
    x = np.linspace(0, 4, 400)
    point = js.Grid(1, bounds=(0, 1))
    values = js.modified_energy(js.AllenCahn(eps=0.0), point, np.sqrt(x)[:, None], 1.0)
    ax = plt.subplots(figsize=(4.6, 3.4), layout="constrained")[1]
    ax.plot(x, values)
    ax.set(xlabel="x", ylabel=r"$\tilde F(\sqrt{x})$", title=r"$\tau = 1$", ylim=(0, None))
    return ax


def force_and_stage() -> tuple[Axes, Axes]:
    """g and the stage function H = u − aτ g at θ = ½, θc = 1, a = ½, for two steps."""
    theta, a = 0.5, 0.5
    phase = float(js.Logarithmic(theta=theta).bounds[1])
    u = np.linspace(-phase, phase, 400)
    force = u - theta * np.arctanh(u)
    left, right = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="constrained")[1]
    left.axhline(0, color="0.8", linewidth=0.8)
    left.plot(u, force)
    left.plot([-phase, phase], [0, 0], "r*", markersize=10, label=r"$\pm u_*$")
    left.set(xlabel="u", ylabel="g(u)", title=r"$\theta = 1/2,\ \theta_c = 1$")
    for tau in (1, 4):
        right.plot(u, u - a * tau * force, label=rf"$\tau = {tau}$")
    right.set(xlabel="u", ylabel=r"$H(u) = u - a\tau g(u)$", title=r"$a = 1/2$")
    left.legend(frameon=False)
    right.legend(frameon=False)
    return left, right
