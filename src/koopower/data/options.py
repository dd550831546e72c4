"""How to read a recording: the keys of ``conf/system/file.yaml``, which the estimator shares."""

from dataclasses import dataclass, fields
from typing import Any

from koopower.defaults import defaults
from koopower.errors import InputError, one_of, positive_number, whole_number
from koopower.limits import MAX_DELAYS


@dataclass(frozen=True)
class Options:
    columns: list[Any] | None
    time_column: Any
    trajectory_column: Any
    dt: float | None
    lag: int
    delays: int | None  # None for auto
    stride: int | None  # None where delays=auto is to choose it
    trend: str
    time_range: list[Any] | None
    time_unit: str | None
    periodic: list[Any] | None
    angle_unit: str | None
    key: Any
    separator: str | None
    decimal: str | None
    encoding: str | None
    date_format: str | None

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """Check the given keys, fill in the defaults of the others, and ignore keys that are not about reading."""
        values = defaults("system", "file") | given
        for name in ("columns", "periodic", "time_range"):
            if values[name] is not None:
                values[name] = [values[name]] if isinstance(values[name], str | int | float) else list(values[name])
        values["lag"] = whole_number("lag", values["lag"])
        values["delays"], values["stride"] = _window(values["delays"], values["stride"], values["lag"])
        values["trend"] = one_of("trend", values["trend"] or "none", ("none", "auto"))
        if values["dt"] is not None:
            values["dt"] = positive_number("dt", values["dt"])
        if values["angle_unit"] is not None:
            one_of("angle_unit", values["angle_unit"], ("degrees", "radians"))
        if values["time_range"] is not None and len(values["time_range"]) != 2:
            raise InputError("system.time_range needs a start and an end, as in [150,300] or [150,null].")
        return cls(**{field.name: values[field.name] for field in fields(cls)})


def _window(delays: Any, stride: Any, lag: int) -> tuple[int | None, int | None]:
    if isinstance(delays, str) and delays != "auto":
        raise InputError(f"delays={delays!r} is not known. Give a whole number of at least 1, or auto.")
    count = None if isinstance(delays, str) else whole_number("delays", delays, most=MAX_DELAYS)
    if stride == "auto":
        raise InputError("stride=auto is not known. Leave stride out, and delays=auto chooses it.")
    if stride is not None:
        return count, whole_number("stride", stride)
    return count, None if count is None and lag == 1 else 1
