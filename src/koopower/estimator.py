"""The scikit-learn face of the training loop."""

import numbers
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from koopower.data.applied import with_inputs
from koopower.data.given import Part, has_names, is_several, tables, trajectories, unbroken_rows
from koopower.data.recording import Recording, from_pairs, from_trajectories
from koopower.defaults import defaults
from koopower.errors import InputError, KoopowerWarning
from koopower.files import untyped
from koopower.formats.options import Options
from koopower.model.koopman import parts_of
from koopower.model.modes import partners
from koopower.model.states import as_rows, as_states
from koopower.model.tracing import values_along
from koopower.networks.features import Factory
from koopower.status import Status


class NeuralPowerIteration(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Learn the dominant Koopman eigenpairs of trajectories or of snapshot pairs.

    ``n_components`` is the command line's ``m``: it counts the constant, and may be "auto". ``random_state`` is its
    ``seed``. ``lag``, ``delays``, ``stride``, ``trend``, ``dt``, ``periodic``, ``angle_unit``, ``time_axis``,
    ``missing``, ``rank`` and ``reference_input`` are the keys of ``system=file``. ``reversible`` assumes detailed
    balance, as in molecular dynamics. ``pad`` makes ``transform`` keep every row.

    Where a parameter is None, the command line's default holds; for ``dt`` that is the step of a
    DataFrame's time column or index, or else 1. ``network`` is "conv", or a function of the number of inputs that
    returns your own torch module, to be trained in place of the perceptron.

    After fitting, ``model_`` is the KoopmanModel, ``eigenvalues_`` its eigenvalues, ``n_iter_`` the number of power
    iterations, and ``converged_`` whether they settled. ``delays_`` and ``stride_`` are the window that was used, and
    ``choices_`` has a sentence on each choice that "auto" made.
    """

    def __init__(
        self,
        n_components: int | str = 3,
        *,
        lag: int = 1,
        delays: int | str = 1,
        dt: float | None = None,
        periodic: Any = None,
        angle_unit: str | None = None,
        solver: str = "fast",
        widths: Any = None,
        which: str | None = None,
        iterations: int | None = None,
        epochs: int | None = None,
        random_state: Any = 0,
        network: Factory | str | None = None,
        stride: int | None = None,
        trend: str = "none",
        time_axis: int | None = None,
        missing: Any = None,
        pad: bool = False,
        reference_input: Any = None,
        rank: int | str = "auto",
        reversible: bool = False,
    ) -> None:
        self.n_components = n_components
        self.lag = lag
        self.delays = delays
        self.dt = dt
        self.periodic = periodic
        self.angle_unit = angle_unit
        self.solver = solver
        self.widths = widths
        self.which = which
        self.iterations = iterations
        self.epochs = epochs
        self.random_state = random_state
        self.network = network
        self.stride = stride
        self.trend = trend
        self.time_axis = time_axis
        self.missing = missing
        self.pad = pad
        self.reference_input = reference_input
        self.rank = rank
        self.reversible = reversible

    def fit(self, X: Any, y: Any = None, inputs: Any = None) -> Self:
        """Fit to a trajectory, (T,) or (T, d), or to several: a list of them, or (trajectories, T, d).

        ``inputs`` has a row for each of ``X``, which acts from there to the next, or it names columns of ``X``.
        """
        options = self._options()
        parts = trajectories(X, options.time_axis)
        given, keys = with_inputs(
            tables(parts, "X", options.time_axis), inputs, options.time_axis, is_several(X, options.time_axis)
        )
        return self._fit(parts[0], from_trajectories(given, replace(options, inputs=keys), has_names(parts[0])))

    def fit_pairs(self, states: Any, successors: Any, inputs: Any = None) -> Self:
        """Fit to (n, d) states and their successors, a time ``lag`` × ``dt`` later, under (n, p) ``inputs``."""
        options, axis = self._options(), self._options().time_axis
        now, later = trajectories(states, axis), trajectories(successors, axis)
        given, keys = with_inputs(tables(now, "states", axis), inputs, axis, is_several(states, axis), last_acts=True)
        recording = from_pairs(
            given, tables(later, "successors", axis), replace(options, inputs=keys), has_names(now[0])
        )
        return self._fit(now[0], recording)

    def transform(self, X: Any) -> Any:
        """Return the eigenfunctions as real columns: a conjugate pair gives its real and its imaginary part.

        The first ``delays_`` × ``stride_`` − 1 rows have no state and are left out. A row with NaN gives NaN, and so
        does one whose state would span a gap or two runs. With ``pad``, the first rows of each stretch are kept, and
        repeat the values of its first state.
        Several trajectories give a list. For complex values, use ``model_.eigenfunctions``.
        """
        found = map(self._values, self._parts_of(X))
        real = [np.where(partners(self.eigenvalues_), -values.imag, values.real) for values in found]
        return real if is_several(X, self.time_axis) else real[0]

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean R² with which each non-constant mode predicts its own next value along ``X``; 1 at best."""
        parts = self._parts_of(X)
        if self.model_.inputs:
            raise InputError("With inputs, the modes alone do not predict a step. Score model_.predict instead.")
        now, later = map(np.vstack, zip(*map(self._value_pairs, parts), strict=True))
        whole = np.isfinite(now + later).all(axis=1)
        if whole.sum() < 2:
            raise InputError(f"X has {whole.sum()} complete pairs, but a score needs at least 2. Give more rows.")
        errors = np.mean(np.abs(later - self.eigenvalues_ * now)[whole] ** 2, axis=0)
        return (
            float(np.mean(1 - errors[1:] / np.maximum(later[whole].var(axis=0)[1:], 1e-24))) if len(errors) > 1 else 0.0
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.eigenvalues_)

    def _options(self) -> Options:
        return Options.of(
            lag=self.lag,
            delays=1 if self.reversible and self.delays == "auto" else self.delays,
            stride=self.stride,
            trend=self.trend,
            rank="none" if callable(self.network) and self.rank == "auto" else self.rank,
            time_axis=self.time_axis,
            missing=self.missing,
            reference_input=self.reference_input,
            dt=self.dt,
            periodic=self.periodic,
            angle_unit=self.angle_unit,
        )

    def _fit(self, first: Any, recording: Recording) -> Self:
        from koopower.pipeline import learn  # these import Lightning, which a fitted estimator does without
        from koopower.training.extensions import Extensions
        from koopower.training.settings import Settings

        settings = Settings.of(self._config())
        dataset = recording.dataset()
        outcome, assessment = learn(dataset, settings, Extensions(network=self.network))
        validate_data(self, first, skip_check_array=True)
        self.model_ = assessment.model
        self.eigenvalues_ = assessment.model.eigenvalues
        self.delays_, self.stride_ = dataset.schema.delays, dataset.schema.stride
        self.choices_ = list(dataset.choices)
        self.n_iter_ = outcome.history[-1].iteration
        self.converged_ = outcome.status == Status.CONVERGED
        for message in (*dataset.notes, *outcome.warnings, *assessment.warnings):
            warnings.warn(message, KoopowerWarning, stacklevel=3)
        return self

    def _config(self) -> dict[str, Any]:
        """Return the parameters under the keys of ``conf/train.yaml``."""
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = (np.random.RandomState() if seed is None else check_random_state(seed)).randint(2**31)
        given = {
            "m": self.n_components,
            "widths": self.widths,
            "which": self.which,
            "iterations": self.iterations,
            "epochs": self.epochs,
            "seed": seed,
            "reversible": self.reversible,
        }
        groups = {"solver": defaults("solver", self.solver), "system": defaults("system", "file")}
        return defaults() | groups | {key: untyped(value) for key, value in given.items() if value is not None}

    def _parts_of(self, X: Any) -> list[Part]:
        """Return the trajectories of ``X``, checked against those that were fitted."""
        check_is_fitted(self)
        schema = parts_of(self.model_).schema.given
        parts = trajectories(X, self._options().time_axis, self.n_features_in_)
        for i, part in enumerate(parts):
            if isinstance(part, pd.DataFrame):
                continue
            if part.shape[1] != self.n_features_in_:
                raise InputError(
                    f"X has {part.shape[1]} features, "
                    f"but {type(self).__name__} is expecting {self.n_features_in_} features as input."
                )
            if hasattr(self, "feature_names_in_") and len(schema.columns) != part.shape[1]:  # some were left out
                parts[i] = pd.DataFrame(part, columns=self.feature_names_in_)
        return parts

    def _rows(self, part: Part) -> ndarray:
        return as_rows(part, parts_of(self.model_).schema, tuple(self._options().missing))

    def _stretches(self, part: Part) -> list[ndarray]:
        return unbroken_rows(part, parts_of(self.model_).schema.given, self._options())

    def _values(self, part: Part) -> ndarray:
        model, rows = parts_of(self.model_).in_own_columns(), self._rows(part)
        alone = model.schema.span == 1 and model.schema.trend is None  # each row is a state, whatever its neighbours
        if alone or (len(rows) < model.schema.span and not self.pad):
            return model.checked_values(as_states(rows, model, allow_nan=True))
        values = values_along(model, rows, self._stretches(part), self.pad)
        return values if self.pad else values[model.schema.span - 1 :]

    def _value_pairs(self, part: Part) -> tuple[ndarray, ndarray]:
        """Return the values at each state that has a successor, and at that successor."""
        model = parts_of(self.model_).in_own_columns()
        stretches, step = self._stretches(part), model.schema.rows_per_step
        values = values_along(model, self._rows(part), stretches, pad=False)
        rows = np.hstack([np.empty((2, 0), dtype=int), *(np.array([one[:-step], one[step:]]) for one in stretches)])
        return values[rows[0]], values[rows[1]]
