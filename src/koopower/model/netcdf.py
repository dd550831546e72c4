"""Modes and forecasts as classic NetCDF files, on the coordinates of the user's field."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.io import netcdf_file

from koopower.data.schema import Grid, Schema
from koopower.errors import InputError
from koopower.files import write_atomically
from koopower.formats.legend import Legend, Variable
from koopower.formats.table import Clock
from koopower.model.expansions import state_modes
from koopower.model.parts import ModelParts
from koopower.recording.dates import days_after, is_dated
from koopower.spectrum.modes import partners

FORMAT_VERSION = 1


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
        netcdf.koopower_format_version = FORMAT_VERSION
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
