"""``python -m benchmarks.step``: the term, the error and the cost of the learned step of some built-in systems."""

import argparse
import time

import numpy as np

from benchmarks.simulated import simulator
from koopower.data.schema import wrapped
from koopower.dynamics.fitting import learn_dynamics
from koopower.report.tables import aligned
from koopower.systems.sampling import simulate

SYSTEMS = ("linear", "prinz", "pendulum", "duffing", "lorenz")
PAIRS = 10_000


def measured(name: str, seed: int) -> list[str]:
    """The error is that of one step on the test pairs, in spreads of the successors."""
    dataset = simulate(simulator(name), PAIRS, seed).dataset()
    began = time.process_time()
    dynamics = learn_dynamics(dataset, seed)
    seconds = time.process_time() - began
    indices = dataset.test.spread(PAIRS)
    states, successors = dataset.test.take(indices)
    misses = wrapped(dynamics.advance(states, dataset.test.inputs(indices)) - successors, dataset.schema.periods)
    error = np.sqrt(np.mean((misses / successors.std(axis=0)) ** 2))
    terms = " + ".join(type(term).__name__.lower() for term in dynamics.step.terms)
    return [name, terms or "linear", f"{error:.1g}", f"{seconds:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.step", description=__doc__)
    parser.add_argument("--systems", nargs="+", default=SYSTEMS)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rows = [measured(name, options.seed) for name in options.systems]
    print(aligned([["system", "term", "error", "CPU seconds"], *rows]))


if __name__ == "__main__":
    main()
