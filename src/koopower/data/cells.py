"""Numbers as people write them: decimal commas, digit groups, other minus signs, marks for missing values."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "nat", "-", "--", "?", ".", "–", "—"}
)
NUMBER = re.compile(
    r"['$€£¥]?[-+−(]?[$€£¥]?(\d[\d.,'’\u00a0\u202f]*|[.,]\d+)([eEdD][-+−]?\d+)?[-)]?\s?[%$€£¥]?|[-+]?inf(inity)?", re.I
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


def parse_numbers(cells: pd.Series, decimal: str | None, where: Callable[[int], str]) -> tuple[ndarray, ndarray]:
    """Return the cells as float64, NaN where missing, and a mask of those that hold text.

    ``decimal`` is the file's decimal mark, used where the column itself does not prove one.
    """
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(cells), dtype=bool)
    if cells.dtype.kind in "cmM":
        return np.full(len(cells), np.nan), cells.notna().to_numpy()
    text = cells.astype(object).where(cells.notna(), "").astype(str).str.normalize("NFKC").str.strip()
    missing = text.str.lower().isin(MISSING).to_numpy()
    for pattern, replacement in (
        (r"^'|[$€£¥\u200b\ufeff]|\s?%$", ""),
        (r"[−–]", "-"),
        (r"(\d)[ '’](\d{3})(?:[ '’](\d{3}))?(?:[ '’](\d{3}))?\b", r"\1\2\3\4"),
        (r"^\(([\d.,]+)\)$", r"-\1"),
        (r"^([\d.,]+)-$", r"-\1"),
        (r"([\d.])[dD]([-+]?\d+)$", r"\1e\2"),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    text = text.str.strip()
    if text.str.contains(",", regex=False).any() or decimal == ",":
        proven = decimal_marks(text.iloc[:10000])
        mark = proven.pop() if len(proven) == 1 else decimal
        doubtful = text.str.fullmatch(_EITHER.pattern).to_numpy()
        if mark is None and not proven and doubtful.any():
            raise ambiguous_number(where(int(doubtful.argmax())), text.iloc[int(doubtful.argmax())])
        group = "." if mark == "," else ","
        text = text.where(~text.str.fullmatch(_GROUPED[group]), text.str.replace(group, "", regex=False))
        if mark == ",":
            text = text.str.replace(",", ".", regex=False)
    values = pd.to_numeric(text.where(~missing), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return values, np.isnan(values) & ~missing


def ambiguous_number(where: str, cell: str) -> InputError:
    return InputError(
        f"{where}: in {cell!r} the mark may be a decimal mark or may group thousands. "
        "Name the decimal mark with system.decimal=comma or system.decimal=point."
    )
