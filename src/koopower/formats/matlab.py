"""MATLAB's .mat in every version. Cells are trajectories, and a struct's fields are called struct.field."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.formats import hdf5
from koopower.formats.base import DataFile
from koopower.formats.table import Table
from koopower.formats.variables import Stored, Variables, choose_tables

SIMULINK_SIGNALS = ".signals.values"  # in a "structure with time", these are channels and not trajectories


def recognizes(file: DataFile) -> bool:
    """Version 4 has no signature, so there the ending must do."""
    return (file.start.startswith(b"MATLAB ") or file.ending == ".mat") and b"\0" in file.start


def read(file: DataFile) -> list[Table]:
    from scipy.io import loadmat

    if hdf5.recognizes(file):
        return hdf5.read(file, matlab=True)
    file.require_fitting_size()
    found: dict[str, list[ndarray]] = {}
    for top, value in loadmat(file.path, appendmat=False).items():
        for name, array in _arrays(top, value):
            found.setdefault(name, []).append(array)

    variables: Variables = {}
    for name, arrays in found.items():
        channels = name.endswith(SIMULINK_SIGNALS) and len({array.shape[0] for array in arrays}) == 1
        variables[name] = [Stored.of(array) for array in ([np.hstack(arrays)] if channels else arrays)]
    return choose_tables(file, variables, longer_axis_is_time=True)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, ndarray]]:
    if not isinstance(value, ndarray) or name.startswith("__"):
        return
    if value.dtype.names:
        for record in value.ravel(order="F"):
            for field in value.dtype.names:
                yield from _arrays(f"{name}.{field}", record[field])
    elif value.dtype == object:
        for cell in value.ravel(order="F"):
            yield from _arrays(name, cell)
    else:
        yield name, value
