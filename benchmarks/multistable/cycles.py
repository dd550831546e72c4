"""``python -m benchmarks.multistable.cycles``: Floquet exponents and phase responses, against direct simulation."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.integrate import solve_ivp

import koopower
from benchmarks.multistable.problem import Problem, flow
from benchmarks.multistable.trials import recorded_pairs
from koopower.report.tables import aligned

PHASES, KICK, TURNS = 24, 1e-4, 4.02


class Oscillator(NamedTuple):
    """In the plane, the Floquet exponent is the mean ``divergence`` of the ``field`` along the cycle."""

    field: Callable[[float, ndarray], list[ndarray]]
    divergence: Callable[[ndarray], ndarray]
    box: list[list[float]]
    dt: float

    def orbit(self, state: ndarray, duration: float) -> Any:
        """Its events are the times at which the first coordinate rises through zero."""

        def rising(time: float, state: ndarray) -> float:
            return state[0]

        rising.direction = 1
        return solve_ivp(self.field, [0, duration], state, "DOP853", None, True, rising, rtol=1e-11, atol=1e-12)


OSCILLATORS = {
    "van_der_pol": Oscillator(
        lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], lambda x: 1 - x[0] ** 2, [[-3, 3]] * 2, 0.5
    ),
    "fitzhugh_nagumo": Oscillator(
        lambda t, x: [x[0] - x[0] ** 3 / 3 - x[1] + 0.5, 0.08 * (x[0] + 0.7 - 0.8 * x[1])],
        lambda x: 1 - x[0] ** 2 - 0.064,
        [[-2.5, 2.5], [-1, 2]],
        1.0,
    ),
}


def simulated(oscillator: Oscillator) -> tuple[float, ndarray, ndarray]:
    """Return the exponent, states along the cycle, and the advances of phase that small kicks give there."""
    settled = oscillator.orbit(np.array([1.0, 0]), 300)
    start, end = settled.t_events[0][-2:]
    states, period = settled.sol(np.linspace(start, end, PHASES, endpoint=False)).T, end - start

    def advance(state: ndarray, kick: ndarray) -> float:
        ahead, behind = (oscillator.orbit(x, TURNS * period).t_events[0][-1] for x in (state + kick, state - kick))
        return np.angle(np.exp(2j * np.pi * (behind - ahead) / period)) / (2 * KICK)

    exponent = oscillator.divergence(settled.sol(np.linspace(start, end, 4000, endpoint=False))).mean()
    return exponent, states, np.array([[advance(state, kick) for kick in KICK * np.eye(2)] for state in states])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    seeds, rows = parser.parse_args().seeds, [["system", "seed", "error of exponent", "worst error of response"]]
    warnings.simplefilter("ignore")
    for name, oscillator in OSCILLATORS.items():
        exponent, states, response = simulated(oscillator)
        problem = Problem(flow(oscillator.field, oscillator.dt, 50), oscillator.box, ["cycle"])
        for seed in seeds:
            estimator = koopower.NeuralPowerIteration("auto", dt=oscillator.dt, random_state=seed)
            model = estimator.fit_pairs(*recorded_pairs(problem, seed)).model_
            (cycle,) = model.attractors
            found = np.log(abs(cycle.multipliers[1])) / cycle.period
            miss = np.abs(model.phase_response(states) - response).max() / np.abs(response).max()
            rows.append([name, str(seed), f"{abs(found / exponent - 1):.3%}", f"{miss:.2%}"])
    print(aligned(rows))


if __name__ == "__main__":
    main()
