"""A table as some reader found it, before any column has a role."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.cells import parse_numbers
from koopower.formats.legend import Legend
from koopower.limits import MAX_COLUMNS, MAX_POINTS, MAX_ROWS
from koopower.phrases import listed, suggestion

FEWEST_SNAPSHOTS = 16  # with fewer rows, very many columns are more likely the times

TIME_NAME = re.compile(
    r"t|(elapsed[ _]?)?time(stamp)?([ _/]\w{1,7})?|date([ _]?time)?|years?|days?|months?|yyyymm\w*"
    r"|zeit|(\w+_)?datum|temps"
)


@dataclass(frozen=True)
class Clock:
    """The time of each row, as numbers in a ``unit``, durations or dates. One that ``counts_rows`` gives no step.

    Dates are pandas' own, with a time zone only if the source states one, or cftime's for a model's calendar. ``epoch``
    is how a NetCDF file counts them, as in "days since 1850-01-01".
    """

    name: str
    times: pd.Series
    unit: str | None = None
    counts_rows: bool = False
    epoch: str | None = None


@dataclass
class Table:
    """Rows are times. ``cells`` is a frame with columns numbered from 0, or a 2-D array that may be memory-mapped."""

    name: str
    cells: pd.DataFrame | ndarray
    names: list[str]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"  # words a row's position for a message
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    named: bool = field(init=False)

    # What the file says of its columns.
    periods: dict[str, float] = field(default_factory=dict)  # of those that are angles
    labels: list[int] = field(default_factory=list)  # those that are no part of the state
    only_state: bool = False  # none is time or an id
    marks: tuple[str, ...] = ()  # values and words that mean "no reading"
    state_shape: tuple[int, ...] | None = None  # of the field that a row is
    appended: int = 0  # columns at the end, of inputs that were given apart
    legend: Legend | None = None

    # What it says of time.
    dt: float | None = None
    time_unit: str | None = None
    index_columns: list[int] = field(default_factory=list)  # those that came from the index of a frame
    clock: Clock | None = None
    index_clock: Clock | None = None  # which counts only if no column is time
    guessed_from: ndarray | None = None  # the array, if its axis of time is a guess
    from_matlab: bool = False
    turned: bool = False

    # What it says of trajectories.
    breaks: ndarray = field(default_factory=lambda: np.empty(0, dtype=int))  # rows at which a new one starts
    groups: ndarray | None = None  # the number of each row's
    find_blocks: Callable[[], ndarray] | None = None  # returns the rows after empty lines, where one may start

    def __post_init__(self) -> None:
        rows, columns = self.cells.shape
        if not rows or not columns:
            raise InputError(f"{self.name} holds no data: it has {rows} rows and {columns} columns. Give another.")
        most = MAX_POINTS if isinstance(self.cells, ndarray) and rows >= FEWEST_SNAPSHOTS else MAX_COLUMNS
        if rows > MAX_ROWS or columns > most:
            raise InputError(
                f"{self.name} has {rows:,} rows and {columns:,} columns; the limits are {MAX_ROWS:,} and "
                f"{most:,}. Rows must be times: set time_axis, or reduce the columns first, as by POD."
            )
        self.named = any(self.names)
        self.names = _distinct(self.names, columns) if self.named else [f"x{position}" for position in range(columns)]

    def __len__(self) -> int:
        return len(self.cells)

    def raw(self, column: int, rows: slice = slice(None)) -> pd.Series:
        if isinstance(self.cells, pd.DataFrame):
            return self.cells.iloc[rows, column]
        values = self.cells[rows, column]
        return pd.Series(values.astype(values.dtype.newbyteorder("="), copy=False), copy=False)

    def first_columns(self, names: list[str]) -> "Table":
        """Return as many columns as there are ``names``, under those."""
        return replace(self, cells=pd.DataFrame(self.cells).iloc[:, : len(names)], names=names)

    def cut_every(self, length: int) -> None:
        """Make the rows trajectories of one ``length``."""
        if length < len(self):
            self.breaks = np.arange(length, len(self), length)
            self.place = lambda row: f"trajectory {row // length + 1}, row {row % length + 1}"

    def where(self, row: int, column: int) -> str:
        return f"{self.name}, {self.place(int(row))}, column {self.names[column]!r}"

    def numbers(self, column: int) -> ndarray:
        """Return a column as float64, with NaN where a value is missing."""
        values, bad = self.try_numbers(column)
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{self.where(row, column)}: {str(self.raw(column).iloc[row])[:60]!r} is not a number. "
                "Correct the cell, name it in system.missing if it marks a missing value, "
                "or leave the column out with system.columns."
            )
        return values

    def try_numbers(self, column: int, rows: slice = slice(None)) -> tuple[ndarray, ndarray]:
        """Return a column as float64, and which of its cells hold text."""
        return parse_numbers(self.raw(column, rows), self.decimal, self.marks, lambda row: self.where(row, column))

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


def _distinct(given: list[str], columns: int) -> list[str]:
    """Return a printable name for each column. A repeated one gains its position."""
    names: dict[str, None] = {}
    for position, name in enumerate((given + [""] * columns)[:columns]):
        printable = "".join(letter if letter.isprintable() else " " for letter in name)
        unique = " ".join(printable.split()) or f"x{position}"
        while unique in names:
            unique += f".{position}"
        names[unique] = None
    return list(names)


def bare_name(name: str) -> str:
    """Return a column's name in lower case and without its unit: "Time (ps)" gives "time"."""
    return name.replace("[", "(").partition("(")[0].strip().casefold()
