"""``python -m benchmarks.control``: model predictive control on learned models, beside that on the true ones."""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import ndarray

from benchmarks.simulated import learned_model, simulator
from koopower import Controller
from koopower.control.controller import ClosedLoop, Objective, Planner
from koopower.report.tables import aligned
from koopower.systems.system import System

HORIZON, STEPS, HELD_STEPS = 40, 120, 20
STATE_COST, INPUT_COST = np.array([1, 0.1]), np.array([0.01])
TASKS = ["pendulum", "forced_duffing"]
DIFFERENCE = 1e-6
TRUE_ITERATIONS = 3  # in each step, where the Controller makes one

Policy = Callable[[ndarray], ndarray]


@dataclass(frozen=True)
class TruePlant:
    """The simulator itself, in the form that the planner takes."""

    system: System
    newest = slice(None)

    def step(self, states: ndarray, inputs: ndarray) -> ndarray:
        return self.system.advance(np.hstack([states, inputs]), None)[:, :2]

    def difference(self, state: ndarray, other: ndarray) -> ndarray:
        return state - other

    def jacobians(self, states: ndarray, inputs: ndarray) -> tuple[ndarray, ndarray]:
        points = np.hstack([states, inputs])
        moved = (self.system.advance(points + move, None)[:, :2] for move in DIFFERENCE * np.eye(3))
        derivatives = (np.stack([*moved], axis=2) - self.step(states, inputs)[..., None]) / DIFFERENCE
        return derivatives[..., :2], derivatives[..., 2:]


def true_policy(system: System, target: ndarray) -> Policy:
    """The Controller's planner and cost, with no learned model and more iterations."""
    periods, free = [2 * np.pi * (j in system.angles) for j in range(2)], np.outer([-np.inf, np.inf], [1, 1])
    roots = np.diag(STATE_COST**0.5), np.diag(INPUT_COST**0.5)
    planner = Planner(TruePlant(system), Objective(periods, *roots, np.zeros(1), system.input_box.T, free, np.zeros(2)))
    goal, rng, plans = np.tile(target, (HORIZON, 1)), np.random.default_rng(0), []

    def act(history: ndarray) -> ndarray:
        state = history[-1]
        plan = planner.shifted(plans.pop()) if plans else planner.plan_anew(state, goal, np.zeros((HORIZON, 1)), rng)
        for _ in range(TRUE_ITERATIONS):
            plan = planner.improved(state, goal, plan, rng)
        plans.append(plan)
        return plan.inputs[0]

    return act


def timed(policy: Policy, seconds: list[float], history: ndarray) -> ndarray:
    started = time.process_time()
    inputs = policy(history)
    seconds.append(time.process_time() - started)
    return inputs


def row(name: str, model: object, target: ndarray, starts: ndarray, within: float) -> list[str]:
    system, seconds, held, ratios, errors = simulator(name), [], 0, [], []
    coarse = simulator(name, integration_step=system.dt)  # one step of Runge–Kutta is exact enough to plan with
    for start in starts:
        controller = Controller(model, target, HORIZON, STATE_COST, INPUT_COST, bounds=system.input_box.T)
        policies = partial(timed, controller.act, seconds), true_policy(coarse, target)
        loops = [ClosedLoop.of(system, policy, start, STEPS) for policy in policies]
        own, true = (loop.costs(target, STATE_COST, INPUT_COST, np.zeros(1)).sum() for loop in loops)
        errors.append(np.abs(loops[0].errors(target)[-HELD_STEPS:, 0]).max())
        held += errors[-1] <= within
        ratios.append(own / true)
    times = (f"{1000 * np.quantile(seconds, share):.0f}" for share in (0.5, 0.99))
    return [f"{name} to {target}", f"{held}/{len(starts)}", f"{max(errors):.2g}", f"{np.median(ratios):.3f}", *times]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.control", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--starts", type=int, default=20, help="of the pendulum")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    near_bottom = np.random.default_rng(options.seed).uniform(-0.3, 0.3, (options.starts, 2)) + np.array([np.pi, 0])
    rows = []
    if "pendulum" in options.tasks:
        rows.append(row("pendulum", learned_model("pendulum", options.seed), np.zeros(2), near_bottom, 0.1))
    if "forced_duffing" in options.tasks:
        duffing, in_a_well = learned_model("forced_duffing", options.seed), np.array([[-1.0, 0]])
        rows += [row("forced_duffing", duffing, np.array([x, 0.0]), in_a_well, 0.02) for x in (1, 0)]
    print(aligned([["task", "held", "worst error", "cost over the true model's", "median ms", "99% ms"], *rows]))


if __name__ == "__main__":
    main()
