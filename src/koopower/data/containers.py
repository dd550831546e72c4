"""Files that hold named variables: .npz, MATLAB and HDF5. Nothing is ever unpickled."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.table import Table, as_table
from koopower.errors import InputError, listed, suggestion
from koopower.limits import require_memory


def read_npz(path: Path, key: str | None) -> list[Table]:
    with np.load(path, allow_pickle=False) as archive:
        size = sum(member.file_size for member in archive.zip.infolist())
        require_memory(2 * size, f"Unpacking {path.name}", "Save it as .npy, which is read in chunks.")
        return _tables(
            path,
            {
                name: [archive[name]]
                for name in archive.files
                if key in (None, name) or key not in archive or name == "dt"
            },
            key,
        )


def read_matlab(path: Path, key: str | None) -> list[Table]:
    from scipy.io import loadmat

    try:
        content = loadmat(path)
    except NotImplementedError:  # v7.3, which is HDF5
        return read_hdf5(path, key, matlab=True)
    variables: dict[str, list[ndarray]] = {}

    def collect(name: str, value: Any) -> None:
        if not isinstance(value, ndarray):
            return
        if value.dtype.names:
            for record in value.ravel(order="F"):
                for field in value.dtype.names:
                    collect(f"{name}.{field}", record[field])
        elif value.dtype == object:
            for cell in value.ravel(order="F"):
                collect(name, cell)
        else:
            variables.setdefault(name, []).append(value)

    for name, value in content.items():
        if not name.startswith("__"):
            collect(name, value)
    return _tables(path, variables, key, matlab=True)


def read_hdf5(path: Path, key: str | None, matlab: bool = False) -> list[Table]:
    import h5py

    variables: dict[str, list[Any]] = {}
    with h5py.File(path, "r") as file:

        def collect(name: str, node: Any) -> None:
            if "pandas_type" in node.attrs:
                raise InputError(
                    f"{path.name} is a pandas store, which holds pickles. Save it with to_parquet or to_csv."
                )
            if not isinstance(node, h5py.Dataset) or name.startswith("#") or node.attrs.get("MATLAB_class") == b"char":
                return
            if h5py.check_dtype(ref=node.dtype):
                for reference in node[()].ravel():
                    collect(name, file[reference])
            else:
                variables.setdefault(name.replace("/", ".") if matlab else name, []).append(node)

        file.visititems(collect)
        return _tables(path, variables, key and key.lstrip("/"), matlab)


def _tables(path: Path, variables: dict[str, list[Any]], key: str | None, matlab: bool = False) -> list[Table]:
    """Return the tables of the variable ``key``, or of the only one that can be a recording."""
    usable = {
        name: arrays
        for name, arrays in variables.items()
        if all((array.dtype.kind in "biufc" or array.dtype.names) and array.size > 1 for array in arrays)
    }
    if key is None and len(usable) == 1:
        (key,) = usable
    if key not in usable:
        shapes = [
            f"{name} ({len(a)} of {a[0].shape})" if len(a) > 1 else f"{name} {a[0].shape}" for name, a in usable.items()
        ]
        problem = "needs a variable to be chosen." if key is None else f"has no array {key!r}.{suggestion(key, usable)}"
        raise InputError(
            f"{path.name} {problem} Set system.key to one of: {listed(shapes) or 'none (it has no numbers)'}."
        )
    require_memory(
        16 * sum(node.size for node in usable[key]), f"Reading {path.name}", "Save it as .npy, which is read in chunks."
    )
    # MATLAB's HDF5 files hold each array transposed.
    arrays = [node if isinstance(node, ndarray) else node[()].T if matlab else node[()] for node in usable[key]]
    names = [f"{path.name}:{key}" + (f"[{i + 1}]" if len(arrays) > 1 else "") for i in range(len(arrays))]
    # MATLAB has no convention for the axis of time, so there it is the longer one.
    flip = (
        matlab
        and all(a.ndim == 2 for a in arrays)
        and sum(a.shape[1] for a in arrays) > sum(a.shape[0] for a in arrays)
    )
    tables = [as_table(array.T if flip else array, name) for array, name in zip(arrays, names, strict=True)]
    if flip:
        tables[0].notes.append(
            f"{path.name}:{key} has more columns than rows, so time was taken to run along its columns."
        )
    stored = variables.get("dt", [])
    if len(stored) == 1 and stored[0].size == 1 and stored[0].dtype.kind in "iuf":
        for table in tables:
            table.dt = float(np.ravel(stored[0])[0])
    return tables
