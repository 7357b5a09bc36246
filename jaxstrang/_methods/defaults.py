"""The method that is meant where none is given."""

from jaxstrang._equations.protocol import Equation, default_method
from jaxstrang._methods.etdrk4 import ETDRK4
from jaxstrang._methods.extrapolated import Extrapolated
from jaxstrang._methods.implicit import Implicit
from jaxstrang._methods.protocol import Method
from jaxstrang._methods.strang import Strang

_BY_NAME = {type(x).__name__: x for x in (Strang(), Extrapolated(), ETDRK4(), Implicit())}


def method_for(equation: Equation, given: Method | None, *, adaptive: bool) -> Method:
    return _BY_NAME[default_method(equation, adaptive)] if given is None else given
