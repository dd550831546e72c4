"""``python -m benchmarks.recordings``: eigenvalues from noisy recordings, beside the best linear methods."""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.integrate
import scipy.signal
from numpy import ndarray
from numpy.random import Generator

from benchmarks.linear_peers import bopdmd, subspace_identification
from benchmarks.scoreboard import deterministic, stochastic
from benchmarks.scoreboard.observation import curved, sensor_noise
from benchmarks.scoreboard.problem import Problem, eigenvalue_errors, modes_to_ask_for
from benchmarks.scoreboard.scoring import fit_modes
from koopower.report.tables import aligned

PEERS = {"BOPDMD": bopdmd, "subspace": subspace_identification}
WINDOWS = (1, 4, 16, 48)
MOST_WINDOW_VALUES = 200
LENGTHS = (1, 4, 16)


def tones(rng: Generator) -> Problem:
    return replace(sensor_noise(deterministic.tones(rng), rng), which="share")


def waves(rng: Generator) -> Problem:
    """Two travelling waves, one of which decays, at 40 points with 20% noise."""
    turning = np.exp(np.array([0, -rng.uniform(1, 3) / 600]) + 1j * rng.uniform([0.1, 0.3], [0.2, 0.5]))
    shapes = np.exp(1j * np.outer(rng.uniform([3, 10], [8, 20]), np.linspace(0, 1, 40)))
    rows = (turning ** np.arange(600)[:, None] @ shapes).real
    return _problem(rows + 0.2 * rows.std() * rng.standard_normal(rows.shape), turning)


def pendulum(rng: Generator) -> Problem:
    """A damped pendulum, let go at 60° to 140°, with 0.1% noise. Its period shortens as it comes to rest."""
    damping, step = rng.uniform(0.04, 0.08), 0.2
    times = step * np.arange(1500)
    swing = scipy.integrate.odeint(
        lambda x, _: [x[1], -np.sin(x[0]) - damping * x[1]], [rng.uniform(1, 2.5), 0], times, rtol=1e-10, atol=1e-12
    )
    rate = -damping / 2 + 1j * np.sqrt(1 - damping**2 / 4)
    return _problem(swing + 1e-3 * rng.standard_normal(swing.shape), np.exp([step * rate]))


def bent_ring_down(rng: Generator) -> Problem:
    """One ring-down through curved sensors, with 2% to 20% noise."""
    problem = curved(deterministic.ring_down(rng), rng)
    return replace(sensor_noise(replace(problem, runs=problem.runs[:1]), rng), which="share")


def oscillator(rng: Generator, length: int) -> Problem:
    """A damped oscillator under a random force, whose two variables are read with 30% noise."""
    turning, rows = np.exp(-0.02 + 0.3j), 2000 * length
    plane = scipy.signal.lfilter([1], [1, -turning], rng.standard_normal((rows + 500, 2)) @ [1, 1j])[500:]
    run = np.column_stack([plane.real, plane.imag])
    return _problem(run + 0.3 * run.std() * rng.standard_normal(run.shape), np.array([turning]))


def _problem(rows: ndarray, wanted: ndarray) -> Problem:
    return Problem(rows[None], wanted, wanted, modes_to_ask_for(wanted), which="share")


CASES: dict[str, Callable[[Generator], Problem]] = {
    "tones": tones,
    "waves": waves,
    "pendulum": pendulum,
    "bent_ring_down": bent_ring_down,
    "wells": lambda rng: curved(stochastic.wells(rng), rng),
    "jumps": lambda rng: curved(stochastic.jumps(rng), rng),
    "diffusion": lambda rng: curved(stochastic.diffusion(rng), rng),
    **{f"oscillator_x{length}": partial(oscillator, length=length) for length in LENGTHS},
}


def worst_error(problem: Problem, found: ndarray) -> float:
    """Each true eigenvalue takes the nearest estimate, so that no method is blamed for extra modes."""
    return float(eigenvalue_errors(problem.wanted, np.append(found[np.isfinite(found)], 0)).min(axis=1).max())


def own_error(problem: Problem, seed: int) -> float:
    modes = fit_modes(replace(problem, delays="auto"), "fast", seed)
    return worst_error(problem, np.array([mode.eigenvalue for mode in modes]))


def peer_error(peer: Callable[..., ndarray], problems: list[Problem]) -> float:
    """Return the median error with the best window, and with or without a rank for the constant."""
    columns, medians = problems[0].runs.shape[2], []
    for window in (window for window in WINDOWS if window * columns <= MOST_WINDOW_VALUES):
        for spare in (0, 1):
            medians.append(np.median([_attempted(peer, one, one.m - 1 + spare, window) for one in problems]))
    return float(min(medians))


def _attempted(peer: Callable[..., ndarray], problem: Problem, rank: int, window: int) -> float:
    try:
        return worst_error(problem, peer(problem.runs[0], rank, window))
    except (np.linalg.LinAlgError, ValueError):
        return np.inf


def row(name: str, seeds: range) -> list[str]:
    problems = [CASES[name](np.random.default_rng(seed)) for seed in seeds]
    started = time.perf_counter()
    own = float(np.median([own_error(problem, seed) for problem, seed in zip(problems, seeds, strict=True)]))
    seconds = (time.perf_counter() - started) / len(seeds)
    peers = [peer_error(peer, problems) for peer in PEERS.values()]
    return [name, *(f"{figure:.2g}" for figure in (own, *peers, own / min(peers), seconds))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.recordings", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=0, help="the first seed; develop below 1000, and report from there")
    parser.add_argument("--problems", type=int, default=9, help="in each case")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = [row(name, range(options.seed, options.seed + options.problems)) for name in options.cases]
    print(aligned([["case", "koopower", *PEERS, "over the better peer", "koopower's seconds"], *rows]))


if __name__ == "__main__":
    main()
