"""Delimited text, PLUMED COLVAR and GROMACS .xvg files. pandas parses the rows; this finds out how."""

import codecs
import io
import math
import re
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

from koopower.data.dates import CLOCK, DATE
from koopower.data.layout import COMMENT, SEPARATORS, Layout, find_layout
from koopower.data.table import Table
from koopower.errors import InputError, one_of

HEAD_LINES = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(COMMENT.encode())


def read_text(
    name: str,
    original: bytes,
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    path: Path | None = None,
) -> Table:
    """Read ``original``, which is the content of ``path`` if that is given."""
    content, notes = _as_utf8(name, original, encoding)
    if separator is not None and separator not in SEPARATORS.values():
        separator = SEPARATORS[one_of("system.separator", separator, SEPARATORS)]
    if decimal not in (None, ".", ","):
        decimal = "," if one_of("system.decimal", decimal, ("comma", "point")) == "comma" else "."
    head = _head(content)
    if separator is None and head and (declared := re.fullmatch(r'"?sep=(.)"?', head[0].strip("\r "))):
        separator = declared[1]
    layout = find_layout(name, [re.sub(r"(?<=\d)\s+#.*", "", line) for line in head], separator, decimal)
    offset = 0
    for _ in range(layout.first_line):
        offset = content.index(b"\n", offset) + 1
    # In a file of one column, an empty line is how a missing value is saved.
    blanks_count = (
        layout.columns == 1 and content.find(b"#", offset) < 0 and 3 * content.count(b"\n\n") < content.count(b"\n")
    )
    if any(content.find(mark, offset) >= 0 for mark in (b"#", b"@", b"%", b"!", b"&", b"`")) or (
        b"/" in content and b"//" in content
    ):
        # Comments become empty lines, so that lines keep their numbers.
        content, offset = (
            re.sub(rb"(?m)^" + COMMENT.encode() + rb".*|(?<=\d)[ \t]+#(?![A-Z#]).*", b"", content[offset:]),
            0,
        )
    # pandas is quickest on a file of its own, which it can have if nothing needed mending.
    untouched = content is original and all(line.count('"') % 2 == 0 for line in head[: layout.first_line])
    frame = _parse(name, content, offset, layout, blanks_count, path if untouched else None)
    if blanks_count and re.search(rb"\n[ \t\r]*\n\s*\S", content[offset:]):
        notes.append(f"{name} has one column, so its empty lines were taken for missing values.")

    def place(row: int) -> str:
        lines = [
            i
            for i, line in enumerate(content[offset:].split(b"\n"))
            if blanks_count or line.strip(b" \r" if layout.separator == "\t" else b" \t\r")
        ]
        return f"row {row + 1} (line {layout.first_line + lines[min(row, len(lines) - 1)] + 1})"

    frame, names = _join_date_and_clock(frame, list(layout.names))
    return _with_declarations(Table(name, frame, names, place, layout.decimal, notes=notes), head[: layout.first_line])


def _as_utf8(name: str, content: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """Return the content in UTF-8, with no byte-order mark and with lines that end in a line feed."""
    notes = []
    encoding = encoding or next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    start = content[:4000]
    if encoding is None and start.count(0) > len(start) / 4:
        bits = 32 if start.count(0) > 0.6 * len(start) else 16
        encoding = (
            f"utf-{bits}-{'be' if start[:: bits // 8].count(0) > start[bits // 8 - 1 :: bits // 8].count(0) else 'le'}"
        )
    try:
        if encoding or not content.isascii():
            content = content.decode(encoding or "utf-8").replace("\ufeff", "").encode()
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"{name} is not text in {encoding} ({error}). Name its encoding in system.encoding."
            ) from None
        # Digits are the same in every legacy code page, so a wrong guess can only garble names.
        content = content.decode("cp1252", errors="replace").encode()
        notes.append(f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong, set system.encoding.")
    content = content.rstrip(b"\0\x1a")
    if b"\0" in content:
        raise InputError(f"{name} is binary, not a text table. Give it the ending of its format, such as .npy or .mat.")
    if b"\r" in content and (
        b"\r\r" in content[:4000] or b"\r\n" not in content[:4000] or b"\r\n\r\n" in content[:4000]
    ):
        content = re.sub(rb"\r*\n|\r", b"\n", content)
    return content, notes


def _head(content: bytes) -> list[str]:
    """Return the first lines, up to HEAD_LINES that start like data; fewer if they are very long."""
    lines, rows, size = [], 0, 0
    for line in io.BytesIO(content):
        lines.append(line.decode().rstrip("\r\n"))
        if line.strip() and not _COMMENT.match(line):
            rows, size = rows + 1, size + len(line)
        if rows == HEAD_LINES or (size > 2**18 and rows > 12):
            break
    return lines


def _parse(
    name: str, content: bytes, offset: int, layout: Layout, blanks_count: bool, path: Path | None = None
) -> pd.DataFrame:
    stream = io.BytesIO(content)
    stream.seek(offset)  # a slice would copy the file
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                path or stream,
                skiprows=layout.first_line if path else 0,
                compression=None,
                sep=r"\s+" if layout.separator == " " else layout.separator,
                decimal="," if layout.decimal == "," and layout.separator != "," else ".",
                names=range(layout.columns),
                index_col=False,
                skipinitialspace=content.find(b'"', offset) >= 0,
                skip_blank_lines=not blanks_count,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning, OverflowError) as error:
        body = content[offset:]
        trimmed = re.sub(rb"(?m)" + re.escape(layout.separator.encode()) + rb"+\r?$", b"", body)
        if trimmed != body:  # some rows end in spare separators
            return _parse(name, trimmed, 0, layout, blanks_count)
        found = re.search(r"line (\d+), saw (\d+)", str(error))
        if found is None:
            raise InputError(
                f"{name} cannot be read as a table ({error}). Check its quotes and its first row."
            ) from None
        raise InputError(
            f"{name}, line {int(found[1]) + layout.first_line}: {found[2]} cells, where the other rows have "
            f"{layout.columns}. Correct the line, or name the separator in system.separator."
        ) from None
    return frame


def _join_date_and_clock(frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Make one column of a date and a time of day that stand side by side."""
    first = [str(cell) for cell in frame.iloc[0, :4]] if len(frame) else []
    for j in range(len(first) - 1):
        if DATE.fullmatch(first[j]) and ":" not in first[j] and CLOCK.match(first[j + 1] + ":00"):
            frame[j] = frame[j] + " " + frame[j + 1]
            names = names[: j + 1] + names[j + 2 :] if all(names) else [name for name in names if name]
            return frame.drop(columns=j + 1).set_axis(range(frame.shape[1] - 1), axis=1), names
    return frame, names


def _with_declarations(table: Table, header: list[str]) -> Table:
    """Apply what PLUMED and GROMACS headers say of names, angles and the unit of time."""
    text = "\n".join(header)
    if declared := re.search(r"(?m)^#!\s*FIELDS\s+(.*)", text):
        names = declared[1].replace(",", " ").split()
        if len(names) != len(table.names):
            raise InputError(
                f"{table.name} declares {len(names)} FIELDS, but its rows have {len(table.names)}. Correct the header."
            )
        angles = re.findall(r"(?m)^#!\s*SET\s+max_(\S+)\s+2?\*?pi\s*$", text)
        return replace(table, names=names, periods=dict.fromkeys(angles, 2 * math.pi))
    if labels := dict(re.findall(r'(?m)^@\s*([xy])axis\s+label\s+"(.*)"', text)):
        legends = re.findall(r'(?m)^@\s*s\d+\s+legend\s+"(.*)"', text)
        rest = legends or ([labels.get("y", "")] if len(table.names) == 2 else [])
        return replace(table, names=[labels.get("x", ""), *rest])
    return table
