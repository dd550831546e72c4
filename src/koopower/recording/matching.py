"""The same columns and the same step in several tables: those that are fitted together, and those given to a model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.schema import Grid, Schema
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.formats.times import SAME_STEP
from koopower.phrases import SECONDS, listed, with_unit
from koopower.recording.columns import FEWEST_GUESSED, Roles, assign_roles, is_named_time
from koopower.recording.missing import masked_points
from koopower.recording.series import Series, on_even_grid, to_series


def pair_roles(states: list[Table], successors: list[Table], options: Options, guess: bool) -> list[Roles]:
    """States on a grid rise evenly without being time, so only names can tell. Successors need have no inputs."""
    guess = guess and states[0].named
    own = matching_roles(states, options, guess, in_time=False)
    later = [_same_roles(own[0], states[0], table, with_inputs=False) for table in successors]
    return [Roles(role.state, notes=role.notes if states[0].named else [], inputs=role.inputs) for role in own + later]


def matching_roles(tables: list[Table], options: Options, guess: bool, in_time: bool = True) -> list[Roles]:
    """Assign roles on the first table, and find the same columns in the others: by name, where they have it."""
    roles = assign_roles(tables[0], options, guess, in_time)
    if tables[0].state_shape and len(tables) > 1:
        roles = _shared_points(roles, tables)
    return [roles, *(_same_roles(roles, tables[0], table) for table in tables[1:])]


def _shared_points(roles: Roles, tables: list[Table]) -> Roles:
    """A point that is masked in one field is masked in all."""
    grid, masked = find_grid(tables[0], roles), set()
    for table in tables[1:]:
        require_same_grid(grid, tables[0].name, table)
        if table.is_numbers:
            masked.update(masked_points(table.cells, table.marks).tolist())
    state = [j for j in roles.state if j not in masked]
    if not state or len(state) == len(roles.state):
        return roles
    note = f"Left out {len(roles.state) - len(state):,} more points, which lack values in some of the trajectories."
    return replace(roles, state=state, notes=[*roles.notes, note])


def _same_roles(roles: Roles, first: Table, table: Table, with_inputs: bool = True) -> Roles:
    """Return the ``roles`` of the ``first`` table as columns of another."""
    inputs = roles.inputs if with_inputs else []
    used = {*roles.state, *inputs, roles.time, roles.trajectory, roles.counter, *roles.calendar.values()} - {None}
    to = _same_columns(first, table, roles, used, with_inputs)
    calendar = {part: to[j] for part, j in roles.calendar.items()}
    state, inputs = [to[j] for j in roles.state], [to[j] for j in inputs]
    return Roles(state, to.get(roles.time), to.get(roles.trajectory), calendar, to.get(roles.counter), inputs=inputs)


def _same_columns(first: Table, table: Table, roles: Roles, used: set[Any], with_inputs: bool) -> dict[Any, Any]:
    names = {name.casefold() for name in table.names}
    shared = first.named and table.named and any(first.names[j].casefold() in names for j in roles.state)
    if shared and table.names != first.names:
        return {j: table.find(first.names[j], "system.columns") for j in used}
    if len(table.names) == len(first.names):
        return {j: j for j in used}
    others = [j for j in range(len(first.names)) if with_inputs or j not in roles.inputs]
    if len(table.names) != len(others):
        raise InputError(
            f"{table.name} has {len(table.names)} columns, but {first.name} has {len(others)}. "
            "Give the same columns in each."
        )
    return {j: place for place, j in enumerate(others)}


def find_grid(table: Table, roles: Roles) -> Grid | None:
    """Return where the state lies within the rows of an array, unless it is all of them but for inputs at the end."""
    if shape := _field_shape(table):
        has_two_parts = len(table.names) - table.appended >= 2 * math.prod(shape)
        return Grid([*shape], roles.state, has_two_parts, table.legend)
    width = 1 + max(set(range(len(table.names))) - set(roles.inputs))
    is_array = isinstance(table.cells, ndarray) and not table.named and roles.time is None
    return Grid([width], roles.state) if is_array and len(roles.state) < width else None


def _field_shape(table: Table) -> tuple[int, ...] | None:
    return table.state_shape or ((len(table.names) - table.appended,) if table.legend else None)


def require_same_grid(grid: Grid | None, owner: str, table: Table) -> None:
    """Points are matched by their places, so a table that is a field must be laid out like that of the ``owner``."""
    shape = _field_shape(table)
    if grid is None or not grid.is_field or shape is None:
        return
    if [*shape] != grid.shape:
        difference: str | None = f"the shape {shape} in place of {tuple(grid.shape)}"
    else:
        difference = grid.legend.difference(table.legend) if grid.legend and table.legend else None
    if difference:
        raise InputError(f"{table.name} is not laid out like {owner}: it has {difference}. Put both on one grid.")


def has_columns(table: Table, names: list[str]) -> bool:
    return table.named and {name.casefold() for name in names} <= {name.casefold() for name in table.names}


def columns_by_name(table: Table, names: list[str], named: bool) -> list[int] | None:
    """Return where a table has the columns of a model, if both sides are ``named`` or they share a name."""
    shares_a_name = not {name.casefold() for name in names}.isdisjoint(map(str.casefold, table.names))
    if not table.named or not (named or shares_a_name):
        return None
    places = {name: j for j, name in enumerate(table.names)}
    return [places[name] if name in places else table.find(name, "its columns") for name in names]


def model_roles(table: Table, schema: Schema, options: Options) -> Roles:
    """Find the columns of a model in a table, and its time. Its inputs may be absent."""
    require_same_grid(schema.grid, "the training data", table)
    table.marks = (*table.marks, *schema.missing, *options.missing)
    inputs = _model_inputs(table, schema, options)
    state = columns_by_name(table, schema.columns, schema.named) or _columns_by_place(table, schema)
    keys: dict[str, Any] = {"inputs": inputs, "periodic": None, "columns": state or options.columns}
    if state and len(state) == len(table.names) and not options.ignores_time:
        keys["time_column"] = None
    elif len(table) < FEWEST_GUESSED and options.time_column is None and table.named:
        times = (j for j, name in enumerate(table.names) if is_named_time(name) and name not in schema.columns)
        keys["time_column"] = next(times, None)
    roles = assign_roles(table, replace(options, **keys))
    if len(roles.state) != len(schema.columns):
        raise InputError(
            f"{table.name} has {len(roles.state)} state columns, but the model was trained on {len(schema.columns)} "
            f"columns ({listed(schema.columns)}). Give just those, or name them in system.columns."
        )
    table.periods = {table.names[j]: period for j, period in zip(roles.state, schema.periods, strict=True) if period}
    return roles


def _columns_by_place(table: Table, schema: Schema) -> list[int] | None:
    width, grid = len(table.names), schema.grid
    spare = len(schema.inputs.names) if schema.inputs else 0
    if grid and 0 <= width - (1 + grid.complex) * math.prod(grid.shape) <= spare:
        return grid.positions
    return list(range(width)) if width == len(schema.columns) else None


def _model_inputs(table: Table, schema: Schema, options: Options) -> list[int]:
    if schema.inputs is None:
        return []
    if has_columns(table, schema.inputs.names):
        return table.find_all(schema.inputs.names, "its columns")
    too_few = len(table.names) < len(schema.columns) + len(schema.inputs.names)
    if too_few or (table.named and not has_columns(table, [*map(str, options.inputs or [])])):
        return []
    return table.find_all(options.inputs, "system.inputs")


def model_series(table: Table, roles: Roles, schema: Schema, options: Options) -> Series:
    """Return the states of a table as fitting would read them. Inputs go by rows, so with those none is resampled."""
    options = replace(options, periodic=None, dt=schema.dt if schema.overrules_index else options.dt)
    series = to_series(table, replace(roles, inputs=[]), options)
    step = index_step(table, series) or 1
    if schema.index_step and step != 1:
        series = replace(series, dt=schema.dt * step / schema.index_step)
    return series if schema.inputs else on_even_grid(series, model_step(series, schema, options))


def index_step(table: Table, series: Series) -> float | None:
    """Return by how much an index that only counts rows usually rises: by 2 after every other row was dropped."""
    if series.line.clock or series.line.steps.dt:
        return None
    counts = np.diff(table.index_clock.times.to_numpy(dtype=float)) if table.index_clock else np.empty(0)
    return float(np.median(counts[counts > 0])) if (counts > 0).any() else 1.0


def model_step(series: Series, schema: Schema, options: Options) -> float | None:
    """Return the time between the rows of a model, in the unit of a series. Both may be unknown."""
    if schema.time_unit == "steps" and series.line.steps.dt:
        return None
    unit = options.time_unit or series.line.unit or ""
    convertible = unit in SECONDS and schema.time_unit in SECONDS
    return schema.dt * SECONDS[schema.time_unit] / SECONDS[unit] if convertible else schema.dt


def has_another_step(series: Series, schema: Schema, options: Options) -> bool:
    step = model_step(series, schema, options)
    return step is not None and series.dt is not None and not math.isclose(series.dt, step, rel_tol=SAME_STEP)


def require_model_step(name: str, series: Series, schema: Schema, options: Options) -> None:
    if has_another_step(series, schema, options):
        found = with_unit(f"{series.dt:.6g}", series.line.unit or schema.time_unit)
        raise InputError(
            f"{name} has a time step of {found}, "
            f"but the model's rows are {with_unit(f'{schema.dt:.6g}', schema.time_unit)} apart. Resample it."
        )


def history_span(name: str, series: Series, schema: Schema, options: Options) -> tuple[int, int]:
    """Return the start and the stop of the rows from which a forecast starts. Early ones may lack values."""
    start, stop = series.latest()
    if schema.span > 1 or schema.trend or schema.inputs:
        require_model_step(name, series, schema, options)
    unbroken = stop - series.stretches[-1, 0] if stop else 0
    if unbroken < schema.span:
        raise InputError(
            f"The history ends with {unbroken} unbroken rows, but the model needs {schema.span}. "
            "Give a longer one, fill its last gap, or end it before that gap."
        )
    # One row is then a whole state, and those before it would only mislead the filter.
    return stop - 1 if has_another_step(series, schema, options) else start, stop
