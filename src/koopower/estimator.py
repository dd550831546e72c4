"""The scikit-learn face of the training loop."""

import numbers
import warnings
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from koopower.data.options import Options
from koopower.data.recording import Recording, from_pairs, from_trajectories
from koopower.data.table import Table, as_array, as_table
from koopower.defaults import defaults
from koopower.errors import InputError, KoopowerWarning
from koopower.model.inputs import as_states
from koopower.model.koopman import parts_of
from koopower.model.modes import partners
from koopower.networks.features import Factory
from koopower.status import Status


class NeuralPowerIteration(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Learn the dominant Koopman eigenpairs of trajectories or of snapshot pairs.

    ``n_components`` is the command line's ``m``: it counts the constant, and may be "auto". ``random_state`` is its
    ``seed``. ``lag``, ``delays``, ``stride``, ``trend``, ``dt``, ``periodic`` and ``angle_unit`` are the keys of
    ``system=file``. Where a parameter is None, the command line's default holds; for ``dt`` that is the step of a
    DataFrame's time column or index, or else 1. ``network`` is a function of the number of inputs that returns your
    own torch module, to be trained in place of the perceptron.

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
        network: Factory | None = None,
        stride: int | None = None,
        trend: str = "none",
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a trajectory, (T,) or (T, d), or to several: a list of them, or (trajectories, T, d)."""
        parts = _trajectories(X)
        return self._fit(parts[0], from_trajectories(_tables(parts, "X"), self._options(), _has_names(parts[0])))

    def fit_pairs(self, states: Any, successors: Any) -> Self:
        """Fit to (n, d) states and their successors, a time ``lag`` × ``dt`` later."""
        now, later = _trajectories(states), _trajectories(successors)
        return self._fit(
            now[0],
            from_pairs(_tables(now, "states"), _tables(later, "successors"), self._options(), _has_names(now[0])),
        )

    def transform(self, X: Any) -> Any:
        """Return the eigenfunctions as real columns: a conjugate pair gives its real and its imaginary part.

        The first ``delays_`` × ``stride_`` − 1 rows have no state and are left out. A row with NaN gives NaN.
        Several trajectories give a list. For complex values, use ``model_.eigenfunctions``.
        """
        found = self._values(X)
        real = [np.where(partners(self.eigenvalues_), -values.imag, values.real) for values in found]
        return real if _is_several(X) else real[0]

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean R² with which each non-constant mode predicts its own next value along ``X``; 1 at best."""
        found, lag = self._values(X), parts_of(self.model_).schema.rows_per_step
        now, later = np.vstack([values[:-lag] for values in found]), np.vstack([values[lag:] for values in found])
        whole = np.isfinite(now + later).all(axis=1)
        if whole.sum() < 2:
            raise InputError(
                f"X has {whole.sum()} complete pairs {lag} rows apart, but a score needs at least 2. Give more rows."
            )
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
            delays=self.delays,
            stride=self.stride,
            trend=self.trend,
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
        }
        groups = {"solver": defaults("solver", self.solver), "system": defaults("system", "file")}
        return defaults() | groups | {key: value for key, value in given.items() if value is not None}

    def _values(self, X: Any) -> list[ndarray]:
        check_is_fitted(self)
        parts = parts_of(self.model_)
        found, schema = [], parts.schema
        for part in _trajectories(X, self.n_features_in_):
            if not isinstance(part, pd.DataFrame):
                if part.shape[1] != self.n_features_in_:
                    raise InputError(
                        f"X has {part.shape[1]} features, "
                        f"but {type(self).__name__} is expecting {self.n_features_in_} features as input."
                    )
                if len(schema.columns) != self.n_features_in_:  # a time column was left out
                    part = pd.DataFrame(part, columns=getattr(self, "feature_names_in_", None))
            found.append(parts.checked_values(as_states(part, parts, allow_nan=True)))
        return found


def _is_several(data: Any) -> bool:
    """A list of arrays is several trajectories; a list of numbers, or of lists of numbers, is one."""
    if isinstance(data, list | tuple):
        return bool(data) and (getattr(data[0], "ndim", 0) > 0 or np.ndim(data[0]) > 1)
    return getattr(data, "ndim", 0) == 3


def _has_names(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) and as_table(data, "X").named


def _trajectories(data: Any, columns: int = 1) -> list[Any]:
    """Return DataFrames and 2-D arrays."""
    parts = []
    for part in data if _is_several(data) else [data]:
        if isinstance(part, pd.Series | pd.DataFrame):
            parts.append(pd.DataFrame(part))
            continue
        array = as_array(part, "X")
        if array.dtype == object:
            with suppress(ValueError):  # a text cell is reported later, with its row and column
                array = array.astype(float)
        if array.ndim not in (1, 2) or (array.ndim == 1 and columns > 1):
            raise InputError(f"X has shape {array.shape}. Reshape your data to (T, d), with one row for each time.")
        parts.append(array[:, None] if array.ndim == 1 else array)
    return parts


def _tables(parts: list[Any], name: str) -> list[Table]:
    rows, columns = parts[0].shape
    if len(parts) == 1 and (rows == 1 or not columns):  # in the words that scikit-learn's tools look for
        raise InputError(
            f"{name} has {rows} sample(s) and {columns} feature(s) (shape={(rows, columns)}) while a minimum "
            "of 1 is required, and several rows. Give one row for each time."
        )
    return [
        as_table(part, name if len(parts) == 1 else f"{name}[{i}]")
        for i, part in enumerate(parts)
        if len(part) or len(parts) == 1
    ]
