"""Bytes as text: the encoding, the line ends, the first lines, and the limits of a line."""

import codecs
import io
import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from koopower.errors import InputError
from koopower.limits import MAX_COLUMNS, MAX_LINE_BYTES

COMMENT = r'[ \t]*(?:"?#(?!N/A|DIV/0|VALUE!|NUM!|NULL!|REF!|NAME\?|##+[,;\t])|[@%!&]|//|```)'
REMARK = r"(?<=\d)[ \t]{1,200}#(?![A-Z#]).*"  # after the numbers of a row; #N/A and #### are cells
NUMERIC_LINE = re.compile(rb"(?m)^[ \t]*[-+\d.]")
HEAD_ROWS = 200
HEAD_BYTES = 2**18
FEWEST_HEAD_ROWS = 12  # however long they are
SNIFFED_BYTES = 4000
_COMMENT = re.compile(COMMENT.encode())
_BROKEN_CELL = re.compile(rb'(?:^|(?<=[,;\t\n]))"[^",;\t\n][^"\n]{0,200}(?:\n[^"\n]{0,200}){1,4}"(?=[,;\t\r\n])')
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\ud800-\uf8ff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Text:
    """UTF-8 ``content`` whose lines end in a line feed. ``path`` is a file that has the very same bytes, if any."""

    name: str
    content: bytes
    notes: tuple[str, ...] = ()
    path: Path | None = None

    @classmethod
    def of(cls, name: str, original: bytes, encoding: str | None, path: Path | None = None) -> "Text":
        content, notes = _as_utf8(name, original, encoding)
        content = _with_whole_first_rows(_with_line_feeds(content))
        return cls(name, content, notes, path if content is original else None)

    def changed(self, content: bytes, *notes: str) -> "Text":
        return replace(self, content=content, notes=self.notes + notes, path=None)

    @cached_property
    def head(self) -> list[str]:
        """The first lines, up to HEAD_ROWS that are not comments; fewer if they are very long."""
        lines, rows, size = [], 0, 0
        for line in io.BytesIO(self.content):
            self._require_fitting_line(line)
            lines.append(line.decode().rstrip("\r\n"))
            if line.strip() and not _COMMENT.match(line):
                rows, size = rows + 1, size + len(line)
            if rows == HEAD_ROWS or (size > HEAD_BYTES and rows > FEWEST_HEAD_ROWS):
                break
        return lines

    @cached_property
    def preamble(self) -> str:
        """The comments before the first other line."""
        end = next((i for i, line in enumerate(self.head) if line.strip() and not re.match(COMMENT, line)), None)
        return "\n".join(self.head[:end])

    def _require_fitting_line(self, line: bytes) -> None:
        if len(line) > MAX_LINE_BYTES:
            raise InputError(
                f"{self.name} has a line of {len(line):,} bytes, over the limit of {MAX_LINE_BYTES:,}. "
                "Give a table with one row for each time."
            )
        if len(line) > MAX_COLUMNS and (columns := _count_cells(line)) > MAX_COLUMNS:
            raise InputError(
                f"{self.name} has a row of {columns:,} columns, over the limit of {MAX_COLUMNS:,}. "
                "Rows must be times: transpose it, or reduce the columns first, as by POD."
            )


def _count_cells(line: bytes) -> int:
    return max(len(line.split()), *(1 + line.rstrip(b"\r\n,;\t|").count(mark) for mark in (b",", b";", b"\t", b"|")))


def _as_utf8(name: str, content: bytes, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    encoding = encoding or next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    encoding, notes = encoding or _wide_encoding(content[:SNIFFED_BYTES]), []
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
        raise InputError(f"{name} is binary, in a format that koopower does not know. Save it as .npy or .csv.")
    return content, tuple(notes)


def _wide_encoding(start: bytes) -> str | None:
    """Return UTF-16 or UTF-32 if the bytes read as a table in it. Other binary files have many zeros too."""
    if start.count(0) <= len(start) / 4:
        return None
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = start.decode(encoding, errors="replace").rstrip("\0\x1a")
        if text and not _CONTROL.search(text) and 2 * sum(map(str.isascii, text)) > len(text):
            return encoding
    return None


def _with_line_feeds(content: bytes) -> bytes:
    """Plain Windows line ends can stay, which saves a pass over the file."""
    start = content[:SNIFFED_BYTES]
    if b"\r" in content and (b"\r\r" in start or b"\r\n" not in start or b"\r\n\r\n" in start):
        return re.sub(rb"\r*\n|\r", b"\n", content)
    return content


def _with_whole_first_rows(content: bytes) -> bytes:
    """The layout is found line by line, so a line break within a quoted cell of the first rows becomes a space."""
    start = content[:HEAD_BYTES]
    joined = _BROKEN_CELL.sub(lambda cell: b" ".join(cell[0].split()), start) if b'"' in start else start
    return content if joined == start else joined + content[HEAD_BYTES:]
