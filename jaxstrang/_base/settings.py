"""What made a run, as values by name and back. Files and sliders know settings only in this way."""

import dataclasses
import functools
import json
import operator
from collections.abc import Mapping
from typing import Any

from jaxstrang._base import Bool
from jaxstrang._base.pytree import is_absent, replaced

_CLASSES: dict[str, type] = {}  # By name. Of two with one name the first stays: the package's.


class Setting:
    """A frozen dataclass that is stored as one JSON text, with its class under `type`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _CLASSES.setdefault(cls.__name__, cls)


class Parameters(Setting):
    """One that may hold arrays and functions. It is stored as its class, with each field beside."""

    def _check(self) -> Bool:
        """Whether its own numbers are in range. Raise if they are known not to be."""
        return True


def in_range(parameters: Parameters) -> Bool:
    """Whether these parameters are in range, and those that they hold."""
    held = (in_range(x) for x in _parts(parameters).values() if isinstance(x, Parameters))
    return functools.reduce(operator.and_, held, parameters._check())


def by_name(name: str, value: object) -> dict[str, Any]:
    """A value that is called `name`, as texts, numbers, arrays and functions. None is left out."""
    if isinstance(value, Parameters):
        parts = (by_name(*part) for part in _parts(value).items())
        return {name: type(value).__name__} | {k: x for part in parts for k, x in part.items()}
    if isinstance(value, Setting):
        return {name: json.dumps(value, default=lambda x: {"type": type(x).__name__} | _parts(x))}
    return {} if value is None else {name: value}


def rebuilt(name: str, values: Mapping[str, object]) -> Any:
    """The inverse of `by_name`. Parameters go unchecked until used, so a failed run loads too."""
    if not isinstance(value := values[name], str):
        return value
    if value.startswith("{"):
        return json.loads(value, object_hook=lambda parts: _CLASSES[parts.pop("type")](**parts))
    fields = {}
    for key, field in _stored_fields(_CLASSES[value]).items():
        if key not in values and (field.default is None or "absent" in field.metadata):
            fields[field.name] = field.default
        else:
            fields[field.name] = values[key] if "text" in field.metadata else rebuilt(key, values)
    return replaced(object.__new__(_CLASSES[value]), **fields)


def _parts(setting: Setting) -> dict[str, object]:
    held = ((key, f, getattr(setting, f.name)) for key, f in _stored_fields(type(setting)).items())
    return {key: value for key, field, value in held if not is_absent(field, value)}


def _stored_fields(cls: type) -> dict[str, dataclasses.Field[object]]:
    """A field's metadata may give another name as `stored_as`, or None to leave it out.

    A `text` there says that its value is a plain string, and names no class.
    """
    fields = dataclasses.fields(cls)
    return {key: field for field in fields if (key := field.metadata.get("stored_as", field.name))}
