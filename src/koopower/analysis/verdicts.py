"""The verdict on each mode, from held-out pairs alone. docs/trust.md states the rule."""

import numpy as np
from numpy import ndarray

from koopower.analysis.evidence import MIN_HELD_OUT, Horizon, held_out_indices
from koopower.analysis.judgement import (
    CERTAIN,
    CHANCE,
    LEAST_RATE,
    LOOSE,
    PLAUSIBLE,
    SHARP,
    SIGNIFICANT,
    WRONG,
    Check,
    Judgement,
    approximate,
    is_sharp,
    resolved,
    sharp,
    unresolved,
)
from koopower.analysis.lags import of_recording
from koopower.data.dataset import Dataset
from koopower.estimation.records import EXACT, Finding, Spectrum
from koopower.linalg.moments import LEAST_VARIANCE, mean_and_error
from koopower.networks.eigenfunctions import Eigenfunctions

CONSTANT = 1e-3  # a network that has to learn the constant gets this close
# With the noise taken out, against c = min(|λ|, |1 − λ|): the error e² ≤ 0.2² c |λ|, and the eigenvalue's δ ≤ 0.15 c.
NOISE_FREE_SQUARE = 0.04
NOISE_FREE_GAP = 0.15


def verdicts(spectrum: Spectrum, residuals: ndarray, dataset: Dataset, horizons: list[Horizon]) -> list[Judgement]:
    """Judge m modes, the constant first, given their (m,) held-out residuals."""
    eigenvalues = spectrum.eigenvalues
    if len(dataset.test) < MIN_HELD_OUT:
        found = [_by_few_pairs(*mode, len(dataset.test)) for mode in zip(spectrum.findings, residuals, strict=True)]
    elif dataset.noisy is False:
        found = list(map(_by_residual, eigenvalues, residuals))
    elif dataset.repeats is None:
        found = of_recording(spectrum, residuals, dataset, horizons)
    else:
        found = _of_noisy_simulator(spectrum.functions, eigenvalues, dataset, dataset.repeats)
    return [_of_constant(eigenvalues[0], residuals[0]), *found[1:]]


def _by_few_pairs(finding: Finding, residual: float, pairs: int) -> Judgement:
    """Chance does not give an exact fit, even of a few pairs."""
    if residual <= EXACT:
        return sharp(residual)
    verdict = approximate if finding.estimate.coherent and residual <= WRONG else unresolved
    return verdict(f"Only {pairs} pairs are held out, too few to check it. Give a longer recording.")


def _of_constant(eigenvalue: complex, residual: float) -> Judgement:
    if residual < CONSTANT:
        return resolved("The constant is an eigenfunction of every system.")
    return _by_residual(eigenvalue, residual)


def _by_residual(eigenvalue: complex, residual: float) -> Judgement:
    """Without noise, all of the residual is the model's error."""
    if is_sharp(eigenvalue, residual):
        return sharp(residual)
    if residual <= SHARP:
        return approximate(
            f"Its held-out residual, {residual:.2g}, is small, but not against its own change in a step."
        )
    if residual <= LOOSE:
        return approximate(
            f"Its held-out residual is {residual:.2g}: the shape is about right, but the mode is not sharp."
        )
    return unresolved(f"Its held-out residual is {residual:.2g}, and the dynamics have no noise to explain that.")


def _of_noisy_simulator(
    functions: Eigenfunctions, eigenvalues: ndarray, dataset: Dataset, repeats: ndarray
) -> list[Judgement]:
    """The noises of two successors are independent, so the mean product of their misses is ‖Kg − λg‖²."""
    indices = held_out_indices(dataset.test)
    now, later = map(functions.values, dataset.test.take(indices))
    one_step = Horizon.of(now, later, eigenvalues, 1)

    first_miss = later - eigenvalues * now
    second_miss = functions.values(repeats[indices]) - eigenvalues * now
    variance = np.maximum(now.var(axis=0), LEAST_VARIANCE)
    squares, errors = mean_and_error((first_miss * second_miss.conj()).real / variance)
    return [_by_repeats(Check.of(one_step, j, value), squares[j], errors[j]) for j, value in enumerate(eigenvalues)]


def _by_repeats(check: Check, square: float, error: float) -> Judgement:
    """Judge by ``square`` = ‖Kg − λg‖² / var(g), which has the standard error ``error``."""
    if not check.beats_chance:
        return CHANCE
    size = abs(check.eigenvalue)
    least_square = square - SIGNIFICANT * error
    largest_error = np.sqrt(max(square, 0) + PLAUSIBLE * error) / max(size, LEAST_RATE)
    words = f"With the noise taken out, its error is under {largest_error:.2g}"
    if least_square > (WRONG * size) ** 2 or check.gap > WRONG * size:
        return unresolved(f"{words}, and its held-out eigenvalue has modulus {abs(check.quotient):.2g}: it fits noise.")

    change = min(abs(1 - check.eigenvalue), size)
    function_fits = least_square <= NOISE_FREE_SQUARE * change * size
    eigenvalue_fits = check.gap <= NOISE_FREE_GAP * change
    if function_fits and eigenvalue_fits and check.signal >= CERTAIN:
        return resolved(f"{words}, and held-out pairs give the same eigenvalue.")
    return approximate(f"{words}, or held-out pairs give a somewhat different eigenvalue.")
