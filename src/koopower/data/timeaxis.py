"""The step and the gaps of a time column, telling rounding from unevenness."""

from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy import ndarray

from koopower.phrases import counted

JITTER = 0.02
GAP = 1.5
STEP_TOLERANCE = 0.01  # between two recordings, whose times are often rounded
FEW_ODD_STEPS, ODD_SHARE = 3, 0.02  # up to so many are cut out, and more call for resampling
GAPS_IN_A_ROW = 8  # are a change of the sampling rate
UNEVEN_GAP = 3  # of the steps around it, where all are uneven
NEIGHBOURS = 7
MEDIAN_SAMPLE = 9973


@dataclass(frozen=True)
class Steps:
    """``gaps`` says for each row but the last whether the next is not a step on. ``uneven`` rows need resampling."""

    dt: float | None
    gaps: ndarray
    uneven: bool = False
    notes: list[str] = field(default_factory=list)


def is_even(times: ndarray, joined: ndarray) -> bool:
    """The usual case, in few passes. ``joined`` (T − 1,) says which neighbouring rows belong to one trajectory."""
    steps = np.diff(times) if joined.all() else np.diff(times)[joined]
    return len(steps) > 0 and bool(0 < steps.max() < (1 + 1e-6) * steps.min())


def find_steps(times: ndarray, joined: ndarray, name: str) -> Steps:
    steps = np.diff(times)
    forward = joined & (steps > 0)
    if not forward.any():
        return Steps(None, joined)
    if joined.all() and is_even(times, joined):
        return Steps(_shortest((times[-1] - times[0]) / len(steps), np.ptp(steps) / len(steps)), ~joined)
    notes = _cut_at(joined & ~forward, "stands still or goes back", name)
    usual = _usual_step(steps[forward])
    regular = forward & (steps <= (GAP + 1e-6) * usual)
    odd = _odd_steps(times, regular, usual)
    if odd.sum() > max(FEW_ODD_STEPS, ODD_SHARE * regular.sum()) or _rate_changes(forward & ~regular):
        return _uneven_steps(steps, joined, name, notes)
    regular &= ~odd
    dt = float(steps[regular].mean())
    doubt = np.abs(steps[regular] - dt).max() / regular.sum()
    return Steps(_shortest(dt, doubt), joined & ~regular, notes=notes + _cut_at(odd, "takes an odd step", name))


def _cut_at(cuts: ndarray, fault: str, name: str) -> list[str]:
    return [f"In {name}, time {fault} at {counted(int(cuts.sum()), 'row')}, where it was cut."] if cuts.any() else []


def _usual_step(steps: ndarray) -> float:
    """Return the median of a sample."""
    return float(np.quantile(steps[:: 1 + len(steps) // MEDIAN_SAMPLE], 0.5, method="lower"))


def _odd_steps(times: ndarray, regular: ndarray, usual: float) -> ndarray:
    steps = np.diff(times)
    dt = float(steps[regular].mean())
    if not (regular & (np.abs(steps - dt) > JITTER * dt)).any() or _is_rounding(times, regular, dt):
        return np.zeros_like(regular)
    return regular & (np.abs(steps - usual) > JITTER * usual)


def _rate_changes(gaps: ndarray) -> bool:
    return gaps.sum() >= GAPS_IN_A_ROW and np.convolve(gaps, np.ones(GAPS_IN_A_ROW)).max() == GAPS_IN_A_ROW


def _uneven_steps(steps: ndarray, joined: ndarray, name: str, notes: list[str]) -> Steps:
    """Any step will do for the grid, so it is the mean one in two digits. No spline is to bridge much more."""
    forward = joined & (steps > 0)
    local = forward.copy()
    usual = scipy.ndimage.median_filter(steps[forward], NEIGHBOURS, mode="mirror")
    local[forward] = steps[forward] <= UNEVEN_GAP * usual
    dt = float(f"{steps[local].mean():.2g}")
    bridged = forward & ((local & (steps <= (1 + UNEVEN_GAP) * dt)) | (steps <= GAP * dt))
    shortest, longest = steps[bridged].min(), steps[bridged].max()
    note = (
        f"In {name}, time runs unevenly, in steps of {shortest:.3g} to {longest:.3g}, so {int(bridged.sum()) + 1:,} "
        f"rows were resampled to a step of {dt:.3g} by a cubic spline."
    )
    return Steps(dt, joined & ~bridged, uneven=True, notes=[*notes, note])


def counted_steps(counts: ndarray, joined: ndarray, dt: float | None) -> Steps:
    """Return the gaps in a clock that only counts rows. ``dt`` is known from elsewhere, if at all."""
    steps = np.diff(counts)
    usual = np.median(steps[joined]) if joined.any() else 1
    return Steps(dt, joined & ((steps <= 0) | (steps > GAP * usual)))


def _shortest(dt: float, doubt: float) -> float:
    """Return the step with no more digits than the times determine."""
    roundings = (float(f"{dt:.{digits}g}") for digits in range(1, 18))
    return next(short for short in roundings if abs(short - dt) <= 2 * doubt + 1e-12 * dt)


def _is_rounding(times: ndarray, regular: ndarray, dt: float) -> bool:
    """Whether each unbroken stretch stays on an even grid, to within the digits with which times were written."""
    resolution = _resolution(times[np.isfinite(times)], dt)
    for stretch in np.split(times, np.flatnonzero(~regular) + 1):
        if len(stretch) > 1:
            grid = np.linspace(stretch[0], stretch[-1], len(stretch))
            slip = abs(grid[1] - grid[0] - dt) - JITTER * dt
            if max(np.abs(stretch - grid).max(), slip * (len(stretch) - 1)) > 1.01 * min(resolution, dt / 2):
                return False
    return True


def _resolution(known: ndarray, dt: float) -> float:
    """Return how coarsely times were written: to a decimal or a second, in single precision, or in six digits."""
    largest = np.abs(known).max()
    resolution = 0.1 * dt  # a logger's clock may wobble about the grid, as long as it does not drift
    for unit in (*10.0 ** np.arange(6, -10, -1), 1 / 86400, 1 / 86400e3):
        if unit <= dt / 2 and np.allclose(known / unit, np.round(known / unit), rtol=0, atol=1e-4):
            resolution = max(resolution, unit)
    if np.array_equal(known, known.astype(np.float32)):
        resolution = max(resolution, float(np.spacing(np.float32(largest))))
    sixth_digit = 10.0 ** (np.floor(np.log10(largest)) - 5)
    late = known[np.abs(known) >= sixth_digit * 1e5] / sixth_digit
    if np.allclose(late, np.round(late), rtol=0, atol=1e-4):  # written by %g
        resolution = max(resolution, sixth_digit)
    return resolution
