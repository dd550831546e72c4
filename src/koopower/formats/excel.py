"""Excel workbooks. A sheet is written out as text with tabs, and so has every layout that a text file can have."""

import csv
import io
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from koopower.errors import InputError
from koopower.formats import delimited
from koopower.formats.base import HEAD_ROWS, DataFile
from koopower.formats.dialects import INSTRUMENTS
from koopower.formats.table import Table, decimal_marks, parse_numbers
from koopower.phrases import DAY, HOUR, MINUTE, YEAR, listed

OLD_OFFICE = b"\xd0\xcf\x11\xe0"
Sheet = list[list[Any]]


@dataclass(frozen=True)
class _Time:
    """A cell that is shown as a date or a time. It holds ``days`` since an ``epoch``, or since nothing."""

    days: float
    epoch: datetime | None

    @classmethod
    def of(cls, days: float, shown_as: str, from_1904: bool) -> "_Time":
        """A cell that shows no year, and would be a date of Excel's first ten years, is an elapsed time."""
        if "y" not in shown_as.lower() and days * DAY < 10 * YEAR:
            return cls(days, None)
        if from_1904:
            return cls(days, datetime(1904, 1, 1))
        return cls(days, datetime(1899, 12, 31 if days < 60 else 30))  # day 60 is a 29 February 1900 that never was

    def written(self, is_fast: bool) -> str:
        """Sums of days gather rounding errors, so times that are seconds apart are rounded to milliseconds.

        Closer ones keep what Excel's 15 digits hold: of a date, that is 10 µs.
        """
        seconds = round(self.days * DAY, 3 if not is_fast else 5 if self.epoch else 9)
        if self.epoch:
            return str(self.epoch + timedelta(seconds=seconds)).removesuffix(" 00:00:00")
        return f"{seconds // HOUR:02.0f}:{seconds % HOUR // MINUTE:02.0f}:{seconds % MINUTE:012.9f}"


def recognizes(file: DataFile) -> bool:
    is_old = file.start.startswith(OLD_OFFICE) and file.ending not in (".doc", ".ppt")
    return is_old or any(name.startswith("xl/") for name in file.members)


def read(file: DataFile) -> list[Table]:
    file.require_fitting_size()
    sheets = _old_sheets(file) if file.start.startswith(OLD_OFFICE) else _sheets(file)
    sheet = _chosen_sheet(file, sheets)
    marks = decimal_marks(cell.strip() for row in sheet[:HEAD_ROWS] for cell in row if isinstance(cell, str))
    decimal = file.options.decimal or (marks.pop() if len(marks) == 1 else None)
    columns = [_as_text(file.name, list(cells), decimal) for cells in zip_longest(*sheet)]
    whole = _text_file(file, columns)  # an instrument's settings have their places, so its empty columns count
    if instrument := next((kind for kind in INSTRUMENTS if kind.recognizes(whole)), None):
        return instrument.read(whole)
    return delimited.read(_text_file(file, list(filter(any, columns))))


def _text_file(file: DataFile, columns: list[list[str]]) -> DataFile:
    text = io.StringIO()
    rows = (row if row != ("",) else () for row in zip(*columns, strict=True))
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    separator = "\t" if len(columns) > 1 else file.options.separator  # one column may hold the lines of a CSV file
    options = replace(file.options, separator=separator, decimal=".", encoding="utf_8")
    return DataFile(file.path, options, text.getvalue().encode())


def _sheets(file: DataFile) -> dict[str, Sheet]:
    import openpyxl

    def value(cell: Any) -> Any:
        is_time = cell.data_type == "n" and cell.value is not None and cell.is_date
        return _Time.of(cell.value, cell.number_format, book.epoch.year == 1904) if is_time else cell.value

    with file.path.open("rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        book._date_formats = set()  # or openpyxl would round times to milliseconds, and make 25:00:00 a date
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        return {sheet.title: [list(map(value, row)) for row in sheet.rows] for sheet in book.worksheets}


def _old_sheets(file: DataFile) -> dict[str, Sheet]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            shown_as = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            return _Time.of(cell.value, shown_as or "y", book.datemode == 1)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    book = xlrd.open_workbook(file.path, formatting_info=True, logfile=io.StringIO())
    return {sheet.name: [list(map(value, row)) for row in sheet.get_rows()] for sheet in book.sheets()}


def _chosen_sheet(file: DataFile, sheets: dict[str, Sheet]) -> Sheet:
    def is_filled(row: list[Any]) -> bool:
        return any(cell not in (None, "") for cell in row)

    tables = [name for name, sheet in sheets.items() if sum(map(is_filled, sheet)) > 2]
    key = tables[0] if file.options.key is None and len(tables) == 1 else str(file.options.key)
    if key not in sheets:
        raise InputError(f"{file.name} needs a sheet to be chosen. Set system.key to one of: {listed(sheets)}.")
    return sheets[key]


def _as_text(name: str, cells: list[Any], decimal: str | None) -> list[str]:
    """Write a column with decimal points. Only the numbers that were typed as text follow ``decimal``."""
    words = pd.Series([cell if isinstance(cell, str) else "" for cell in cells], dtype=str)
    numbers, _ = parse_numbers(words, decimal, (), lambda row: f"{name}, row {row + 1}")
    days = [cell.days for cell in cells if isinstance(cell, _Time)]
    is_fast = len(days) > 1 and np.median(np.abs(np.diff(days))) * DAY < 1
    typed = (number if np.isfinite(number) else cell for number, cell in zip(numbers, cells, strict=True))
    return [cell.written(is_fast) if isinstance(cell, _Time) else _written(cell) for cell in typed]


def _written(cell: Any) -> str:
    if isinstance(cell, bool | float):
        return repr(float(cell)).removesuffix(".0")
    return "" if cell is None else " ".join(str(cell).split())
