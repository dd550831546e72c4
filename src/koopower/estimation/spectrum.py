"""The step after the loop: final eigenvalues from all the data, and the choice between network and linear model."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema
from koopower.estimation.balance import balanced_modes
from koopower.estimation.choice import FeatureSpace, shortlist, winners
from koopower.estimation.coherence import with_whole_records
from koopower.estimation.determinism import looks_chaotic
from koopower.estimation.held_out import Growth, Misses, signals
from koopower.estimation.noise import sensor_noise
from koopower.estimation.offsets import with_slow_offset
from koopower.estimation.pool import Pool, linear_pool, trained_pool
from koopower.estimation.quotients import measure_quotients, settled_estimate
from koopower.estimation.records import EXACT, STANDARD_ERRORS, Error, Estimate, Finding, Spectrum
from koopower.estimation.recurrence import without_clocks
from koopower.linalg.moments import TINY, quadratic
from koopower.linalg.ritz import display_order
from koopower.linalg.selection import sines, with_conjugates
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.spectrum.modes import partners

SPARE_MODES = 4  # of the linear model, beyond those asked for
FEWEST_PAIRS = 30  # the spread between blocks of fewer is itself a guess
ALIGNMENT = 0.5  # the cosine that is allowed for between the errors of the left and the right function
SPIKED = 10  # the error of an eigenvalue over the misfit of its function; sampling alone gives far under 1
CONSTANT = Finding(Estimate(1 + 0j, Error(0, 0)))


def final_spectrum(functions: Eigenfunctions, eigenvalues: ndarray, dataset: Dataset, which: str, m: int) -> Spectrum:
    """Return about ``m`` modes, given those that the loop found.

    A simulator's pairs are exact, and a network without linear features is a baseline that is to stay as published.
    Those keep their eigenpairs, and only gain errors.
    """
    space = FeatureSpace.of(functions, dataset)
    pool = trained_pool(functions, eigenvalues, dataset.train, space.train, space.validation)
    if dataset.whole is None or not functions.network.linear_count:
        constant = Finding(Estimate(complex(eigenvalues[0]), Error(0, 0)))
        return Spectrum(functions, [constant, *_as_trained(space, pool, dataset)])

    pool = pool.subset(~partners(pool.values))
    if (linear := linear_pool(functions, dataset.train)) is not None and m > 1:
        pool += shortlist(space, linear, which, m + SPARE_MODES)
    if not len(pool):
        return Spectrum(functions, [CONSTANT])
    estimates = _estimates(space, pool, dataset.whole, dataset)
    chosen = winners(space, pool, estimates, dataset.validation, which, m - 1)
    spectrum = _spectrum(space, pool.subset(np.array([*chosen], dtype=int)), [*chosen.values()], dataset, which)
    return replace(spectrum, sensor_noise=_sensor_noise(functions, estimates, dataset.whole, dataset.schema))


def reversible_spectrum(functions: Eigenfunctions, eigenvalues: ndarray, dataset: Dataset) -> Spectrum:
    """Return the modes under detailed balance, at the given lag. Their errors reach to what longer lags say."""
    if dataset.whole is not None:
        functions, eigenvalues = balanced_modes(functions, dataset.whole)
    space = FeatureSpace.of(functions, dataset)
    sizes = np.sqrt(quadratic(space.train.xx, np.linalg.solve(space.centering, functions.coefficients)).real)
    pool = trained_pool(functions, eigenvalues, dataset.train, space.train, space.validation)
    findings = [CONSTANT, *_as_trained(space, pool, dataset)]
    return Spectrum(functions.recombined(functions.coefficients / sizes), findings, reversible=True)


def _from_quotients(space: FeatureSpace, pool: Pool, pairs: Pairs) -> list[Estimate]:
    """A left function can be a spike on a few states. The right one then weighs the pairs far more steadily."""

    def weighted_by(left: ndarray) -> list[Estimate]:
        quotients = measure_quotients(space.combined(pool.right, pool.unbiased, left), pairs)
        return list(map(settled_estimate, quotients, pool.overlap))

    estimates = weighted_by(pool.left)
    errors = np.array([0.0 if estimate.contradicted else estimate.error.size for estimate in estimates])
    spiked = ~pool.linear & (errors > SPIKED * sines(space.train, pool.right))
    return weighted_by(np.where(spiked, pool.right, pool.left)) if spiked.any() else estimates


def _estimates(space: FeatureSpace, pool: Pool, pairs: Pairs, dataset: Dataset) -> list[Estimate]:
    estimates = _from_quotients(space, pool, pairs)
    if pairs.shift:
        estimates = with_whole_records(estimates, space.combined(pool.unbiased), pairs)
        estimates = list(map(_with_distortion, pool.values, pool.linear, estimates))
        if space.functions.network.linear_count:
            estimates = without_clocks(estimates, space.combined(pool.right), pool.linear, pairs)
    else:  # more pairs average out noise, but the error of a function is greatest where it was not fitted
        misses = Misses.of(space.combined(pool.right), dataset.validation, dataset.train)
        noisy = 2 * misses.noise > misses.total
        estimates = [one if noisy[j] else _moved_to(pool.values[j], one) for j, one in enumerate(estimates)]
    return [_on_side_of(value, estimate) for value, estimate in zip(pool.values, estimates, strict=True)]


def _with_distortion(trained: complex, linear: bool, estimate: Estimate) -> Estimate:
    """A network that learns from noisy states distorts the amplitude, and with it the decay of a transient.

    That may be off by about as much as the noise had moved the trained eigenvalue.
    """
    if linear or not estimate.coherent:
        return estimate
    bound = min(abs(estimate.value - trained), abs(1 - abs(estimate.value)))
    return replace(estimate, error=estimate.error + Error(bound, bound))


def _on_side_of(value: complex, estimate: Estimate) -> Estimate:
    """Keep a real eigenvalue real, and a complex one on its own side of the real axis."""
    if not estimate.sound:  # its quotient is noise over noise, and could lie anywhere
        return _moved_to(value, estimate)
    imag = np.sign(value.imag) * max(abs(estimate.value.imag), TINY)
    return replace(estimate, value=complex(estimate.value.real, imag))


def _as_trained(space: FeatureSpace, pool: Pool, dataset: Dataset) -> list[Finding]:
    if not len(pool):
        return []
    if dataset.whole is not None and dataset.whole.shift:
        estimates = list(map(_moved_to, pool.values, _estimates(space, pool, dataset.whole, dataset)))
    else:
        sampled = _from_quotients(space, pool, dataset.train)
        estimates = [replace(one, value=complex(value)) for one, value in zip(sampled, pool.values, strict=True)]
    return _findings(space, pool, estimates, dataset)


def _moved_to(value: complex, estimate: Estimate) -> Estimate:
    return replace(estimate, value=complex(value), error=estimate.error + Error.of(value - estimate.value, value))


def _spectrum(space: FeatureSpace, pool: Pool, estimates: list[Estimate], dataset: Dataset, which: str) -> Spectrum:
    """Put the chosen modes in order: the constant first, each conjugate after its partner, and unsound ones last."""
    pool = replace(pool, values=np.array([estimate.value for estimate in estimates], dtype=complex))
    order = np.array(sorted(display_order(pool.values, which), key=lambda j: not estimates[j].sound), dtype=int)
    pool, estimates = pool.subset(order), [estimates[j] for j in order]
    _, coefficients = with_conjugates(space.candidates(pool, np.zeros(len(pool))), space.train)
    findings = [CONSTANT]
    for finding in _findings(space, pool, estimates, dataset):
        findings += [finding, finding.conjugate()] if finding.estimate.value.imag else [finding]
    functions = [
        with_slow_offset(space, function, finding.estimate, dataset.train)
        for function, finding in zip(coefficients.T, findings, strict=True)
    ]
    return Spectrum(space.combined(*functions), findings)


def _findings(space: FeatureSpace, pool: Pool, estimates: list[Estimate], dataset: Dataset) -> list[Finding]:
    if not len(pool):
        return []
    growth = Growth.of(space.combined(pool.right), pool.values, dataset.test, dataset.train)
    misses, conditions = growth.first, space.conditions(pool)
    systematic = misses.total if dataset.noisy is False else misses.systematic
    incoherent = any(estimate.sound and not estimate.coherent for estimate in estimates)
    chaotic = incoherent and looks_chaotic(space.functions, dataset.train, dataset.test)
    held_out = signals(space.combined(pool.left), space.combined(pool.unbiased), pool.overlap, dataset.test)
    findings = [
        Finding(
            estimate=estimate,
            condition=float(conditions[j]),
            linear=bool(pool.linear[j]),
            misfit=float(misses.total[j]),
            noise=float(misses.noise[j]),
            function_error=float(systematic[j]),
            mixing=0.0 if estimate.coherent else float(growth.mixing[j]),
            chaotic=chaotic or bool(growth.chaotic[j]),
            held_out_signal=float(held_out[j]),
        )
        for j, estimate in enumerate(estimates)
    ]
    return [_with_whole_error(finding, dataset.count) for finding in findings]


def _with_whole_error(finding: Finding, pairs: int) -> Finding:
    """Add the error of the function, unless longer lags have shown what it does to the eigenvalue.

    Without noise, it can move the eigenvalue by the condition number times itself. Where the misfit is mostly noise,
    that blurs the left function until it is as well known as the right one, and the move is of second order.
    """
    estimate = finding.estimate
    if pairs < FEWEST_PAIRS and max(finding.misfit, estimate.error.size) > EXACT:
        return replace(finding, estimate=replace(estimate, error=Error()))
    if estimate.gap or estimate.coherent:
        return finding
    leverage = finding.condition if 2 * finding.function_error > finding.misfit else ALIGNMENT
    bound = leverage * finding.function_error**2 / max(finding.misfit, TINY)
    move = bound / STANDARD_ERRORS  # so that the bound is the end of a 90% interval
    error = estimate.error + Error(move, move if estimate.value.imag else 0)
    return replace(finding, estimate=replace(estimate, error=error))


def _sensor_noise(functions: Eigenfunctions, estimates: list[Estimate], pairs: Pairs, schema: Schema) -> float | None:
    """A fast mode has a flat spectrum too, so a floor counts only where it could be told from a mode's own noise."""
    sound = [estimate for estimate in estimates if estimate.sound]
    telling = any(estimate.gap or estimate.coherent or pairs.delays > 1 for estimate in sound)
    if not pairs.shift or not telling:
        return None
    level = sensor_noise(functions, np.array([estimate.value for estimate in sound]), pairs)
    if level is None:
        return None
    of_one_row = float(level * np.sqrt(schema.stride))
    return schema.basis.noise_of_rows(of_one_row) if schema.basis else of_one_row
