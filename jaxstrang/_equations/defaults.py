"""The equation that is meant where none is named."""

from jaxstrang._equations.allen_cahn import AllenCahn
from jaxstrang._equations.protocol import Equation
from jaxstrang._potentials.logarithmic import Logarithmic

# The settings that a file written by an earlier version does not state.
UNSTATED = {"equation": AllenCahn.__name__}


def to_explore(spacing: float) -> Equation:
    """One whose interfaces a grid of this spacing resolves, and that has a temperature to vary."""
    return AllenCahn(eps=2 * spacing, potential=Logarithmic(theta=0.4))
