"""Files for other programs: eigenfunctions as TorchScript, and modes and forecasts as classic NetCDF."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from scipy.io import netcdf_file
from torch import Tensor, nn

from koopower.data.pairs import CHUNK_VALUES
from koopower.data.schema import Grid, Schema
from koopower.errors import InputError, KoopowerWarning
from koopower.files import write_atomically
from koopower.formats.legend import Legend, Variable
from koopower.formats.table import Clock
from koopower.model.parts import ModelParts, state_modes
from koopower.recording.dates import days_after, is_dated
from koopower.spectrum.modes import partners

MOST_EXAMPLES = 256
TRACED_ROWS = 2
AGREEMENT = 1e-6  # of a column's size; both sides compute in double precision, but may sum in another order
NETCDF_VERSION = 1  # of the layout of the variables


class RealColumns(nn.Module):
    """Re g of each mode, but for the second of a conjugate pair, which gives Im g of the first."""

    columns: Tensor
    signs: Tensor

    def __init__(self, functions: Any, eigenvalues: ndarray) -> None:
        super().__init__()
        second = partners(eigenvalues)
        self.functions = functions
        self.register_buffer("columns", torch.from_numpy(2 * np.arange(len(second)) + second))
        self.register_buffer("signs", torch.from_numpy(np.where(second, -1.0, 1.0)))

    def forward(self, states: Tensor) -> Tensor:
        return self.functions.real_parts(states).index_select(1, self.columns) * self.signs


class Exported(nn.Module):
    """What a trace cannot record: checks of the input, its precision, and the loop for a trace of one row."""

    def __init__(self, traced: nn.Module, width: int, modes: int, by_rows: bool) -> None:
        super().__init__()
        self.traced, self.width, self.modes, self.by_rows = traced, width, modes, by_rows

    def forward(self, states: Tensor) -> Tensor:
        if states.dim() != 2 or states.size(1) != self.width or not states.is_floating_point():
            raise ValueError(f"This model takes floating-point states of shape (n, {self.width}).")
        if states.size(0) == 0:
            return states.new_zeros([0, self.modes])
        precise = states.to(torch.float64)
        if self.by_rows:
            return torch.cat([self.traced(row) for row in precise.split(1)]).to(states.dtype)
        return self.traced(precise).to(states.dtype)


def write_torchscript(functions: nn.Module, parts: ModelParts, path: Path) -> None:
    """Write a module from (n, d) states to the (n, m) real columns of ``transform``, in the precision of its input.

    ``functions`` is what ``KoopmanModel.to_torch`` returns. The file is written only if, once loaded again, it gives
    the values and the gradients of ``functions`` at some stored states. It is not frozen, as PLUMED does that.
    """
    schema = parts.schema
    if schema.trend is not None:
        raise InputError(
            "This model takes a trend out of a whole trajectory, which an exported function of one state cannot "
            "do. Train with trend=none."
        )
    if schema.stride > 1:
        raise InputError(
            f"The states of this model are means of {schema.stride} rows, which an exported function of "
            "one state cannot make. Train with stride=1, and a longer lag if need be."
        )
    columns, states = RealColumns(functions, parts.eigenvalues).eval(), _examples(parts)
    with warnings.catch_warnings(record=True, action="always") as caught:  # torch warns of much that is harmless
        content = _verified(columns, states)
    try:
        write_atomically(path, content)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Give the path of a file.") from error
    if any("Python boolean" in str(warning.message) for warning in caught):
        message = (
            f"The network branches on a tensor, and {path.name} holds only the branch taken. It is right at the "
            f"{len(states)} states that were tried; to be right everywhere, use torch.where in the network."
        )
        warnings.warn(message, KoopowerWarning, stacklevel=3)


def _examples(parts: ModelParts) -> Tensor:
    """Return some of the stored states in the user's columns; only a few, if those are many."""
    schema = parts.schema
    count = np.clip(CHUNK_VALUES // (schema.delays * len(schema.given.columns)), TRACED_ROWS + 1, MOST_EXAMPLES)
    rows = parts.samples[np.linspace(0, len(parts.samples) - 1, count, dtype=int)].reshape(count, schema.delays, -1)
    return torch.tensor(schema.basis.rows(rows) if schema.basis else rows).flatten(1)


def _verified(columns: RealColumns, states: Tensor) -> bytes:
    """Return the file's content. Code that calls ``len`` on a batch fixes its size in a trace, so that goes by rows."""
    for by_rows in (False, True):
        try:
            content = _serialized(columns, states, by_rows)
            loaded = torch.jit.load(io.BytesIO(content))
            if all(_agree(loaded, columns, batch) for batch in (states, states[-1:])):
                return content
            cause = "its trace gives other values or gradients"
        except Exception as error:  # a user's network may raise anything
            cause = str(error).strip().partition("\n")[0][:200]
    raise InputError(
        f"The network cannot be exported to TorchScript ({cause}). Write it in torch's own operations, without "
        "NumPy, .item(), a custom autograd.Function or an `if` on its values, or use model.to_torch() from Python."
    )


def _serialized(columns: RealColumns, states: Tensor, by_rows: bool) -> bytes:
    traced = torch.jit.trace(columns, states[: 1 if by_rows else TRACED_ROWS], check_trace=False)
    exported = Exported(traced, states.shape[1], len(columns.signs), by_rows).eval()
    buffer = io.BytesIO()
    torch.jit.save(torch.jit.script(exported), buffer)
    return _without_debug_records(buffer)


def _without_debug_records(archive: io.BytesIO) -> bytes:
    """Those hold the call stack of the trace and the text of its sources, with the paths of this machine."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(archive) as whole, zipfile.ZipFile(buffer, "w") as stripped:
        for name in whole.namelist():
            if not name.endswith(".debug_pkl"):
                stripped.writestr(zipfile.ZipInfo(name), whole.read(name))  # a bare name would get the time of day
    return buffer.getvalue()


def _agree(loaded: nn.Module, columns: RealColumns, states: Tensor) -> bool:
    """Compare the (n, m) values, and the (n, d) gradients of their sum."""
    ones = states.new_ones(len(states), len(columns.signs))
    found, expected = (torch.autograd.functional.vjp(module, states, ones) for module in (loaded, columns))
    return all(
        ((one - other).abs() <= AGREEMENT * (1 + other.abs().amax(dim=0))).all()
        for one, other in zip(found, expected, strict=True)
    )


def write_modes(parts: ModelParts, path: Path) -> None:
    """Each quantity has a real and an imaginary part. Of a complex field, both modes of a pair are needed."""
    grid = parts.schema.layout
    if any(parts.schema.periods):
        raise InputError("The modes of angles have no place on a grid. Use koopman_modes() instead.")
    numbers = np.flatnonzero(~partners(parts.eigenvalues) | grid.complex).tolist()
    modes, unit = [parts.modes[j] for j in numbers], parts.schema.time_unit
    each = np.where(parts.eigenvalues[numbers].imag == 0, 1, 2 - grid.complex)  # modes that one entry stands for
    fields = np.concatenate([grid.fields(state_modes(parts, [j])).astype(np.complex64) for j in numbers])
    with _written(path, grid, Variable("mode", values=[*numbers])) as file:
        file.add(Variable("eigenvalue"), parts.eigenvalues[numbers])
        file.add(Variable("period", unit), np.array([mode.period for mode in modes], dtype=float))
        file.add(Variable("timescale", unit), np.array([mode.timescale for mode in modes], dtype=float))
        file.add(Variable("share"), np.array([mode.share for mode in modes], dtype=float) * each)
        file.add_fields(fields, "")


def write_forecast(tables: dict[str, ndarray], schema: Schema, path: Path, clock: Clock | None = None) -> None:
    """``tables`` are (n, d) rows, by what they add to a quantity's name. Without a ``clock``, time counts from 0."""
    steps = len(tables[""])
    if not steps:
        raise InputError("A forecast of no steps cannot be written. Ask for at least one.")
    clock = clock or Clock("time", pd.Series(schema.step * (1 + np.arange(steps))), schema.time_unit)
    time, calendar = _time_coordinate(clock)
    with _written(path, schema.layout, time) as file:
        if calendar:
            file.netcdf.variables[time.name].calendar = calendar.encode()
        for suffix, rows in tables.items():
            file.add_fields(schema.layout.fields(rows), suffix)


def _time_coordinate(clock: Clock) -> tuple[Variable, str | None]:
    """Return the times by the CF conventions, and their calendar. Dates count from the origin that their file had."""
    times, first = clock.times, clock.times.iloc[0]
    if not is_dated(times):
        return Variable(clock.name, clock.unit or "", times.tolist()), None
    if clock.epoch is None and isinstance(first, pd.Timestamp):
        units = f"days since {first.isoformat(sep=' ')}"
        return Variable(clock.name, units, days_after(times, first).tolist()), "proleptic_gregorian"
    import cftime

    calendar = getattr(first, "calendar", "standard")
    units = re.sub(r"^\s*(month|year)s?", "days", clock.epoch or f"days since {first}")
    dates = times.dt.tz_convert(None) if getattr(first, "tz", None) else times
    return Variable(clock.name, units, cftime.date2num(list(dates), units, calendar).tolist()), calendar


@dataclass(frozen=True)
class _File:
    """An open file. Its first dimension is the modes or the times, and the others are the field's."""

    netcdf: netcdf_file
    dimensions: list[str]
    quantities: list[Variable]

    def add_fields(self, fields: ndarray, suffix: str) -> None:
        each = fields.swapaxes(0, 1) if len(self.quantities) > 1 else [fields]
        for quantity, values in zip(self.quantities, each, strict=True):
            self.add(Variable(quantity.name + suffix, quantity.unit), values)

    def add(self, variable: Variable, values: ndarray, along: list[str] | None = None) -> None:
        if np.iscomplexobj(values):
            self.add(Variable(f"{variable.name}_real", variable.unit), values.real)
            self.add(Variable(f"{variable.name}_imag", variable.unit), values.imag)
            return
        name = _free_name(variable.name, self.netcdf.variables)
        stored = self.netcdf.createVariable(name, values.dtype, along or self.dimensions[: values.ndim])
        stored[:] = values
        if variable.unit:
            stored.units = variable.unit.encode()
        if along is None:
            stored._FillValue = values.dtype.type(np.nan)


@contextmanager
def _written(path: Path, grid: Grid, first: Variable) -> Iterator[_File]:
    legend = grid.legend or Legend([Variable("state")], [Variable(f"axis{i}") for i in range(len(grid.shape))])
    buffer, sizes = io.BytesIO(), [len(first.values), *grid.shape[-len(legend.axes) :]]
    with netcdf_file(buffer, "w", version=2) as netcdf:
        netcdf.koopower_format_version = NETCDF_VERSION
        file = _File(netcdf, [], legend.quantities)
        for axis, size in zip([first, *legend.axes], sizes, strict=True):
            file.dimensions.append(name := _free_name(axis.name, file.dimensions))
            netcdf.createDimension(name, size)
            if axis.values:
                file.add(Variable(name, axis.unit), np.array(axis.values, dtype=float), along=[name])
        yield file
        netcdf.flush()
        write_atomically(path, buffer.getvalue())


def _free_name(wanted: str, taken: Any) -> str:
    """Return a name that the classic format allows, and that is not yet ``taken``."""
    name = re.sub(r"\W", "_", wanted, flags=re.ASCII) or "_"
    while name in taken:
        name += "_"
    return name
