"""From JSON values back to typed records, guided by their annotations."""

import math
from dataclasses import is_dataclass
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from numpy import ndarray

Record = TypeVar("Record")


def decoded(record: type[Record], stored: object) -> Record:
    """Return the dataclass that ``plain(asdict(...))`` turned into ``stored``, or raise a TypeError or ValueError.

    Unknown keys are skipped and a missing one takes its field's default, since releases add keys to a format.
    """
    if not isinstance(stored, dict):
        raise TypeError(f"it has {stored!r} in place of a {record.__name__}")
    kinds = get_type_hints(record)
    return record(**{name: _value(kind, stored[name]) for name, kind in kinds.items() if name in stored})


def _value(kind: Any, stored: Any) -> Any:
    container, arguments = get_origin(kind), get_args(kind)
    if container is UnionType:  # always of the form X | None
        return None if stored is None else _value(arguments[0], stored)
    if container is list and arguments[0] in (int, str):  # a field has a million of these
        return [*map(arguments[0], stored)]
    if container is list:
        return [_value(arguments[0], item) for item in stored]
    if container is tuple:
        return tuple(_value(part, item) for part, item in zip(arguments, stored, strict=True))
    if container is dict:
        return {key: _value(arguments[1], item) for key, item in dict(stored).items()}
    if isinstance(kind, type) and is_dataclass(kind):
        return decoded(kind, stored)
    return _scalar(kind, stored)


def _scalar(kind: Any, stored: Any) -> Any:
    if kind is ndarray and not isinstance(stored, ndarray):
        raise TypeError(f"it has {stored!r} in place of an array")
    if kind in (Any, ndarray):
        return stored
    if kind is float and stored is None:  # strict JSON has no NaN
        return math.nan
    if kind is complex:
        real, imag = stored
        return complex(_scalar(float, real), _scalar(float, imag))
    return kind(stored)
