"""The method that is meant where none is given."""

import numpy as np

from jaxstrang._equations.protocol import Equation, default_method, explicit_method
from jaxstrang._methods.etdrk4 import ETDRK4
from jaxstrang._methods.extrapolated import Extrapolated
from jaxstrang._methods.implicit import Implicit
from jaxstrang._methods.protocol import Method
from jaxstrang._methods.rkc import RKC
from jaxstrang._methods.strang import Strang
from jaxstrang._space.grid import Grid

_BY_NAME = {type(x).__name__: x for x in (Strang(), Extrapolated(), ETDRK4(), Implicit(), RKC())}
_BY_NAME["RKC, then Implicit"] = RKC(fallback=Implicit())


def method_for(
    equation: Equation, grid: Grid, dtype: np.dtype, *, adaptive: bool, few_steps: bool
) -> Method:
    """The default. If only `few_steps` are allowed it is not RKC, which takes many cheap ones."""
    explicit = explicit_method(equation, grid, dtype) if adaptive and not few_steps else None
    return _BY_NAME[explicit or default_method(equation, adaptive)]
