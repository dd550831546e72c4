"""The fitted model: eigenpairs, and the answers that follow from them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from koopower.data.angles import rolled
from koopower.errors import InputError, whole_number
from koopower.limits import require_memory
from koopower.model.file import write_parts
from koopower.model.forecast import advance, to_linear
from koopower.model.inputs import as_states, last_state, like_history
from koopower.model.modes import Mode, Verdict, oscillations
from koopower.model.parts import ModelParts

Observable = Callable[[ndarray], Any]
FORECAST_BYTES = 48  # for each step and each mode or column: three complex arrays are held at once


@dataclass(frozen=True, eq=False, repr=False)
class KoopmanModel:
    """m Koopman eigenpairs, the constant first. Get one from ``koopower.load`` or from an estimator's ``model_``.

    States are (n, d), in the user's units. With delays or a stride, give a trajectory of T rows, which has
    T − delays × stride + 1 states, or the states themselves as (n, delays, d). A model with a trend takes it out
    of each trajectory that it is given. ``modes`` has each eigenvalue's period, timescale, residual, verdict,
    intervals and share.
    """

    _parts: ModelParts
    modes: tuple[Mode, ...] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "modes", self._parts.modes)

    @property
    def eigenvalues(self) -> ndarray:
        """(m,) complex, per ``step``."""
        return self._parts.eigenvalues

    @property
    def columns(self) -> list[str]:
        """The names of the d columns of a state."""
        return list(self._parts.schema.columns)

    @property
    def step(self) -> float:
        """The time from a state to its successor, lag × stride × dt, in ``time_unit``."""
        return self._parts.schema.step

    @property
    def time_unit(self) -> str:
        """The unit of ``step``, of periods and of timescales."""
        return self._parts.schema.time_unit

    def eigenfunctions(self, x: Any) -> ndarray:
        """Return the (n, m) complex values of the eigenfunctions, which have unit norm on the training states."""
        states = as_states(x, self._parts)
        return self._parts.checked_values(states)

    def to_torch(self) -> torch.nn.Module:
        """Return a copy of the eigenfunctions as a module from (n, delays × d) to (n, m), differentiable in x."""
        return copy.deepcopy(self._parts.functions)

    def predict(self, history: Any, n_steps: int, observable: Observable | None = None) -> ndarray:
        """Return the next ``n_steps`` rows after ``history``, each one ``step`` apart, as (n_steps, d).

        With x the last state of ``history``, row k is Σ λⱼᵏ gⱼ(x) vⱼ, where v regresses the successor on g.
        A trend is found in the whole history, and goes on in a straight line.
        With an ``observable``, a function of (n, d) rows, forecast its values instead.
        """
        parts = self._parts
        n_steps = whole_number("n_steps", n_steps, least=0)
        size = FORECAST_BYTES * n_steps * sum(parts.readout.shape)
        require_memory(size, f"A forecast of {n_steps:,} steps", "Ask for fewer.")

        (state, drift), steps = last_state(history, parts), 1 + np.arange(n_steps)
        values = parts.checked_values(state)  # this also warns of a state far from the data
        if observable is None:
            (linear,) = parts.row_predictor(state, steps)
            rows = rolled(linear, parts.schema.periods)
            rows = drift.continued(rows, steps * parts.schema.rows_per_step) if drift else rows
            return like_history(rows, history, parts.schema)
        if drift:
            raise InputError(
                "A forecast of an observable cannot keep the trend. Apply it to the forecast rows instead."
            )
        target = self._observed(observable)
        (forecast,) = advance(values * parts.last_row_gains, self.eigenvalues, steps, self._expansion(target))
        return forecast if np.iscomplexobj(target) else forecast.real

    def koopman_modes(self, observable: Observable | None = None) -> ndarray:
        """Return the (m, ·) vectors v with observable(x) ≈ Σ gⱼ(x) vⱼ; by default those of the state itself.

        An angle is expanded as its cosine, in its own place, and its sine, after the other columns.
        """
        if observable is None:
            return self._expansion(to_linear(self._parts.samples, self._parts.schema))
        return self._expansion(self._observed(observable))

    @property
    def n_basins(self) -> int:
        """The number of basins or metastable sets; 1 if the modes do not split the states."""
        sets = self._parts.sets
        return 1 if sets is None else len(sets.corners)

    @property
    def residence_times(self) -> list[float | None]:
        """The mean time spent in each metastable set before leaving it; None for a set that is never left."""
        sets = self._parts.sets
        return [None] if sets is None else list(sets.residence_times)

    def memberships(self, x: Any) -> ndarray:
        """Return how far each state belongs to each basin or metastable set: (n, n_basins), each row summing to 1."""
        values = self.eigenfunctions(x)
        sets = self._parts.sets
        return np.ones((len(values), 1)) if sets is None else sets.memberships(values)

    def basins(self, x: Any) -> ndarray:
        """Return the (n,) label of each state's basin or metastable set."""
        return self.memberships(x).argmax(axis=1)

    def lyapunov(self, x: Any) -> ndarray:
        """Return V = (Σ |g|²)^½ over the trusted modes that decay. It is evidence of stability, not a certificate."""
        if not self._parts.decaying:
            raise InputError("No trusted mode decays, so there is no Lyapunov-like function. Train with a larger m.")
        return self._parts.lyapunov(self.eigenfunctions(x))

    def phase(self, x: Any, mode: int | None = None) -> ndarray:
        """Return the (n,) phase in (−π, π] of a mode; by default of the leading oscillation, rising with time."""
        return np.angle(self.eigenfunctions(x)[:, self._oscillation(mode)])

    def amplitude(self, x: Any, mode: int | None = None) -> ndarray:
        """Return the (n,) amplitude |g| of a mode, typically 1 in training; by default of the leading oscillation."""
        return np.abs(self.eigenfunctions(x)[:, self._oscillation(mode)])

    def save(self, path: str | Path) -> None:
        """Write one safetensors file, which ``koopower.load`` reads."""
        write_parts(self._parts, Path(path).expanduser())

    def __repr__(self) -> str:
        eigenvalues = np.round(self.eigenvalues, 4).tolist()
        return f"KoopmanModel(eigenvalues={eigenvalues}, step={self.step:g} {self.time_unit})"

    def _oscillation(self, mode: int | None) -> int:
        """Return the mode that was named, or else the first resolved oscillation, or else the first trusted one."""
        if mode is not None:
            return whole_number("mode", mode, 0, len(self.modes) - 1)
        trusted = oscillations(self.modes)
        if not trusted:
            raise InputError("No trusted mode oscillates. Name a mode by its number, or train with a larger m.")
        resolved = [j for j in trusted if self.modes[j].verdict == Verdict.RESOLVED]
        return (resolved or trusted)[0]

    def _observed(self, observable: Observable) -> ndarray:
        """Return the values of an observable at the stored training states."""
        rows = self._parts.samples[:, -len(self.columns) :].copy()
        target = np.asarray(observable(rows))
        one_row_each = target.ndim in (1, 2) and len(target) == len(rows)
        if not one_row_each or not np.isfinite(target).all():
            raise InputError(
                f"The observable gave shape {target.shape} for rows of shape {rows.shape}. "
                "It must give finite values, one row each."
            )
        return target

    def _expansion(self, target: ndarray) -> ndarray:
        """Return the (m, ·) v that minimises ‖target − Σ gⱼ vⱼ‖ on the stored training states."""
        values = self._parts.functions.values(self._parts.samples)
        return np.linalg.lstsq(values, target, rcond=None)[0]


def parts_of(model: KoopmanModel) -> ModelParts:
    """Return the record behind a model, for the rest of this package. It is no part of the public surface."""
    return model._parts
