"""What a simulator gave: its pairs as a dataset, and as the file from which a run is resumed."""

import io
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset, describe_inputs
from koopower.data.pairs import Pairs, Source
from koopower.data.schema import Schema, informative_columns
from koopower.errors import InputError
from koopower.files import check_version, damaged, write_atomically

FORMAT_VERSION = 2  # version 1 has no inputs, angles, rounds or count of calls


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
