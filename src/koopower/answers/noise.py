"""Which noise a recording has, the sensors' or kicks, and which model gave each of its modes."""

import numpy as np
import scipy.optimize
import scipy.signal
from numpy import ndarray

from koopower.answers.records import Estimation
from koopower.data.dataset import Kind
from koopower.data.pairs import Pairs
from koopower.linalg.moments import TINY
from koopower.networks.eigenfunctions import Eigenfunctions, newest_rows
from koopower.spectrum.balance import circulates
from koopower.spectrum.diagnostics import Diagnostics
from koopower.spectrum.eigenpairs import VISIBLE, Spectrum
from koopower.spectrum.evaluation import SAMPLE
from koopower.spectrum.modes import EXACT, Mode, Verdict

BANDS = 32  # of the spectrum; and as many columns are enough to measure it in
REWEIGHTINGS = 3
SUSTAINING = 0.25  # of the kicks' variance that would keep a mode at a steady spread


def estimation(
    spectrum: Spectrum, modes: list[Mode], diagnostics: list[Diagnostics], reversible: bool
) -> Estimation | None:
    """Return None for a simulator, whose noise is known. Ready-made pairs cannot tell what drives them."""
    dataset, schema = spectrum.series.dataset, spectrum.series.dataset.schema
    if dataset.whole is None:
        return None
    trusted = {j: diagnostics[j] for j in range(1, len(modes)) if modes[j].trusted}
    followed = dataset.kind is Kind.TRAJECTORIES
    driven = [j for j, mode in trusted.items() if followed and not dataset.incomplete and _is_driven(mode)]
    cycles = any(mode.verdict == Verdict.RESOLVED and mode.oscillates for mode in modes)
    could_be_reversible = driven and not (reversible or cycles or schema.delays > 1)
    return Estimation(
        sensor_noise=_sensor_noise(spectrum) if followed and not reversible else None,
        driving_noise=float(trusted[driven[0]].misses.mixing) if driven else None,
        driven=driven,
        linear=[j for j, mode in trusted.items() if mode.pair.linear],
        network=[j for j, mode in trusted.items() if not mode.pair.linear],
        whole_record=[j for j, mode in trusted.items() if mode.pair.estimate.coherent],
        looks_reversible=bool(could_be_reversible) and not circulates(spectrum.series),
    )


def _is_driven(mode: Diagnostics) -> bool:
    sustaining = 1 - abs(mode.value) ** 2
    kicked = mode.misses.mixing**2 > max(EXACT**2, SUSTAINING * sustaining)
    return mode.pair.estimate.sound and kicked and not mode.misses.chaotic


def _sensor_noise(spectrum: Spectrum) -> float | None:
    """A fast mode has a flat spectrum too, so a floor counts only where it could be told from a mode's own noise."""
    functions, dataset, schema = spectrum.series.functions, spectrum.series.dataset, spectrum.series.dataset.schema
    sound = [pair.estimate for pair in spectrum.pairs if pair.estimate.sound]
    telling = any(estimate.gap or estimate.coherent or schema.delays > 1 for estimate in sound)
    level = _white_floor(functions, np.array([one.value for one in sound]), dataset.usable) if telling else None
    if level is None:
        return None
    of_one_row = float(level * np.sqrt(schema.stride))
    return schema.basis.noise_of_rows(of_one_row) if schema.basis else of_one_row


def _white_floor(functions: Eigenfunctions, eigenvalues: ndarray, pairs: Pairs) -> float | None:
    """Return the spread of the white noise in a row, against that of the data, or None if none stands out.

    Noise that drives a mode has the spectrum 1 / |e^(iω) − λ|², and that of a sensor is flat.
    """
    rows = _longest_series(functions, pairs)
    if len(rows) < 2 * BANDS:
        return None
    frequencies, density = scipy.signal.periodogram(rows, 2 * np.pi, "hann", axis=0)
    turns = np.exp(1j * frequencies[1:-1, None])
    # The taper spreads a sharp line over a few bins.
    poles = np.minimum(np.abs(eigenvalues) ** (1 / pairs.shift), 1 - 4 / len(rows))
    poles = poles * np.exp(1j * np.angle(eigenvalues) / pairs.shift)
    shapes = np.abs(turns - poles) ** -2 + np.abs(turns - poles.conj()) ** -2
    design = _band_means(np.column_stack([np.ones(len(turns)), shapes]))
    floor, error = _floor(design, _band_means(np.pi * density[1:-1].mean(axis=1)), len(turns) / BANDS)
    return float(np.sqrt(floor)) if floor > VISIBLE * error else None


def _longest_series(functions: Eigenfunctions, pairs: Pairs) -> ndarray:
    """Return some encoded columns of the longest trajectory, whose variances over all data are about 1."""
    stretch = pairs.longest_stretch().between(0, SAMPLE)
    chunks = (newest_rows(functions, states) for states, _ in stretch.chunks())
    return np.vstack([rows[:, :: 1 + rows.shape[1] // BANDS].copy() for rows in chunks])


def _band_means(values: ndarray) -> ndarray:
    return np.array([band.mean(axis=0) for band in np.array_split(values, min(BANDS, len(values)))])


def _floor(design: ndarray, density: ndarray, bins: float) -> tuple[float, float]:
    """Return the weight of the first column and its error. Each band counts by its relative error.

    Lines that are not among the modes would lift the floor, so a band far above the fit counts less.
    """
    fitted = density + TINY
    for _ in range(REWEIGHTINGS):
        scale = np.maximum(fitted, density / 2)
        weighted = design / scale[:, None]
        weights = scipy.optimize.nnls(weighted, density / scale)[0]
        fitted = design @ weights + TINY
    used = weighted[:, (weights > 0) | (np.arange(len(weights)) == 0)]
    norms = np.linalg.norm(used, axis=0)
    variance = np.linalg.pinv((used / norms).T @ (used / norms))[0, 0] / norms[0] ** 2
    return float(weights[0]), float(np.sqrt(2 * variance / bins))
