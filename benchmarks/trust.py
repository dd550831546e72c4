"""``python -m benchmarks.trust``: do verdicts, intervals and basins hold against known answers?"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.datasets import sunspots

from benchmarks.methods import koopower_outcome
from benchmarks.problems import PROBLEMS, Problem
from koopower import KoopmanModel, NeuralPowerIteration
from koopower.analysis.assess import assess
from koopower.systems.sampling import build_system


def learn(system: str, seed: int = 0, **keys: Any) -> tuple[KoopmanModel, Problem]:
    problem = replace(PROBLEMS["tanh"], system=system, keys=keys)
    dataset = problem.dataset(seed)
    outcome = koopower_outcome(problem, dataset, seed, "fast")
    return assess(outcome.functions, outcome.eigenvalues, dataset, "largest", problem.config["m"]).model, problem


def noise(series: np.ndarray) -> None:
    cases = {
        "white noise": lambda rng: rng.standard_normal((2000, 3)),
        "shuffled sunspots": lambda rng: rng.permutation(series),
        "12 rows of 10 columns": lambda rng: rng.standard_normal((12, 10)),
    }
    for name, draw in cases.items():
        delays = 12 if "sunspots" in name else 1
        fits = [
            NeuralPowerIteration(5, delays=delays, random_state=seed).fit(draw(np.random.default_rng(seed)))
            for seed in range(20)
        ]
        verdicts = [mode.verdict for fit in fits for mode in fit.model_.modes[1:]]
        print(
            f"{name}, 20 seeds:",
            {verdict: verdicts.count(verdict) for verdict in ("resolved", "approximate", "unresolved")},
        )


def coverage() -> None:
    truth = np.exp(-0.5 * np.array([1, 2]))
    for count in (10_000, 40_000):
        models = [learn("ornstein_uhlenbeck", seed, N=count)[0] for seed in range(40)]
        low, high = np.array([[mode.intervals["real"] for mode in model.modes[1:3]] for model in models]).transpose(
            2, 0, 1
        )
        resolved = np.sum([[mode.verdict == "resolved" for mode in model.modes[1:3]] for model in models], axis=0)
        print(
            f"Ornstein-Uhlenbeck, N={count}, 40 seeds: covered {((low <= truth) & (truth <= high)).sum(axis=0)},",
            end=" ",
        )
        print(f"median widths {np.median(high - low, axis=0).round(4)}, resolved {resolved}")


def non_normal_coverage() -> None:
    truth = {"real": -0.193338, "imag": 0.190943}
    modes = [learn("noisy_logistic", seed, N=100_000)[0].modes[1] for seed in range(40)]
    for part, value in truth.items():
        low, high = np.array([mode.intervals[part] for mode in modes]).T
        print(
            f"noisy_logistic, N=100000, 40 seeds, {part}: covered {np.sum((low <= value) & (value <= high))},", end=" "
        )
        print(f"median width {np.median(high - low):.3f}")


def basins() -> None:
    for name in ("duffing", "three_wells"):
        model, problem = learn(name)
        system = build_system(problem.config)
        states = system.draw(20_000, np.random.default_rng(2**31))
        right = np.mean(model.basins(states) == model.basins(system.attractors)[system.basins(states)])
        print(f"{name}: {model.n_basins} basins, {right:.2%} of labels right")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    activity = sunspots.load().data.SUNACTIVITY.to_numpy()
    noise(activity)
    coverage()
    non_normal_coverage()
    basins()
