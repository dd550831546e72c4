"""The full turn of each column that is an angle: 360 or 2π, by its name or its range."""

import math

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.data.roles import Roles
from koopower.errors import InputError
from koopower.formats.options import TURNS, Options
from koopower.formats.table import Table
from koopower.phrases import listed

SAMPLE = 2000
LARGEST_RADIANS = 2 * math.pi + 0.1  # of an angle that is wrapped, with room for noise
RANGE_IN_DEGREES = (300, 361)
WHOLE_TURN = (0.979, 1.001)  # the share of it that a sample of a turning angle covers
WRAP = 0.9  # of that range, in one step


def find_periods(table: Table, roles: Roles, pairs: Pairs, options: Options) -> tuple[list[float], list[str]]:
    """Return the period of each column, and a note on columns that wrap around without being declared angles."""
    names = [table.names[j] for j in roles.state]
    periods = [table.periods.get(name, 0.0) for name in names]
    states, successors = (side[:, -pairs.columns :] for side in pairs.sample(SAMPLE))
    for key in options.periodic or []:
        if (column := table.find(key, "system.periodic")) not in roles.state:
            raise InputError(f"system.periodic has {key!r}, which is not part of the state. Add it to system.columns.")
        j = roles.state.index(column)
        periods[j] = TURNS[options.angle_unit or _unit_in_name(names[j]) or _unit_of_values(names[j], states[:, j])]
    undeclared = [names[j] for j in np.flatnonzero(_wrap_around(states, successors)) if not periods[j]]
    note = f"{listed(undeclared)} wraps around like an angle. If it is one, set system.periodic."
    return periods, [note] if undeclared else []


def turns_to_unwrap(
    table: Table, roles: Roles, options: Options, values: ndarray, columns: ndarray | None
) -> list[float]:
    """Return the period of each of ``values[:, columns]``, for resampling.

    A history may cover too little of a turn to prove its unit, so unlike ``find_periods`` this refuses none.
    """
    periods = [table.periods.get(table.names[j], 0.0) for j in roles.values]
    for column in {table.find(key, "system.periodic") for key in options.periodic or []} & set(roles.values):
        j = roles.values.index(column)
        largest = np.nanmax(np.abs(values[:, j if columns is None else column]))
        by_size = "degrees" if largest > LARGEST_RADIANS else "radians"
        periods[j] = TURNS[options.angle_unit or _unit_in_name(table.names[column]) or by_size]
    return periods


def _unit_in_name(name: str) -> str | None:
    if "deg" in name.lower() or "°" in name:
        return "degrees"
    return "radians" if "rad" in name.lower() else None


def _unit_of_values(name: str, values: ndarray) -> str:
    least, most = RANGE_IN_DEGREES
    if least < np.ptp(values) < most:
        return "degrees"
    if np.abs(values).max() > LARGEST_RADIANS:
        raise InputError(
            f"The angle {name!r} goes beyond 2π, so it may be in degrees, or in radians and "
            "unwrapped. Say which with system.angle_unit=degrees or system.angle_unit=radians."
        )
    return "radians"


def _wrap_around(states: ndarray, successors: ndarray) -> ndarray:
    """Return whether each column covers a whole turn, and somewhere jumps across nearly all of it."""
    span, jump = np.ptp(states, axis=0), np.abs(successors - states).max(axis=0)
    least, most = WHOLE_TURN
    covers_a_turn = np.any([(least * turn < span) & (span < most * turn) for turn in TURNS.values()], axis=0)
    return covers_a_turn & (jump > WRAP * span)
