"""From the keys of a system to its training, validation and test pairs, and the samplers that place them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import MAX_ROWS, one_of, require_memory, whole_number
from koopower.data.dataset import MIN_PAIRS
from koopower.errors import InputError
from koopower.systems.builtin import BUILT_IN
from koopower.systems.custom import custom
from koopower.systems.integrators import Advance
from koopower.systems.simulation import Simulation
from koopower.systems.system import System

ROUND_SHARES = {"uniform": [1.0], "adaptive": [0.5, 0.25, 0.25]}  # of N
REPLAYED, SAME_SUCCESSOR = 8, 1e-4  # states, and a share of their range that an adaptive integrator stays within
TEST_PAIRS = 20_000
VALIDATION_PAIRS = (4000, 20_000)
PATHS, PATH_STEPS = 1024, 20  # half of them choose among forecasts, and half test them
SWITCHING = 0.2  # the chance of new inputs in a step of a path; inputs that always change would hardly move it

BUILDERS = BUILT_IN | {"custom": custom}


def system_kind(config: dict[str, Any]) -> str:
    """Return which built-in system, "custom" or "file" some keys describe. A user's own may have any ``name``."""
    if "kind" in config:
        return one_of("system.kind", config["kind"], [*BUILDERS, "file"])
    if any(key in config for key in ("map", "vector_field", "drift")):
        return "custom"
    if "path" in config:
        return "file"
    if config["name"] not in BUILDERS:
        raise InputError(
            f"The system {config['name']!r} has no map, vector_field, drift or path. Give it one, or start its file "
            "with the built-in system that it changes, as in 'defaults: [duffing, _self_]'."
        )
    return str(config["name"])


def build_system(config: dict[str, Any]) -> System:
    """Return the simulator that the keys under ``system`` describe."""
    return BUILDERS[one_of("system", system_kind(config), BUILDERS)](config)


def round_sizes(count: int, sampling: str) -> list[int]:
    """Return how many of the ``count`` training pairs each round samples."""
    shares = ROUND_SHARES[one_of("system.sampling", sampling, ROUND_SHARES)]
    count = whole_number("N", count, int(MIN_PAIRS / shares[0]), MAX_ROWS)
    later = [int(share * count) for share in shares[1:]]
    return [count - sum(later), *later]


def simulate(system: System, count: int, seed: int, rollout: int = 1, sampling: str = "uniform") -> Simulation:
    """Sample the first round of ``count`` training pairs, which by default is all, and fresh ones to hold out.

    With ``rollout`` above 1, training states are followed for that many steps, and each step gives a pair.
    """
    first, *later = round_sizes(count, sampling)
    rollout = whole_number("system.rollout", rollout, most=first)
    require_memory(32 * (count + TEST_PAIRS) * len(system.columns), f"Sampling N={count:,} pairs", "Lower N.")
    if system.check:
        system.check()
    trial_rng, train_rng, validation_rng, test_rng, path_rng = np.random.default_rng(seed).spawn(5)
    counter = _Counter(system.advance)
    system = replace(system, advance=counter)
    noisy = _is_noisy(system, trial_rng)
    train = FixedSampler(rollout)(system, first, train_rng)
    validation = FixedSampler()(system, int(np.clip(count // 5, *VALIDATION_PAIRS)), validation_rng)
    test = FixedSampler(successors=2 if noisy else 1)(system, TEST_PAIRS, test_rng)
    paths = _paths(system, path_rng)
    return Simulation(
        train=_observed(system, train),
        validation=_observed(system, validation),
        test=_observed(system, test),
        paths=paths,
        columns=np.array(system.columns),
        dt=np.array(system.dt or np.nan),
        input_names=np.array(system.inputs, dtype=str),
        angles=np.array(system.angles, dtype=int),
        calls=np.array(counter.calls),
        rounds=np.array([first]),
        unobserved=train if later else np.empty(0),
    )


def with_next_round(
    simulation: Simulation, system: System, count: int, seed: int, eigenfunctions: Callable[[ndarray], ndarray]
) -> Simulation:
    """Add ``count`` training pairs, placed by the ``eigenfunctions`` of those so far."""
    sampler: Sampler = AdaptiveSampler(simulation.unobserved, eigenfunctions)
    try:
        pairs = sampler(system, count, np.random.default_rng([seed, len(simulation.rounds)]))
    except InputError as error:
        raise InputError(
            "Adaptive sampling also calls the simulator at successors outside the sampled region. If it cannot take "
            f"those, set system.sampling=uniform. {error}"
        ) from error
    return replace(
        simulation,
        train=np.concatenate([simulation.train, _observed(system, pairs)], axis=1),
        unobserved=np.concatenate([simulation.unobserved, pairs], axis=1),
        calls=simulation.calls + count,
        rounds=np.append(simulation.rounds, count),
    )


def replayed(simulation: Simulation, system: System) -> Simulation:
    """Refuse to add the pairs of another system to those that are stored. With noise, that cannot be seen."""
    if simulation.noisy:
        return simulation
    states, stored = simulation.unobserved[:, :REPLAYED]
    same_width = states.shape[1] == system.draw(1, np.random.default_rng(0)).shape[1]
    again = system.checked_advance(states, np.random.default_rng(0)) if same_width else np.nan
    if not np.all(np.abs(again - stored) <= SAME_SUCCESSOR * np.ptp(simulation.unobserved[1], axis=0)):
        raise InputError(
            "The simulator has changed since this run began: it gives other successors for the stored states. "
            "Name the one that the run used, or start a new run."
        )
    return replace(simulation, calls=simulation.calls + len(states))


class _Counter:
    """A simulator that counts the states that it is given."""

    def __init__(self, advance: Advance) -> None:
        self.advance, self.calls = advance, 0

    def __call__(self, states: ndarray, rng: Generator) -> ndarray:
        self.calls += len(states)
        return self.advance(states, rng)


def _observed(system: System, pairs: ndarray) -> ndarray:
    """Observe (·, n, d) states, a few at a time, since each may become many values."""
    if system.observe is None:
        return pairs
    chunks = np.array_split(pairs, 1 + pairs.shape[1] // CHUNK_STATES, axis=1)
    return np.concatenate([np.array([system.observe(side) for side in chunk]) for chunk in chunks], axis=1)


def _is_noisy(system: System, rng: Generator) -> bool:
    # A count other than the dimension exposes a function that mixes up its axes.
    states = system.draw(len(system.columns) % 64 + 33, rng)
    return not np.array_equal(system.checked_advance(states, rng), system.checked_advance(states, rng))


def _paths(system: System, rng: Generator) -> ndarray:
    """Return (trajectories, rows, d), on which forecasts are tested."""

    def step(states: ndarray) -> ndarray:
        return system.with_new_inputs(system.checked_advance(states, rng), rng, SWITCHING)

    path = [system.draw(PATHS, rng)]
    path.append(step(path[0]))
    with suppress(InputError):  # sound for one step is enough to learn from; the forecast test just ends sooner
        for _ in range(PATH_STEPS - 1):
            path.append(step(path[-1]))
    return np.stack([system.observed(states) for states in path], axis=1)


# The seam of the samplers: where a simulator is called

CHUNK_STATES = 8192
CANDIDATES = 8  # fresh states that the model is asked about, for each that is simulated
NUDGE = 0.02  # of each coordinate's spread
FRONTIER_SHARE = 1 / 3  # the most of a round that goes to successors outside the sampled range
EVEN_SHARE = 0.1  # of the chance of a candidate, whatever the model says, since the model may be wrong


class Sampler(Protocol):
    def __call__(self, system: System, count: int, rng: Generator) -> ndarray:
        """Return ``count`` states and their successors, stacked as (2, count, d), before they are observed."""


@dataclass(frozen=True)
class FixedSampler:
    """Draw from the system's own distribution, and follow each state for ``rollout`` steps, each of which is a pair.

    With several ``successors``, each state is advanced that many times, and the result has as many more layers.
    """

    rollout: int = 1
    successors: int = 1

    def __call__(self, system: System, count: int, rng: Generator) -> ndarray:
        parts = []
        most = CHUNK_STATES * self.rollout
        for done in range(0, count, most):
            states = system.draw(math.ceil(min(most, count - done) / self.rollout), rng)
            for _ in range(self.rollout):
                later = [system.checked_advance(states, rng) for _ in range(self.successors)]
                parts.append(np.array([states, *later]))
                states = system.with_new_inputs(later[0], rng)
        return np.concatenate(parts, axis=1)[:, :count]


@dataclass(frozen=True)
class AdaptiveSampler:
    """Call the simulator where the (2, n, d) ``known`` pairs teach least about the ``eigenfunctions`` found on them.

    That is at successors beyond the range of the known states, about which a model only guesses, and at fresh
    states where the eigenfunctions are steep, as they are at the edge of a basin.
    """

    known: ndarray
    eigenfunctions: Callable[[ndarray], ndarray]

    def __call__(self, system: System, count: int, rng: Generator) -> ndarray:
        frontier = rng.permutation(self._frontier())[: int(FRONTIER_SHARE * count)]
        states = np.vstack([frontier, self._steep_states(system, count - len(frontier), rng)])
        chunks = np.array_split(states, math.ceil(count / CHUNK_STATES))
        return np.array([states, np.vstack([system.checked_advance(chunk, rng) for chunk in chunks])])

    def _frontier(self) -> ndarray:
        states, successors = self.known
        outside = (successors < states.min(axis=0)) | (successors > states.max(axis=0))
        return successors[outside.any(axis=1)]

    def _steep_states(self, system: System, count: int, rng: Generator) -> ndarray:
        """Draw from the system's own distribution, weighted by the square of the change over a small nudge."""
        candidates = system.draw(max(CANDIDATES * min(count, CHUNK_STATES), 2 * count), rng)
        nudged = candidates + NUDGE * candidates.std(axis=0) * rng.standard_normal(candidates.shape)
        here, there = (self.eigenfunctions(system.observed(states)) for states in (candidates, nudged))
        steepness = np.nan_to_num((np.abs(there - here) ** 2).sum(axis=1)) + np.finfo(float).tiny
        chances = (1 - EVEN_SHARE) * steepness / steepness.sum() + EVEN_SHARE / len(candidates)
        return candidates[rng.choice(len(candidates), count, replace=False, p=chances)]
