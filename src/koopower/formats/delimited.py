"""Delimited text of no known kind. pandas parses the rows; the layout is guessed from the first lines."""

import io
import re
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.arrays import part_names
from koopower.formats.base import DataFile
from koopower.formats.cells import COMPLEX, DATE, TIME_OF_DAY
from koopower.formats.footer import without_footer
from koopower.formats.layout import Layout, find_layout
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.formats.text import COMMENT, REMARK, Text

_COMMENT_MARKS = (b"#", b"@", b"%", b"!", b"&", b"`", b"//")
_COMMENTS = re.compile(f"(?m)^{COMMENT}.*|{REMARK}".encode())
_EMPTY_LINES = re.compile(rb"\n(?:[ \r]*\n)+")
_NOT_AVAILABLE = ["", "NA", "N/A", "n/a", "nan", "NaN", "-nan", "-NaN", "null", "NULL", "None", "<NA>"]
DATE_COLUMNS = 4  # a date and its time of day stand among the first


def recognizes(file: DataFile) -> bool:
    return True


def read(file: DataFile) -> list[Table]:
    return [read_delimited(file.text, file.options)]


def read_delimited(text: Text, options: Options) -> Table:
    lines = [re.sub(REMARK, "", line) for line in text.head]
    layout = find_layout(text.name, lines, options.separator or _declared_separator(text), options.decimal)
    rows = _Rows.of(without_footer(text, layout), layout)
    frame, names = _with_real_columns(text.name, *_join_date_and_clock(rows.parsed(), list(layout.names)))
    table = Table(text.name, frame, names, rows.place, layout.decimal, notes=list(rows.text.notes))
    table.find_blocks = rows.block_starts
    if rows.blanks_count and re.search(rb"\n[ \t\r]*\n\s*\S", rows.text.content[rows.offset :]):
        table.notes.append(f"{text.name} has one column, so its empty lines were taken for missing values.")
    return table


def _declared_separator(text: Text) -> str | None:
    declared = re.fullmatch(r'"?sep=(.)"?', text.head[0].strip("\r ")) if text.head else None
    return declared[1] if declared else None


@dataclass(frozen=True)
class _Rows:
    """The rows of data, which start at ``offset``. In one column, ``blanks_count`` as missing values."""

    text: Text
    offset: int
    layout: Layout
    blanks_count: bool

    @classmethod
    def of(cls, text: Text, layout: Layout) -> "_Rows":
        """Comments and repeated headers become empty lines, so that lines keep their numbers."""
        content, offset = text.content, 0
        for _ in range(layout.first_line):
            offset = content.find(b"\n", offset) + 1 or len(content)
        blanks_count = layout.columns == 1 and content.find(b"#", offset) < 0 and _seldom_blank(content)
        if any(content.find(mark[:1], offset) >= 0 and content.find(mark, offset) >= 0 for mark in _COMMENT_MARKS):
            text, offset = text.changed(_COMMENTS.sub(b"", content[offset:])), 0
        header = b"\n" + (layout.header_line or "").encode()
        if layout.header_line and text.content.find(header, offset) >= 0:
            text, offset = text.changed(re.sub(re.escape(header) + rb"\r?(?=\n)", b"\n", text.content[offset:])), 0
        return cls(text, offset, layout, blanks_count)

    @cached_property
    def line_numbers(self) -> ndarray:
        """The line of each row, counted from the first row's."""
        empty = b" \r" if self.layout.separator == "\t" else b" \t\r"
        lines = self.text.content[self.offset :].split(b"\n")
        return np.flatnonzero([self.blanks_count or bool(line.strip(empty)) for line in lines])

    def place(self, row: int) -> str:
        line = self.line_numbers[min(row, len(self.line_numbers) - 1)]
        return f"row {row + 1} (line {self.layout.first_line + line + 1})"

    def block_starts(self) -> ndarray:
        """Return the rows that follow an empty line or a comment."""
        if self.blanks_count or not _EMPTY_LINES.search(self.text.content, self.offset):
            return np.empty(0, dtype=int)
        return 1 + np.flatnonzero(np.diff(self.line_numbers) > 1)

    def parsed(self) -> pd.DataFrame:
        try:
            return self._read_csv()
        except (pd.errors.ParserError, pd.errors.ParserWarning, OverflowError) as error:
            body = self.text.content[self.offset :]
            separator = self.layout.separator.encode()
            trimmed = b"\n".join(line.rstrip(b"\r").rstrip(separator) for line in body.split(b"\n"))
            if trimmed == body:
                raise self._explained(error) from None
        # Some rows end in spare separators.
        return _Rows(self.text.changed(trimmed), 0, self.layout, self.blanks_count).parsed()

    def _read_csv(self) -> pd.DataFrame:
        text, layout = self.text, self.layout
        stream = io.BytesIO(text.content)
        stream.seek(self.offset)  # a slice would copy the file
        # pandas is quickest on a file of its own, which it can have if nothing needed mending.
        own_file = text.path and all(line.count('"') % 2 == 0 for line in text.head[: layout.first_line])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                text.path if own_file else stream,
                skiprows=layout.first_line if own_file else 0,
                compression=None,
                sep=r"\s+" if layout.separator == " " else layout.separator,
                decimal="," if layout.decimal == "," and layout.separator != "," else ".",
                names=range(layout.columns),
                index_col=False,
                skipinitialspace=text.content.find(b'"', self.offset) >= 0,
                skip_blank_lines=not self.blanks_count,
                keep_default_na=False,  # those include a spreadsheet's errors, which are to be counted
                na_values=[*_NOT_AVAILABLE, "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN", "#NA"],
            )

    def _explained(self, error: Exception) -> InputError:
        found = re.search(r"line (\d+), saw (\d+)", str(error))
        if found is None:
            return InputError(
                f"{self.text.name} cannot be read as a table ({error}). Check its quotes and its first row."
            )
        return InputError(
            f"{self.text.name}, line {int(found[1]) + self.layout.first_line}: {found[2]} cells, where the other rows "
            f"have {self.layout.columns}. Correct the line, or name the separator in system.separator."
        )


def _seldom_blank(content: bytes) -> bool:
    return 3 * content.count(b"\n\n") < content.count(b"\n")


def _join_date_and_clock(frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Make one column of a date and a time of day that stand side by side, as a space may have split them."""
    first = [str(cell) for cell in frame.iloc[0, :DATE_COLUMNS]] if len(frame) else []
    for j in range(len(first) - 1):
        if DATE.fullmatch(first[j]) and ":" not in first[j] and TIME_OF_DAY.match(first[j + 1]):
            frame[j] = frame[j] + " " + frame[j + 1]
            names = names[: j + 1] + names[j + 2 :] if all(names) else [name for name in names if name]
            return frame.drop(columns=j + 1).set_axis(range(frame.shape[1] - 1), axis=1), names
    return frame, names


def _with_real_columns(file_name: str, frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Split each column of complex numbers, as NumPy and MATLAB write them, into its two parts."""
    first = frame.iloc[0].tolist() if len(frame) else []
    is_complex = [isinstance(cell, str) and bool(COMPLEX.fullmatch(cell.strip())) for cell in first]
    if not any(is_complex):
        return frame, names
    columns, labels = [], []
    for j, name in enumerate(names + [""] * (len(first) - len(names))):
        if is_complex[j]:
            values = np.array([_complex(cell, f"{file_name}, row {row + 1}") for row, cell in enumerate(frame[j])])
            columns += [values.real, values.imag]
        else:
            columns.append(frame[j])
        labels += part_names(name or f"x{j}") if is_complex[j] else [name]
    return pd.DataFrame(dict(enumerate(columns))), labels


def _complex(cell: object, where: str) -> complex:
    try:
        return complex(str(cell).replace(" ", "").replace("+-", "-").replace("i", "j"))
    except ValueError:
        raise InputError(f"{where}: {str(cell)[:60]!r} is not a complex number like the others. Correct it.") from None
