"""Delimited text of no known kind. ``layout`` finds where the rows are and how they are written; pandas parses them."""

import io
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.arrays import part_names
from koopower.formats.base import COMMENT, DataFile, Text
from koopower.formats.cells import COMPLEX
from koopower.formats.layout import REMARK, Layout, fields, find_layout, has_cells, without_footer
from koopower.formats.options import Options
from koopower.formats.sampling import find_statements, set_stated_step
from koopower.formats.table import Table

# pandas' own list includes a spreadsheet's errors, which are to be counted.
_NOT_AVAILABLE = ["", "NA", "N/A", "n/a", "nan", "NaN", "NAN", "null", "NULL", "None", "<NA>", "#NA"]


def recognizes(file: DataFile) -> bool:
    return True


def read(file: DataFile) -> list[Table]:
    text, options = file.text, file.options
    if declared := re.match(rb'"?sep=(.)"?\s*?\n', text.content):  # as Excel understands it
        options = replace(options, separator=options.separator or declared[1].decode(errors="replace"))
    layout = find_layout(text, options)
    table = read_rows(text, layout)
    heading = layout.heading + _restatements(text, layout.heading)
    set_stated_step(table, [_heading_cells(line, layout.separator) for line in heading], options)
    return [table]


def read_delimited(text: Text, options: Options) -> Table:
    """Read the rows of a dialect, which itself knows what its heading means."""
    return read_rows(text, find_layout(text, options))


def read_rows(text: Text, layout: Layout) -> Table:
    text = without_footer(text, layout)
    offset = 0
    for _ in layout.heading:
        offset = text.content.find(b"\n", offset) + 1
    if layout.columns == 1:
        text = _with_blanks_as_missing(text, offset)
    rows, frame = _Rows(text, offset, layout).parsed()
    frame, names = _with_whole_stamp(frame, layout)
    frame, names = _with_real_columns(text.name, frame, names)

    return Table(text.name, frame, names, rows.place, layout.decimal, list(text.notes), find_blocks=rows.block_starts)


def _with_blanks_as_missing(text: Text, offset: int) -> Text:
    """In one column an empty line is an empty cell, unless the lines are double-spaced."""
    body, blanks = re.subn(rb"\n[ \t]*(?=\n)", b"\nNaN", text.content[offset:].rstrip())
    if not blanks or 3 * blanks > body.count(b"\n"):
        return text
    note = f"{text.name} has one column, so its empty lines were taken for missing values."
    return text.changed(text.content[:offset] + body, note)


def _restatements(text: Text, heading: list[str]) -> list[str]:
    """Files that were joined each state their step, and may disagree."""
    patterns = (f"\n[ \t\f]*({_with_any_numbers(line)})" for line in heading if find_statements(line))
    found = (line for pattern in patterns for line in re.findall(pattern.encode(), text.content))
    return [line.decode() for line in dict.fromkeys(found)]


def _heading_cells(line: str, separator: str) -> list[str]:
    """Prose is one cell, in which a comma may belong to a number, as in "sampled at 1,000 Hz"."""
    is_prose = separator == " " or (separator == "," and re.search(r"[^,\s][ :=]+\d+,\d", line))
    return [line] if is_prose else fields(line, separator)


@dataclass(frozen=True)
class _Rows:
    """The rows of data, which start at the byte ``offset``."""

    text: Text
    offset: int
    layout: Layout

    @cached_property
    def line_numbers(self) -> ndarray:
        """The line of each row, counted from the first row's."""
        empty = b" " if self.layout.separator == "\t" else b" \t"
        lines = self.text.content[self.offset :].split(b"\n")
        return np.flatnonzero([bool(line.strip(empty)) for line in lines])

    def place(self, row: int) -> str:
        line = self.line_numbers[min(row, len(self.line_numbers) - 1)]
        return f"row {row + 1} (line {len(self.layout.heading) + line + 1})"

    def block_starts(self) -> ndarray:
        """Return the rows that follow an empty line or a comment."""
        if not re.compile(rb"\n *\n").search(self.text.content, self.offset):
            return np.empty(0, dtype=int)
        return 1 + np.flatnonzero(np.diff(self.line_numbers) > 1)

    def parsed(self) -> tuple["_Rows", pd.DataFrame]:
        """Lines that are no rows show up as text or as a fault, so a table of plain numbers is gone over only once."""
        frame = None
        with suppress(InputError):
            frame = self._read_csv()
        shows_as_text = all(map(_is_text, self.layout.header))  # a repeated "0,1,2" would pass for a row
        if frame is not None and shows_as_text and all(dtype.kind in "iuf" for dtype in frame.dtypes):
            return self, frame

        body = b"\n" + self.text.content[self.offset :]
        tidy = self._without_headings(_without_comments(body))
        if frame is None and self.layout.separator != " ":  # some rows may end in spare separators
            spare = self.layout.separator.encode()
            tidy = b"\n".join(line.rstrip(spare) or line[:1] for line in tidy.split(b"\n"))
        if frame is not None and tidy == body:
            return self, frame
        rows = _Rows(self.text.changed(tidy), 1, self.layout)
        return rows, rows._read_csv()

    def _cells(self, line: str) -> list[str]:
        return fields(line, self.layout.separator)

    def _without_headings(self, body: bytes) -> bytes:
        """Empty the lines that repeat the heading, as on each page of a printout or in files that were joined.

        Above the names, page numbers and dates may differ, and the foot of the page before may stand there too.
        """
        header = self.layout.header
        titles = [line for line in self.layout.heading if has_cells(line) and _is_text(line) and line not in header]
        repeats = [*map(_spaced_freely, header), *map(_with_any_numbers, titles)]
        if not repeats:
            return body
        parts = re.split(f"\n[ \t]*({'|'.join(repeats)})[ \t,;]*(?=\n|$)".encode(), body)
        pages = parts[::2]
        for number, repeat in enumerate(parts[1::2]):
            if header and repeat.split() == header[0].rstrip(" \t,;").encode().split():
                self._empty_foot(pages, number)
        return b"\n".join(pages)

    def _empty_foot(self, pages: list[bytes], number: int) -> None:
        """Empty the prose between the last row and the end of ``pages[number]``. Repeated titles part the pages too."""
        for index in range(number, -1, -1):
            rest, emptied = pages[index], b""
            while rest:
                above, _, line = rest.rpartition(b"\n")
                row = self._cells(line.decode(errors="replace"))
                if any(row) and not self.layout.body.is_prose(row):
                    break
                rest, emptied = above, emptied + b"\n"
            pages[index] = rest + emptied
            if rest:
                return

    def _read_csv(self) -> pd.DataFrame:
        text, layout = self.text, self.layout
        stream = io.BytesIO(text.content)
        stream.seek(self.offset)  # a slice would copy the file
        from_file = text.path is not None and b'"' not in text.content[: self.offset]  # a quote may hide a line's end
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                warnings.simplefilter("error", pd.errors.ParserWarning)
                return pd.read_csv(
                    text.path if from_file else stream,
                    skiprows=len(layout.heading) if from_file else 0,
                    compression=None,
                    sep=r"\s+" if layout.separator == " " else layout.separator,
                    decimal="," if layout.decimal == "," and layout.separator != "," else ".",
                    names=range(layout.columns),
                    dtype=dict.fromkeys(layout.body.stamp[1:], str) or None,
                    index_col=False,
                    skipinitialspace=text.content.find(b'"', self.offset) >= 0,
                    keep_default_na=False,
                    na_values=_NOT_AVAILABLE,
                )
        except (ValueError, pd.errors.ParserWarning, OverflowError) as error:
            raise self._explained(error, 0 if from_file else len(layout.heading)) from None

    def _explained(self, error: Exception, lines_before: int) -> InputError:
        name, found = self.text.name, re.search(r"line (\d+), saw (\d+)", str(error))
        if found is None:
            return InputError(f"{name} cannot be read as a table ({error}). Check its quotes and its first row.")
        return InputError(
            f"{name}, line {int(found[1]) + lines_before}: {found[2]} cells, where the other rows "
            f"have {self.layout.columns}. Correct the line, or name the separator in system.separator."
        )


def _without_comments(body: bytes) -> bytes:
    """Comments become empty lines, so that the others keep their numbers. Each line of ``body`` follows a line feed."""
    if not body.isascii():  # a file that was appended brings its byte-order mark, and perhaps another encoding
        body = body.decode(errors="replace").replace("\ufeff", "").encode()
    body = body.replace(b"\f", b"")
    body = re.sub(f"\n{COMMENT}.*".encode(), b"\n", body)
    return re.sub(REMARK.encode(), b"", body) if b"#" in body else body


def _spaced_freely(line: str) -> str:
    return "[ \t]+".join(map(re.escape, line.rstrip(" \t,;").split()))


def _with_any_numbers(line: str) -> str:
    return re.sub(r"\d+", r"\\d+", _spaced_freely(line))


def _is_text(line: str) -> bool:
    return bool(re.search(r"[^\W\deE]|[-=_*~]{3}", line))


def _with_whole_stamp(frame: pd.DataFrame, layout: Layout) -> tuple[pd.DataFrame, list[str]]:
    """Make one column of a date, its time of day and its zone, as spaces may have split them."""
    if len(layout.body.stamp) < 2:
        return frame, layout.names
    first, *others = (j for j in layout.body.stamp if j < frame.shape[1])
    for j in others:
        frame[first] = frame[first].astype("string") + " " + frame[j]
    frame = frame.drop(columns=others)
    names = [name for j, name in enumerate(layout.names) if j not in others]
    return frame.set_axis(range(frame.shape[1]), axis=1), names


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
