"""The fitted model: eigenpairs, and the answers that follow from them."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from koopower.data.dataset import Schema
from koopower.errors import InputError, KoopowerWarning, whole_number
from koopower.limits import require_memory
from koopower.model.forecast import advance, from_linear, to_linear
from koopower.model.inputs import as_states
from koopower.model.modes import Mode, Sets
from koopower.networks.eigenfunctions import Eigenfunctions

Observable = Callable[[ndarray], Any]


@dataclass(frozen=True, eq=False, repr=False)
class KoopmanModel:
    """m Koopman eigenpairs, the constant first. Get one from ``koopower.load`` or from an estimator's ``model_``.

    States are (n, d), in the user's units. With delays, give a trajectory of T rows, which has T − delays + 1
    states, or give the states themselves as (n, delays, d).
    """

    modes: tuple[Mode, ...]
    _schema: Schema
    _functions: Eigenfunctions
    _readout: ndarray  # (m, ·): the least-squares map from g(x) to the newest row of the successor
    _samples: ndarray  # some training states
    _bounds: ndarray  # (2, ·): the least and the greatest of each encoded input in training
    _sets: Sets | None

    @property
    def eigenvalues(self) -> ndarray:
        """(m,) complex, per ``step``."""
        return np.array([mode.eigenvalue for mode in self.modes], dtype=complex)

    @property
    def columns(self) -> list[str]:
        return list(self._schema.columns)

    @property
    def step(self) -> float:
        """The time from a state to its successor, lag × dt, in ``time_unit``."""
        return self._schema.step

    @property
    def time_unit(self) -> str:
        return self._schema.time_unit

    def eigenfunctions(self, x: Any) -> ndarray:
        """Return the (n, m) complex values of the eigenfunctions, which have unit norm on the training states."""
        return self._values(as_states(x, self._schema))

    def to_torch(self) -> torch.nn.Module:
        """Return a copy of the eigenfunctions as a module from (n, delays × d) to (n, m), differentiable in x."""
        return copy.deepcopy(self._functions)

    def predict(self, history: Any, n_steps: int, observable: Observable | None = None) -> ndarray:
        """Return the next ``n_steps`` rows after ``history``, each one ``step`` apart, as (n_steps, d).

        With an ``observable``, a function of (n, d) rows, forecast its values instead.
        """
        n_steps = whole_number("n_steps", n_steps, least=0)
        require_memory(48 * n_steps * sum(self._readout.shape), f"A forecast of {n_steps:,} steps", "Ask for fewer.")
        last = history[-self._schema.delays :] if np.ndim(history) == 2 or len(self.columns) == 1 else history
        states = as_states(last, self._schema)
        if not len(states):
            raise InputError("The history is empty. Give at least one row.")
        values = self._values(states[-1:])
        steps = np.arange(n_steps)
        if observable is None:
            return from_linear(advance(values[0], self.eigenvalues, steps, self._readout).real, self._schema)
        target = self._observed(observable)
        forecast = advance(values[0], self.eigenvalues, steps + 1, self._expansion(target))
        return forecast if np.iscomplexobj(target) else forecast.real

    def koopman_modes(self, observable: Observable | None = None) -> ndarray:
        """Return the (m, ·) vectors v with observable(x) ≈ Σ gⱼ(x) vⱼ; by default those of the state itself.

        An angle is expanded as its cosine, in its own place, and its sine, after the other columns.
        """
        return self._expansion(self._observed(observable or (lambda rows: to_linear(rows, self._schema))))

    @property
    def n_basins(self) -> int:
        """The number of basins or metastable sets; 1 if the modes do not split the states."""
        return 1 if self._sets is None else len(self._sets.corners)

    @property
    def residence_times(self) -> list[float | None]:
        """The mean time spent in each metastable set before leaving it; None for a set that is never left."""
        return [None] if self._sets is None else list(self._sets.residence_times)

    def memberships(self, x: Any) -> ndarray:
        """Return how far each state belongs to each basin or metastable set: (n, n_basins), each row summing to 1."""
        values = self.eigenfunctions(x)
        return np.ones((len(values), 1)) if self._sets is None else self._sets.memberships(values)

    def basins(self, x: Any) -> ndarray:
        """Return the (n,) label of each state's basin or metastable set."""
        return self.memberships(x).argmax(axis=1)

    def lyapunov(self, x: Any) -> ndarray:
        """Return V = (Σ |g|²)^½ over the trusted modes that decay. It is evidence of stability, not a certificate."""
        if not self._decaying:
            raise InputError("No trusted mode decays, so there is no Lyapunov-like function. Train with a larger m.")
        return np.linalg.norm(self.eigenfunctions(x)[:, self._decaying], axis=1)

    def phase(self, x: Any, mode: int | None = None) -> ndarray:
        """Return the (n,) phase in (−π, π] of a mode; by default of the leading oscillation, rising with time."""
        return np.angle(self.eigenfunctions(x)[:, self._oscillation(mode)])

    def amplitude(self, x: Any, mode: int | None = None) -> ndarray:
        """Return the (n,) amplitude |g| of a mode, typically 1 in training; by default of the leading oscillation."""
        return np.abs(self.eigenfunctions(x)[:, self._oscillation(mode)])

    def save(self, path: str | Path) -> None:
        """Write one safetensors file, which ``koopower.load`` reads."""
        from koopower.model.storage import save

        save(self, Path(path))

    def __repr__(self) -> str:
        return (
            f"KoopmanModel(eigenvalues={np.round(self.eigenvalues, 4).tolist()}, step={self.step:g} {self.time_unit})"
        )

    @cached_property
    def _decaying(self) -> list[int]:
        """Modes that shrink by more than their residual, and are not there to tell basins apart."""
        indicators = {mode for mode, _ in self._sets.parts} if self._sets else set()
        return [
            j
            for j, mode in enumerate(self.modes)
            if mode.trusted and j not in indicators and abs(mode.eigenvalue) * (1 + mode.residual) < 1 - 1e-6
        ]

    def _oscillation(self, mode: int | None) -> int:
        if mode is not None:
            return whole_number("mode", mode, 0, len(self.modes) - 1)
        if found := [j for j, candidate in enumerate(self.modes) if candidate.trusted and candidate.oscillates]:
            return min(found, key=lambda j: self.modes[j].verdict != "resolved")
        raise InputError("No trusted mode oscillates. Name a mode by its number, or train with a larger m.")

    def _observed(self, observable: Observable) -> ndarray:
        rows = self._samples[:, -len(self.columns) :].copy()
        target = np.asarray(observable(rows))
        if target.shape[:1] != (len(rows),) or target.ndim > 2 or not np.isfinite(target).all():
            raise InputError(
                f"The observable gave shape {target.shape} for rows of shape {rows.shape}. "
                "It must give finite values, one row each."
            )
        return target

    def _expansion(self, target: ndarray) -> ndarray:
        return np.linalg.lstsq(self._functions.values(self._samples), target, rcond=None)[0]

    def _values(self, states: ndarray) -> ndarray:
        low, high = self._bounds
        margin, outside = 0.5 * (high - low), 0
        for start in range(0, len(states), 4096):
            inputs = self._functions.encoder(torch.from_numpy(states[start : start + 4096].copy())).numpy()
            outside += int(((inputs < low - margin) | (inputs > high + margin)).any(axis=1).sum())
        if outside:
            message = (
                f"{outside} of {len(states)} states lie far outside the training data, "
                "where the model only extrapolates."
            )
            warnings.warn(message, KoopowerWarning, stacklevel=3)
        return self._functions.values(states)
