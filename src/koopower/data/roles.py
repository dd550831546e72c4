"""Which column of a table is time, which tells trajectories apart, and which make the state."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopower.data.dates import CLOCK, DATE
from koopower.data.options import Options
from koopower.data.table import Table, bare_name
from koopower.errors import InputError, listed

HEAD = slice(2000)
_TIME = re.compile(
    r"t|(elapsed[ _]?)?time([ _/]\w{1,7})?|date([ _]?time)?|timestamp|years?|days?|months?|zeit|datum|temps"
)
_INDEX = re.compile(r"index|idx|i|n|#|no\.?|id|row|frame|step|sample|unnamed: 0")
_TRAJECTORY = re.compile(r"id|(traj|trajectory|run|trial|episode|replica)([ _]?id)?")


@dataclass(frozen=True)
class Roles:
    state: list[int]
    time: int | None
    trajectory: int | None
    notes: list[str]


def assign_roles(table: Table, options: Options, guess: bool = True) -> Roles:
    """Take the roles that ``options`` give. With ``guess``, find those that are plain to see, and note each."""
    time, trajectory = (
        None if key is None else table.find(key, f"system.{name}")
        for name, key in (("time_column", options.time_column), ("trajectory_column", options.trajectory_column))
    )
    chosen = None if options.columns is None else [table.find(key, "system.columns") for key in options.columns]
    kinds = {j: _kind(table, j) for j in range(len(table.names)) if j not in (time, trajectory)}
    free = {j: kind for j, kind in kinds.items() if guess and j not in (chosen or [])}
    notes = []
    if trajectory is None and (ids := [j for j, kind in free.items() if kind == "id"]):
        trajectory = ids[0]
        notes.append(
            f"Column {table.names[trajectory]!r} was taken to tell trajectories apart (system.trajectory_column)."
        )
    # An unnamed ramp is taken for time only where a time column would stand, and only if dt is not given.
    clocks = [j for j, kind in free.items() if kind == "time"]
    clocks = clocks or [j for j, kind in free.items() if kind == "ramp" and j < 2 and options.dt is None]
    if time is None and clocks:
        time = max(clocks, key=lambda j: table.raw(j, HEAD).nunique())
        notes.append(f"Column {table.names[time]!r} was taken for time (system.time_column).")

    others = [j for j in kinds if j not in (time, trajectory)]
    if chosen is None:
        chosen = [j for j in others if kinds[j] == "state" or not guess]
        for kind, words in _LEFT_OUT.items() if guess else ():
            if left := [table.names[j] for j in others if kinds[j] == kind]:
                notes.append(f"Left out as {words}: {listed(left)}. To use a column, name it in system.columns.")
    if doubtful := [table.names[j] for j in chosen if j == time or kinds.get(j) in ("time", "ramp", "index")]:
        notes.append(f"Part of the state looks like time or a row index: {listed(doubtful)}. Leave it out if it is.")
    if not chosen:
        raise InputError(
            f"{table.name} has no column left for the state. {' '.join(notes)} Name one in system.columns."
        )
    return Roles(chosen, time, trajectory, notes)


_LEFT_OUT = {"time": "time", "ramp": "time", "index": "a row index", "id": "an id", "text": "text", "empty": "empty"}


def _kind(table: Table, column: int) -> str:
    name, cells = bare_name(table.names[column]), table.raw(column, HEAD)
    if cells.dtype.kind in "mM" or isinstance(cells.dtype, pd.PeriodDtype):
        return "time"
    if table.named and _TRAJECTORY.fullmatch(name) and cells.nunique() <= len(cells) / 2:
        return "id"
    if cells.dtype.kind not in "biuf":
        words = [str(cell).strip() for cell in cells.dropna().iloc[:20]]
        if sum(bool(DATE.fullmatch(word) or CLOCK.fullmatch(word)) for word in words) > len(words) / 2:
            return "time"
    values, text = table.try_numbers(column, HEAD)
    known = values[np.isfinite(values)]
    if text.sum() > len(known):
        return "text"
    if not len(known) and np.isnan(table.try_numbers(column)[0]).all():
        return "empty"
    if len(known) < 3:
        return "state"
    steps = np.diff(known)
    # A capital T is more often a temperature, so like an unnamed column it must rise evenly to count.
    clock = (
        table.named
        and _TIME.fullmatch(name)
        and not table.names[column].startswith("T ")
        and table.names[column] != "T"
    )
    if clock and steps.any() and max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.8:
        return "time"
    usual = np.median(steps)
    if len(known) < 8 or usual <= 0 or np.mean(steps > 0) < 0.9:
        return "state"
    if np.mean(np.abs(steps - usual) <= 1e-3 * usual) < 0.9:
        # Rounded times step unevenly, but stay on a straight line.
        line = np.linspace(known[0], known[-1], len(known))
        if (
            len(known) < 50
            or np.abs(known - line).max() > 0.4 * usual
            or len(np.unique(np.round(steps / usual, 3))) > 4
        ):
            return "state"
    # A slow signal can pass for a ramp at first, so the end of the column must agree.
    tail = np.diff(table.try_numbers(column, slice(-200, None))[0])
    if np.isfinite(tail).any() and abs(np.nanmedian(tail) - usual) > 0.4 * usual:
        return "state"
    return "index" if usual == 1 and (known[0] in (0, 1) or _INDEX.fullmatch(name)) else "ramp"
