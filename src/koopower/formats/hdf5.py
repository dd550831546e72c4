"""HDF5, with its attributes and fill values."""

from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.base import DataFile
from koopower.formats.frames import as_complex
from koopower.formats.table import Table
from koopower.formats.variables import Stored, Variables, choose_tables

SIGNATURE = b"\x89HDF\r\n\x1a\n"
SIGNATURE_PLACES = (0, 512, 1024, 2048, 4096)  # a file may begin with a block of its user's own
FILL_ATTRIBUTES = ("_FillValue", "missing_value")


def recognizes(file: DataFile) -> bool:
    return any(file.start.startswith(SIGNATURE, place) for place in SIGNATURE_PLACES)


def read(file: DataFile, matlab: bool = False) -> list[Table]:
    """A ``matlab`` file holds each array transposed, its cells as references, and its structs as groups."""
    import h5py

    variables: Variables = {}
    with h5py.File(file.path, "r") as root:

        def collect(name: str, node: Any) -> None:
            if "pandas_type" in node.attrs:
                raise InputError(
                    f"{file.name} is a pandas store, which holds pickles. Save it with to_parquet or to_csv."
                )
            if not isinstance(node, h5py.Dataset) or name.startswith("#") or node.attrs.get("MATLAB_class") == b"char":
                return
            if h5py.check_dtype(ref=node.dtype):
                for reference in node[()].ravel():
                    collect(name, root[reference])
            elif node.shape is not None:
                variables.setdefault(name.replace("/", ".") if matlab else name, []).append(_stored(node, matlab))

        root.visititems(collect)
        return choose_tables(file, variables, longer_axis_is_time=matlab)


def _stored(node: Any, transposed: bool) -> Stored:
    dtype = as_complex(np.empty(0, node.dtype)).dtype
    shape = node.shape[::-1] if transposed else node.shape
    return Stored(shape, dtype, partial(_load, node, transposed), _numeric_attributes(node))


def _numeric_attributes(node: Any) -> dict[str, Any]:
    """Return those of a node, and then of the groups around it."""
    own = {name: node.attrs[name] for name in node.attrs if node.attrs.get_id(name).dtype.kind in "iuf"}
    if node.name in ("/", None):
        return own
    return own | {name: value for name, value in _numeric_attributes(node.parent).items() if name not in own}


def _load(node: Any, transposed: bool) -> ndarray:
    array = as_complex(np.asarray(node[()]))
    if array.dtype.kind in "iuf":
        # HDF5's own fill value is 0 unless one was chosen.
        marks = [np.ravel(node.attrs[name]) for name in FILL_ATTRIBUTES if name in node.attrs]
        marks += [np.ravel(node.fillvalue)] if node.fillvalue else []
        if marks and (unwritten := np.isin(array, np.concatenate(marks).astype(array.dtype))).any():
            array = np.where(unwritten, np.nan, array)
    return array.T if transposed else array
