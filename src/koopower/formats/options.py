"""How to read a recording: the keys of ``conf/system/file.yaml``, which the estimator shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from koopower.checks import MAX_DELAYS, MAX_RANK, MAX_ROWS, one_of, positive_number, whole_number
from koopower.defaults import defaults
from koopower.errors import InputError
from koopower.files import untyped

TURNS = {"degrees": 360.0, "radians": 2 * math.pi}

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}
DECIMAL_MARKS = {"comma": ",", "point": "."}
MOST_AXES = 32


@dataclass(frozen=True)
class Options:
    columns: list[Any] | None
    inputs: list[Any] | None
    reference_input: Any
    time_column: Any  # "none" to ignore any
    time_axis: int | None
    trajectory_axis: int | None
    missing: list[str]
    trajectory_column: Any
    dt: float | None
    lag: int
    delays: int | None  # None where the data are to decide
    auto: bool  # whether they decide for any state, and not only for one that is plainly incomplete
    stride: int | None  # None where delays=auto is to choose it
    trend: str
    rank: int | str  # or "auto", or "none"
    time_range: list[Any] | None
    time_unit: str | None
    periodic: list[Any] | None
    angle_unit: str | None
    key: Any
    separator: str | None
    decimal: str | None
    encoding: str | None
    date_format: str | None
    topology: str | None
    features: str | None  # None is torsions

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """Check the given keys, fill in the defaults of the others, and ignore keys that are not about reading."""
        values = defaults("system", "file") | {key: untyped(value) for key, value in given.items()}
        values |= {name: _as_list(values[name]) for name in ("columns", "inputs", "periodic", "time_range")}
        values["missing"] = [str(mark) for mark in _as_list(values["missing"]) or []]
        values["lag"] = whole_number("lag", values["lag"], most=MAX_ROWS)
        values["auto"] = values["delays"] == "auto"
        values["delays"], values["stride"] = _window(values["delays"], values["stride"], values["lag"])
        values["rank"] = "auto" if values["rank"] is None else values["rank"]
        values["trend"] = one_of("trend", values["trend"] or "none", ("none", "auto"))
        values |= {name: check(values[name]) for name, check in _CHECKS.items() if values[name] is not None}
        if values["features"] and not values["topology"]:
            raise InputError("system.features is for molecular trajectories. Set system.topology too, or leave it out.")
        return cls(**{field.name: values[field.name] for field in fields(cls)})

    @property
    def keys(self) -> list[Any]:
        """The variables or runs that ``key`` names."""
        named = self.key if isinstance(self.key, list) else [self.key]
        return [one for one in named if one is not None]

    @property
    def ignores_time(self) -> bool:
        return isinstance(self.time_column, str) and self.time_column.lower() == "none"


def _as_list(value: Any) -> list[Any] | None:
    if value is None:
        return None
    return [value] if isinstance(value, str | int | float) else list(value)


def _mark(name: str, value: Any, marks: dict[str, str]) -> str:
    """A mark may be given as itself or by its name."""
    return value if value in marks.values() else marks[one_of(f"system.{name}", value, marks)]


def _range(ends: list[Any]) -> list[Any]:
    if len(ends) != 2:
        raise InputError("system.time_range needs a start and an end, as in [150,300] or [150,null].")
    return ends


def _topology(value: Any) -> str:
    paths = value if isinstance(value, list) else [value]
    if len(paths) != 1:
        raise InputError(f"system.topology names {len(paths)} files. Give one, which all trajectories share.")
    return str(paths[0])


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "dt": lambda value: positive_number("dt", value),
    "time_axis": lambda value: whole_number("time_axis", value, -MOST_AXES, MOST_AXES),
    "trajectory_axis": lambda value: whole_number("trajectory_axis", value, -3, 2),
    "angle_unit": lambda value: one_of("angle_unit", value, TURNS),
    "separator": lambda value: _mark("separator", value, SEPARATORS),
    "decimal": lambda value: _mark("decimal", value, DECIMAL_MARKS),
    "time_range": _range,
    "rank": lambda value: value if value in ("auto", "none") else whole_number("rank", value, most=MAX_RANK),
    "topology": _topology,
    "features": lambda value: one_of("system.features", value, ("torsions", "distances")),
}


def _window(delays: Any, stride: Any, lag: int) -> tuple[int | None, int | None]:
    if isinstance(delays, str) and delays != "auto":
        raise InputError(f"delays={delays!r} is not known. Give a whole number of at least 1, or auto.")
    count = None if delays is None or isinstance(delays, str) else whole_number("delays", delays, most=MAX_DELAYS)
    if stride == "auto":
        raise InputError("stride=auto is not known. Leave stride out, and delays=auto chooses it.")
    if stride is not None:
        return count, whole_number("stride", stride, most=MAX_ROWS)
    return count, None if count is None and lag == 1 else 1
