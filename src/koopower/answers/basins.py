"""Modes whose eigenvalue is exactly 1, because they tell apart sets that states do not leave.

The indicator of such a set is an eigenfunction with λ = 1, whatever the estimate from a learned copy of it says.
docs/trust.md states the rule.
"""

from dataclasses import dataclass, replace

import numpy as np

from koopower.analysis.evidence import MIN_HELD_OUT, SAMPLE, powers
from koopower.analysis.judgement import CLOSE, SHARP, Judgement, approximate, resolved
from koopower.answers.exits import steps_without_exit
from koopower.answers.leaks import steps_to_leak
from koopower.answers.markov import UNSEEN
from koopower.answers.partitions import partitions
from koopower.answers.records import Retention
from koopower.answers.retention import path_steps, path_values, retention
from koopower.answers.sets import Sets
from koopower.data.dataset import Dataset
from koopower.estimation.records import STANDARD_ERRORS, Error, Estimate, Finding, Spectrum
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.phrases import counted
from koopower.spectrum.modes import Interval, Mode, partners, timescale

BASIN_DISTANCES = 1e-6, 0.05  # |1 − λ| that rounding always excuses, and that no error does
MOST_STATES = 0.75  # a quantile of the misses: beyond any one of two equal sets, but short of the edge


@dataclass(frozen=True)
class ProvenBasins:
    """The ``spectrum`` with the eigenvalue 1 for the modes of basins, and the ``estimates`` that those modes had.

    With a confidence of 90%, they lose less than ``most_decay`` in a step. ``checked`` says that each basin has
    enough held-out states to tell.
    """

    spectrum: Spectrum
    estimates: dict[int, complex]
    most_decay: float
    held_out: Retention
    checked: bool

    @property
    def modes(self) -> list[int]:
        return list(self.estimates)

    def declared(self, modes: list[Mode], step: float) -> list[Mode]:
        """Return the judged modes of ``spectrum``, with the verdict and the intervals of a basin for those that are."""
        least = max(1 - self.most_decay, 0.0)
        intervals: dict[str, Interval] = {
            "real": (least, 1.0),
            "imag": (0.0, 0.0),
            "modulus": (least, 1.0),
            "period": (None, None),
            "timescale": (timescale(least, step), None),
        }
        found = list(modes)
        for j, estimate in self.estimates.items():
            judgement = self._judgement(estimate)
            found[j] = replace(modes[j], verdict=judgement.verdict, reason=judgement.reason, intervals=dict(intervals))
        return found

    def _judgement(self, estimate: complex) -> Judgement:
        value = f"{estimate.real:.6g}" + (f"{estimate.imag:+.1g}i" if estimate.imag else "")
        claim = f"It tells basins apart, so λ is 1 (estimated as {value})"
        if not self.checked:
            return approximate(f"{claim}, but one of them has too few held-out states to check.")
        if self.held_out.kept < 1 - SHARP:
            return approximate(f"{claim}, but only {self.held_out.kept:.0%} of held-out states keep their label.")
        steps = counted(self.held_out.path_steps, "step")
        return resolved(f"{claim}: {self.held_out.kept:.1%} of held-out states keep their label for {steps}.")


def prove_basins(spectrum: Spectrum, modes: list[Mode], dataset: Dataset) -> ProvenBasins | None:
    """Return the most modes that may have the eigenvalue 1 and whose crisp sets are not left, if there are any."""
    if len(dataset.test) < MIN_HELD_OUT:
        return None
    functions, eigenvalues = spectrum.functions, spectrum.eigenvalues
    near = [j for j in range(1, len(modes)) if _may_be_one(modes[j], spectrum.findings[j], dataset)]
    candidates = [j for j in near if not _follows_its_estimate(j, spectrum, dataset)]
    seconds = np.flatnonzero(partners(eigenvalues))

    for partition in partitions(functions, eigenvalues, candidates, dataset):
        sets = partition.sets
        if any((j in sets.modes) != (j - 1 in sets.modes) for j in seconds):
            continue
        held_out = retention(sets, functions, dataset)
        steps = steps_without_exit(partition, functions, dataset) if held_out.kept >= 1 - CLOSE else 0
        if steps and not steps_to_leak(sets, functions, dataset.test):
            return ProvenBasins(
                spectrum=_with_eigenvalue_one(spectrum, sets.modes, dataset),
                estimates={j: complex(eigenvalues[j]) for j in sets.modes},
                # No mode of a jump process decays faster than the sum of the rates at which its sets are left.
                most_decay=sum(UNSEEN / (share * steps) for share in sets.shares),
                held_out=held_out,
                checked=_each_is_held_out(sets, functions, dataset),
            )
    return None


def _may_be_one(mode: Mode, finding: Finding, dataset: Dataset) -> bool:
    """Whether 1 is within twice the margin of the eigenvalue, as for the warning of growth, or the function's error."""
    estimate = finding.estimate
    if estimate.clock:
        return False
    margin = 0.0 if estimate.contradicted else STANDARD_ERRORS * estimate.error.size
    allowed = 2 * max(margin, _excused_by_residual(mode, finding, dataset))
    return bool(abs(1 - mode.eigenvalue) <= np.clip(allowed, *BASIN_DISTANCES))


def _excused_by_residual(mode: Mode, finding: Finding, dataset: Dataset) -> float:
    """A function that is off by r can seem to change by r over a whole trajectory. In pairs, noise excuses nothing."""
    if dataset.whole is not None and dataset.whole.shift:
        return float(mode.residual * dataset.whole.shift / dataset.whole.counts.mean())
    mostly_noise = dataset.noisy is not False and 2 * finding.noise > finding.misfit
    return 0.0 if mostly_noise else mode.residual


def _follows_its_estimate(j: int, spectrum: Spectrum, dataset: Dataset) -> bool:
    """Whether λᵏ misses held-out states by under half as much as 1 does. Sets that drift apart keep labels too."""
    if abs(1 - spectrum.eigenvalues[j]) <= BASIN_DISTANCES[0]:
        return False
    functions, steps = spectrum.functions, path_steps(dataset.paths)
    if steps > 1:
        now, later = (values[:, j] for values in path_values(functions, dataset.paths, steps, stops=1))
    else:
        now, later = (functions.values(side)[:, j] for side in dataset.test.sample(SAMPLE))
    own, one = (
        np.quantile(abs(later - factor * now), MOST_STATES) for factor in (powers(spectrum.eigenvalues, steps)[j], 1)
    )
    return bool(2 * own < one)


def _each_is_held_out(sets: Sets, functions: Eigenfunctions, dataset: Dataset) -> bool:
    labels = sets.labels(functions.values(dataset.test.sample(SAMPLE)[0]))
    return bool(np.bincount(labels, minlength=len(sets.corners)).min() >= MIN_HELD_OUT)


def _with_eigenvalue_one(spectrum: Spectrum, modes: list[int], dataset: Dataset) -> Spectrum:
    """Error can split a repeated 1 into a conjugate pair. Its real and imaginary part then take the place of that."""
    functions, findings = spectrum.functions, list(spectrum.findings)
    coefficients = functions.coefficients.copy()
    values = functions.values(dataset.train.sample(SAMPLE)[0])
    for second in np.intersect1d(np.flatnonzero(partners(spectrum.eigenvalues)), modes):
        for j, part in ((second - 1, np.real), (second, np.imag)):
            norm = np.sqrt(np.mean(part(values[:, second - 1]) ** 2))
            coefficients[:, j] = part(functions.coefficients[:, second - 1]) / norm
    for j in modes:
        findings[j] = replace(findings[j], estimate=Estimate(1 + 0j, Error(0, 0)), mixing=0.0)
    return replace(spectrum, functions=functions.recombined(coefficients), findings=findings)
