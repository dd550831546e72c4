"""The verdict on a mode of a recording: after k steps, held-out pairs must show the eigenvalue λᵏ."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.analysis.evidence import Horizon, held_out_indices, powers, telling_time
from koopower.analysis.judgement import (
    CERTAIN,
    CHANCE,
    CLOSE,
    LEAST_RATE,
    LOOSE,
    PLAUSIBLE,
    SHARP,
    WRONG,
    Check,
    Judgement,
    approximate,
    is_sharp,
    resolved,
    sharp,
    unresolved,
)
from koopower.data.dataset import Dataset
from koopower.estimation.records import Finding, Spectrum

LARGEST_ERROR = 0.15  # of a measured λ(k); with more, agreement with λᵏ shows little
LEAST_ANCHOR = 0.3  # of λᵏ; a smaller one is too uncertain to measure the share of sensor noise by
LEAST_SIGNAL_SHARE = 0.1
DIED_OUT = approximate("The whole record follows it, but the held-out pairs lie where it has died out.")
REMEDY = "Try more delays, or a longer lag."


def of_recording(spectrum: Spectrum, residuals: ndarray, dataset: Dataset, horizons: list[Horizon]) -> list[Judgement]:
    now, later = map(spectrum.functions.values, dataset.test.take(held_out_indices(dataset.test)))
    # The first horizon is measured again, on more pairs.
    horizons = [Horizon.of(now, later, spectrum.eigenvalues, 1), *horizons[1:]]
    found = []
    for j, finding in enumerate(spectrum.findings):
        checks = [Check.of(horizon, j, finding.estimate.value) for horizon in horizons]
        found.append(_by_lags(finding, residuals[j], checks, dataset.test.window_steps))
    return found


def _by_lags(finding: Finding, residual: float, checks: list[Check], window: int) -> Judgement:
    """Overlapping delays make any signal look predictable, so k must outlast ``window``."""
    estimate = finding.estimate
    beyond = next((check for check in checks if check.steps >= window), None)
    holds_beyond = beyond is not None and beyond.misfit <= LOOSE * abs(estimate.value) ** window
    if is_sharp(estimate.value, residual) and holds_beyond:
        return sharp(residual)
    if residual > SHARP and not checks[0].beats_chance:
        return DIED_OUT if estimate.coherent and finding.linear else CHANCE
    if len(checks) == 1 or beyond is None:
        return approximate("It holds for one step, but held-out data do not go on far enough to tell noise from error.")

    signal = estimate.signal if estimate.coherent else finding.held_out_signal
    if window > 1 and signal < PLAUSIBLE:
        return unresolved("It is no more predictable than noise looks through this many overlapping delays.")
    if estimate.gap or estimate.coherent:
        checks = _without_sensor_noise(checks, beyond)
    return _by_powers(finding, checks, window, signal)


def _without_sensor_noise(checks: list[Check], beyond: Check) -> list[Check]:
    """Beyond the window, sensor noise turns λᵏ into cλᵏ. The first such check gives c, and the later ones test it."""
    expected = complex(powers(np.array(beyond.eigenvalue), beyond.steps))
    later = [check for check in checks if check.steps > beyond.steps]
    if abs(expected) < LEAST_ANCHOR or not later:
        return checks
    share = float(np.clip((beyond.quotient / expected).real, LEAST_SIGNAL_SHARE, 1))
    return [replace(check, quotient=check.quotient / share, error=check.error / share) for check in (beyond, *later)]


def _by_powers(finding: Finding, checks: list[Check], window: int, signal: float) -> Judgement:
    """Compare λ(k) with λᵏ for twice the time in which the mode changes, or twice the window.

    To be resolved, an oscillation must be followed for most of a period, and go on agreeing for some more.
    """
    eigenvalue = finding.estimate.value
    own_time = 1 / max(abs(1 - eigenvalue), LEAST_RATE)
    telling = max(own_time, telling_time(eigenvalue))
    longer = [check for check in checks if check.steps <= 2 * max(window, telling)]
    checks = [check for check in checks if check.steps <= 2 * max(window, own_time)]
    reach = longer[-1].steps

    worst = max(checks, key=lambda check: check.gap)
    if worst.gap > WRONG:
        return unresolved(f"After {worst.steps} steps held-out data do not follow λᵏ. {REMEDY}")
    worst = max(longer, key=lambda check: check.gap)
    if worst.gap > CLOSE * abs(eigenvalue):
        return approximate(f"After {worst.steps} steps held-out data drift from λᵏ. {REMEDY}")
    if reach < telling / 2:
        return approximate(f"It changes too slowly for the {reach} held-out steps to check its eigenvalue.")
    if signal < CERTAIN or any(check.error > LARGEST_ERROR for check in checks):
        return approximate(f"Held-out data agree with λᵏ for {reach} steps, but are too few to be sure.")
    return resolved(f"It is noisy, but held-out data follow λᵏ for {reach} steps.")
