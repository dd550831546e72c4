"""The verdict on each mode, from held-out pairs alone. docs/trust.md states the rule."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.analysis.evidence import (
    LEAST_VARIANCE,
    MIN_HELD_OUT,
    SAMPLE,
    Horizon,
    mean_and_error,
    powers,
    telling_time,
    window_steps,
)
from koopower.data.dataset import Dataset
from koopower.model.modes import Verdict
from koopower.networks.eigenfunctions import Eigenfunctions

SAMPLE_VALUES = 2**23  # keeps a sample of wide states within 64 MB

# Errors, as shares of a mode's spread or of its eigenvalue.
EXACT = 1e-5  # what single precision leaves of an exact mode
CONSTANT = 1e-3  # a network that has to learn the constant gets this close
SHARP = 0.05
CLOSE = 0.1
LOOSE = 0.25  # the shape is still about right
WRONG = 0.5  # as much error as signal
# With the noise taken out, against c = min(|λ|, |1 − λ|): the error e² ≤ 0.2² c |λ|, and the eigenvalue's δ ≤ 0.15 c.
NOISE_FREE_SQUARE = 0.04
NOISE_FREE_GAP = 0.15

# Standard errors. Each mode is checked at several lags, so 2 would be passed by chance too often to condemn one.
PLAUSIBLE = 2
SIGNIFICANT = 3
CERTAIN = 5
LARGEST_ERROR = 0.15  # of a measured λ(k); with more, agreement with λᵏ shows little
NOISE_MARGIN = 0.8  # a filter fitted to a finite sample of noise is somewhat smoother than theory allows
LEAST_RATE = 1e-12  # keeps 1 / |1 − λ| finite


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    reason: str


@dataclass(frozen=True)
class _Check:
    """One mode, with the eigenvalue λ, at one horizon of k = ``steps``. Horizon explains the other fields."""

    eigenvalue: complex
    steps: int
    count: int
    quotient: complex
    error: float
    misfit: float

    @classmethod
    def of(cls, horizon: Horizon, j: int, eigenvalue: complex) -> "_Check":
        return cls(eigenvalue, horizon.steps, horizon.count, horizon.quotient[j], horizon.error[j], horizon.misfit[j])

    @property
    def gap(self) -> float:
        """The part of |λ(k) − λᵏ| that sampling does not explain."""
        expected = powers(np.array(self.eigenvalue), self.steps)
        return float(abs(self.quotient - expected) - SIGNIFICANT * self.error)

    def signal(self, overlap: int = 1) -> float:
        """Return how many standard errors λ(k) lies from zero, along λᵏ, if ``overlap`` pairs share their rows."""
        direction = np.exp(1j * self.steps * np.angle(self.eigenvalue))
        along = (self.quotient * direction.conjugate()).real
        white_noise_error = np.sqrt(overlap / self.count)
        return float(along / max(self.error, white_noise_error))

    @property
    def beats_chance(self) -> bool:
        return self.signal() >= SIGNIFICANT


def _resolved(reason: str) -> Judgement:
    return Judgement(Verdict.RESOLVED, reason)


def _approximate(reason: str) -> Judgement:
    return Judgement(Verdict.APPROXIMATE, reason)


def _unresolved(reason: str) -> Judgement:
    return Judgement(Verdict.UNRESOLVED, reason)


_CHANCE = _unresolved("On held-out pairs it predicts its successor no better than chance.")


def verdicts(
    functions: Eigenfunctions, eigenvalues: ndarray, residuals: ndarray, dataset: Dataset, horizons: list[Horizon]
) -> list[Judgement]:
    """Judge m modes, the constant first, given their (m,) eigenvalues and held-out residuals."""
    if len(dataset.test) < MIN_HELD_OUT:
        reason = f"Only {len(dataset.test)} pairs are held out, too few to check it. Give a longer recording."
        found = [_unresolved(reason)] * len(eigenvalues)
    elif dataset.noisy is False:
        found = list(map(_by_residual, eigenvalues, residuals))
    elif dataset.repeats is None:
        found = _of_recording(functions, eigenvalues, residuals, dataset, horizons)
    else:
        found = _of_noisy_simulator(functions, eigenvalues, dataset, dataset.repeats)
    return [_of_constant(eigenvalues[0], residuals[0]), *found[1:]]


def tempered(judgement: Judgement, eigenvalue: complex, residual: float, error: float, condition: float) -> Judgement:
    """Far from normal, a function can pass every held-out check while its eigenvalue is far from the true one.

    The standard ``error`` is of first order, and the terms that it leaves out grow with the condition number.
    The residual of a sharp mode moves its eigenvalue by up to that number times itself.
    """
    if judgement.verdict != Verdict.RESOLVED:
        return judgement
    if condition * error > CLOSE * abs(eigenvalue):
        return _approximate(
            f"It fits held-out pairs, but sampling moves its eigenvalue by {error:.2g} or more. Give more pairs."
        )
    shift = condition * residual
    if residual > EXACT and _is_sharp(eigenvalue, residual) and shift > LOOSE * abs(1 - eigenvalue):
        return _approximate(
            f"Its held-out residual is only {residual:.1e}, but that could move its eigenvalue by {shift:.2g}."
        )
    return judgement


def _of_constant(eigenvalue: complex, residual: float) -> Judgement:
    if residual < CONSTANT:
        return _resolved("The constant is an eigenfunction of every system.")
    return _by_residual(eigenvalue, residual)


def _is_sharp(eigenvalue: complex, residual: float) -> bool:
    """Over a short step any smooth function has a small residual; it must be small against the mode's change."""
    change = abs(1 - eigenvalue)
    return bool(residual <= np.clip(CLOSE * change, EXACT, SHARP))


def _sharp(residual: float) -> Judgement:
    return _resolved(f"Its held-out residual is only {residual:.1e}.")


def _by_residual(eigenvalue: complex, residual: float) -> Judgement:
    """Without noise, all of the residual is the model's error."""
    if _is_sharp(eigenvalue, residual):
        return _sharp(residual)
    if residual <= SHARP:
        return _approximate(
            f"Its held-out residual, {residual:.2g}, is small, but not against its own change in a step."
        )
    if residual <= LOOSE:
        return _approximate(
            f"Its held-out residual is {residual:.2g}: the shape is about right, but the mode is not sharp."
        )
    return _unresolved(f"Its held-out residual is {residual:.2g}, and the dynamics have no noise to explain that.")


def _test_indices(dataset: Dataset) -> ndarray:
    return dataset.test.spread(min(SAMPLE, SAMPLE_VALUES // dataset.test.dimension))


def _of_noisy_simulator(
    functions: Eigenfunctions, eigenvalues: ndarray, dataset: Dataset, repeats: ndarray
) -> list[Judgement]:
    """The noises of two successors are independent, so the mean product of their misses is ‖Kg − λg‖²."""
    indices = _test_indices(dataset)
    now, later = map(functions.values, dataset.test.take(indices))
    one_step = Horizon.of(now, later, eigenvalues, 1)

    first_miss = later - eigenvalues * now
    second_miss = functions.values(repeats[indices]) - eigenvalues * now
    variance = np.maximum(now.var(axis=0), LEAST_VARIANCE)
    squares, errors = mean_and_error((first_miss * second_miss.conj()).real / variance)
    return [_by_repeats(_Check.of(one_step, j, value), squares[j], errors[j]) for j, value in enumerate(eigenvalues)]


def _by_repeats(check: _Check, square: float, error: float) -> Judgement:
    """Judge by ``square`` = ‖Kg − λg‖² / var(g), which has the standard error ``error``."""
    if not check.beats_chance:
        return _CHANCE
    size = abs(check.eigenvalue)
    least_square = square - SIGNIFICANT * error
    largest_error = np.sqrt(max(square, 0) + PLAUSIBLE * error) / max(size, LEAST_RATE)
    words = f"With the noise taken out, its error is under {largest_error:.2g}"
    if least_square > (WRONG * size) ** 2 or check.gap > WRONG * size:
        return _unresolved(
            f"{words}, and its held-out eigenvalue has modulus {abs(check.quotient):.2g}: it fits noise."
        )

    change = min(abs(1 - check.eigenvalue), size)
    function_fits = least_square <= NOISE_FREE_SQUARE * change * size
    eigenvalue_fits = check.gap <= NOISE_FREE_GAP * change
    if function_fits and eigenvalue_fits and check.signal() >= CERTAIN:
        return _resolved(f"{words}, and held-out pairs give the same eigenvalue.")
    return _approximate(f"{words}, or held-out pairs give a somewhat different eigenvalue.")


def _of_recording(
    functions: Eigenfunctions, eigenvalues: ndarray, residuals: ndarray, dataset: Dataset, horizons: list[Horizon]
) -> list[Judgement]:
    now, later = map(functions.values, dataset.test.take(_test_indices(dataset)))
    # The first horizon is measured again, on more pairs.
    horizons = [Horizon.of(now, later, eigenvalues, 1), *horizons[1:]]
    window = window_steps(dataset.test)
    found = []
    for j, eigenvalue in enumerate(eigenvalues):
        checks = [_Check.of(horizon, j, eigenvalue) for horizon in horizons]
        found.append(_by_lags(eigenvalue, residuals[j], checks, window))
    return found


def _by_lags(eigenvalue: complex, residual: float, checks: list[_Check], window: int) -> Judgement:
    """Judge by λ(k) ≈ λᵏ. Overlapping delays make any signal look predictable, so k must outlast ``window``."""
    beyond = next((check for check in checks if check.steps >= window), None)
    holds_beyond = beyond is not None and beyond.misfit <= LOOSE * abs(eigenvalue) ** window
    if _is_sharp(eigenvalue, residual) and holds_beyond:
        return _sharp(residual)
    if residual > SHARP and not checks[0].beats_chance:
        return _CHANCE
    if len(checks) == 1 or beyond is None:
        return _approximate(
            "It holds for one step, but there are no longer held-out stretches to tell noise from error."
        )

    signal = beyond.signal(overlap=window)
    # The smoothest filter of white noise over the window has this residual.
    noise_residual = np.sin(np.pi / (window + 1))
    if window > 1 and residual > NOISE_MARGIN * noise_residual and signal < PLAUSIBLE:
        return _unresolved("It is no more predictable than noise looks through this many overlapping delays.")
    return _by_powers(eigenvalue, checks, window, signal)


def _by_powers(eigenvalue: complex, checks: list[_Check], window: int, signal: float) -> Judgement:
    """Compare λ(k) with λᵏ for twice the time in which the mode changes, or twice the window.

    To be resolved, an oscillation must be followed for most of a period, and go on agreeing for some more.
    """
    own_time = 1 / max(abs(1 - eigenvalue), LEAST_RATE)
    telling = max(own_time, telling_time(eigenvalue))
    longer = [check for check in checks if check.steps <= 2 * max(window, telling)]
    checks = [check for check in checks if check.steps <= 2 * max(window, own_time)]
    reach = longer[-1].steps

    remedy = "Try more delays or a longer lag."
    worst = max(checks, key=lambda check: check.gap)
    if worst.gap > WRONG:
        return _unresolved(f"After {worst.steps} steps held-out data do not follow λᵏ. {remedy}")
    worst = max(longer, key=lambda check: check.gap)
    if worst.gap > CLOSE * abs(eigenvalue):
        return _approximate(f"After {worst.steps} steps held-out data drift from λᵏ. {remedy}")
    if reach < telling / 2:
        return _approximate(f"It changes too slowly for the {reach} held-out steps to check its eigenvalue.")
    if signal < CERTAIN or any(check.error > LARGEST_ERROR for check in checks):
        return _approximate(f"Held-out data agree with λᵏ for {reach} steps, but are too few to be sure.")
    return _resolved(f"It is noisy, but held-out data follow λᵏ for {reach} steps.")
