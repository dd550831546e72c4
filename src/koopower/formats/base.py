"""The seam of the formats: a file that is being read, its text, and what a format must offer."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Protocol
from zipfile import ZipFile

import charset_normalizer
import h5py

from koopower.checks import MAX_COLUMNS, MAX_FILE_BYTES, MAX_LINE_BYTES, require_memory
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.table import Table

# The start of a file shows its format, its encoding and its layout, at a cost that does not grow with the file.
START_BYTES = 2**18
HEAD_ROWS = 200
MEMORY_COPIES = 5  # of a file's size, that reading it takes
ZIP = b"PK\x03\x04"
STREAM = "Save it as .npy, which is read in chunks."

OPENERS: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
# Digits are the same in every legacy code page, so Western ones can stand for all.
CODECS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252", "latin_1"]
COMMENT = r'[ \t]*(?:"?#(?!N/A|DIV/0|VALUE!|NUM!|NULL!|REF!|NAME\?|##+[,;\t])|[@%!&]|//|```)'
_QUOTED_LINES = re.compile(rb'(?:^|(?<=[,;\t\n]))"[^",;\t\n][^"\n]{0,200}(?:\n[^"\n]{0,200}){1,4}"(?=[,;\t\n])')


@dataclass(frozen=True)
class Text:
    """UTF-8 ``content`` whose lines end in a line feed. It is kept as bytes, since pandas parses those.

    ``path`` is a file with just this content, if there is one: pandas parses only a file on several cores.
    ``skipped`` counts the lines of the file that stand before it.
    """

    name: str
    content: bytes
    notes: tuple[str, ...] = ()
    path: Path | None = None
    skipped: int = 0

    @classmethod
    def of(cls, name: str, raw: bytes, encoding: str | None) -> "Text":
        codec = encoding or _codec(name, raw)
        try:
            content = raw if codec == "utf_8" else raw.decode(codec).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"{name} is not text in {codec} ({error}). Name its encoding in system.encoding."
            ) from None
        content = content.removeprefix("\ufeff".encode()).rstrip(b"\0\x1a")  # loggers and DOS pad the end
        if b"\0" in content:
            raise _binary(name)
        guessed = not encoding and not codec.startswith("utf")
        note = f"{name} is not UTF-8 and was read as {codec}. If names look wrong, set system.encoding."
        return cls(name, _with_plain_lines(content), (note,) if guessed else ())

    def changed(self, content: bytes, *notes: str) -> "Text":
        return replace(self, content=content, notes=self.notes + notes, path=None)

    def part(self, start: int, end: int | None = None) -> "Text":
        """Return some of the bytes, whose lines keep their numbers."""
        skipped = self.skipped + self.content.count(b"\n", 0, start)
        return replace(self, content=self.content[start:end], path=None, skipped=skipped)

    def without_lines(self, count: int) -> "Text":
        return self.part(sum(map(len, islice(io.BytesIO(self.content), count))))

    @cached_property
    def head(self) -> list[str]:
        """The first lines, up to HEAD_ROWS that are not comments. Of very long ones, a dozen show the layout."""
        lines, rows, size = [], 0, 0
        for line in io.BytesIO(self.content):
            self._require_fitting_line(line)
            lines.append(line.decode(errors="replace").strip("\f\n"))
            if is_row(lines[-1]):
                rows, size = rows + 1, size + len(line)
            if rows == HEAD_ROWS or (size > START_BYTES and rows > 12):
                break
        return lines

    @cached_property
    def preamble(self) -> str:
        """The comments before the first other line."""
        end = next((i for i, line in enumerate(self.head) if is_row(line)), None)
        return "\n".join(self.head[:end])

    def _require_fitting_line(self, line: bytes) -> None:
        if len(line) > MAX_LINE_BYTES:
            raise InputError(
                f"{self.name} has a line of {len(line):,} bytes, over the limit of {MAX_LINE_BYTES:,}. "
                "Give a table with one row for each time."
            )
        if len(line) <= MAX_COLUMNS:
            return
        separators = max(map(line.rstrip(b"\n,;\t|").count, b",;\t|"))
        columns = max(len(line.split()), separators + 1)
        if columns > MAX_COLUMNS:
            raise InputError(
                f"{self.name} has a row of {columns:,} columns, over the limit of {MAX_COLUMNS:,}. "
                "Rows must be times: transpose it, or reduce the columns first, as by POD."
            )


def is_row(line: str) -> bool:
    return bool(line.strip()) and not re.match(COMMENT, line)


def _codec(name: str, raw: bytes) -> str:
    """Ask charset-normalizer. Beside prose a table is all punctuation, so it must allow much of what it calls mess."""
    between_letters = (end for end in range(START_BYTES, len(raw), 4) if raw[end] < 0x80)
    start = raw[: next(between_letters, None)].rstrip(b"\x1a")
    matches = charset_normalizer.from_bytes(start, cp_isolation=CODECS, threshold=2, preemptive_behaviour=False)
    if not matches:
        raise _binary(name)
    return min(matches, key=lambda match: match.encoding != "utf_8").encoding


def _binary(name: str) -> InputError:
    return InputError(
        f"{name} is binary, in a format that koopower does not know. "
        "Save it as .npy or .csv, or if it is text, name its encoding in system.encoding."
    )


def _with_plain_lines(content: bytes) -> bytes:
    """The layout is found line by line, so a line break within a quoted cell of the first rows becomes a space."""
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    start = content[:START_BYTES]
    joined = _QUOTED_LINES.sub(lambda cell: b" ".join(cell[0].split()), start) if b'"' in start else start
    return content if joined == start else joined + content[START_BYTES:]


@dataclass(frozen=True)
class DataFile:
    """``content`` stands in for the bytes at ``path`` where the text is already in memory, as that of a sheet is."""

    path: Path
    options: Options
    content: bytes | None = None

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def ending(self) -> str:
        return self.path.suffix.lower()

    @cached_property
    def start(self) -> bytes:
        """The first bytes, which hold the signature of a binary format."""
        if not self.path.is_file():  # a pipe can be read only once, so it is taken for text
            return b""
        with self.path.open("rb") as file:
            return file.read(START_BYTES)

    @property
    def is_hdf5(self) -> bool:
        """So are the newer versions of MATLAB's files and of NetCDF."""
        return bool(self.start) and h5py.is_hdf5(self.path)

    @cached_property
    def members(self) -> list[str]:
        """The names within a zip archive, as .npz and .xlsx are. Other files have none."""
        if not self.start.startswith(ZIP):
            return []
        with ZipFile(self.path) as archive:
            return archive.namelist()

    @cached_property
    def text(self) -> Text:
        """The whole content, unpacked and decoded."""
        raw = self._unpacked() if self.content is None else self.content
        text = Text.of(self.name, raw, self.options.encoding)
        is_the_file = text.content is raw and self.content is None and self.start and raw.startswith(self.start)
        return replace(text, path=self.path) if is_the_file else text

    def _unpacked(self) -> bytes:
        self.require_fitting_size()
        opener = next((opens for signature, opens in OPENERS.items() if re.match(signature, self.start)), None)
        if opener is None:
            return self.path.read_bytes()
        unpacked = io.BytesIO()
        with opener(self.path, "rb") as file:
            while unpacked.write(file.read(2**26)):
                self.require_fitting_size(unpacked.tell())
        return unpacked.getvalue()

    def require_fitting_size(self, unpacked: int = 0) -> None:
        """Refuse a file that is too large to be read whole."""
        size = unpacked or self.path.stat().st_size
        if size > MAX_FILE_BYTES:
            raise InputError(f"{self.name} is over the limit of {MAX_FILE_BYTES // 2**30} GiB for its format. {STREAM}")
        require_memory(MEMORY_COPIES * size, f"Reading {self.name}", STREAM)


class Format(Protocol):
    """A module with these two functions, or a ``Dialect``."""

    def recognizes(self, file: DataFile, /) -> bool:
        """Whether the file has this format's signature."""

    def read(self, file: DataFile, /) -> list[Table]:
        """Return one table, or one for each trajectory."""


@dataclass(frozen=True)
class Dialect:
    """A format that shares its module with its kin, as the text of one program or instrument does."""

    recognizes: Callable[[DataFile], bool]
    read: Callable[[DataFile], list[Table]]
