"""A model as a function of time."""

from collections.abc import Callable
from typing import Self

from jaxstrang._base import Bool, State, T
from jaxstrang._base.pytree import pytree, replaced
from jaxstrang._model.model import Model
from jaxstrang._numerics.derivatives import nan_unless
from jaxstrang._tracing.clock import FunctionOfTime, Time


@pytree()
class ModelOfTime:
    """The model of each time of a run, which is most often the same one."""

    samples: list[Model]  # The models at ts[0] and, without `until`, at ts[-1]. For limits.
    function: FunctionOfTime | None = None  # t → the model, and whether it is valid.
    start: State | None = None

    @property
    def first(self) -> Model:
        return self.samples[0]

    @property
    def is_constant(self) -> bool:
        return self.function is None

    @property
    def is_autonomous(self) -> bool:
        """Whether nothing in it depends on the time."""
        forcing = self.first.source or self.first.rates
        return self.is_constant and (forcing is None or forcing.is_steady)

    @property
    def has_noise(self) -> bool:
        # Noise that is 0 at the start shows only in what the function returns for an unknown t.
        model = self.function.function.program.result[0] if self.function else self.first
        return any(component.noise is not None for component in model.fields)

    def at(self, t: Time) -> Model:
        """The model at the time t. Its parameters are NaN unless it `is_valid_at` that time."""
        if self.function is None:
            return self.first
        model, valid = self.function(t)
        model = nan_unless(valid, model)
        return model if self.start is None else model.starting_from(self.start)

    def is_valid_at(self, t: Time) -> Bool:
        return True if self.function is None else self.function(t)[1]

    def prepared(self, prepare: Callable[[Model], T]) -> Callable[[Time], T]:
        """The function t → prepare(at(t)). For a constant model it is computed once, now."""
        if self.function is not None:
            return lambda t: prepare(self.at(t))
        once = prepare(self.first)
        return lambda _: once

    def starting_from(self, u: State) -> Self:
        """The models with what they keep for a whole run from the state u."""
        first = self.first.starting_from(u)
        if self.function is None:
            return replaced(self, samples=[first])
        return self if first is self.first else replaced(self, start=u)
