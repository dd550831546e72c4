"""The same columns in several tables: those of trajectories, or of states and their successors."""

import math
from dataclasses import replace
from typing import Any

from numpy import ndarray

from koopower.data.schema import Grid
from koopower.errors import InputError
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.recording.columns import Roles, assign_roles
from koopower.recording.missing import masked_points


def pair_roles(states: list[Table], successors: list[Table], options: Options, guess: bool) -> list[Roles]:
    """States on a grid rise evenly without being time, so only names can tell. Successors need have no inputs."""
    guess = guess and states[0].named
    own = matching_roles(states, options, guess)
    later = [_same_roles(own[0], states[0], table, with_inputs=False) for table in successors]
    return [Roles(role.state, notes=role.notes if states[0].named else [], inputs=role.inputs) for role in own + later]


def matching_roles(tables: list[Table], options: Options, guess: bool) -> list[Roles]:
    """Assign roles on the first table, and find the same columns in the others: by name, where they have it."""
    roles = assign_roles(tables[0], options, guess)
    if tables[0].state_shape and len(tables) > 1:
        roles = _shared_points(roles, tables)
    return [roles, *(_same_roles(roles, tables[0], table) for table in tables[1:])]


def _shared_points(roles: Roles, tables: list[Table]) -> Roles:
    """A point that is masked in one field is masked in all."""
    grid, masked = find_grid(tables[0], roles), set()
    for table in tables[1:]:
        require_same_grid(grid, tables[0].name, table)
        if isinstance(table.cells, ndarray) and table.cells.dtype.kind in "biuf":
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
    if shape := table.state_shape or (table.legend and (len(table.names),)):
        has_two_parts = len(table.names) - len(roles.inputs) >= 2 * math.prod(shape)
        return Grid([*shape], roles.state, has_two_parts, table.legend)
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
