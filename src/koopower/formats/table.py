"""A table as some reader found it, before any column has a role, and the values in its cells."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.checks import MAX_COLUMNS, MAX_POINTS, MAX_ROWS
from koopower.errors import InputError
from koopower.formats.legend import Legend
from koopower.formats.times import CLOCK, DATE
from koopower.phrases import listed, suggestion

FIRST_CELLS = 50  # of a column or of a row, which show what the others are like
MANY_ROWS = 100_000  # that are searched for a rare sign, such as a decimal mark, the turn of a year or a far quantile
FEWEST_TIMES = 16  # an axis with fewer entries shows nothing of time, and is more likely one of columns
FEW_COLUMNS = 32  # which are looked at one by one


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
    """Rows are times. ``cells`` is a frame, whose labels do not count, or a 2-D array that may be memory-mapped."""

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
    heading: list[str] = field(default_factory=list)  # lines that may state the step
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
        most = MAX_POINTS if isinstance(self.cells, ndarray) and rows >= FEWEST_TIMES else MAX_COLUMNS
        if rows > MAX_ROWS or columns > most:
            raise InputError(
                f"{self.name} has {rows:,} rows and {columns:,} columns; the limits are {MAX_ROWS:,} and "
                f"{most:,}. Rows must be times: set time_axis, or reduce the columns first, as by POD."
            )
        self.named = any(self.names)
        self.names = _distinct(self.names, columns) if self.named else [f"x{position}" for position in range(columns)]

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def is_numbers(self) -> bool:
        """Whether the cells are an array of real numbers, which is used as it is."""
        return isinstance(self.cells, ndarray) and self.cells.dtype.kind in "biuf"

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

    def find_all(self, keys: Iterable[Any] | None, setting: str) -> list[int]:
        return [self.find(key, setting) for key in keys or []]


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


# Values as people write them: decimal commas, digit groups, other minus signs, marks for missing values

SPREADSHEET_ERRORS = frozenset({"#n/a", "#div/0!", "#value!", "#num!", "#null!", "#ref!", "#name?"})
MISSING = SPREADSHEET_ERRORS | (
    {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "nat", "-", "--", "---", "?", ".", "–", "—"}
    | {"1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan", "nan(ind)", "-nan(ind)"}  # as C writes NaN on Windows
)
HUGE = 1e20  # from which on a value may be the mark that a program writes for nothing
LONGEST_VALUE = 400  # letters; a double without an exponent can have 309 digits
NUMBER = re.compile(
    r"['$€£¥]?[-+−(]?[$€£¥]?(\d[\d.,'’\u00a0\u202f]*|[.,]\d+)([eEdD][-+−]?\d+)?[-)*#]?\s?[%$€£¥]?|[-+]?inf(inity)?",
    re.I,
)
UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
COMPLEX = re.compile(rf"\(?[-+]?{UNSIGNED} ?(\+-|[-+]) ?{UNSIGNED}[ij]\)?")
_RESPELLINGS = (
    (r"^'|[$€£¥\u200b\ufeff]|\s?%$", ""),
    (r"(\d)[*#]$", r"\1"),  # the mark of a footnote
    (r"[−–]", "-"),
    (r"(\d)[ '’](\d{3})(?:[ '’](\d{3}))?(?:[ '’](\d{3}))?\b", r"\1\2\3\4"),
    (r"^\(([\d.,]+)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    (r"([\d.])[dD]([-+]?\d+)$", r"\1e\2"),
)
_GROUPED = {",": r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?", ".": r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that ``cells`` prove. "1,234" proves none, and "1,234,567" proves the point."""
    marks = set()
    for cell in cells:
        last = max(".,", key=cell.rfind)
        if last in cell and NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell):
            if cell.count(last) == 1:
                marks.add(last)
            elif re.fullmatch(_GROUPED[last], cell):
                marks.add("." if last == "," else ",")
    return marks


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    if len(cell) > LONGEST_VALUE:
        return False
    cell = unicodedata.normalize("NFKC", cell)
    ungrouped = re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell)
    return bool(NUMBER.fullmatch(ungrouped) or DATE.fullmatch(cell) or CLOCK.fullmatch(cell) or COMPLEX.fullmatch(cell))


def as_text(cells: pd.Series) -> pd.Series:
    """Return each cell as plain text, and an empty one for a missing value."""
    text = (
        cells.fillna("") if isinstance(cells.dtype, pd.StringDtype) else cells.astype(object).where(cells.notna(), "")
    )
    text = text.astype(str)
    plain = "".join(text.to_numpy()).isascii()
    return (text if plain else text.str.normalize("NFKC")).str.strip()


def parse_numbers(
    cells: pd.Series, decimal: str | None, marks: Collection[str], where: Callable[[int], str]
) -> tuple[ndarray, ndarray]:
    """Return the cells as float64, NaN where missing, and a mask of those that hold text.

    ``decimal`` is the file's decimal mark, used where the column itself does not prove one. ``marks`` are further
    words for a missing value.
    """
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(cells), dtype=bool)
    if cells.dtype.kind in "cmM":
        return np.full(len(cells), np.nan), cells.notna().to_numpy()
    # A spreadsheet's true numbers are not to be read again, under another decimal mark.
    is_number = cells.map(lambda cell: isinstance(cell, Real)).to_numpy(dtype=bool) if cells.dtype == object else False
    text = as_text(cells.mask(is_number) if cells.dtype == object else cells)
    missing = text.str.lower().isin([*MISSING, *map(str.lower, marks)]).to_numpy()
    text = _with_decimal_points(_in_plain_spelling(text), decimal, where)
    values = pd.to_numeric(text.where(~missing), errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    if cells.dtype == object:
        values[is_number] = cells[is_number].to_numpy(dtype=float)
    return values, np.isnan(values) & ~missing


def _in_plain_spelling(text: pd.Series) -> pd.Series:
    for pattern, replacement in _RESPELLINGS:
        text = text.str.replace(pattern, replacement, regex=True)
    return text.str.strip()


def _with_decimal_points(text: pd.Series, decimal: str | None, where: Callable[[int], str]) -> pd.Series:
    if decimal != "," and not text.str.contains(",", regex=False).any():
        return text
    proven = decimal_marks(text.iloc[:MANY_ROWS])
    mark = proven.pop() if len(proven) == 1 else decimal
    doubtful = text.str.fullmatch(_EITHER.pattern).to_numpy()
    if mark is None and not proven and doubtful.any():
        raise ambiguous_number(where(int(doubtful.argmax())), text.iloc[int(doubtful.argmax())])
    group = "." if mark == "," else ","
    text = text.where(~text.str.fullmatch(_GROUPED[group]), text.str.replace(group, "", regex=False))
    return text.str.replace(",", ".", regex=False) if mark == "," else text


def ambiguous_number(where: str, cell: str) -> InputError:
    return InputError(
        f"{where}: in {cell!r} the mark may be a decimal mark or may group thousands. "
        "Name the decimal mark with system.decimal=comma or system.decimal=point."
    )
