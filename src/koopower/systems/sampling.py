"""From the keys of a system to its pairs: where it is called, and the record from which a run is resumed."""

import io
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.checks import one_of, require_memory, whole_number
from koopower.data.dataset import MIN_PAIRS, Dataset, Verification, describe_inputs
from koopower.data.pairs import Pairs, Source, reach
from koopower.data.schema import Schema, informative_columns
from koopower.errors import InputError
from koopower.files import check_version, damaged, write_atomically
from koopower.systems.builtin import BUILT_IN
from koopower.systems.calls import CHANGED, Calls, require_same
from koopower.systems.custom import custom
from koopower.systems.integrators import shown
from koopower.systems.plan import PATH_STEPS, TRIAL_STATES, Plan
from koopower.systems.system import BLOW_UP_REMEDY, CHUNK_STATES, System

# Version 2 has no successors that are not finite, and nothing after ``seconds``. Version 1 has nothing after ``dt``.
FORMAT_VERSION = 3
REPLAYED = 8  # states
FRONTIER_SHARE = 1 / 3  # the most of a round that goes to successors outside the sampled range
FOLLOWED = 4  # of the calls that are left for those, one in so many is made at once
LASTING_PATHS = 1 / 8  # the share of the paths that must not have run away, for them to go on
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
    the ``unobserved`` training pairs, by steps that took so many ``seconds`` to learn. A successor is NaN where the
    state escaped within one step. The ``confirmations`` and whether the system is ``forced`` are as in a Dataset, and
    ``verified`` has the states of its verification. The simulator is not needed once sampling is ``finished``.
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
    forced: ndarray = field(default_factory=lambda: np.array(False))
    confirmations: ndarray = field(default_factory=lambda: np.empty(0))
    verified: ndarray = field(default_factory=lambda: np.empty(0))
    verified_labels: ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    verified_calls: ndarray = field(default_factory=lambda: np.array(0))
    notes: ndarray = field(default_factory=lambda: np.empty(0, dtype=str))
    finished: ndarray = field(default_factory=lambda: np.array(False))

    @property
    def noisy(self) -> bool:
        return len(self.test) == 3

    def dataset(self, reference_input: Any = None) -> Dataset:
        train, validation, test = (self._driven(_finite(part)) for part in (self.train, self.validation, self.test))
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
        drawn = self.train[:, : self.rounds[0]] if len(self.rounds) else self.train
        lost, verification = (
            _are_lost(self.train),
            Verification(self.verified, self.verified_labels, int(self.verified_calls)),
        )
        return Dataset(
            train=train,
            validation=validation,
            test=test,
            paths=paths,
            validation_paths=validation_paths,
            schema=schema,
            count=len(train),
            repeats=repeats,
            notes=(*notes, *self.notes.tolist()),
            typical=_finite(drawn) if len(self.rounds) > 1 else None,
            lost=self.train[0, lost] if lost.any() else None,
            lost_share=float(_are_lost(drawn).mean()),
            confirmations=self.confirmations if self.confirmations.size else None,
            verification=verification if self.verified.size else None,
            forced=bool(self.forced),
        )

    def with_note(self, note: str) -> "Simulation":
        return replace(self, notes=np.array([*dict.fromkeys([*self.notes.tolist(), note])]))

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


def _are_lost(pairs: ndarray) -> ndarray:
    return np.isnan(pairs[1]).any(axis=1)


def _finite(pairs: ndarray) -> Pairs:
    lost = _are_lost(pairs)
    return Pairs.of(*(pairs[:2, ~lost] if lost.any() else pairs[:2]))


def simulate(system: System | Calls, plan: Plan | int, seed: int, rollout: int = 1) -> Simulation:
    """Sample the first round of training pairs, and fresh ones to hold out. A number is the plan of so many pairs.

    With ``rollout`` above 1, training states are followed for that many steps, and each step gives a pair.
    """
    calls = system if isinstance(system, Calls) else Calls(system)
    plan, system = plan if isinstance(plan, Plan) else Plan.uniform(plan), calls.system
    first, total = plan.rounds[0], sum(plan.rounds)
    rollout = whole_number("system.rollout", rollout, most=first)
    require_memory(32 * (total + plan.test) * len(system.columns), f"Sampling N={total:,} pairs", "Lower N.")
    if system.check:
        system.check()
    trial_rng, train_rng, validation_rng, test_rng, path_rng = np.random.default_rng(seed).spawn(5)
    noisy = _is_noisy(system, trial_rng)
    system = replace(system, may_escape=not (noisy or system.inputs))
    first -= first % rollout if plan.budget else 0  # or the last orbit would be simulated, and cut short
    train = drawn_pairs(system, first, train_rng, rollout)
    notes = _on_escape(train)
    validation = drawn_pairs(system, plan.validation, validation_rng)
    tested = plan.test // 2 if noisy and plan.budget else plan.test
    test = drawn_pairs(system, tested, test_rng, successors=2 if noisy else 1)
    paths = _paths(system, plan.paths, reach(*train) if system.may_escape else None, path_rng)
    return Simulation(
        train=system.observed(train),
        validation=system.observed(validation),
        test=system.observed(test),
        paths=paths,
        columns=np.array(system.columns),
        dt=np.array(system.dt or np.nan),
        input_names=np.array(system.inputs, dtype=str),
        angles=np.array(system.angles, dtype=int),
        calls=np.array(calls.spent),
        rounds=np.array([first]),
        unobserved=train if len(plan.rounds) > 1 and system.observe else np.empty(0),
        forced=np.array(system.forced),
        notes=np.array(notes, dtype=str),
    )


def _on_escape(pairs: ndarray) -> list[str]:
    """Return a note on the states that were lost, or refuse them if too few are left to learn from."""
    lost = _are_lost(pairs)
    if not lost.any():
        return []
    which = f"{lost.sum():,} of {len(lost):,} states, such as {shown(pairs[0, lost][0])}, have no finite successor"
    if np.count_nonzero(~lost) < max(MIN_PAIRS, LASTING_PATHS * len(lost)):
        raise InputError(f"The simulation blew up: {which}. {BLOW_UP_REMEDY}")
    return [f"{which[0].upper()}{which[1:]}. They count as escape, and the modes are learned from the others."]


def with_next_round(
    simulation: Simulation, calls: Calls, count: int, rng: Generator, place: Callable[[ndarray], ndarray] | None
) -> Simulation:
    """Add ``count`` training pairs: beyond the sampled range, and wherever some fresh states are moved by ``place``.

    Without that they are only drawn, and join the first round if it is the only one.
    """
    system, known = replace(calls.system, may_escape=not simulation.noisy), _unobserved(simulation)
    if place is None:
        pairs = drawn_pairs(system, count, rng)
    else:
        drawn = known[:, : simulation.rounds[0]]
        frontier = _frontier(system, known, reach(*drawn), int(FRONTIER_SHARE * count), rng)
        states = place(system.draw(count - frontier.shape[1], rng))
        defined = ~_are_beyond(states, drawn[0], system) & ~_are_lost(drawn).any()
        pairs = np.hstack([frontier, [states, system.advance_anywhere(states, rng, defined)]])
    joins = place is None and len(simulation.rounds) == 1
    return replace(
        simulation,
        train=np.hstack([simulation.train, system.observed(pairs)]),
        unobserved=np.hstack([known, pairs]) if system.observe else np.empty(0),
        calls=np.array(calls.spent),
        rounds=simulation.rounds + count if joins else np.append(simulation.rounds, count),
        confirmations=np.empty(0),
    )


def _unobserved(simulation: Simulation) -> ndarray:
    return simulation.unobserved if simulation.unobserved.size else simulation.train


def _are_beyond(states: ndarray, others: ndarray, system: System) -> ndarray:
    """Return whether each state is outside the range of the ``others``, which no angle can be."""
    beyond = (states < others.min(axis=0)) | (states > others.max(axis=0))
    return np.delete(beyond, list(system.angles), axis=1).any(axis=1)


def _frontier(system: System, known: ndarray, extent: ndarray, count: int, rng: Generator) -> ndarray:
    """Return at most ``count`` pairs along orbits that leave the known states, while within a (2, d) ``extent``."""
    least, most = extent

    def strays(states: ndarray) -> ndarray:
        return states[_are_beyond(states, known[0], system) & ((least <= states) & (states <= most)).all(axis=1)]

    waiting, parts = rng.permutation(strays(known[1])), [known[:, :0]]
    while count and len(waiting):
        size = math.ceil(count / FOLLOWED)
        parts.append(np.array([waiting[:size], system.advance_anywhere(waiting[:size], rng)]))
        waiting, count = np.vstack([strays(parts[-1][1]), waiting[size:]]), count - len(waiting[:size])
    return np.hstack(parts)


def require_unchanged(simulation: Simulation, calls: Calls) -> None:
    """Refuse to add the pairs of another system to those that are stored. With noise, that cannot be seen."""
    if simulation.noisy:
        return
    states, stored = _unobserved(simulation)[:, ~_are_lost(simulation.train)][:, :REPLAYED]
    rng = np.random.default_rng(0)
    if states.shape[1] != calls.system.draw(1, rng).shape[1]:
        raise InputError(CHANGED)
    require_same(calls.system.advance(states, rng), stored)


def _is_noisy(system: System, rng: Generator) -> bool:
    # A count other than the dimension exposes a function that mixes up its axes.
    states = system.draw(len(system.columns) % TRIAL_STATES + TRIAL_STATES + 1, rng)
    with np.errstate(all="ignore"):
        return not np.array_equal(system.advance(states, rng), system.advance(states, rng), equal_nan=True)


def _paths(system: System, count: int, extent: ndarray | None, rng: Generator) -> ndarray:
    """Return (trajectories, rows, d), on which forecasts are tested. Those that leave the ``extent`` are dropped."""
    paths = system.draw(count, rng)[:, None]
    for step in range(PATH_STEPS):
        try:
            later = system.with_new_inputs(system.checked_advance(paths[:, -1], rng), rng, SWITCHING)
        except InputError:  # sound for one step is enough to learn from; the forecast test just ends sooner
            if not step:
                raise
            break
        staying = np.isfinite(later) if extent is None or not step else (extent[0] <= later) & (later <= extent[1])
        staying = staying.all(axis=1)
        if step and staying.sum() < max(2, LASTING_PATHS * count):
            break
        paths = np.concatenate([paths, later[:, None]], axis=1)[staying]
    return np.stack([system.observed(states) for states in paths.swapaxes(0, 1)], axis=1)


def drawn_pairs(system: System, count: int, rng: Generator, rollout: int = 1, successors: int = 1) -> ndarray:
    """Draw from the system's own distribution, and follow each state for ``rollout`` steps, each of which is a pair.

    That gives (2, count, d). With several ``successors``, each state is advanced that many times, and the result has as
    many more layers. A state that is lost is replaced by a fresh one.
    """
    parts, most = [], CHUNK_STATES * rollout
    for done in range(0, count, most):
        states = system.draw(math.ceil(min(most, count - done) / rollout), rng)
        for _ in range(rollout):
            later = [system.checked_advance(states, rng) for _ in range(successors)]
            parts.append(np.array([states, *later]))
            states = system.with_new_inputs(later[0], rng)
            if rollout > 1 and (lost := _are_lost(parts[-1])).any():
                states[lost] = system.draw(lost.sum(), rng)
    return np.concatenate(parts, axis=1)[:, :count]
