"""Counting the calls of a simulator, and keeping them, so that a run that it breaks off need not repeat any."""

import io
import json
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.errors import InputError
from koopower.files import check_version, damaged, write_atomically
from koopower.systems.system import System

FORMAT_VERSION = 1
SAME_SUCCESSOR = 1e-4  # of their range; an adaptive integrator stays within it
CHANGED = (
    "The simulator has changed since this run began: it gives other successors for the stored states. "
    "Name the one that the run used, or start a new run."
)


class Batch(NamedTuple):
    """The (2, n, d) states and successors of one call, and the state of its random ``generator`` afterwards."""

    pairs: ndarray
    generator: str


class Calls:
    """Its ``system`` is the given one, but counts in ``spent`` each state that it is asked to advance.

    Batches that were ``kept`` by an earlier attempt are given again without a call, while the same states come.
    """

    def __init__(self, system: System, spent: int = 0, kept: list[Batch] | None = None) -> None:
        self._own, self.system = system, replace(system, advance=self._advance)
        self.spent, self._kept, self.made = spent, deque(kept or []), list[Batch]()
        self._unchecked = bool(kept)

    def _advance(self, states: ndarray, rng: Generator) -> ndarray:
        size = self._own.batch or len(states)
        return np.concatenate([self._batch(states[start : start + size], rng) for start in range(0, len(states), size)])

    def _batch(self, states: ndarray, rng: Generator) -> ndarray:
        """The first that was kept is simulated again, to see that the simulator is the same."""
        kept = self._kept.popleft() if self._kept else None
        if kept and (not np.array_equal(kept.pairs[0], states) or np.isnan(kept.pairs).any()):  # NaN may be the fault
            kept = None
        if kept and not self._unchecked:
            self.made.append(kept)
            rng.bit_generator.state = json.loads(kept.generator)
            return kept.pairs[1]
        self.spent += len(states)
        try:
            successors = self._own.advance(states, rng)
            if kept:
                require_same(successors, kept.pairs[1])
        except InputError:
            self._kept.extendleft([kept] if kept else [])
            raise
        self._unchecked = False
        if self._own.batch:
            self.made.append(Batch(np.array([states, successors]), json.dumps(rng.bit_generator.state)))
        return successors

    def save(self, path: Path) -> None:
        batches, buffer = [*self.made, *self._kept], io.BytesIO()
        pairs, sizes = np.hstack([one.pairs for one in batches]), [one.pairs.shape[1] for one in batches]
        generators = [one.generator for one in batches]
        np.savez(
            buffer, format_version=FORMAT_VERSION, spent=self.spent, pairs=pairs, sizes=sizes, generators=generators
        )
        write_atomically(path, buffer.getvalue())

    @classmethod
    def load(cls, system: System, path: Path) -> "Calls":
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                check_version(path, {"format_version": int(archive["format_version"])}, FORMAT_VERSION)
                pairs = np.hsplit(archive["pairs"], np.cumsum(archive["sizes"])[:-1])
                return cls(system, int(archive["spent"]), [*map(Batch, pairs, archive["generators"].tolist())])
        except InputError:
            raise
        except Exception as error:
            raise damaged(path, error) from error


def require_same(successors: ndarray, stored: ndarray) -> None:
    tolerance = SAME_SUCCESSOR * np.ptp(np.nan_to_num(stored, posinf=0, neginf=0), axis=0)
    if successors.shape != stored.shape or not np.allclose(successors, stored, 0, tolerance, equal_nan=True):
        raise InputError(CHANGED)
