"""From the keys of a system to its pairs: where it is called, and the record from which a run is resumed."""

import io
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import MAX_ROWS, one_of, require_memory, whole_number
from koopower.data.dataset import MIN_PAIRS, Dataset, describe_inputs
from koopower.data.pairs import Pairs, Source
from koopower.data.schema import Schema, informative_columns
from koopower.errors import InputError
from koopower.files import check_version, damaged, write_atomically
from koopower.systems.builtin import BUILT_IN
from koopower.systems.custom import custom
from koopower.systems.system import CHUNK_STATES, System

FORMAT_VERSION = 2  # version 1 has no inputs, angles, rounds or count of calls
ROUND_SHARES = {"uniform": [1.0], "adaptive": [0.5, 0.25, 0.25]}  # of N
REPLAYED, SAME_SUCCESSOR = 8, 1e-4  # states, and a share of their range that an adaptive integrator stays within
TEST_PAIRS = 20_000
FEWEST_VALIDATION_PAIRS = 4000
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


@dataclass(frozen=True)
class Simulation:
    """Each part is (2, n, d): states and successors. ``test`` has a second successor too, if there is noise.

    ``paths`` is (trajectories, rows, d). ``dt`` is NaN for a map without a time step. Each row ends with the
    inputs that ``input_names`` has, and ``angles`` numbers the columns that are such.

    ``calls`` counts the states that the simulator has advanced, for any purpose. The training pairs came in
    ``rounds`` of so many, of which only the first follows the system's own distribution. Later rounds are chosen from
    the ``unobserved`` training pairs, by models that took so many ``seconds`` to train.
    """

    train: ndarray
    validation: ndarray
    test: ndarray
    paths: ndarray
    columns: ndarray
    dt: ndarray
    input_names: ndarray = field(default_factory=lambda: np.empty(0, dtype=str))
    angles: ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    calls: ndarray = field(default_factory=lambda: np.array(0))
    rounds: ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    unobserved: ndarray = field(default_factory=lambda: np.empty(0))
    seconds: ndarray = field(default_factory=lambda: np.array(0.0))

    @property
    def noisy(self) -> bool:
        return len(self.test) == 3

    def dataset(self, reference_input: Any = None) -> Dataset:
        train, validation, test = (
            self._driven(Pairs.of(*part[:2])) for part in (self.train, self.validation, self.test)
        )
        paths, validation_paths = map(self._along, np.array_split(self.paths, 2))
        names, timed = self.columns.tolist(), not np.isnan(self.dt)
        kept, notes = informative_columns(train, names)
        schema = Schema(
            columns=names,
            periods=[2 * np.pi * (j in self.angles) for j in range(len(names))],
            kept=kept,
            dt=float(self.dt) if timed else 1.0,
            time_unit="time units" if timed else "steps",
            inputs=describe_inputs(self.input_names.tolist(), train, reference_input) if train.input_rows else None,
        )
        repeats = self.test[2, :, : len(names)] if self.noisy else None
        typical = Pairs.of(*self.train[:, : self.rounds[0]]) if len(self.rounds) > 1 else None
        return Dataset(
            train=train,
            validation=validation,
            test=test,
            paths=paths,
            validation_paths=validation_paths,
            schema=schema,
            count=len(train),
            repeats=repeats,
            notes=tuple(notes),
            typical=typical,
        )

    def _driven(self, pairs: Pairs) -> Pairs:
        return pairs.with_inputs(len(self.input_names), rows=1)

    def _along(self, paths: ndarray) -> Pairs:
        """Without noise, later states crowd onto the attractors, where a forecast is too easy to tell anything."""
        count, length, width = paths.shape
        rows, starts = paths.reshape(-1, width), np.arange(count) * length
        runs = np.column_stack([0 * starts, starts, np.full(count, length - 1 if self.noisy else 1), starts + length])
        return self._driven(Pairs((Source(rows, rows),), runs, shift=1))

    def save(self, path: Path) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, format_version=FORMAT_VERSION, **asdict(self))
        write_atomically(path, buffer.getvalue())

    @classmethod
    def load(cls, path: Path) -> "Simulation":
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                check_version(path, {"format_version": int(archive["format_version"])}, FORMAT_VERSION)
                return cls(**{one.name: archive[one.name] for one in fields(cls) if one.name in archive})
        except InputError:
            raise
        except Exception as error:
            raise damaged(path, error) from error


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
    calls, advance = [], system.advance

    def counted_advance(states: ndarray, rng: Generator) -> ndarray:
        calls.append(len(states))
        return advance(states, rng)

    system = replace(system, advance=counted_advance)
    noisy = _is_noisy(system, trial_rng)
    train = drawn_pairs(system, first, train_rng, rollout)
    validation = drawn_pairs(system, int(np.clip(count // 5, FEWEST_VALIDATION_PAIRS, TEST_PAIRS)), validation_rng)
    test = drawn_pairs(system, TEST_PAIRS, test_rng, successors=2 if noisy else 1)
    paths = _paths(system, path_rng)
    return Simulation(
        train=system.observed(train),
        validation=system.observed(validation),
        test=system.observed(test),
        paths=paths,
        columns=np.array(system.columns),
        dt=np.array(system.dt or np.nan),
        input_names=np.array(system.inputs, dtype=str),
        angles=np.array(system.angles, dtype=int),
        calls=np.array(sum(calls)),
        rounds=np.array([first]),
        unobserved=train if later else np.empty(0),
    )


def with_next_round(
    simulation: Simulation, system: System, count: int, seed: int, eigenfunctions: Callable[[ndarray], ndarray]
) -> Simulation:
    """Add ``count`` training pairs, placed by the ``eigenfunctions`` of those so far."""
    rng = np.random.default_rng([seed, len(simulation.rounds)])
    try:
        pairs = adaptive_pairs(system, count, rng, simulation.unobserved, eigenfunctions)
    except InputError as error:
        raise InputError(
            "Adaptive sampling also calls the simulator at successors outside the sampled region. If it cannot take "
            f"those, set system.sampling=uniform. {error}"
        ) from error
    return replace(
        simulation,
        train=np.concatenate([simulation.train, system.observed(pairs)], axis=1),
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


# The samplers. Each returns states and their successors, stacked as (2, count, d), before they are observed.

CANDIDATES = 8  # fresh states that the model is asked about, for each that is simulated
NUDGE = 0.02  # of each coordinate's spread
FRONTIER_SHARE = 1 / 3  # the most of a round that goes to successors outside the sampled range
EVEN_SHARE = 0.1  # of the chance of a candidate, whatever the model says, since the model may be wrong


def drawn_pairs(system: System, count: int, rng: Generator, rollout: int = 1, successors: int = 1) -> ndarray:
    """Draw from the system's own distribution, and follow each state for ``rollout`` steps, each of which is a pair.

    With several ``successors``, each state is advanced that many times, and the result has as many more layers.
    """
    parts, most = [], CHUNK_STATES * rollout
    for done in range(0, count, most):
        states = system.draw(math.ceil(min(most, count - done) / rollout), rng)
        for _ in range(rollout):
            later = [system.checked_advance(states, rng) for _ in range(successors)]
            parts.append(np.array([states, *later]))
            states = system.with_new_inputs(later[0], rng)
    return np.concatenate(parts, axis=1)[:, :count]


def adaptive_pairs(
    system: System, count: int, rng: Generator, known: ndarray, eigenfunctions: Callable[[ndarray], ndarray]
) -> ndarray:
    """Call the simulator where the (2, n, d) ``known`` pairs teach least about the ``eigenfunctions`` found on them.

    That is at successors beyond the range of the known states, about which a model only guesses, and at fresh
    states where the eigenfunctions are steep, as they are at the edge of a basin.
    """
    states, successors = known
    beyond = ((successors < states.min(axis=0)) | (successors > states.max(axis=0))).any(axis=1)
    frontier = rng.permutation(successors[beyond])[: int(FRONTIER_SHARE * count)]

    # Fresh states are weighted by the square of the change over a small nudge.
    fresh = count - len(frontier)
    candidates = system.draw(max(CANDIDATES * min(fresh, CHUNK_STATES), 2 * fresh), rng)
    nudged = candidates + NUDGE * candidates.std(axis=0) * rng.standard_normal(candidates.shape)
    here, there = (eigenfunctions(system.observed(states)) for states in (candidates, nudged))
    steepness = np.nan_to_num((np.abs(there - here) ** 2).sum(axis=1)) + np.finfo(float).tiny
    chances = (1 - EVEN_SHARE) * steepness / steepness.sum() + EVEN_SHARE / len(candidates)

    chosen = np.vstack([frontier, rng.choice(candidates, fresh, replace=False, p=chances)])
    chunks = np.array_split(chosen, math.ceil(count / CHUNK_STATES))
    return np.array([chosen, np.vstack([system.checked_advance(chunk, rng) for chunk in chunks])])
