"""The fitted model: eigenpairs, and the answers that follow from them."""

import copy
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from koopower.data.dataset import Schema
from koopower.errors import InputError, KoopowerWarning, whole_number
from koopower.model.expansions import Observable, modes_of, observed, state_modes
from koopower.model.export import require_exportable, write_torchscript
from koopower.model.file import write_parts
from koopower.model.histories import History, as_inputs, planned_inputs
from koopower.model.kinetics import Kinetics
from koopower.model.modes import Mode, Verdict, oscillations
from koopower.model.netcdf import write_forecast, write_modes
from koopower.model.parts import ModelParts
from koopower.model.plant import Plant
from koopower.model.prediction import Prediction
from koopower.model.states import as_rows, as_states, like_history
from koopower.model.table import ModeTable
from koopower.networks.encoder import Projection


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
        return list(self._parts.schema.given.columns)

    @property
    def inputs(self) -> list[str]:
        """The names of the p inputs; none for a model that was trained without."""
        inputs = self._parts.schema.inputs
        return list(inputs.names) if inputs else []

    @property
    def reference_input(self) -> ndarray:
        """The (p,) inputs at which the eigenpairs hold."""
        inputs = self._parts.schema.inputs
        return np.array(inputs.reference if inputs else [], dtype=float)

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

    def left_eigenfunctions(self, x: Any) -> ndarray:
        """Return the (n, m) values of the left eigenfunctions ψ: over the training states, mean(ψ̄ᵢ gⱼ) = δᵢⱼ."""
        parts = self._parts
        if parts.duals is None:
            raise InputError("This model is from a release that stored no left eigenfunctions. Train anew.")
        states = as_states(x, parts)
        parts.checked_values(states)
        return parts.functions.recombined(parts.duals.left).values(states)

    def to_torch(self) -> torch.nn.Module:
        """Return a copy of the eigenfunctions as a module from (n, delays × d) to (n, m), differentiable in x."""
        functions, basis = copy.deepcopy(self._parts.functions), self._parts.schema.basis
        if basis:
            functions.encoder = torch.nn.Sequential(Projection(basis), functions.encoder)  # type: ignore[assignment]
        return functions

    def predict(self, history: Any, n_steps: int, observable: Observable | None = None, inputs: Any = None) -> ndarray:
        """Return the next ``n_steps`` rows after a (T, d) ``history``, each one ``step`` apart, as (n_steps, d).

        Where noise drives the system, that is the expected value. A trend is found in the whole history, and goes on
        in a straight line. With an ``observable``, a function of (n, d) rows, forecast its values instead.

        Row k of ``inputs`` acts between rows k and k + 1, from the first of the history on, so there are
        T − 1 + n_steps × lag × stride of them.
        """
        prediction = Prediction.of(self._parts, [history], n_steps, [inputs])
        if observable is not None:
            return prediction.values(*observed(observable, self._parts))[0]
        return like_history(prediction.rows()[0], history, self._parts.schema.given)

    def predict_many(self, histories: Any, n_steps: int, inputs: Any = None) -> ndarray:
        """Return (k, n_steps, d) for k histories: (k, T, d), or a list of (T, d). ``inputs`` has an entry for each."""
        given = _several(histories, "histories")
        planned = [None] * len(given) if inputs is None else _several(inputs, "inputs")
        if len(planned) != len(given):
            raise InputError(f"There are {len(given)} histories, but inputs for {len(planned)}. Give each its own.")
        forecasts = Prediction.of(self._parts, given, n_steps, planned).rows()
        return np.array(
            [like_history(rows, one, self._parts.schema.given) for rows, one in zip(forecasts, given, strict=True)]
        )

    def forecast_interval(
        self, history: Any, n_steps: int, level: float = 0.9, inputs: Any = None
    ) -> tuple[ndarray, ndarray]:
        """Return the low and the high end around ``predict``, between which a share ``level`` of held-out rows fell.

        That share holds for each column and step on average over the starts, not for each start by itself.
        """
        prediction = Prediction.of(self._parts, [history], n_steps, [inputs])
        widths, (rows,) = prediction.half_widths(level), prediction.rows()
        low, high = (like_history(end, history, self._parts.schema.given) for end in (rows - widths, rows + widths))
        return low, high

    def linearize(self, state: Any, inputs: Any = None) -> tuple[ndarray, ndarray]:
        """Return A and B of δx⁺ = A δx + B δu over one ``step``, at a (d,) state and (p,) inputs.

        By default the inputs are at ``reference_input``. With delays, x is the rows of a state and then the earlier
        rows of inputs, each oldest first; give those rows, or one that has been held.
        """
        plant, schema = Plant.of(self._parts), self._parts.schema
        rows = as_rows(state, schema).reshape(-1, len(schema.columns))
        history = History.of(np.repeat(rows, schema.span, axis=0) if len(rows) == 1 else rows, self._parts)
        self._parts.checked_values(history.states[-1:])
        applied = _applied(inputs, history, schema)
        current = np.empty((1, 0)) if applied is None else applied[-1:]
        (by_state,), (by_inputs,) = plant.jacobians(plant.state(history, applied)[None], current)
        return by_state, by_inputs

    def koopman_modes(self, observable: Observable | None = None) -> ndarray:
        """Return the (m, ·) vectors v of the part Σ gⱼ(x) vⱼ of an observable that evolves by the modes.

        Each is the observable's inner product with a left eigenfunction. By default the observable is the state
        itself: a field in its own shape, (m, *shape), with NaN where it is masked; or else the columns, with each angle
        as its cosine, in its own place, and its sine, after the other columns.
        """
        parts, grid = self._parts, self._parts.schema.grid
        if observable is not None:
            return modes_of(observed(observable, parts)[1], parts)
        modes = state_modes(parts)
        return grid.fields(modes) if grid and len(grid.shape) > 1 and not any(parts.schema.periods) else modes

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

    @property
    def least_residence_times(self) -> list[float | None]:
        """For each set from which no exit was seen, what its mean stay exceeds with a confidence of 90%."""
        return self._kinetics().least_residence_times

    @property
    def populations(self) -> ndarray:
        """The share of each metastable set at equilibrium; NaN unless the data show a way from each to each."""
        return np.array(self._kinetics().populations or [np.nan] * self.n_basins)

    @property
    def mean_first_passage_times(self) -> ndarray:
        """(n_basins, n_basins): from the set of each row to that of each column; infinite if no way was seen."""
        return self._kinetics().passage_times()

    def committor(self, x: Any, source: int, target: int) -> ndarray:
        """Return the (n,) chance of settling in the metastable set ``target`` before settling in ``source``."""
        kinetics, last = self._kinetics(), self.n_basins - 1
        source, target = whole_number("source", source, 0, last), whole_number("target", target, 0, last)
        if source == target:
            raise InputError(f"source and target are both {source}. Give two different labels from 0 to {last}.")
        if np.isinf(kinetics.passage_times()[[source, target], [target, source]]).all():
            message = f"No passage between sets {source} and {target} was seen, so between them this is a guess."
            warnings.warn(message, KoopowerWarning, stacklevel=2)
        assert self._parts.sets is not None
        return self._parts.sets.blended(self.eigenfunctions(x), kinetics.committors(source, target)).clip(0, 1)

    def memberships(self, x: Any) -> ndarray:
        """Return how far each state belongs to each basin or metastable set: (n, n_basins), each row summing to 1."""
        values = self.eigenfunctions(x)
        sets = self._parts.sets
        return np.ones((len(values), 1)) if sets is None else sets.memberships(values)

    def basins(self, x: Any) -> ndarray:
        """Return the (n,) label of each state's basin or metastable set."""
        return self.memberships(x).argmax(axis=1)

    def uncertain(self, x: Any) -> ndarray:
        """Return (n,) booleans: whether each state lies in the band between the sets, where its label is in doubt."""
        values, sets = self.eigenfunctions(x), self._parts.sets
        return np.zeros(len(values), dtype=bool) if sets is None else sets.uncertain(values)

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

    def save_modes(self, path: str | Path) -> None:
        """Write ``koopman_modes`` as NetCDF, on the field's coordinates, with one mode for each conjugate pair."""
        write_modes(self._parts, Path(path).expanduser())

    def save_forecast(self, path: str | Path, history: Any, n_steps: int, inputs: Any = None) -> None:
        """Write what ``predict`` gives as NetCDF, on the field's coordinates. Time counts from the history's end."""
        (rows,) = Prediction.of(self._parts, [history], n_steps, [inputs]).rows()
        write_forecast({"": rows}, self._parts.schema, Path(path).expanduser())

    def export(self, path: str | Path) -> None:
        """Write a TorchScript file that maps (n, d) states to the (n, m) real columns of the estimator's ``transform``.

        ``torch.jit.load`` reads it without koopower, and so does PLUMED's PYTORCH_MODEL. It takes every one of
        ``columns``, in float32 or float64, and is differentiable. With delays it takes (n, delays × d): whole rows side
        by side, the oldest first. A model with a trend or a stride is refused.
        """
        parts = self._parts
        require_exportable(parts.schema)
        write_torchscript(self.to_torch(), self.eigenvalues, parts.given_samples(), Path(path).expanduser())

    def __repr__(self) -> str:
        eigenvalues = np.round(self.eigenvalues, 4).tolist()
        return f"KoopmanModel(eigenvalues={eigenvalues}, step={self.step:g} {self.time_unit})"

    def _repr_html_(self) -> str:
        """The table that a notebook shows."""
        return ModeTable.of(self.modes, self.step, self.time_unit).as_html()

    def _kinetics(self) -> Kinetics:
        sets = self._parts.sets
        if sets is None or sets.kinetics is None:
            raise InputError(
                "This model has no rates among metastable sets: it found none, or only basins, or is from an earlier "
                "release. Train with a larger m or a longer lag."
            )
        return sets.kinetics

    def _oscillation(self, mode: int | None) -> int:
        """Return the mode that was named, or else the first resolved oscillation, or else the first trusted one."""
        if mode is not None:
            return whole_number("mode", mode, 0, len(self.modes) - 1)
        trusted = oscillations(self.modes)
        if not trusted:
            raise InputError("No trusted mode oscillates. Name a mode by its number, or train with a larger m.")
        resolved = [j for j in trusted if self.modes[j].verdict == Verdict.RESOLVED]
        return (resolved or trusted)[0]


def _several(given: Any, name: str) -> list[Any]:
    is_array = getattr(given, "ndim", 0) > 0 and not hasattr(given, "columns")
    if not (is_array or isinstance(given, list | tuple)) or not len(given):
        raise InputError(f"{name} must have an entry for each forecast. Give a list, or an array of shape (k, T, ·).")
    return list(given)


def _applied(given: Any, history: History, schema: Schema) -> ndarray | None:
    """Return a row of inputs for each row of a history."""
    if schema.inputs is None:
        return planned_inputs(given, history, 0, schema)
    values = as_inputs(schema.inputs.reference if given is None else given, schema.inputs)
    if len(values) not in (1, history.rows):
        raise InputError(f"inputs has {len(values)} rows. Give one, or one for each of the state's {history.rows}.")
    return np.broadcast_to(values, (history.rows, values.shape[1]))


def parts_of(model: KoopmanModel) -> ModelParts:
    """Return the record behind a model, for the rest of this package. It is no part of the public surface."""
    return model._parts
