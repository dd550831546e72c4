"""A table as some reader found it, before any column has a role."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.cells import parse_numbers
from koopower.errors import InputError, listed, suggestion
from koopower.limits import MAX_COLUMNS, MAX_ROWS


@dataclass
class Table:
    """Rows are times. ``cells`` is a frame with columns numbered from 0, or a 2-D array that may be memory-mapped.

    ``dt`` is a step that the file states. ``breaks`` are rows at which a new trajectory starts.
    ``place`` words a row's position for a message.
    """

    name: str
    cells: pd.DataFrame | ndarray
    names: list[str]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    decimal: str | None = None
    breaks: ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    periods: dict[str, float] = field(default_factory=dict)
    dt: float | None = None
    notes: list[str] = field(default_factory=list)
    named: bool = field(init=False)

    def __post_init__(self) -> None:
        rows, columns = self.cells.shape
        if not rows or not columns:
            raise InputError(f"{self.name} holds no data: it has {rows} rows and {columns} columns. Give another.")
        if rows > MAX_ROWS or columns > MAX_COLUMNS:
            raise InputError(
                f"{self.name} has {rows:,} rows and {columns:,} columns; the limits are {MAX_ROWS:,} and "
                f"{MAX_COLUMNS:,}. Rows must be times: transpose it, or reduce the columns first, as by POD."
            )
        self.named = any(self.names)
        given, self.names, seen = self.names + [""] * (columns - len(self.names)), [], set()
        for position, name in enumerate(given[:columns]):
            unique = " ".join("".join(c if c.isprintable() else " " for c in name).split()) or f"x{position}"
            while unique in seen:
                unique += f".{position}"
            seen.add(unique)
            self.names.append(unique)

    def __len__(self) -> int:
        return len(self.cells)

    def raw(self, column: int, rows: slice = slice(None)) -> pd.Series:
        if isinstance(self.cells, pd.DataFrame):
            return self.cells.iloc[rows, column]
        values = self.cells[rows, column]
        return pd.Series(values.astype(values.dtype.newbyteorder("="), copy=False), copy=False)

    def where(self, row: int, column: int) -> str:
        return f"{self.name}, {self.place(int(row))}, column {self.names[column]!r}"

    def numbers(self, column: int) -> ndarray:
        """Return a column as float64, with NaN where a value is missing."""
        values, bad = self.try_numbers(column)
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{self.where(row, column)}: {str(self.raw(column).iloc[row])[:60]!r} is not a number. "
                "Correct the cell, empty it to mark a missing value, or leave the column out with system.columns."
            )
        return values

    def try_numbers(self, column: int, rows: slice = slice(None)) -> tuple[ndarray, ndarray]:
        """Return a column as float64, and which of its cells hold text."""
        return parse_numbers(self.raw(column, rows), self.decimal, lambda row: self.where(row, column))

    def find(self, key: Any, setting: str) -> int:
        """Return the position of the column that ``key`` gives by position, or by name in any letter case."""
        if isinstance(key, int | np.integer) and not isinstance(key, bool):
            if -len(self.names) <= key < len(self.names):
                return int(key) % len(self.names)
            count = len(self.names)
            raise InputError(f"{setting}={key}, but {self.name} has {count} columns. Give 0 to {count - 1}.")
        wanted = " ".join(str(key).split())
        if wanted in self.names:
            position = self.names.index(wanted)
            twins = [i for i, name in enumerate(self.names) if name == f"{wanted}.{i}"]
            matches = [position, *twins]
        else:
            matches = [i for i, name in enumerate(self.names) if name.casefold() == wanted.casefold()]
            matches = matches or [i for i, name in enumerate(self.names) if bare_name(name) == wanted.casefold()]
        if len(matches) > 1:
            raise InputError(f"{self.name} has {key!r} at positions {listed(matches)}. Give a position in {setting}.")
        if not matches:
            raise InputError(
                f"{self.name} has no column {key!r}.{suggestion(key, self.names)} "
                f"Set {setting} to a position, or to one of: {listed(self.names)}."
            )
        return matches[0]


def bare_name(name: str) -> str:
    """Return a column's name in lower case and without its unit: "Time (ps)" gives "time"."""
    return name.replace("[", "(").partition("(")[0].strip().casefold()


def as_table(data: Any, name: str) -> Table:
    """Wrap a frame, a series, a tensor or an array of shape (T,), (T, d) or (trajectories, T, d)."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if isinstance(data, pd.DataFrame):
        index = data.index
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex) or any(index.names):
            data = data.reset_index(allow_duplicates=True, names=None if any(index.names) else "time")
        names = [] if list(data.columns) == list(range(data.shape[1])) else [str(label) for label in data.columns]
        return Table(name, data.set_axis(range(data.shape[1]), axis=1), names)
    array = as_array(data, name)
    if array.dtype.names:
        return as_table(pd.DataFrame(array.ravel()), name)
    if not 1 <= array.ndim <= 3:
        raise InputError(f"{name} has shape {array.shape}. Give (T,), (T, columns) or (trajectories, T, columns).")
    if array.ndim < 3:
        return Table(name, array[:, None] if array.ndim == 1 else array, [])
    count, length, columns = array.shape
    return Table(
        name,
        array.reshape(count * length, columns),
        [],
        place=lambda row: f"trajectory {row // length + 1}, row {row % length + 1}",
        breaks=np.arange(1, count) * length,
    )


def as_array(data: Any, name: str) -> ndarray:
    if hasattr(data, "toarray"):
        raise InputError(f"{name} is sparse, and sparse input is not supported. Convert it with .toarray().")
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        data = (data.double() if data.is_floating_point() else data).numpy()
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = data if isinstance(data, np.memmap) else np.asarray(data)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Give a rectangular array.") from None
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name}. Give real and imaginary parts as separate columns.")
    return array
