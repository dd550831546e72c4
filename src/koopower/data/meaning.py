"""What the columns and the rows of a recording mean: names, angles, the step and its unit."""

import math

from numpy import ndarray

from koopower.data.basis import Basis
from koopower.data.held import note_on_held_columns
from koopower.data.pairs import Pairs
from koopower.data.redundancy import informative_columns
from koopower.data.roles import Roles
from koopower.data.schema import Grid, Schema
from koopower.data.series import Series
from koopower.data.timeaxis import STEP_TOLERANCE
from koopower.data.turns import find_periods
from koopower.errors import InputError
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
    periods, angle_notes = ([0.0] * len(names), []) if basis else find_periods(first, roles, pairs, options)
    dt = _common_step(tables, series, options)
    schema = Schema(
        columns=names,
        periods=periods,
        kept=kept,
        dt=1.0 if dt is None else dt,
        lag=options.lag,
        delays=options.delays or 1,
        time_unit=options.time_unit or series[0].time_unit or ("steps" if dt is None else "time units"),
        time_column=None if roles.time is None else first.names[roles.time],
        stride=options.stride or 1,
        grid=find_grid(first, roles),
        basis=basis,
    )
    mended = [note for one in series[:MOST_NOTED] for note in one.notes]
    return schema, [
        *first.notes,
        *roles.notes,
        *mended,
        *dropped,
        *angle_notes,
        *note_on_held_columns(pairs, names, kept),
    ]


def _common_step(tables: list[Table], series: list[Series], options: Options) -> float | None:
    """Return the time between rows, if it is known. All that state one must agree."""
    steps = [(table.name, one.dt) for table, one in zip(tables, series, strict=True) if one.dt is not None]
    if options.dt:
        steps.append(("system.dt", options.dt))
    if not steps:
        return None
    first, first_step = steps[0]
    for origin, step in steps[1:]:
        if not math.isclose(step, first_step, rel_tol=STEP_TOLERANCE):
            raise InputError(
                f"{first} has a time step of {first_step:.6g}, but {origin} has {step:.6g}. "
                "All trajectories need one step, and system.dt is only for data without a time column."
            )
    return options.dt or first_step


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
