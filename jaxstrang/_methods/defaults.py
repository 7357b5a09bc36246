"""The method that is meant where none is given."""

import numpy as np

from jaxstrang._equations.protocol import (
    Equation,
    default_method,
    overtaken_by_implicit,
    suits_explicit_steps,
)
from jaxstrang._methods.etdrk4 import ETDRK4
from jaxstrang._methods.extrapolated import Extrapolated
from jaxstrang._methods.implicit import Implicit
from jaxstrang._methods.protocol import Method
from jaxstrang._methods.rkc import RKC
from jaxstrang._methods.strang import Strang
from jaxstrang._model.of_time import ModelOfTime

_BY_NAME = {type(x).__name__: x for x in (Strang(), Extrapolated(), ETDRK4(), Implicit())}


def method_for(
    equation: Equation, models: ModelOfTime, *, adaptive: bool, few_steps: bool
) -> Method:
    """The default, by the measurements of benchmarks/defaults.py.

    RKC takes many cheap steps, so it does not suit a bound of `few_steps`. It follows a forcing in
    time less well than the others. With one axis, compiling takes longer than the run.
    """
    model = models.first
    usual = _BY_NAME[default_method(equation, model.grid, adaptive)]
    may_be_explicit = adaptive and not few_steps and models.is_autonomous
    if not (may_be_explicit and suits_explicit_steps(equation, model.grid)):
        return usual
    # In float32, round-off keeps explicit steps short once the motion is slow.
    if overtaken_by_implicit(equation) or model.energy_unit.dtype == np.float32:
        return RKC(fallback=Implicit())
    return RKC()
