"""WAV sound, with one column for each channel, in units of full scale."""

import io
import struct
import warnings

import numpy as np

from koopower.formats.arrays import array_table
from koopower.formats.base import DataFile
from koopower.formats.table import Table


def recognizes(file: DataFile) -> bool:
    return file.start[:4] in (b"RIFF", b"RIFX", b"RF64") and file.start[8:12] == b"WAVE"


def read(file: DataFile) -> list[Table]:
    from scipy.io import wavfile

    file.require_fitting_size()
    content = file.path.read_bytes()
    lacking, end = _extent(content)
    with warnings.catch_warnings(action="ignore"):  # of the early end, and of chunks that hold no sound
        rate, samples = wavfile.read(io.BytesIO(content[:end]))
    if samples.dtype.kind in "iu":
        half = 2 ** (8 * samples.dtype.itemsize - 1)
        samples = samples / half - (samples.dtype.kind == "u")  # samples of 8 bits have no sign
    table = array_table(np.asarray(samples), file.name, time_axis=0)
    table.dt, table.time_unit, table.only_state = 1 / rate, "s", True
    if lacking:
        table.notes.append(f"{file.name} is shorter than its header says, and was read as far as it goes.")
    return [table]


def _extent(content: bytes) -> tuple[bool, int]:
    """Return whether the file ends before its sound does, and where its last whole frame ends."""
    order = ">" if content.startswith(b"RIFX") else "<"
    position, frame, long_size = 12, 1, None
    while position + 8 <= len(content):
        chunk, size = struct.unpack_from(f"{order}4sI", content, position)
        position += 8
        if chunk == b"fmt ":
            (frame,) = struct.unpack_from(f"{order}H", content, position + 12)
        elif chunk == b"ds64":  # RF64 states here the size that does not fit in the chunk of data
            (long_size,) = struct.unpack_from("<Q", content, position + 8)
        elif chunk == b"data":
            stated, present = long_size or size, len(content) - position
            return present < stated, position + min(stated, present) // frame * frame
        position += size + size % 2
    return False, len(content)
