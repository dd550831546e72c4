"""From the keys of a system to its training, validation and test pairs."""

import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.data.dataset import MIN_PAIRS, Dataset, Schema
from koopower.data.driving import describe_inputs
from koopower.data.pairs import Pairs, Source
from koopower.data.redundancy import informative_columns
from koopower.errors import InputError, one_of, whole_number
from koopower.files import check_version, damaged, write_atomically
from koopower.limits import MAX_ROWS, require_memory
from koopower.systems import diffusions, flows, forced, maps
from koopower.systems.custom import custom
from koopower.systems.samplers import FixedSampler, Sampler
from koopower.systems.system import System

FORMAT_VERSION = 2  # version 1 has no inputs or angles
TEST_PAIRS = 20_000
VALIDATION_PAIRS = (4000, 20_000)
PATHS, PATH_STEPS = 1024, 20  # half of them choose among forecasts, and half test them
SWITCHING = 0.2  # the chance of new inputs in a step of a path; inputs that always change would hardly move it

BUILDERS: dict[str, Callable[[dict[str, Any]], System]] = {
    builder.__name__: builder
    for builder in (
        *(maps.tanh, maps.linear, maps.slow_manifold, maps.noisy_logistic),
        *(flows.duffing, flows.duffing_sines, flows.three_wells, flows.van_der_pol, flows.lorenz),
        *(forced.forced_van_der_pol, forced.forced_duffing, forced.pendulum),
        *(diffusions.ornstein_uhlenbeck, diffusions.prinz, custom),
    )
}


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
    """

    train: ndarray
    validation: ndarray
    test: ndarray
    paths: ndarray
    columns: ndarray
    dt: ndarray
    input_names: ndarray = field(default_factory=lambda: np.empty(0, dtype=str))
    angles: ndarray = field(default_factory=lambda: np.empty(0, dtype=int))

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
        parts = train, validation, test, paths, validation_paths
        return Dataset(*parts, schema, len(train), self.noisy, repeats, tuple(notes))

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


def simulate(system: System, count: int, seed: int, rollout: int = 1) -> Simulation:
    """Sample ``count`` training pairs, and fresh ones to hold out.

    With ``rollout`` above 1, training states are followed for that many steps, and each step gives a pair.
    """
    count = whole_number("N", count, MIN_PAIRS, MAX_ROWS)
    rollout = whole_number("system.rollout", rollout, most=count)
    require_memory(32 * (count + TEST_PAIRS) * len(system.columns), f"Sampling N={count:,} pairs", "Lower N.")
    trial_rng, train_rng, validation_rng, test_rng, path_rng = np.random.default_rng(seed).spawn(5)
    noisy = _is_noisy(system, trial_rng)
    sampler: Sampler = FixedSampler(rollout)
    return Simulation(
        train=sampler(system, count, train_rng),
        validation=FixedSampler()(system, int(np.clip(count // 5, *VALIDATION_PAIRS)), validation_rng),
        test=FixedSampler(successors=2 if noisy else 1)(system, TEST_PAIRS, test_rng),
        paths=_paths(system, path_rng),
        columns=np.array(system.columns),
        dt=np.array(system.dt or np.nan),
        input_names=np.array(system.inputs, dtype=str),
        angles=np.array(system.angles, dtype=int),
    )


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
