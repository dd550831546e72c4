"""What each column of a table looks like, from its name and its values."""

import re
from enum import Enum, auto

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.marks import marked
from koopower.data.masks import empty_columns, masked_points
from koopower.formats.cells import CLOCK, DATE
from koopower.formats.table import TIME_NAME, Table, bare_name

HEAD, TAIL = slice(2000), slice(-200, None)
FEWEST_RAMP_ROWS, FEWEST_ROUNDED_ROWS = 8, 50
MOST_GUESSED = 4096  # columns of an array
RISES_PER_FALL = 4  # with fewer, a column is not looked at for time
MOSTLY = 0.9  # of the steps
ONE_WAY = 0.8  # of the steps of a column that is called time; several short runs step back once each
OFF_GRID, SAME_STEP = 0.05, 1e-3  # of a step
ROUNDED = 0.4  # of a step, that rounding may move a time; from a half on, rows would change places
ROUNDED_STEPS = 4  # the most ways in which rounded times step
NEARLY_STRAIGHT = 0.1  # of the range
_INDEX = re.compile(r"index|idx|i|n|#|no\.?|id|row|frame|step|sample|record|unnamed: 0")
_TRAJECTORY = re.compile(r"id|(traj|trajectory|run|trial|episode|replica)([ _]?id)?")
_IN_SECONDS = re.compile(r".*[(\[]([fpnuµm]?s|sec|seconds?)[)\]]")
_ANGLE = re.compile(
    r"(?<![a-z])(phi|psi|theta|angle|phase|azimuth|yaw|heading|deg|degrees|rad)(?![a-z/])|[φθψ°](?![cf])"
)


class Kind(Enum):
    STATE = auto()
    TIME = auto()
    RAMP = auto()  # it rises evenly
    RISING = auto()  # it is the first column, and rises unevenly
    INDEX = auto()
    ID = auto()
    TEXT = auto()
    EMPTY = auto()


def column_kinds(table: Table) -> dict[int, Kind]:
    kinds = dict.fromkeys(range(len(table.names)), Kind.STATE)
    if not isinstance(table.cells, ndarray) or table.cells.dtype.kind not in "biuf":
        return {j: _kind(table, j) for j in kinds}
    # An array may have very many columns, so those that can only be state are passed over at once.
    if table.state_shape is None and not table.only_state:
        head = np.asarray(table.cells[HEAD, :MOST_GUESSED], dtype=float)
        with np.errstate(invalid="ignore"):
            rises, others = (head[1:] > head[:-1]).sum(axis=0), (head[1:] <= head[:-1]).sum(axis=0)
        rising = rises > RISES_PER_FALL * others
        kinds |= {int(j): _kind(table, int(j)) for j in np.flatnonzero(rising | table.named)}
    empty = (masked_points if table.state_shape else empty_columns)(table.cells, table.marks)
    return kinds | dict.fromkeys(empty.tolist(), Kind.EMPTY)


def _kind(table: Table, column: int) -> Kind:
    name, cells = bare_name(table.names[column]), table.raw(column, HEAD)
    if table.named and _TRAJECTORY.fullmatch(name) and cells.nunique() <= len(cells) / 2 and cells.dtype.kind != "M":
        return Kind.ID
    if _holds_dates(cells):
        return Kind.TIME
    values, text = table.try_numbers(column, HEAD)
    known = values[np.isfinite(values) & ~marked(values, table.marks)]
    if text.sum() > len(known):
        return Kind.TEXT
    if not len(known) and _is_empty(table, column):
        return Kind.EMPTY
    return Kind.STATE if len(known) < 3 else _kind_of_numbers(table, column, known)


def _holds_dates(cells: pd.Series) -> bool:
    if cells.dtype.kind in "mM" or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    words = [] if cells.dtype.kind in "biuf" else [str(cell).strip() for cell in cells.dropna().iloc[:20]]
    return sum(bool(DATE.fullmatch(word) or CLOCK.fullmatch(word)) for word in words) > len(words) / 2


def _is_empty(table: Table, column: int) -> bool:
    values, _ = table.try_numbers(column)
    return bool((np.isnan(values) | marked(values, table.marks)).all())


def _kind_of_numbers(table: Table, column: int, known: ndarray) -> Kind:
    name = table.names[column]
    leads_in_seconds = column == 0 and _IN_SECONDS.fullmatch(name) and (np.diff(known) >= 0).all()
    if table.named and (is_named_time(name) or leads_in_seconds) and _can_be_time(name, known):
        return Kind.TIME
    if _ANGLE.search(name.lower()) or _wraps_as_an_angle(known):
        return Kind.STATE
    step = _even_step(known)
    if step is None or not _goes_on(table, column, step):
        leading = column == 0 and len(table.names) > 1 and len(known) >= FEWEST_ROUNDED_ROWS
        return Kind.RISING if leading and _is_nearly_straight(known) else Kind.STATE
    return Kind.INDEX if step == 1 and (known[0] in (0, 1) or _INDEX.fullmatch(bare_name(name))) else Kind.RAMP


def is_named_time(name: str) -> bool:
    """A capital T is more often a temperature, so like an unnamed column it must rise evenly to count."""
    return bool(TIME_NAME.fullmatch(bare_name(name))) and name != "T" and not name.startswith("T ")


def _can_be_time(name: str, known: ndarray) -> bool:
    """It mostly goes one way; or it is called time outright, and lies on an even grid in some other order."""
    steps = np.diff(known)
    if steps.any() and one_way_share(steps) >= ONE_WAY:
        return True
    spacings = np.diff(np.unique(known))
    multiples = spacings / spacings.min(initial=np.inf)
    on_grid = len(spacings) > 0 and np.abs(multiples - multiples.round()).max() < OFF_GRID
    distinct, often_rises = len(spacings) + 1 == len(known), 2 * np.sum(steps > 0) >= len(steps)
    return bool(on_grid and bare_name(name).startswith(("t", "elapsed")) and (distinct or often_rises))


def one_way_share(steps: ndarray) -> float:
    """Return the share of the steps that do not go against the usual direction."""
    return float(max(np.mean(steps >= 0), np.mean(steps <= 0)))


def _wraps_as_an_angle(known: ndarray) -> bool:
    """Whether the values fall back by a turn now and then, and not to one and the same start."""
    steps = np.diff(known)
    falls = np.median(steps) - steps[steps < 0]
    by_a_turn = len(falls) > 0 and any(np.allclose(falls, turn, rtol=1e-3) for turn in (2 * np.pi, 360))
    return by_a_turn and not (np.median(steps) == 1 and known[0] in (0, 1))


def _even_step(known: ndarray) -> float | None:
    steps = np.diff(known)
    usual = float(np.median(steps))
    if len(known) < FEWEST_RAMP_ROWS or usual <= 0 or np.mean(steps > 0) < MOSTLY:
        return None
    if np.mean(np.abs(steps - usual) <= SAME_STEP * usual) >= MOSTLY:
        return usual
    # Rounded times step unevenly, but in few ways, and stay on a straight line.
    straight = np.abs(known - np.linspace(known[0], known[-1], len(known))).max() <= ROUNDED * usual
    ways = len(np.unique(np.round(steps / usual, 3)))
    rounded = len(known) >= FEWEST_ROUNDED_ROWS and straight and ways <= ROUNDED_STEPS
    return usual if rounded else None


def _is_nearly_straight(known: ndarray) -> bool:
    line = np.linspace(known[0], known[-1], len(known))
    return bool((np.diff(known) > 0).all() and np.abs(known - line).max() < NEARLY_STRAIGHT * np.ptp(known))


def _goes_on(table: Table, column: int, step: float) -> bool:
    """A slow signal can pass for a ramp at first, so the end of the column must agree."""
    tail = np.diff(table.try_numbers(column, TAIL)[0])
    return not np.isfinite(tail).any() or bool(abs(np.nanmedian(tail) - step) <= ROUNDED * step)
