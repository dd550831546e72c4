"""``python -m benchmarks.inputs``: free runs of systems with inputs, beside DMDc, ARX and pykoop."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from benchmarks.simulated import learned_model, simulator
from koopower import KoopmanModel, NeuralPowerIteration
from koopower.report.tables import aligned

SQUARE_WAVE = np.where(np.arange(300) // 30 % 2, -1.0, 1.0)
PAIRS, TEST_STARTS, CENTRES = 10_000, 100, 100
RIDGES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # pykoop gets the one that does best on the test itself
GIVEN_ROWS = 50  # of a recording, before its free run
ARX_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)

FreeRun = Callable[[ndarray], ndarray]  # from (n, 2) starts to their (n, 300, 2) rows under the square wave


def van_der_pol_runs(starts: ndarray, inputs: ndarray) -> ndarray:
    """Return (n, steps + 1, 2) under (n, steps) inputs."""
    system, path = simulator("forced_van_der_pol"), [starts]
    for applied in inputs.T:
        path.append(system.advance(np.column_stack([path[-1], applied]), None)[:, :2])
    return np.stack(path, axis=1)


def own_free_run(model: KoopmanModel) -> FreeRun:
    return lambda starts: model.predict_many(starts[:, None], len(SQUARE_WAVE), [SQUARE_WAVE] * len(starts))


def peer_free_run(runs: ndarray, inputs: ndarray, centres: int, ridge: float, seed: int) -> FreeRun:
    """Fit pykoop's extended DMD on so many thin-plate splines of the state. With none, that is DMDc."""
    import pykoop

    states, successors = runs[:, :-1].reshape(-1, 2), runs[:, 1:].reshape(-1, 2)
    draws = np.random.RandomState(seed)  # a plain seed would give every coordinate the same draws
    splines = pykoop.RbfLiftingFn("thin_plate", pykoop.UniformRandomCenters(max(centres, 1), random_state=draws))
    lifted = splines.fit(states).transform if centres else np.asarray
    known = np.column_stack([lifted(states), inputs[:, :-1].ravel()])
    weights = pykoop.Edmd(alpha=ridge).fit(known, lifted(successors), n_inputs=1).coef_

    def free_run(starts: ndarray) -> ndarray:
        path = [lifted(starts)]
        for applied in SQUARE_WAVE:
            path.append(np.column_stack([path[-1], np.full(len(starts), applied)]) @ weights)
        return np.stack(path[1:], axis=1)[..., :2]

    return free_run


def relative_error(free_run: FreeRun, rng: Generator) -> float:
    """Return the mean over the starts of the relative root-mean-square error, in percent."""
    starts = rng.uniform(-1, 1, (TEST_STARTS, 2))
    truth = van_der_pol_runs(starts, np.tile(SQUARE_WAVE, (TEST_STARTS, 1)))[:, 1:]
    return 100 * float(
        np.mean(np.linalg.norm(free_run(starts) - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2)))
    )


def van_der_pol_errors(steps: int, noise: float, seed: int) -> list[float]:
    """Train on PAIRS pairs, in runs of so many ``steps``."""
    rng = np.random.default_rng(seed)
    inputs = rng.uniform(-1, 1, (PAIRS // steps, steps + 1))
    runs = van_der_pol_runs(rng.uniform(-1, 1, (len(inputs), 2)), inputs[:, :-1])
    runs += noise * rng.standard_normal(runs.shape)
    estimator = NeuralPowerIteration(dt=0.01, random_state=seed)
    if not noise:
        model = learned_model("forced_van_der_pol", seed)
    elif steps == 1:
        model = estimator.fit_pairs(runs[:, 0], runs[:, 1], inputs=inputs[:, 0]).model_
    else:
        model = estimator.fit(runs, inputs=inputs).model_
    peers = [peer_free_run(runs, inputs, CENTRES, ridge, seed) for ridge in RIDGES]
    methods = own_free_run(model), *peers, peer_free_run(runs, inputs, 0, 0.0, seed)
    own, *lifted, linear = (relative_error(method, np.random.default_rng([seed, 1])) for method in methods)
    return [own, min(lifted), linear]


def arx_free_run(fitted: ndarray, tested: ndarray, order: int) -> ndarray:
    """Each recording is (T, 2): the input and the output."""
    windows = sliding_window_view(fitted[:-1], (order, 2)).reshape(-1, 2 * order)
    weights = np.linalg.lstsq(np.column_stack([np.ones(len(windows)), windows]), fitted[order:, 1])[0]
    rows = tested.copy()
    for row in range(GIVEN_ROWS, len(rows)):
        rows[row, 1] = weights[0] + rows[row - order : row].ravel() @ weights[1:]
    return rows[GIVEN_ROWS:, 1]


def recording_errors(fitted: ndarray, tested: ndarray, seed: int) -> list[float]:
    """ARX gets the order that does best on the test itself."""
    model = (
        NeuralPowerIteration(delays="auto", stride=1, random_state=seed).fit(fitted[:, 1], inputs=fitted[:, 0]).model_
    )
    own = model.predict(tested[:GIVEN_ROWS, 1], len(tested) - GIVEN_ROWS, inputs=tested[:-1, 0])[:, 0]
    forecasts = [own, *(arx_free_run(fitted, tested, order) for order in ARX_ORDERS)]
    errors = [float(np.sqrt(np.mean((rows - tested[GIVEN_ROWS:, 1]) ** 2))) for rows in forecasts]
    return [errors[0], np.nan, min(errors[1:])]


def cases(data: Path | None) -> dict[str, Callable[[int], list[float]]]:
    found = {
        "van_der_pol": lambda seed: van_der_pol_errors(1, 0, seed),
        "noisy_pairs": lambda seed: van_der_pol_errors(1, 0.01, seed),
        "noisy_runs": lambda seed: van_der_pol_errors(100, 0.01, seed),
    }
    if data:
        tanks = [
            pd.read_csv(data / "cascaded_tanks.csv")[[f"u{part}", f"y{part}"]].to_numpy() for part in ("Est", "Val")
        ]
        buck = [pd.read_csv(data / f"buck_{part}.csv")[["input", "y"]].to_numpy() for part in ("id", "valid")]
        found |= {
            "tanks": lambda seed: recording_errors(*tanks, seed),
            "buck": lambda seed: recording_errors(*buck, seed),
        }
    return found


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.inputs", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with cascaded_tanks.csv, buck_id.csv and buck_valid.csv")
    parser.add_argument("--cases", nargs="+", help="by default all")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--problems", type=int, default=5, help="in each case")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows, known = [], cases(options.data)
    for name in options.cases or known:
        errors = np.array([known[name](seed) for seed in range(options.seed, options.seed + options.problems)])
        medians = ("-" if np.isnan(median) else f"{median:.3g}" for median in np.median(errors, axis=0))
        rows.append([name, *medians, f"{errors[:, 0].min():.3g} to {errors[:, 0].max():.3g}"])
    print(aligned([["case", "koopower", "pykoop", "DMDc or ARX", "koopower's range"], *rows]))


if __name__ == "__main__":
    main()
