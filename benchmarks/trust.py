"""``python -m benchmarks.trust``: do verdicts, intervals and basins hold against known answers?"""

import argparse
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.datasets import sunspots

from benchmarks.problems import PROBLEMS, Problem
from koopower import KoopmanModel, NeuralPowerIteration, pipeline
from koopower.defaults import defaults
from koopower.spectrum.modes import Mode
from koopower.systems.sampling import build_system
from koopower.training.settings import Settings


def learn(system: str, seed: int = 0, **keys: Any) -> tuple[KoopmanModel, Problem]:
    problem = replace(PROBLEMS["tanh"], system=system, keys=keys)
    dataset = problem.dataset(seed)
    settings = Settings.of(
        defaults() | {"system": problem.config, "solver": defaults("solver", "fast") | problem.solver, "seed": seed}
    )
    _, assessment = pipeline.learn(dataset, settings)
    if assessment.failures:
        raise RuntimeError(*assessment.failures)
    return assessment.model, problem


def noise(runs: int) -> None:
    activity = sunspots.load().data.SUNACTIVITY.to_numpy()
    cases = {
        "white noise": (lambda rng: rng.standard_normal((2000, 3)), 1),
        "shuffled sunspots": (lambda rng: rng.permutation(activity), 12),
        "12 rows of 10 columns": (lambda rng: rng.standard_normal((12, 10)), 1),
    }
    for name, (draw, delays) in cases.items():
        verdicts: Counter[str] = Counter()
        for seed in range(runs):
            estimator = NeuralPowerIteration(5, delays=delays, random_state=seed).fit(draw(np.random.default_rng(seed)))
            verdicts.update(str(mode.verdict) for mode in estimator.model_.modes[1:])
        print(f"{name}, {runs} runs: {dict(verdicts)}")


def coverage(runs: int) -> None:
    for count in (10_000, 40_000):
        models = [learn("ornstein_uhlenbeck", seed, N=count)[0] for seed in range(runs)]
        for j in (1, 2):
            modes = [model.modes[j] for model in models]
            print(f"ornstein_uhlenbeck, N={count}, mode {j}: {covered(modes, 'real', np.exp(-0.5 * j))}")


def ill_conditioned(runs: int) -> None:
    modes = [learn("noisy_logistic", seed, N=100_000)[0].modes[1] for seed in range(runs)]
    for part, truth in {"real": -0.193338, "imag": 0.190943}.items():
        print(f"noisy_logistic, N=100000, {part}: {covered(modes, part, truth)}")


def covered(modes: list[Mode], part: str, truth: float) -> str:
    """A mode without an interval is a miss."""
    low, high = np.array([mode.intervals[part] for mode in modes], dtype=float).T
    inside = np.sum((low <= truth) & (truth <= high))
    resolved = sum(mode.verdict == "resolved" for mode in modes)
    width = np.nanmedian(high - low)
    return f"of {len(modes)} runs, {inside} covered and {resolved} resolved; median width {width:.4f}"


def basins(runs: int) -> None:
    """One run of each system is enough, since it labels many states."""
    for name in ("duffing", "three_wells"):
        model, problem = learn(name)
        system = build_system(problem.config)
        states = system.draw(20_000, np.random.default_rng(2**31))
        right = np.mean(model.basins(states) == model.basins(system.attractors)[system.basins(states)])
        print(f"{name}: {model.n_basins} basins, {right:.2%} of labels right")


PARTS = {part.__name__: part for part in (noise, coverage, ill_conditioned, basins)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trust", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=20, help="of each problem")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        PARTS[name](options.runs)


if __name__ == "__main__":
    main()
