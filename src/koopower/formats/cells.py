"""Values as people write them: decimal commas, digit groups, other minus signs, marks for missing values."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from numbers import Real

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError

MISSING = frozenset(
    {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "nat", "-", "--", "---", "?", ".", "–", "—"}
    | {"1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan", "nan(ind)", "-nan(ind)"}  # as C writes NaN on Windows
)
SPREADSHEET_ERRORS = frozenset({"#n/a", "#div/0!", "#value!", "#num!", "#null!", "#ref!", "#name?"})
LONGEST_VALUE = 400  # letters; a double without an exponent can have 309 digits
PROVING_CELLS = 10_000
NUMBER = re.compile(
    r"['$€£¥]?[-+−(]?[$€£¥]?(\d[\d.,'’\u00a0\u202f]*|[.,]\d+)([eEdD][-+−]?\d+)?[-)*#]?\s?[%$€£¥]?|[-+]?inf(inity)?",
    re.I,
)
CLOCK = re.compile(r"\d{1,5}:\d\d:\d\d([.,]\d+)?")
TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?))?", re.I)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(\d{{4}}[-/]\d\d?([-/]\d\d?)?|\d{{4}}\.\d\d?\.\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}"
    rf"|([a-z]+,? )?(\d\d?[-/ ])?{_MONTH}[-/ ]+(\d\d?(,? |[-/]))?(\d\d){{1,2}})((,?[T ]+|:)\d\d?:\d\d.*)?"
    rf"|[a-z]{{3}} {_MONTH} +\d\d? \d\d:\d\d.* \d{{4}}",  # as C's ctime writes it
    re.I,
)
_PART = r"(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?"
COMPLEX = re.compile(rf"\(?[-+]?{_PART} ?(\+-|[-+]) ?{_PART}[ij]\)?")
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
    return cell.lower() in MISSING or cell.lower() in SPREADSHEET_ERRORS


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
    missing = text.str.lower().isin([*MISSING, *SPREADSHEET_ERRORS, *map(str.lower, marks)]).to_numpy()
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
    proven = decimal_marks(text.iloc[:PROVING_CELLS])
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
