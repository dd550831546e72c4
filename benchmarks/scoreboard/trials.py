"""Every family by its name and its group, and one trial of a method on a problem."""

import re
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from threadpoolctl import threadpool_limits

from benchmarks.scoreboard import attractors, chaos, control, families, plants
from benchmarks.scoreboard.public import RECORDINGS
from benchmarks.scoreboard.scoring import Answer, Figures, Spectrum, Task, fitted
from koopower import KoopmanModel, NeuralPowerIteration

SPECTRA = families.FAMILIES | families.SCALES
OTHERS = plants.FAMILIES | control.FAMILIES | chaos.FAMILIES | attractors.FAMILIES
GROUPS = {
    "spectra": list(families.FAMILIES),
    "scales": list(families.SCALES),
    "plants": list(plants.FAMILIES),
    "control": list(control.FAMILIES),
    "chaos": list(chaos.FAMILIES),
    "attractors": list(attractors.FAMILIES),
    "recordings": list(RECORDINGS),
}
CHOICES = GROUPS | {"exact": [*SPECTRA, *plants.FAMILIES]} | {name: [name] for name in SPECTRA | OTHERS | RECORDINGS}

DEFAULT_MODES = 3
CRASH = re.compile(r"\bfailed\b")  # earlier versions only warn, with this word, if a step after training raises


@dataclass(frozen=True)
class Setup:
    """``settings`` are given to the estimator in every problem, and ``data`` is the folder of public recordings."""

    settings: dict[str, Any] = field(default_factory=dict)
    data: Path | None = None
    rivals: bool = True


@dataclass(frozen=True)
class Trial:
    """``method`` is "koopower" or "rival". ``modes`` has the eigenvalues and their verdicts, for a reader."""

    family: str
    seed: int
    method: str
    figures: Figures
    failure: str | None = None
    modes: Sequence[str] = ()


def draw_task(family: str, seed: int, data: Path | None = None) -> Task:
    if family in RECORDINGS:
        return RECORDINGS[family](data / family)
    if family in SPECTRA:
        return Spectrum(families.draw(family, seed), SPECTRA[family].rival)
    return OTHERS[family](families.generator(family, seed))


def run_trials(family: str, seed: int, setup: Setup) -> list[Trial]:
    """Try koopower on one problem, and then its rival."""
    task = draw_task(family, seed, setup.data)
    methods = {"koopower": partial(task.by_koopower, partial(fit, seed=seed, settings=setup.settings))}
    if setup.rivals:
        methods["rival"] = task.by_rival

    trials = []
    for method, solve in methods.items():
        started = time.process_time()
        answer, failure = _attempt(solve)
        seconds = time.process_time() - started
        figures = task.score(answer) | {"failures": failure is not None, "cpu_seconds": seconds}
        rounded = {name: float(f"{value:.4g}") for name, value in figures.items()}
        modes = [f"{claim.eigenvalue:.5f} {claim.verdict}" for claim in answer.claims if claim.eigenvalue.imag >= 0]
        trials.append(Trial(family, seed, method, rounded, failure, modes))
    return trials


def fit(
    runs: ndarray,
    inputs: ndarray | None = None,
    *,
    seed: int,
    settings: dict[str, Any],
    modes: int = 0,
    periodic: list[int] | None = None,
) -> KoopmanModel:
    """Fit with the defaults. Where those cannot hold as many ``modes`` as are wanted, the fit chooses the number."""
    count = {"n_components": "auto"} if modes > DEFAULT_MODES else {}
    estimator = NeuralPowerIteration(random_state=seed, periodic=periodic, **(count | settings))
    return fitted(estimator, runs, inputs)


@cache
def warm_up() -> None:
    """Keep to one thread, and pay for the imports of a first fit, so that no trial is charged for them."""
    torch.set_num_threads(1)
    states = np.linspace(-1, 1, 200)
    _attempt(lambda: NeuralPowerIteration(iterations=1, epochs=1).fit_pairs(states, np.tanh(states) / 2))
    threadpool_limits(1)


def _attempt(solve: Callable[[], Answer]) -> tuple[Answer, str | None]:
    """Return the answer and what crashed, if anything did. A model whose later step crashed is still scored."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            answer = solve()
        except Exception as error:  # whatever it is, it is a row of the scoreboard, and the other problems go on
            return Answer(), f"{type(error).__name__}: {error}"
    crashes = [str(warning.message) for warning in caught if CRASH.search(str(warning.message))]
    return answer, " ".join(crashes) or None
