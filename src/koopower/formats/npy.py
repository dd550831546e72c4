"""NumPy's .npy, which is mapped into memory and so has no limit of size."""

import numpy as np

from koopower.formats.base import DataFile
from koopower.formats.frames import as_table
from koopower.formats.table import Table


def recognizes(file: DataFile) -> bool:
    return file.start.startswith(np.lib.format.MAGIC_PREFIX)


def read(file: DataFile) -> list[Table]:
    return [as_table(np.lib.format.open_memmap(file.path, mode="r"), file.name, file.options.time_axis)]
