"""Serialisation of settings to named values and back, for files and sliders."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax

from jaxstrang._base import Bool
from jaxstrang._base.pytree import is_absent, replaced
from jaxstrang._base.vectors import all_of

_CLASSES: dict[str, type] = {}  # By name. Of two with one name the first stays: the package's.
AS_JSON = {"json": True}  # Metadata for a field that is neither a number nor a class of its own.


class Setting:
    """A frozen dataclass that is stored as one JSON text, with its class under `type`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _CLASSES.setdefault(cls.__name__, cls)


class Parameters(Setting):
    """A setting that may hold arrays and functions. Its class and fields are stored apart."""

    def _check(self) -> Bool:
        """Whether its own numbers are in range. Raise if they are known not to be."""
        return True


def in_range(parameters: Parameters) -> Bool:
    """Whether these parameters, and all that are nested in them, are in range."""
    parts = jax.tree.leaves(_parts(parameters), lambda node: isinstance(node, Parameters))
    nested = (in_range(x) for x in parts if isinstance(x, Parameters))
    return all_of([parameters._check(), *nested])


def by_name(name: str, value: object) -> dict[str, Any]:
    """Serialise the value called `name` to texts, numbers, arrays and functions. Omit None."""
    if isinstance(value, Parameters):
        named, fields = {name: type(value).__name__}, _stored_fields(type(value))
        for key, part in _parts(value).items():
            named |= {key: _as_json(part)} if "json" in fields[key].metadata else by_name(key, part)
        return named
    if isinstance(value, Setting):
        return {name: _as_json(value)}
    if isinstance(value, dict):  # Its keys are a user's texts, so its entries go by number.
        entries = enumerate(by_name("type", entry) for entry in value.values())
        numbered = {f"{name}_{i}_{key}": x for i, entry in entries for key, x in entry.items()}
        return {name: json.dumps(list(value))} | numbered
    return {} if value is None else {name: value}


def rebuilt(name: str, values: Mapping[str, object]) -> Any:
    """The inverse of `by_name`. Parameters go unchecked until used, so a failed run loads too."""
    if not isinstance(value := values[name], str):
        return value
    if value.startswith("{"):
        return _from_json(value)
    if value.startswith("["):
        keys = enumerate(json.loads(value))
        return {key: rebuilt("type", _starting_with(f"{name}_{i}_", values)) for i, key in keys}
    fields = {}
    for key, field in _stored_fields(_CLASSES[value]).items():
        if key not in values and (field.default is None or "absent" in field.metadata):
            fields[field.name] = field.default
        elif "json" in field.metadata:
            fields[field.name] = _from_json(str(values[key]))
        else:
            fields[field.name] = values[key] if "text" in field.metadata else rebuilt(key, values)
    return replaced(object.__new__(_CLASSES[value]), **fields)


def _starting_with(prefix: str, values: Mapping[str, object]) -> dict[str, object]:
    return {key.removeprefix(prefix): x for key, x in values.items() if key.startswith(prefix)}


def _as_json(value: object) -> str:
    return json.dumps(value, default=lambda x: {"type": type(x).__name__} | _parts(x))


def _from_json(text: str) -> object:
    value = json.loads(text, object_hook=lambda parts: _CLASSES[parts.pop("type")](**parts))
    return tuple(value) if isinstance(value, list) else value


def _parts(setting: Setting) -> dict[str, object]:
    named = ((key, f, getattr(setting, f.name)) for key, f in _stored_fields(type(setting)).items())
    return {key: value for key, field, value in named if not is_absent(field, value)}


def _stored_fields(cls: type) -> dict[str, dataclasses.Field[object]]:
    """The fields of a class, by the names under which they are stored.

    In a field's metadata, `stored_as` gives another name or None, and `text` marks a plain string.
    """
    fields = dataclasses.fields(cls)
    return {key: field for field in fields if (key := field.metadata.get("stored_as", field.name))}
