"""MATLAB's .mat in every version. Cells are trajectories, and a struct's fields are called struct.field.

Each version is first read into the same tree. A struct is a dict, cells are an array of objects, and a struct array is
a dict of cells. The leaves are ``Stored``.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import h5py
import numpy as np
from numpy import ndarray

from koopower.formats.base import DataFile
from koopower.formats.containers import Stored, choose_tables, stored_dataset, text_attribute
from koopower.formats.table import Table
from koopower.formats.times import rise_evenly

SIMULINK_SIGNALS = ".signals.values"  # in a "structure with time", these are channels and not trajectories
EMPTY = Stored.of(np.empty(0))

Node: TypeAlias = dict[str, Any] | ndarray | Stored


def recognizes(file: DataFile) -> bool:
    """Version 4 has no signature, so there the ending must do."""
    return (file.start.startswith(b"MATLAB ") or file.ending == ".mat") and b"\0" in file.start


def read(file: DataFile) -> list[Table]:
    from scipy.io.matlab import MatlabOpaque, loadmat

    if file.is_hdf5:
        with h5py.File(file.path, "r") as root:
            return choose_tables(file, _leaves(_from_hdf5(root)), matlab=True)
    file.require_fitting_size()
    variables = loadmat(file.path, appendmat=False)
    if isinstance(opaque := variables.get("None"), MatlabOpaque):  # SciPy leaves an object's name inside it
        variables[opaque.item()[0].decode()] = variables.pop("None")
    tree = {name: _from_scipy(value) for name, value in variables.items() if not name.startswith("__")}
    return choose_tables(file, _leaves(tree), matlab=True)


def _from_scipy(value: Any) -> Node:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(value, MatlabOpaque):
        kind = value.item()[-2]
        return _unread(kind.decode() if isinstance(kind, bytes) else kind)
    if isinstance(value, MatlabFunction) or value is None:
        return EMPTY
    if not isinstance(value, ndarray):
        return _unread("sparse matrix")
    if value.dtype.names:
        fields = {name: np.asarray(value[name]) for name in value.dtype.names}
        return {name: _from_scipy(cells.item() if value.size == 1 else cells) for name, cells in fields.items()}
    if value.dtype != object:
        return Stored.of(value) if value.size else EMPTY
    return np.frompyfunc(_from_scipy, 1, 1)(value)


def _from_hdf5(node: Any) -> Node:
    """Version 7.3 holds each array transposed, cells as references, and text as UTF-16."""
    kind = text_attribute(node, "MATLAB_class")
    if "MATLAB_empty" in node.attrs or kind == "function_handle":
        return EMPTY
    if "MATLAB_sparse" in node.attrs:
        return _unread("sparse matrix")
    if isinstance(node, h5py.Group):
        return {name: _from_hdf5(child) for name, child in node.items() if not name.startswith("#")}
    if "MATLAB_object_decode" in node.attrs:
        return _unread(kind)
    if h5py.check_ref_dtype(node.dtype):
        return np.frompyfunc(lambda reference: _from_hdf5(node.file[reference]), 1, 1)(node[()].T)
    if kind == "char":
        return Stored.of(np.array([row.tobytes().decode("utf-16-le", "replace") for row in node[()].T.astype("<u2")]))
    array = stored_dataset(node)
    return replace(array, shape=array.shape[::-1], load=lambda: array.load().T)


def _unread(kind: str) -> Stored:
    return replace(EMPTY, unread=f"a MATLAB {kind}")


def _leaves(node: Node, name: str = "", place: tuple[int, ...] = ()) -> Iterator[Stored]:
    if isinstance(node, Stored):
        yield replace(node, name=name, place=place)
    elif isinstance(node, dict):
        records = name and all(isinstance(cells, ndarray) and _single_values(cells) for cells in node.values())
        for field, child in node.items():
            yield from _leaves(_gathered(child) if records else child, f"{name}.{field}".lstrip("."), place)
    elif _single_values(node, "U"):
        yield from _leaves(_gathered(node), name, place)
    elif name.endswith(SIMULINK_SIGNALS) and len({cell.shape[0] for cell in node.flat}) == 1:
        yield from _leaves(Stored.of(np.hstack([cell.load() for cell in node.flat])), name, place)
    else:
        fields, settled = _cells_as_struct(node)
        if fields:
            yield from _leaves(fields if settled else {"table": fields}, name, place)
        if not settled:
            for i, cell in enumerate(node.ravel(order="F")):
                yield from _leaves(cell, f"{name}.each" if fields else name, (*place, i))


def _single_values(cells: ndarray, kinds: str = "biufcU") -> bool:
    return cells.size > 0 and all(
        isinstance(cell, Stored) and (not cell.size or (cell.size == 1 and cell.dtype.kind in kinds))
        for cell in cells.flat
    )


def _gathered(cells: ndarray) -> Stored:
    """Return cells of text, or one field of a struct array that has an element for each time, as one array."""
    values = [cell.load().item() if cell.size else np.nan for cell in cells.flat]
    return Stored.of(np.array(values).reshape(cells.shape)) if any(cell.size for cell in cells.flat) else EMPTY


def _cells_as_struct(cells: ndarray) -> tuple[dict[str, ndarray], bool]:
    """Return the columns of cells whose rows are trials, such as {t1, x1; t2, x2}, and whether they surely are so.

    If they only may be, both readings are offered, as name.table and name.each, so that ``key`` must choose.
    """
    if cells.ndim != 2 or not cells.size or not all(isinstance(cell, Stored) for cell in cells.flat):
        return {}, False
    grids = sorted((cells, cells.T), key=len, reverse=True)
    clocks = sum(map(_is_even_clock, cells.flat)) if min(cells.shape) == 1 else 0
    if clocks > 1 and cells.size % clocks == 0:  # {t1, x1, t2, x2}
        grids.insert(0, cells.reshape(clocks, -1))
    readings = [reading for grid in grids if (reading := _trials_in_rows(grid))]
    return max(readings, key=lambda reading: reading[1], default=({}, False))


def _is_even_clock(cell: Stored) -> bool:
    return cell.is_dates or rise_evenly(cell.steps)


def _trials_in_rows(grid: ndarray) -> tuple[dict[str, ndarray], bool] | None:
    """Within a trial, the arrays have a length in common. Single values beside them, such as a label, do not count."""
    grid = grid[[any(cell.size for cell in row) for row in grid]]
    columns = {f"column{j + 1}": column for j, column in enumerate(grid.T)}
    arrays = {name: column for name, column in columns.items() if all(cell.size > 1 for cell in column)}
    lengths = [set.intersection(*(set(cell.shape) - {1} for cell in row)) for row in zip(*arrays.values(), strict=True)]
    labels = [column for column in columns.values() if all(cell.size == 1 for cell in column)]
    if not arrays or not all(lengths) or len(columns) < 2 or len(arrays) + len(labels) < len(columns):
        return None

    even = [name for name, column in arrays.items() if all(map(_is_even_clock, column))]
    rising = [name for name, column in arrays.items() if all(min(cell.steps, default=0) > 0 for cell in column)]
    vectors = all(cell.is_vector for column in arrays.values() for cell in column)
    lengths_differ = any(length != lengths[0] for length in lengths)
    # A solver's uneven times only rise, and so may one of several trials. Such times stand first.
    clocks = even or (rising if rising == list(arrays)[:1] else [])
    fields = {name: column[:, None] for name, column in columns.items()}
    if 0 < len(clocks) < len(arrays):
        fields["time"] = fields.pop(clocks[0])
        return fields, len(clocks) == 1 and (bool(even) or lengths_differ or not vectors)
    if labels or (vectors and len(grid) > 1):
        return fields, bool(labels) or lengths_differ
    return None
