"""``python -m benchmarks.forecasts``: forecasts of rows that the estimator never saw, beside three baselines."""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.scoreboard.families import FAMILIES, draw
from benchmarks.scoreboard.problem import CLEAN_TOLERANCE
from benchmarks.simulated import learned_model, simulator
from koopower import NeuralPowerIteration
from koopower.report.tables import aligned

KEPT_BACK = 0.2  # of each run, or of the runs if there are several
STEPS, STARTS, BATCHES = 20, 120, 10
ROUNDING = 1e-6  # of the spread; smaller errors tie
DUFFING_STEPS = [1, 5, 20]


@dataclass(frozen=True)
class Trial:
    """Root-mean-square errors in spreads, and by how many standard errors ours is above the best baseline's."""

    own: float
    baseline: float
    excess: float
    coverage: float


def linear_dmd(runs: ndarray, histories: list[ndarray], delays: int, rows: int) -> ndarray:
    """Return the next ``rows`` rows by least squares on the window, with a constant."""
    columns = runs.shape[2]
    windows = sliding_window_view(runs, (delays + 1, columns), axis=(1, 2)).reshape(-1, (delays + 1) * columns)
    weights = np.linalg.lstsq(
        np.pad(windows[:, :-columns], ((0, 0), (1, 0)), constant_values=1), windows[:, -columns:]
    )[0]
    states, forecast = np.array([history[-delays:].ravel() for history in histories]), []
    for _ in range(rows):
        forecast.append(weights[0] + states @ weights[1:])
        states = np.hstack([states[:, columns:], forecast[-1]])
    return np.stack(forecast, axis=1)


def run_trial(family: str, seed: int) -> Trial:
    warnings.simplefilter("ignore")
    problem = draw(family, seed)
    runs = (problem.runs - problem.runs.mean(axis=(0, 1))) / problem.runs.std(axis=(0, 1))
    count, length, _ = runs.shape
    given = runs[:, : round((1 - KEPT_BACK) * length)] if count == 1 else runs[: round((1 - KEPT_BACK) * count)]
    estimator = NeuralPowerIteration(
        problem.m, delays=problem.delays, trend=problem.trend, which=problem.which, random_state=seed
    )
    model = (estimator.fit_pairs(given[:, 0], given[:, 1]) if length == 2 else estimator.fit(given)).model_

    stride, span = estimator.stride_, estimator.delays_ * estimator.stride_
    steps = min(STEPS, length - span)
    first_run, first_row = (0, given.shape[1]) if count == 1 else (len(given), span)
    starts = [*product(range(first_run, count), range(first_row, length - steps * stride + 1))]
    starts = [starts[i] for i in np.linspace(0, len(starts) - 1, STARTS).astype(int)]
    histories = [runs[run, :row] for run, row in starts]
    truth = np.array([runs[run, row + stride - 1 :: stride][:steps] for run, row in starts])

    bands = np.array([model.forecast_interval(history, steps) for history in histories])
    linear = linear_dmd(given, histories, min(span, 256), steps * stride)[:, stride - 1 :: stride]
    forecasts = (
        model.predict_many(histories, steps),
        np.array([one[-1:] for one in histories]),
        given.mean(axis=(0, 1)),
        linear,
    )
    own, *baselines = (((rows - truth) ** 2).mean(axis=(1, 2)) + ROUNDING**2 for rows in forecasts)
    best = min(baselines, key=np.mean)
    excess = (own - best).reshape(BATCHES, -1).mean(axis=1)
    error = np.hypot(excess.std(ddof=1) / np.sqrt(BATCHES), ROUNDING**2)
    covered = (
        np.mean((bands[:, 0] <= truth) & (truth <= bands[:, 1])) if problem.tolerance > CLEAN_TOLERANCE else np.nan
    )
    return Trial(own.mean() ** 0.5, best.mean() ** 0.5, excess.mean() / error, covered)


def family_row(family: str, trials: list[Trial]) -> list[str]:
    own, baseline = (np.median([getattr(trial, name) for trial in trials]) for name in ("own", "baseline"))
    coverage = np.mean([trial.coverage for trial in trials])
    worse = f"{sum(trial.excess > 2 for trial in trials)}/{len(trials)}"
    return [family, f"{own:.3g}", f"{baseline:.3g}", worse, "-" if np.isnan(coverage) else f"{coverage:.0%}"]


def duffing_errors(seed: int, solver: str) -> ndarray:
    """Return the errors of koopower and of the best baseline, each over the spread at that time."""
    warnings.simplefilter("ignore")
    system, rng = simulator("duffing"), np.random.default_rng([seed, 1])
    path = [system.draw(20_000, rng)]
    for _ in range(DUFFING_STEPS[-1]):
        path.append(system.advance(path[-1], rng))
    runs = np.stack(path, axis=1)
    histories, truth = list(runs[:, :1]), runs[:, 1:]
    own = learned_model("duffing", seed, solver).predict_many(histories, truth.shape[1])
    forecasts = own, runs[:, :1], truth.mean(axis=0), linear_dmd(runs[:, :2], histories, 1, truth.shape[1])
    errors = [
        np.sqrt(((rows - truth) ** 2).mean(axis=0).sum(axis=1) / truth.var(axis=0).sum(axis=1)) for rows in forecasts
    ]
    return np.array([errors[0], np.min(errors[1:], axis=0)])[:, np.subtract(DUFFING_STEPS, 1)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.forecasts", description=__doc__)
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=list(FAMILIES), metavar="FAMILY")
    parser.add_argument("--duffing", nargs="*", default=["fast", "adamw"], metavar="SOLVER")
    parser.add_argument("--seed", type=int, default=0, help="the first seed; develop below 1000, and report from there")
    parser.add_argument("--problems", type=int, default=3, help="in each family, and for each solver")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    seeds = range(options.seed, options.seed + options.problems)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        trials = {family: [pool.submit(run_trial, family, seed) for seed in seeds] for family in options.families}
        duffing = {solver: [pool.submit(duffing_errors, seed, solver) for seed in seeds] for solver in options.duffing}
        rows = [family_row(family, [trial.result() for trial in own]) for family, own in trials.items()]
        print(aligned([["family", "koopower", "best baseline", "clearly worse", "coverage"], *rows]), flush=True)
        for solver, errors in duffing.items():
            own, baseline = np.median([one.result() for one in errors], axis=0).round(3)
            print(f"duffing, {solver}, at {DUFFING_STEPS} steps: {own}; the best baseline has {baseline}")


if __name__ == "__main__":
    main()
