"""One method on one system, as a row of figures."""

import contextlib
import io
import json
import resource
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix
from threadpoolctl import threadpool_limits

import koopower
from benchmarks.multistable import classic, published, single
from benchmarks.multistable.problem import Problem
from benchmarks.scoreboard.rivals import iterated_network
from koopower.cli import main as command
from koopower.data.schema import unrolled

GROUPS = {"classic": classic.PROBLEMS, "published": published.PROBLEMS, "single": single.PROBLEMS}
PROBLEMS = classic.PROBLEMS | published.PROBLEMS | single.PROBLEMS
PAIRS, FRESH = 10_000, 2000
HEADINGS = ["system", "d", "seed", "count", "kinds", "right", "uncertain", "right if sure", "calls", "CPU s", "MiB"]
HEADINGS += ["bound on wrong", "calls to follow all", "s to follow all"]


@dataclass(frozen=True)
class Answer:
    """The ``labels`` of the fresh states, which of those are ``uncertain``, and the ``kinds`` of the attractors."""

    labels: ndarray
    count: int
    kinds: list[str]
    uncertain: ndarray
    seconds: float
    calls: int = PAIRS
    most_wrong: float = np.nan

    @classmethod
    def of(cls, model: koopower.KoopmanModel, fresh: ndarray, seconds: float, **figures: float) -> "Answer":
        kinds = [str(attractor.kind) for attractor in model.attractors]
        return cls(model.basins(fresh), model.n_basins, kinds, model.uncertain(fresh), seconds, **figures)


def recorded_pairs(problem: Problem, seed: int) -> ndarray:
    rng = np.random.default_rng(seed)
    states = problem.draw(PAIRS, rng)
    pairs = np.array([states, problem.step(states)])
    return pairs + problem.noise * pairs.std(axis=(0, 1)) * rng.standard_normal(pairs.shape)


def from_pairs(problem: Problem, seed: int, fresh: ndarray, words: list[str]) -> Answer:
    angles = {"periodic": list(problem.angles), "angle_unit": "radians"} if problem.angles else {}
    estimator = koopower.NeuralPowerIteration("auto", dt=problem.dt, random_state=seed, **angles)
    pairs, began = recorded_pairs(problem, seed), time.process_time()
    model = estimator.fit_pairs(*pairs).model_
    return Answer.of(model, fresh, time.process_time() - began)


def from_simulator(problem: Problem, seed: int, fresh: ndarray, words: list[str]) -> Answer:
    """The whole command is timed, with its figures. The simulator counts its own calls."""
    calls = []
    classic.simulator = lambda states: calls.append(len(states)) or problem.step(states)
    keys = [f"map={classic.__name__}:simulator", f"box={np.array(problem.box).tolist()}", f"dt={problem.dt}"]
    keys += [f"periodic={list(problem.angles)}"] * bool(problem.angles)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        sys.argv = ["koopower", "train", "system=custom", "solver=fast", "m=auto", f"seed={seed}", *words]
        sys.argv += [f"hydra.run.dir={folder}", *(f"system.{key}" for key in keys)]
        began = time.process_time()
        with contextlib.suppress(SystemExit), contextlib.redirect_stderr(io.StringIO()):
            command()
        seconds, result = time.process_time() - began, json.loads(Path(folder, "result.json").read_text())
        bound = ((result["basins"] or {}).get("verified") or {}).get("most_wrong", np.nan)
        return Answer.of(koopower.load(folder), fresh, seconds, calls=sum(calls), most_wrong=bound)


def by_rival(problem: Problem, seed: int, fresh: ndarray, words: list[str]) -> Answer:
    periods = [2 * np.pi * (column in problem.angles) for column in range(fresh.shape[1])]
    pairs, began = unrolled(recorded_pairs(problem, seed), periods).swapaxes(0, 1), time.process_time()
    labels = iterated_network(pairs, unrolled(fresh, periods))
    return Answer(labels, labels.max() + 1, [], np.zeros(len(fresh), dtype=bool), time.process_time() - began)


METHODS = {"pairs": from_pairs, "simulator": from_simulator, "rival": by_rival}


def agreement(truth: ndarray, labels: ndarray) -> ndarray:
    """Return whether each label is right, under the best one-to-one renaming."""
    rows, columns = linear_sum_assignment(contingency_matrix(truth, labels), maximize=True)
    names = dict(zip(np.unique(labels)[columns], np.unique(truth)[rows], strict=True))
    return np.array([names.get(label, -1) for label in labels]) == truth


def trial(method: str, words: list[str], states: int, name: str, seed: int) -> list[str]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    problem = PROBLEMS[name]
    with threadpool_limits(1):
        fresh, began = problem.draw(states, np.random.default_rng([seed, 1])), time.process_time()
        truth = problem.truth(fresh)
        following = (time.process_time() - began) * PAIRS / states
        try:
            answer = METHODS[method](problem, seed, fresh, words)
        except Exception as error:  # it is a row of the table, and the other systems go on
            return [name, str(len(problem.box)), str(seed), "failed", repr(error)[:200]]
    right, sure = agreement(truth, answer.labels), ~answer.uncertain
    row = [name, str(len(problem.box)), str(seed), f"{answer.count} of {len(problem.kinds)}"]
    row.append("right" if sorted(answer.kinds) == sorted(problem.kinds) else ",".join(answer.kinds) or "none")
    row += [f"{right.mean():.2%}", f"{1 - sure.mean():.1%}", f"{right[sure].mean():.2%}", f"{answer.calls}"]
    row += [f"{answer.seconds:.1f}", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}"]
    bound = "-" if np.isnan(answer.most_wrong) else f"{answer.most_wrong:.2%}"
    return [*row, bound, f"{PAIRS * problem.steps}", f"{following:.1f}"]
