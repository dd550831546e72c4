"""The seam of the formats: a file that is being read, and what a format must offer."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.formats.text import Text
from koopower.limits import MAX_FILE_BYTES, require_memory

START_BYTES = 8192
MEMORY_COPIES = 5  # of a file's size, that reading it takes
OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
ENDINGS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
STREAM = "Save it as .npy, which is read in chunks."


@dataclass(frozen=True)
class DataFile:
    path: Path
    options: Options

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

    @cached_property
    def text(self) -> Text:
        """The whole content, unpacked and decoded."""
        opener = next((opens for mark, opens in OPENERS.items() if self.start.startswith(mark)), None)
        opener = opener or ENDINGS.get(self.ending)
        self.require_fitting_size()
        if opener is None:
            unchanged = self.path if self.path.is_file() else None
            return Text.of(self.name, self.path.read_bytes(), self.options.encoding, unchanged)
        parts: list[bytes] = []
        with opener(self.path, "rb") as file:
            while part := file.read(2**26):
                parts.append(part)
                self.require_fitting_size(sum(map(len, parts)))
        return Text.of(self.name, b"".join(parts), self.options.encoding)

    def require_fitting_size(self, unpacked: int = 0) -> None:
        """Refuse a file that is too large to be read whole."""
        size = unpacked or self.path.stat().st_size
        if size > MAX_FILE_BYTES:
            raise InputError(f"{self.name} is over the limit of {MAX_FILE_BYTES // 2**30} GiB for its format. {STREAM}")
        require_memory(MEMORY_COPIES * size, f"Reading {self.name}", STREAM)


class Format(Protocol):
    """A module with these two functions."""

    def recognizes(self, file: DataFile) -> bool:
        """Whether the file has this format's signature."""

    def read(self, file: DataFile) -> list[Table]:
        """Return one table, or one for each trajectory."""
