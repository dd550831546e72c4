"""What the columns and the rows of a recording mean: names, angles, the step and its unit."""

import math

import numpy as np
from numpy import ndarray

from koopower.data.basis import Basis
from koopower.data.dataset import Grid, Schema
from koopower.data.pairs import Pairs
from koopower.data.redundancy import informative_columns
from koopower.data.roles import Roles
from koopower.data.series import Series
from koopower.data.timeaxis import STEP_TOLERANCE
from koopower.errors import InputError, listed
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.limits import MAX_COLUMNS

MOST_NOTED = 8  # files whose mending is told


def find_schema(
    tables: list[Table], roles: Roles, series: list[Series], pairs: Pairs, options: Options, basis: Basis | None = None
) -> tuple[Schema, list[str]]:
    """Return what the columns and the rows mean, and notes on how they were read."""
    first = tables[0]
    if pairs.dimension > MAX_COLUMNS:
        raise InputError(
            f"A state has {pairs.dimension:,} values, over the limit of {MAX_COLUMNS:,}. "
            "Lower delays, or give trajectories without inputs, which system.rank compresses."
        )
    names = [f"component {j + 1}" for j in range(pairs.columns)] if basis else [first.names[j] for j in roles.state]
    kept, dropped = informative_columns(pairs, names)
    periods, angle_notes = ([0.0] * len(names), []) if basis else _periods(first, roles, pairs, options)
    steps = [(table.name, one.dt) for table, one in zip(tables, series, strict=True) if one.dt is not None]
    steps += [("system.dt", options.dt)] if options.dt else []
    for origin, step in steps[1:]:
        if not math.isclose(step, steps[0][1], rel_tol=STEP_TOLERANCE):
            raise InputError(
                f"{steps[0][0]} has a time step of {steps[0][1]:.6g}, but {origin} has {step:.6g}. "
                "All trajectories need one step, and system.dt is only for data without a time column."
            )
    unit = options.time_unit or series[0].time_unit or ("time units" if steps else "steps")
    time_column = None if roles.time is None else first.names[roles.time]
    schema = Schema(
        columns=names,
        periods=periods,
        kept=kept,
        dt=steps[-1 if options.dt else 0][1] if steps else 1.0,
        lag=options.lag,
        delays=options.delays or 1,
        time_unit=unit,
        time_column=time_column,
        stride=options.stride or 1,
        grid=find_grid(first, roles),
        basis=basis,
    )
    return schema, [
        *first.notes,
        *roles.notes,
        *(note for one in series[:MOST_NOTED] for note in one.notes),
        *dropped,
        *angle_notes,
    ]


def find_grid(table: Table, roles: Roles) -> Grid | None:
    """Return where the state lies within the rows of an array, unless it is all of them but for inputs at the end."""
    if shape := table.state_shape or (table.legend and (len(table.names),)):
        return Grid([*shape], roles.state, len(table.names) > math.prod(shape), table.legend)
    width = 1 + max(set(range(len(table.names))) - set(roles.inputs))
    is_array = isinstance(table.cells, ndarray) and not table.named and roles.time is None
    return Grid([width], roles.state) if is_array and len(roles.state) < width else None


def require_same_grid(grid: Grid | None, owner: str, table: Table) -> None:
    """Points are matched by their places, so a table that is a field must be laid out like that of the ``owner``."""
    if grid is None or len(grid.shape) == 1 or table.state_shape is None:
        return
    if [*table.state_shape] != grid.shape:
        difference: str | None = f"the shape {table.state_shape} in place of {tuple(grid.shape)}"
    else:
        difference = grid.legend.difference(table.legend) if grid.legend and table.legend else None
    if difference:
        raise InputError(f"{table.name} is not laid out like {owner}: it has {difference}. Put both on one grid.")


def _periods(table: Table, roles: Roles, pairs: Pairs, options: Options) -> tuple[list[float], list[str]]:
    """Return the period of each column, and a note on columns that wrap around without being declared angles."""
    periods = [table.periods.get(table.names[j], 0.0) for j in roles.state]
    states, successors = (side[:, -pairs.columns :] for side in pairs.sample(2000))
    for key in options.periodic or []:
        if (column := table.find(key, "system.periodic")) not in roles.state:
            raise InputError(f"system.periodic has {key!r}, which is not part of the state. Add it to system.columns.")
        j, name = roles.state.index(column), table.names[column].lower()
        unit = options.angle_unit or (
            "degrees" if "deg" in name or "°" in name else "radians" if "rad" in name else None
        )
        if unit is None and np.abs(states[:, j]).max() > 2 * math.pi + 0.1 and not 300 < np.ptp(states[:, j]) < 361:
            raise InputError(
                f"The angle {table.names[column]!r} goes beyond 2π, so it may be in degrees, or in radians and "
                "unwrapped. Say which with system.angle_unit=degrees or system.angle_unit=radians."
            )
        degrees = unit == "degrees" if unit else np.ptp(states[:, j]) > 300
        periods[j] = 360.0 if degrees else 2 * math.pi
    span, jump = np.ptp(states, axis=0), np.abs(successors - states).max(axis=0)
    full = (np.abs(span / 360 - 0.99) < 0.011) | (np.abs(span / (2 * math.pi) - 0.99) < 0.011)
    wrapped = [table.names[roles.state[j]] for j in np.flatnonzero(full & (jump > 0.9 * span)) if not periods[j]]
    return periods, [f"{listed(wrapped)} wraps around like an angle. If it is one, set system.periodic."] * bool(
        wrapped
    )
