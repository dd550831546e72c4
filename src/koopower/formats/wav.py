"""WAV sound, with one column for each channel, in units of full scale."""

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
    with warnings.catch_warnings(record=True, action="always") as caught:  # most are about chunks that hold no sound
        rate, samples = wavfile.read(file.path)
    if samples.dtype.kind in "iu":
        half = 2 ** (8 * samples.dtype.itemsize - 1)
        samples = samples / half - (samples.dtype.kind == "u")  # samples of 8 bits have no sign
    table = array_table(np.asarray(samples), file.name, time_axis=0)
    table.dt, table.time_unit, table.only_state = 1 / rate, "s", True
    if any("EOF" in str(warning.message) for warning in caught):
        table.notes.append(f"{file.name} is shorter than its header says, and was read as far as it goes.")
    return [table]
