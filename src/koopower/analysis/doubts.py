"""Warnings about a spectrum: too few modes or pairs, growth, and periods near the sampling limit."""

import numpy as np

from koopower.analysis.evidence import SAMPLE
from koopower.analysis.judgement import SHARP
from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.estimation.balance import circulates
from koopower.estimation.records import Spectrum
from koopower.estimation.spectrum import FEWEST_PAIRS
from koopower.spectrum.modes import Mode, Verdict, grows, partners

SHORTEST_PERIOD = 2.5  # steps: 80% of the Nyquist frequency


def missing_modes(found: int, asked: int | None, pairs: Pairs) -> list[str]:
    """Say why training found fewer modes than ``asked``, if it did."""
    if asked is None or found >= asked:
        return []
    states, _ = pairs.sample(SAMPLE)
    distinct = len(np.unique(states, axis=0))
    if distinct < asked:
        cause = f"they have only {distinct} distinct states"
    else:
        cause = "no further independent function carries over to the successors"
    return [f"The data support only {found} of the m={asked} modes asked for: {cause}."]


def data_doubts(dataset: Dataset, spectrum: Spectrum, modes: list[Mode]) -> list[str]:
    """Warn of too few pairs, and of noise in pairs that cannot be followed further."""
    findings = spectrum.findings[1:]
    if dataset.count < FEWEST_PAIRS and not any(mode.verdict == Verdict.RESOLVED for mode in modes[1:]):
        return [
            f"There is too little data: {dataset.count} pairs give no interval, and the modes may be chance. "
            f"Give at least {FEWEST_PAIRS}, and hundreds if they are noisy."
        ]
    noisy = any(mode.trusted and finding.noise > SHARP for mode, finding in zip(modes[1:], findings, strict=True))
    if noisy and dataset.schema.inputs is None and dataset.whole is not None and not dataset.whole.shift:
        return [
            "The pairs are noisy, and ready-made pairs cannot be followed further, to tell a sensor's noise from "
            "noise that drives the system. If it is a sensor's, the timescales are too short: the intervals allow "
            "for that. Give trajectories to remove the doubt."
        ]
    return []


def balance_doubts(spectrum: Spectrum, dataset: Dataset) -> list[str]:
    if not spectrum.reversible or not circulates(spectrum.functions, dataset.whole or dataset.train):
        return []
    return [
        "reversible=true, but the data circulate, as they do in an oscillation or if velocities are among the columns. "
        "Such modes are lost, and the others may be wrong. Set reversible=false."
    ]


def spectral_doubts(modes: list[Mode], step: float) -> list[str]:
    """Warn of growth and of aliasing, once for a conjugate pair."""
    repeated = partners([mode.eigenvalue for mode in modes])
    found = []
    for j in range(1, len(modes)):
        if not repeated[j]:
            found += _growth(j, modes[j]) + _aliasing(j, modes[j], step)
    return found


def _growth(j: int, mode: Mode) -> list[str]:
    if grows(mode):
        return [
            f"Mode {j} grows: |λ| = {abs(mode.eigenvalue):.6g} is above 1 beyond its interval. Unless the system "
            "is unstable or the data have a trend, that is an error of the fit, and long forecasts will drift."
        ]
    return []


def _aliasing(j: int, mode: Mode, step: float) -> list[str]:
    period = mode.oscillation_period
    if mode.trusted and period is not None and period < SHORTEST_PERIOD * step:
        return [
            f"Mode {j} has a period of {period / step:.3g} steps, near the sampling limit of 2: "
            "it may be a faster oscillation, aliased. Use a shorter lag or dt to find out."
        ]
    return []
