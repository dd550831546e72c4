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
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        return choose_tables(file, {member.removesuffix(".npy"): [_stored(archive, member)] for member in members})


def _stored(archive: ZipFile, member: str) -> Stored:
    with archive.open(member) as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    return Stored(shape, dtype, partial(_load, archive, member))


def _load(archive: ZipFile, member: str) -> np.ndarray:
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
