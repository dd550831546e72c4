"""``python -m benchmarks.linear``: the time of a whole fit beside PyDMD's BOPDMD, where the answer is linear."""

import argparse
import io
import os
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray

from koopower import NeuralPowerIteration
from koopower.report.tables import aligned

SHEDDING = 1.125017  # radians in a unit of time; both methods give it to this digit on the settled wake
SETTLED_FROM = 150
HEADINGS = ["case", "m and rank", "koopower's seconds", "BOPDMD's", "ratio", "koopower's error", "BOPDMD's"]


@dataclass(frozen=True)
class Case:
    """``rows`` is (T, …), a time ``dt`` apart."""

    name: str
    rows: ndarray
    dt: float


def cases(data: Path) -> list[Case]:
    coefficients = np.loadtxt(data / "vonKarman_a.dat")
    return [
        Case("cylinder_v", np.load(data / "cylinder_v.npz")["v"], 0.2),
        Case("settled wake", coefficients[coefficients[:, 0] >= SETTLED_FROM, 1:], 0.1),
    ]


def own_rates(case: Case, modes: int, seed: int) -> ndarray:
    """The fit includes the verdicts, the intervals, and the choice among forecasts with its bands."""
    axis = 0 if case.rows.ndim > 2 else None
    estimator = NeuralPowerIteration(modes, time_axis=axis, dt=case.dt, random_state=seed).fit(case.rows)
    return np.log(estimator.eigenvalues_) / case.dt


def peer_rates(case: Case, modes: int, seed: int) -> ndarray:
    """BOPDMD has its defaults, and needs a rank for the mean, as koopower needs a mode for the constant."""
    from pydmd import BOPDMD

    with redirect_stdout(io.StringIO()):  # it prints a paragraph if it does not converge
        snapshots = case.rows.reshape(len(case.rows), -1).T
        return np.asarray(BOPDMD(svd_rank=modes).fit(snapshots, case.dt * np.arange(len(case.rows))).eigs)


def measured(method: Callable[[Case, int, int], ndarray], case: Case, modes: int, seed: int) -> tuple[float, float]:
    """Return the CPU seconds, and the worst relative error among the harmonics that so many modes can hold."""
    started = time.process_time()
    rates = method(case, modes, seed)
    seconds = time.process_time() - started
    truth = 1j * SHEDDING * np.arange(1, 1 + modes // 2)
    return seconds, float((np.abs(rates - truth[:, None]).min(axis=1) / np.abs(truth)).max())


def row(case: Case, modes: int, seeds: range) -> list[str]:
    """The methods take turns, so that a drift in the machine's speed is shared. The figures are medians."""
    trials = [[measured(method, case, modes, seed) for method in (own_rates, peer_rates)] for seed in seeds]
    seconds, errors = np.median(trials, axis=0).T
    return [case.name, str(modes), *(f"{figure:.2g}" for figure in (*seconds, seconds[0] / seconds[1], *errors))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.linear", description=__doc__)
    folder = os.environ.get("KOOPOWER_DATA")
    parser.add_argument(
        "--data",
        type=Path,
        default=folder,
        required=not folder,
        help="a folder with cylinder_v.npz and vonKarman_a.dat",
    )
    parser.add_argument("--modes", nargs="+", type=int, default=[5, 7, 9], help="koopower's m, and BOPDMD's rank")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--problems", type=int, default=5, help="seeds in each case")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds, recordings = range(options.seed, options.seed + options.problems), cases(options.data)
    for method in (own_rates, peer_rates):  # imports are not timed
        method(recordings[0], options.modes[0], options.seed)
    print(aligned([HEADINGS, *(row(case, modes, seeds) for case in recordings for modes in options.modes)]))


if __name__ == "__main__":
    main()
