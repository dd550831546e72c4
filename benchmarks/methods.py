"""The methods compared. Each gets the same training pairs, and only its fitting is timed."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import torch
from numpy import ndarray

from benchmarks.linear_peers import bopdmd, subspace_identification
from benchmarks.problems import Estimate, Problem
from benchmarks.rivals import markov_model, standardized_pairs, step_map, whole_recording
from koopower.data.dataset import Dataset
from koopower.defaults import defaults
from koopower.dynamics.attractors import Attractors, Portrait
from koopower.dynamics.fitting import linear_dynamics
from koopower.training.loop import Outcome, PowerIteration, Session
from koopower.training.settings import Extensions, Settings
from koopower.training.trainer import contained

EXTRA_MODES = 4  # peers that find singular functions need spare ones to contain the eigenfunctions


def perceptron(inputs: int, widths: list[int], outputs: int, activation: type[torch.nn.Module]) -> torch.nn.Module:
    layers = [
        part for sizes in itertools.pairwise([inputs, *widths]) for part in (torch.nn.Linear(*sizes), activation())
    ]
    return torch.nn.Sequential(*layers, torch.nn.Linear(widths[-1], outputs))


def reference_budget(problem: Problem) -> float:
    """Return the seconds of 40,000 plain full-batch AdamW steps on one network of the paper's size, from 400."""
    config = problem.config
    states, successors = (torch.tensor(side).float() for side in standardized_pairs(problem.dataset(0))[:2])
    widths = config["widths"] or defaults("solver", "paper")["default_widths"]
    network = perceptron(states.shape[1], widths, config["m"], torch.nn.Tanh)
    targets, optimizer = network(successors).detach(), torch.optim.AdamW(network.parameters(), weight_decay=0)
    for step in range(420):
        if step == 20:
            started = time.perf_counter()
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(network(states), targets).backward()
        optimizer.step()
    return 100 * (time.perf_counter() - started)


def koopower_outcome(problem: Problem, dataset: Dataset, seed: int, name: str, **keys: Any) -> Outcome:
    solver = defaults("solver", name) | problem.solver | keys
    settings = Settings.of(defaults() | {"system": problem.config, "solver": solver, "seed": seed})
    with contained(settings):
        iteration = PowerIteration(dataset, settings, Extensions(), Session())
        # The step is timed with the solvers whose modes it may serve. For the others it serves only forecasts.
        if settings.solver.lookahead or settings.solver.steering:
            return iteration.run(dataset, Portrait.of(dataset, seed))
        return iteration.run(dataset, Portrait(linear_dynamics(dataset.train, dataset.schema), Attractors()))


def koopower(problem: Problem, dataset: Dataset, seed: int, **keys: Any) -> Estimate:
    outcome = koopower_outcome(problem, dataset, seed, **keys)
    return Estimate(outcome.eigenvalues, outcome.functions.values, outcome.seconds)


def _edmd(
    features: Callable[[ndarray], ndarray], states: ndarray, successors: ndarray
) -> tuple[ndarray, Callable[[ndarray], ndarray]]:
    def lift(x: ndarray) -> ndarray:
        return np.column_stack([np.ones(len(x)), features(x)])

    now = lift(states)
    values, vectors = np.linalg.eig(scipy.linalg.pinvh(now.T @ now, rtol=1e-10) @ now.T @ lift(successors))
    return values, lambda x: lift(x) @ vectors


def _neural(
    problem: Problem,
    dataset: Dataset,
    seed: int,
    steps: int,
    size: int,
    trainer: Callable[[torch.nn.Module], Callable[..., Any]],
) -> Estimate:
    """Train features on minibatches, then take EDMD on them."""
    torch.manual_seed(seed)
    states, successors, scale = standardized_pairs(dataset)
    started = time.perf_counter()
    network = perceptron(states.shape[1], [64, 64], problem.config["m"] + EXTRA_MODES, torch.nn.ELU)
    step, now, later = trainer(network), torch.tensor(states).float(), torch.tensor(successors).float()
    for _ in range(steps):
        batch = torch.randint(len(now), (size,))
        step(now[batch], later[batch])
    values, functions = _edmd(lambda x: network(torch.tensor(x).float()).detach().double().numpy(), states, successors)
    return Estimate(values, lambda x: functions(scale(x)), time.perf_counter() - started)


def vampnet(problem: Problem, dataset: Dataset, seed: int, steps: int, rate: float) -> Estimate:
    from deeptime.decomposition.deep import VAMPNet

    def trainer(network: torch.nn.Module) -> Callable[..., Any]:
        net = VAMPNet(network, learning_rate=rate)
        return lambda *batch: net.partial_fit(batch)

    return _neural(problem, dataset, seed, steps, 1024, trainer)


def contrastive(problem: Problem, dataset: Dataset, seed: int, steps: int, rate: float) -> Estimate:
    from kooplearn.torch.nn import SpectralContrastiveLoss

    def trainer(network: torch.nn.Module) -> Callable[..., Any]:
        size = problem.config["m"] + EXTRA_MODES
        loss, predictor = SpectralContrastiveLoss(), torch.nn.Linear(size, size, bias=False)
        optimizer = torch.optim.Adam([*network.parameters(), *predictor.parameters()], rate)

        def step(now: torch.Tensor, later: torch.Tensor) -> None:
            optimizer.zero_grad()
            loss(network(now), predictor(network(later))).backward()
            optimizer.step()

        return step

    return _neural(problem, dataset, seed, steps, 256, trainer)  # its cost is quadratic in the batch


def nystroem(problem: Problem, dataset: Dataset, seed: int, gamma: float, rank: int, alpha: float) -> Estimate:
    from kooplearn.kernel import NystroemKernelRidge

    class OnPairs(NystroemKernelRidge):
        def _center_selection(self, num_pts: int) -> ndarray:  # it subtracts the lag twice, which here leaves none
            return super()._center_selection(num_pts + self.lag_time)

    states, successors, scale = standardized_pairs(dataset)
    started = time.perf_counter()
    # It takes one trajectory: states followed by successors, at a lag of their number, are exactly these pairs.
    model = OnPairs(
        rank,
        lag_time=len(states),
        kernel="rbf",
        gamma=gamma / states.shape[1],
        alpha=alpha,
        n_centers=300,
        random_state=seed,
    ).fit(np.vstack([states, successors]))
    values = model.eig()
    return Estimate(values, lambda x: model.eig(eval_right_on=scale(x))[1], time.perf_counter() - started)


def dmd(problem: Problem, dataset: Dataset, seed: int) -> Estimate:
    from pydmd import DMD

    states, successors, scale = standardized_pairs(dataset)

    def lift(x: ndarray) -> ndarray:
        return np.column_stack([np.ones(len(x)), x])

    started = time.perf_counter()
    model = DMD(svd_rank=-1).fit(lift(states).T, lift(successors).T)
    left = np.linalg.pinv(model.modes).T
    return Estimate(model.eigs, lambda x: lift(scale(x)) @ left, time.perf_counter() - started)


def _grid(**choices: tuple[Any, ...]) -> list[dict[str, Any]]:
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


_NEURAL = _grid(steps=(100, 400, 1600), rate=(2e-3, 1e-2))
# Each method, and the settings among which it is tuned.
METHODS: dict[str, tuple[Callable[..., Estimate], list[dict[str, Any]]]] = {
    "fast": (koopower, [{"name": "fast"}]),
    "adamw": (koopower, [{"name": "adamw"}]),
    "edmd": (koopower, _grid(name=("edmd",), degree=(1, 3, 6, 10))),
    "deeptime VAMPnet": (vampnet, _NEURAL),
    "kooplearn contrastive": (contrastive, _NEURAL),
    "kooplearn Nyström": (nystroem, _grid(gamma=(0.2, 2.0, 20.0), rank=(8, 40), alpha=(1e-9, 1e-5))),
    "PyDMD": (dmd, [{}]),
    "step map": (step_map, _grid(width=(0.3, 0.4, 0.5))),
    "Markov model": (markov_model, _grid(cells=(20, 50, 200))),
    "BOPDMD": (whole_recording(bopdmd), _grid(rank=(5, 7, 9))),
    "subspace identification": (whole_recording(subspace_identification), _grid(rank=(4, 6, 8))),
}
