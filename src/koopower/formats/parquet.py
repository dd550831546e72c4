"""Parquet, with the index that pandas stored in it."""

from koopower.formats.base import DataFile
from koopower.formats.frames import as_table
from koopower.formats.table import Table


def recognizes(file: DataFile) -> bool:
    return file.start.startswith(b"PAR1") and b"\0" in file.start


def read(file: DataFile) -> list[Table]:
    from pyarrow.parquet import ParquetFile

    file.require_fitting_size()
    with ParquetFile(file.path) as parquet:
        return [as_table(parquet.read(), file.name, file.options.time_axis)]
