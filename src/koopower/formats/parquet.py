"""Parquet, with the index that pandas stored in it."""

import pandas as pd

from koopower.formats.base import DataFile
from koopower.formats.frames import as_table
from koopower.formats.table import Table


def recognizes(file: DataFile) -> bool:
    return file.start.startswith(b"PAR1") and b"\0" in file.start


def read(file: DataFile) -> list[Table]:
    file.require_fitting_size()
    return [as_table(pd.read_parquet(file.path), file.name, file.options.time_axis)]
