"""HDF5, with its attributes and fill values."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.base import DataFile
from koopower.formats.frames import as_complex
from koopower.formats.table import Table
from koopower.formats.variables import Stored, choose_tables

SIGNATURE = b"\x89HDF\r\n\x1a\n"
SIGNATURE_PLACES = (0, 512, 1024, 2048, 4096)  # a file may begin with a block of its user's own
FILL_ATTRIBUTES = ("_FillValue", "missing_value")


def recognizes(file: DataFile) -> bool:
    return any(file.start.startswith(SIGNATURE, place) for place in SIGNATURE_PLACES)


def read(file: DataFile) -> list[Table]:
    import h5py

    with h5py.File(file.path, "r") as root:
        nodes = [root]
        root.visititems(lambda _, node: nodes.append(node))
        if any("pandas_type" in node.attrs for node in nodes):
            raise InputError(f"{file.name} is a pandas store, which holds pickles. Save it with to_parquet or to_csv.")
        arrays = [one for node in nodes if isinstance(node, h5py.Dataset) for one in _arrays(node)]
        return choose_tables(file, [*arrays, *(one for node in nodes for one in _attributes(node))])


def stored(dataset: Any) -> Stored:
    dtype = as_complex(np.empty(0, dataset.dtype)).dtype
    return Stored(dataset.name.lstrip("/"), dataset.shape, dtype, partial(_load, dataset))


def text_attribute(node: Any, name: str) -> str:
    (value, *_) = np.ravel(node.attrs.get(name, "")).tolist() or [""]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _arrays(dataset: Any) -> Iterator[Stored]:
    """Rows of varying length are trajectories. Of "hours since 2020", the hours are the unit."""
    import h5py

    if dataset.shape is None:
        return
    if isinstance(h5py.check_vlen_dtype(dataset.dtype), np.dtype) and dataset.shape:
        for i, row in enumerate(dataset[()].ravel()):
            yield replace(Stored.of(row, dataset.name.lstrip("/")), place=(i,))
        return
    unit = text_attribute(dataset, "units") or text_attribute(dataset, "unit")
    yield replace(stored(dataset), unit=unit.partition(" since ")[0] or None, axis=dataset.is_scale)


def _attributes(node: Any) -> Iterator[Stored]:
    """Only single values can state a step."""
    for name in node.attrs:
        attribute = node.attrs.get_id(name)
        if attribute.shape is not None and np.prod(attribute.shape) == 1:
            load = partial(lambda key: np.asarray(node.attrs[key]), name)
            unit = text_attribute(node, f"{name}_units") or text_attribute(node, f"{name}_unit") or None
            yield Stored(f"{node.name}/{name}".lstrip("/"), (), attribute.dtype, load, unit=unit, is_attribute=True)


def _load(dataset: Any) -> ndarray:
    array = as_complex(np.asarray(dataset[()]))
    if array.dtype.kind not in "iuf":
        return array
    marks = [np.ravel(dataset.attrs.get(name, ())) for name in FILL_ATTRIBUTES]
    marks += [np.ravel(dataset.fillvalue)] if dataset.fillvalue else []  # HDF5's own is 0 unless one was chosen
    unwritten = np.isin(
        array, [mark for some in marks if some.dtype.kind in "iuf" for mark in some.astype(array.dtype)]
    )
    return np.where(unwritten, np.nan, array) if unwritten.any() else array
