"""NumPy's .npz. Nothing is ever unpickled."""

from functools import partial
from zipfile import ZipFile

import numpy as np

from koopower.formats.base import DataFile
from koopower.formats.table import Table
from koopower.formats.variables import Stored, choose_tables

ZIP = b"PK\x03\x04"
FIRST_NAME = slice(30, 300)  # where an archive names its first member


def recognizes(file: DataFile) -> bool:
    return file.start.startswith(ZIP) and b".npy" in file.start[FIRST_NAME]


def read(file: DataFile) -> list[Table]:
    file.require_fitting_size()
    with ZipFile(file.path) as archive:
        return choose_tables(file, [_stored(archive, name) for name in archive.namelist() if name.endswith(".npy")])


def _stored(archive: ZipFile, member: str) -> Stored:
    """Only the header is read, so that an array which is not chosen costs no memory."""
    with archive.open(member) as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    unread = "a pickle" if dtype.hasobject else None
    return Stored(member.removesuffix(".npy"), shape, dtype, partial(_load, archive, member), unread=unread)


def _load(archive: ZipFile, member: str) -> np.ndarray:
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
