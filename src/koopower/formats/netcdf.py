"""NetCDF, classic and version 4 with its groups."""

import warnings
from contextlib import ExitStack
from typing import Any

from koopower.formats import hdf5
from koopower.formats.base import DataFile
from koopower.formats.cf import Request, groups_table
from koopower.formats.table import Table

CLASSIC = (b"CDF\x01", b"CDF\x02")
UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


def recognizes(file: DataFile) -> bool:
    """Version 4 is HDF5 with some more attributes. A file that calls itself HDF5 is read as that."""
    if not hdf5.recognizes(file):
        return file.start.startswith(CLASSIC)
    return file.ending in (".nc", ".nc4", ".cdf") or (b"_NCProperties" in file.start and file.ending[:2] != ".h")


def read(file: DataFile) -> list[Table]:
    keys = [str(key).lstrip("/") for key in file.options.keys]
    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        groups = {path: stack.enter_context(group) for path, group in _open_groups(file).items()}
        return [groups_table(groups, file.name, Request(keys, "Set system.key to", file.options.time_axis))]


def _open_groups(file: DataFile) -> dict[str, Any]:
    import xarray

    if file.start.startswith(CLASSIC):
        return {"/": xarray.open_dataset(file.path, engine="scipy", **UNDECODED)}
    import h5netcdf  # noqa: F401  (xarray's own error would not name the extra)

    return xarray.open_groups(file.path, engine="h5netcdf", **UNDECODED, phony_dims="sort")
