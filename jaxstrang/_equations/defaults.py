"""The equation that is meant where none is named."""

from jaxstrang._equations.allen_cahn import AllenCahn
from jaxstrang._equations.protocol import Equation
from jaxstrang._potentials.logarithmic import Logarithmic

UNNAMED = AllenCahn.__name__  # That of a file which names none.


def to_explore(spacing: float) -> Equation:
    """One whose interfaces a grid of this spacing resolves, and that has a temperature to vary."""
    return AllenCahn(eps=2 * spacing, potential=Logarithmic(theta=0.4))
