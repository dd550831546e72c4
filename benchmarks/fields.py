"""``python -m benchmarks.fields``: a noisy wake and a filmed pendulum beside PyDMD's BOPDMD, and a million points."""

import argparse
import io
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from koopower import NeuralPowerIteration, load
from koopower.report.tables import aligned

WAKE_STEP, SHEDDING, WAKE_NOISE = 0.2, 1.125, 0.2
HARMONICS = np.exp(1j * SHEDDING * WAKE_STEP * np.arange(1, 4))
WAKE_RANKS, FILM_RANKS = (7, 9, 11), (6, 12, 24)  # BOPDMD gets the one that does best on the test itself
SIDE, FILM_STEP, FILM_NOISE = 48, 0.2, 0.05
FILMS, HELD_OUT_FILMS, FRAMES = 60, 20, 100
GIVEN_FRAMES, FORECAST_FRAMES = 10, 20
SNAPSHOTS = 1000


def bopdmd(snapshots: ndarray, rank: int) -> Any:
    from pydmd import BOPDMD

    with redirect_stdout(io.StringIO()):  # it prints a paragraph for each start that fails
        model = BOPDMD(svd_rank=rank, varpro_opts_dict={"tol": 1e-9, "maxiter": 100})
        return model.fit(snapshots.reshape(len(snapshots), -1).T, np.arange(len(snapshots)))


def wake_errors(eigenvalues: ndarray, modes: ndarray, clean: ndarray) -> list[float]:
    """Return the worst relative error of the three eigenvalues, and the sine of the angle to each true shape."""
    waves = np.exp(1j * SHEDDING * WAKE_STEP * np.outer(np.arange(len(clean)), [1, 2, 3, 4, 0, -1, -2, -3, -4]))
    true = np.linalg.lstsq(waves, clean.reshape(len(clean), -1))[0][:3]
    nearest = np.abs(eigenvalues - HARMONICS[:, None]).argmin(axis=1)
    found = modes[nearest].reshape(3, -1)
    cosines = np.abs((found.conj() * true).sum(axis=1)) / np.linalg.norm(found, axis=1) / np.linalg.norm(true, axis=1)
    return [np.abs(eigenvalues[nearest] - HARMONICS).max(), *np.sqrt(1 - cosines**2)]


def wake(data: Path, seed: int) -> dict[str, list[float]]:
    clean = np.load(data / "cylinder_v.npz")["v"].astype(float)
    noisy = clean + WAKE_NOISE * clean.std() * np.random.default_rng(seed).standard_normal(clean.shape)
    model = NeuralPowerIteration(7, time_axis=0, dt=WAKE_STEP, random_state=seed).fit(noisy).model_
    peers = [bopdmd(noisy, rank) for rank in WAKE_RANKS]
    return {
        "koopower": wake_errors(model.eigenvalues, model.koopman_modes(), clean),
        "BOPDMD": np.min([wake_errors(np.exp(peer.eigs), peer.modes.T, clean) for peer in peers], axis=0).tolist(),
    }


def pendulum_films(count: int, rng: np.random.Generator, side: int = SIDE) -> ndarray:
    """Return (count, FRAMES, side, side) of a round bob, under θ'' = −sin θ from amplitudes of 0.3 to 2.5 radians."""
    angle, speed, angles = rng.uniform(0.3, 2.5, count), np.zeros(count), []
    for _ in range(FRAMES + 60):
        angles.append(angle)
        for _ in range(20):
            speed = speed - FILM_STEP / 20 * np.sin(angle)
            angle = angle + FILM_STEP / 20 * speed
    shown = np.array(angles)[rng.integers(60, size=(count, 1)) + np.arange(FRAMES), np.arange(count)[:, None]]
    down, across = np.meshgrid(*2 * [np.linspace(-1.3, 1.3, side)], indexing="ij")
    distances = np.hypot(across - np.sin(shown)[..., None, None], down - np.cos(shown)[..., None, None])
    return np.exp(-0.5 * (distances / 0.15) ** 2)


def bopdmd_forecasts(films: ndarray, histories: ndarray, rank: int) -> ndarray:
    """BOPDMD takes one trajectory, so it gets the films side by side, and each history sets its own amplitudes."""
    basis = np.linalg.svd(films[:, ::4].reshape(-1, SIDE**2), full_matrices=False)[2][:rank]
    coordinates = films.reshape(len(films), FRAMES, -1) @ basis.T
    peer = bopdmd(coordinates.swapaxes(0, 1), rank)
    shapes = np.linalg.svd(peer.modes.T.reshape(rank, len(films), rank))[2][:, 0]
    courses = np.exp(np.outer(np.arange(GIVEN_FRAMES + FORECAST_FRAMES), peer.eigs))[:, None] * shapes.T
    known = (histories.reshape(len(histories), GIVEN_FRAMES, -1) @ basis.T).reshape(len(histories), -1)
    amplitudes = np.linalg.lstsq(courses[:GIVEN_FRAMES].reshape(-1, rank), known.T, rcond=0.01)[0]
    forecasts = np.moveaxis((courses[GIVEN_FRAMES:] @ amplitudes).real, 2, 0) @ basis
    return forecasts.reshape(len(histories), FORECAST_FRAMES, SIDE, SIDE)


def filmed_pendulum(seed: int, networks: list[str]) -> dict[str, list[float]]:
    """Return the error of each method against the frames without noise, over their spread, and its seconds."""
    rng = np.random.default_rng(seed)
    clean = pendulum_films(FILMS + HELD_OUT_FILMS, rng)
    films, held_out = np.split(clean + FILM_NOISE * rng.standard_normal(clean.shape), [FILMS])
    histories, truth = held_out[:, :GIVEN_FRAMES], clean[FILMS:, GIVEN_FRAMES : GIVEN_FRAMES + FORECAST_FRAMES]

    def error(forecasts: ndarray) -> float:
        return float(np.sqrt(np.mean((forecasts - truth) ** 2) / clean.var(axis=(0, 1)).mean()))

    found = {}
    for network in networks:
        started, named = time.perf_counter(), None if network == "default" else network
        estimator = NeuralPowerIteration(time_axis=0, delays="auto", network=named, random_state=seed).fit([*films])
        forecasts = estimator.model_.predict_many([*histories], FORECAST_FRAMES)
        found[f"koopower, {network}"] = [error(forecasts), time.perf_counter() - started]
    started = time.perf_counter()
    least = min(error(bopdmd_forecasts(films, histories, rank)) for rank in FILM_RANKS)
    return found | {"BOPDMD": [least, time.perf_counter() - started]}


def write_waves(path: Path, side: int) -> None:
    """Write SNAPSHOTS of two travelling waves, which turn by 0.3 and 0.7 radians in a step, in noise of their size."""
    rng, places = np.random.default_rng(0), np.add.outer(np.linspace(0, 9, side), np.linspace(0, 20, side)).astype("f4")
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (SNAPSHOTS, side, side)}
        np.lib.format.write_array_header_1_0(file, header)
        for step in range(SNAPSHOTS):
            noise = rng.standard_normal(places.shape, dtype="f4")
            (np.sin(places - 0.3 * step) + np.sin(2 * places.T - 0.7 * step) + noise).tofile(file)


def large_field(side: int) -> list[float]:
    """Return the seconds and the peak GiB of ``koopower analyze``, and the worst error of the two eigenvalues."""
    with tempfile.TemporaryDirectory() as folder:
        path, run = Path(folder) / "waves.npy", Path(folder) / "run"
        write_waves(path, side)
        started, words = time.perf_counter(), ["analyze", path, "time_axis=0", f"hydra.run.dir={run}"]
        process = subprocess.Popen([Path(sys.executable).with_name("koopower"), *words], stdout=subprocess.DEVNULL)
        peak = os.wait4(process.pid, 0)[2].ru_maxrss / 2**20
        seconds = time.perf_counter() - started
        return [seconds, peak, np.abs(load(run).eigenvalues - np.exp([[0.3j], [0.7j]])).min(axis=1).max()]


def show(headings: list[str], trials: list[dict[str, list[float]]], digits: int = 3) -> None:
    medians = {name: np.median([trial[name] for trial in trials], axis=0) for name in trials[0]}
    print(
        aligned([headings, *([name, *(f"{x:.{digits}g}" for x in row)] for name, row in medians.items())]), flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fields", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with cylinder_v.npz")
    parser.add_argument("--networks", nargs="*", default=["default", "conv"], help="for the pendulum")
    parser.add_argument("--sides", nargs="*", type=int, default=[316, 1000], help="of the large fields")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--problems", type=int, default=5, help="in each case")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.seed, options.seed + options.problems)
    if options.data:
        show(["wake", "eigenvalues", "shape 1", "shape 2", "shape 3"], [wake(options.data, seed) for seed in seeds])
    if options.networks:
        show(["pendulum", "error", "seconds"], [filmed_pendulum(seed, options.networks) for seed in seeds])
    if options.sides:
        show(["points", "seconds", "GiB", "error"], [{f"{side**2:,}": large_field(side) for side in options.sides}])


if __name__ == "__main__":
    main()
