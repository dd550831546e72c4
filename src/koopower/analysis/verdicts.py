"""The verdict on each mode, from held-out pairs alone. docs/trust.md states the rule."""

import numpy as np
from numpy import ndarray

from koopower.analysis.evidence import MIN_HELD_OUT, Horizon, mean_and_error, powers, window_steps
from koopower.data.dataset import Dataset
from koopower.networks.eigenfunctions import Eigenfunctions

Verdict = tuple[str, str]
SAMPLE = 20_000
SHARP, LOOSE = 0.05, 0.25


def verdicts(
    functions: Eigenfunctions, eigenvalues: ndarray, residuals: ndarray, dataset: Dataset, horizons: list[Horizon]
) -> list[Verdict]:
    first = ("resolved", "The constant is an eigenfunction of every system.")
    found = [first if residuals[0] < 1e-3 else _by_residual(eigenvalues[0], residuals[0])]
    others = range(1, len(eigenvalues))
    if len(dataset.test) < MIN_HELD_OUT:
        reason = f"Only {len(dataset.test)} pairs are held out, too few to check it. Give a longer recording."
        return found + [("unresolved", reason) for _ in others]
    if dataset.noisy is False:
        return found + [_by_residual(eigenvalues[j], residuals[j]) for j in others]

    indices = dataset.test.spread(min(SAMPLE, 2**23 // dataset.test.dimension))
    now, later = map(functions.values, dataset.test.take(indices))
    step = Horizon.of(now, later, eigenvalues, 1)
    if dataset.repeats is None:
        window = window_steps(dataset.test)
        return found + [_by_lags(j, eigenvalues[j], residuals[j], [step, *horizons[1:]], window) for j in others]
    # The noises of two successors are independent, so the mean product of their misses is the model's error alone.
    misses = [values - eigenvalues * now for values in (later, functions.values(dataset.repeats[indices]))]
    squares, errors = mean_and_error((misses[0] * misses[1].conj()).real / np.maximum(now.var(axis=0), 1e-24))
    return found + [
        _lacks_signal(j, eigenvalues[j], step) or _by_repeats(j, eigenvalues[j], squares[j], errors[j], step)
        for j in others
    ]


def tempered(verdict: Verdict, eigenvalue: complex, error: float, condition: float) -> Verdict:
    """Far from normal, a function can pass every held-out check while its eigenvalue is far from the true one.

    The standard error is of first order, and the terms that it leaves out grow with the condition number.
    """
    if verdict[0] != "resolved" or condition * error <= 0.1 * abs(eigenvalue):
        return verdict
    return (
        "approximate",
        f"It fits held-out pairs, but sampling moves its eigenvalue by {error:.2g} or more. Give more pairs.",
    )


def _is_sharp(eigenvalue: complex, residual: float) -> bool:
    """Over a short step any smooth function has a small residual; it must be small against the mode's change."""
    return bool(residual <= np.clip(0.1 * abs(1 - eigenvalue), 1e-5, SHARP))


def _by_residual(eigenvalue: complex, residual: float) -> Verdict:
    if _is_sharp(eigenvalue, residual):
        return "resolved", f"Its held-out residual is only {residual:.1e}."
    if residual <= SHARP:
        return (
            "approximate",
            f"Its held-out residual, {residual:.2g}, is small, but not against its own change in a step.",
        )
    if residual <= LOOSE:
        return (
            "approximate",
            f"Its held-out residual is {residual:.2g}: the shape is about right, but the mode is not sharp.",
        )
    return "unresolved", f"Its held-out residual is {residual:.2g}, and the dynamics have no noise to explain that."


def _signal(j: int, eigenvalue: complex, horizon: Horizon, overlap: int = 1) -> float:
    """Return how many standard errors the measured λ(k) lies from zero, in the direction of λᵏ."""
    along = (horizon.quotient[j] * np.exp(-1j * horizon.steps * np.angle(eigenvalue))).real
    return float(along / max(horizon.error[j], np.sqrt(overlap / horizon.count)))


def _lacks_signal(j: int, eigenvalue: complex, step: Horizon) -> Verdict | None:
    if _signal(j, eigenvalue, step) >= 3:
        return None
    return "unresolved", "On held-out pairs it predicts its successor no better than chance."


def _by_repeats(j: int, eigenvalue: complex, square: float, error: float, step: Horizon) -> Verdict:
    size = abs(eigenvalue)
    certain, gap = square - 3 * error, abs(step.quotient[j] - eigenvalue) - 3 * step.error[j]
    words = f"With the noise taken out, its error is under {np.sqrt(max(square, 0) + 2 * error) / size:.2g}"
    if certain > (2 * LOOSE * size) ** 2 or gap > size / 2:
        return (
            "unresolved",
            f"{words}, and its held-out eigenvalue has modulus {abs(step.quotient[j]):.2g}: it fits noise.",
        )
    change = min(abs(1 - eigenvalue), size)
    if certain <= 0.04 * change * size and gap <= 0.15 * change and _signal(j, eigenvalue, step) >= 5:
        return "resolved", f"{words}, and held-out pairs give the same eigenvalue."
    return "approximate", f"{words}, or held-out pairs give a somewhat different eigenvalue."


def _by_lags(j: int, eigenvalue: complex, residual: float, horizons: list[Horizon], window: int) -> Verdict:
    """Judge by λ(kτ) ≈ λ(τ)ᵏ. Overlapping delays make any signal look predictable, so k must outlast ``window``."""
    beyond = [horizon for horizon in horizons if horizon.steps >= window]
    if _is_sharp(eigenvalue, residual) and beyond and beyond[0].misfit[j] <= LOOSE * abs(eigenvalue) ** window:
        return "resolved", f"Its held-out residual is only {residual:.1e}."
    if residual > SHARP and (lacking := _lacks_signal(j, eigenvalue, horizons[0])):
        return lacking
    if len(horizons) == 1 or not beyond:
        return (
            "approximate",
            "It holds for one step, but there are no longer held-out stretches to tell noise from error.",
        )
    signal = _signal(j, eigenvalue, beyond[0], window)
    # The smoothest filter of white noise over the window has the residual sin(π / (window + 1)).
    if window > 1 and residual > 0.8 * np.sin(np.pi / (window + 1)) and signal < 2:
        return "unresolved", "It is no more predictable than noise looks through this many overlapping delays."

    own_time = 1 / max(abs(1 - eigenvalue), 1e-12)
    checked = [horizon for horizon in horizons if horizon.steps <= max(2 * window, 2 * own_time)]
    gaps = [abs(h.quotient[j] - powers(np.array(eigenvalue), h.steps)) - 3 * h.error[j] for h in checked]
    worst, reach = checked[int(np.argmax(gaps))], checked[-1].steps
    if max(gaps) > 2 * LOOSE:
        return (
            "unresolved",
            f"After {worst.steps} steps held-out data do not follow λᵏ. Try more delays or a longer lag.",
        )
    if max(gaps) > 0.1 * abs(eigenvalue):
        return "approximate", f"After {worst.steps} steps held-out data drift from λᵏ. Try more delays or a longer lag."
    if reach < own_time / 2:
        return "approximate", f"It changes too slowly for the {reach} held-out steps to check its eigenvalue."
    if signal < 5 or max(horizon.error[j] for horizon in checked) > 0.15:
        return "approximate", f"Held-out data agree with λᵏ for {reach} steps, but are too few to be sure."
    return "resolved", f"It is noisy, but held-out data follow λᵏ for {reach} steps."
