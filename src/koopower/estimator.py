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
from sklearn.utils.validation import check_is_fitted

from koopower.aids import Aid
from koopower.data.schema import Schema
from koopower.defaults import defaults
from koopower.errors import InputError, KoopowerWarning, Status
from koopower.files import untyped
from koopower.formats.frames import has_labels
from koopower.formats.options import Options
from koopower.linalg.moments import LEAST_VARIANCE
from koopower.model.koopman import KoopmanModel, parts_of
from koopower.model.states import value_pairs, values_at_rows
from koopower.networks.features import Factory
from koopower.recording.objects import (
    is_several,
    misplaced_argument,
    tables,
    trajectories,
    with_inputs,
)
from koopower.recording.reading import Recording, from_pairs, from_trajectories
from koopower.spectrum.modes import partners


class IncompleteFit(RuntimeError):
    """A step after training raised. ``model`` has all that could be made without it."""

    model: KoopmanModel


class NeuralPowerIteration(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Learn the dominant Koopman eigenpairs of trajectories or of snapshot pairs.

    An eigenpair is a number λ and a function g of the state with

        E[g(x⁺) | x] = λ g(x),

    where the successor x⁺ comes one step of ``lag`` × ``stride`` × ``dt`` after x. Each power iteration fits a network
    to the values that the present functions take at the successors. Some pairs are held out, to judge the result.

    This is a scikit-learn transformer, with the usual ``fit_transform``, ``get_params`` and ``set_params``. It runs the
    same loop as the command line, but prints nothing and writes no file.

    Parameters
    ----------
    n_components : int or "auto", default 3
        The number of modes, the constant included; the command line calls it ``m``. One more is kept if it would
        split a conjugate pair. "auto" looks for a gap in the spectrum.
    lag : int, default 1
        The number of rows from a state to its successor, after averaging by ``stride``.
    delays : int or "auto", optional
        The number of consecutive rows that are stacked into one state. More than 1 is needed if only some of the
        system's variables were recorded. By default a complete state has 1, and any other gets what "auto" chooses.
        "auto" may also average a complete state that is very noisy.
    dt : float, optional
        The time between rows. By default it is the step of a DataFrame's time column or index, or else 1.
    periodic : list of str or int, optional
        The names or positions of the columns that are angles.
    angle_unit : str, optional
        "degrees" or "radians", for angles whose names and ranges do not tell.
    solver : str, default "fast"
        "fast" fits in minibatches, with every aid. "adamw" is the plain iteration, on all pairs at once. "paper" is the
        algorithm as Berger and Jungers print it, and "edmd" is extended DMD on the monomials up to degree 3.
    widths : list of int, optional
        The widths of the hidden layers. By default "fast" has four layers of 64, or (32, 32) with ``reversible``, or
        (16, 56) for a state of one variable. The other networks have (32, 32).
    which : str, optional
        Which modes to prefer. "largest", the default, takes those that decay most slowly, "slowest" those with λ
        nearest to 1, and "share" those that carry most of the variance. Each also weighs how well a mode fits.
    iterations : int, optional
        The most power iterations; 50 by default. 0 leaves the network untrained.
    epochs : int, optional
        The optimiser's steps in each iteration; by default 150 for "fast", and 800 for "adamw" and "paper".
    random_state : int, RandomState or None, default 0
        Seeds the first weights and the batches; the command line calls it ``seed``. None gives a new seed to each fit.
    network : callable or "conv", optional
        What to train in place of the perceptron. "conv" is a convolutional network, for fields. A function is given
        the number of inputs, and returns a torch module from (n, inputs) to (n, features).
    stride : int, optional
        The number of rows that are averaged into one before pairing. It is 1, unless it is chosen with the delays.
    trend : str, default "auto"
        "auto" looks for a polynomial trend in each column, and takes it out. "none" leaves it in.
    time_axis : int, optional
        The axis of an array along which time runs. All other axes are then one state, such as the grid of a field.
    missing : float, str or list of those, optional
        Values that mean "no reading", as NaN always does. The model keeps them, also in its file.
    pad : bool, optional
        Whether ``transform`` keeps the first rows, which end no whole state of several delays. By default it does,
        unless you set ``delays`` or ``stride``.
    reference_input : array_like of shape (p,), optional
        The inputs at which the eigenpairs hold. By default that is zero if the data cover it, and else their mean.
    rank : int, "auto" or "none", default "auto"
        The number of principal components to compress each row to. "auto" compresses a row of over 128 values, unless
        the network is your own.
    reversible : bool, default False
        Whether to assume detailed balance, as in molecular dynamics, which makes the eigenvalues real. It allows
        neither delays nor inputs.
    variant : str or list of str, optional
        Changes to the solver, applied in turn. "aided" turns every aid on, "plain" turns them off, and an aid's name,
        such as "lookahead", turns that one on. "no_qr_refit" and "untrained" are baselines.

    Attributes
    ----------
    model_ : KoopmanModel
        The fitted model, which evaluates, forecasts and saves.
    eigenvalues_ : ndarray of shape (m,)
        The model's complex eigenvalues, per step.
    n_iter_ : int
        The number of power iterations that were run. It is 0 if the first estimate needed none.
    converged_ : bool
        Whether the iterations settled, on modes that held-out data bear out. ``model_.modes`` has each one's verdict.
    aids_ : list of str
        The aids that acted, such as "lookahead".
    delays_ : int
        The number of delays that was used.
    stride_ : int
        The stride that was used.
    choices_ : list of str
        Sentences on how the data were read, and on each choice that "auto" made about them.
    n_features_in_ : int
        The number of columns of the data.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if the data were a DataFrame that had any.

    Examples
    --------
    One column of an oscillation is not a whole state, but a few delays of it are.

    >>> delayed = koopower.NeuralPowerIteration(n_components=3, delays=4, dt=0.1).fit(ringing[:, 0])
    >>> mode = delayed.model_.modes[1]
    >>> print(f"period {mode.period:.2f}, timescale {mode.timescale:.1f}, {mode.verdict}")
    period 2.00, timescale 20.0, resolved
    """

    def __init__(
        self,
        n_components: int | str = 3,
        *,
        lag: int = 1,
        delays: int | str | None = None,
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
        trend: str = "auto",
        time_axis: int | None = None,
        missing: Any = None,
        pad: bool | None = None,
        reference_input: Any = None,
        rank: int | str = "auto",
        reversible: bool = False,
        variant: Any = None,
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
        self.variant = variant

    def fit(self, X: Any, y: Any = None, inputs: Any = None) -> Self:
        """Fit to one trajectory or to several.

        Parameters
        ----------
        X : array_like, Series or DataFrame of shape (T,) or (T, d), or several of those
            A trajectory has one row for each time. Give several as a list of arrays or frames, or as an array of
            shape (trajectories, T, d). Tensors and complex values are accepted. NaN is a missing value, and a column
            of nothing else is left out. A DataFrame's times and run ids say which rows follow each other. An Arrow
            table or an xarray object means what its file would.
        y : array_like, optional
            It is there for scikit-learn's tools, and is not used. One that is plainly an input, or the successors of
            ``X``, is refused.
        inputs : array_like of shape (T,) or (T, p), or list of str, optional
            What was applied to the system: row k acts between rows k and k + 1 of ``X``. Give a list for several
            trajectories, or the names of the columns of ``X`` that are inputs.

        Returns
        -------
        NeuralPowerIteration
            This estimator, with ``model_`` and the other fitted attributes set.

        Raises
        ------
        InputError
            If the data or a parameter cannot be used.
        RuntimeError
            If a step after training failed. The estimator is fitted all the same, without what that step gives, and
            the error has the model as its attribute ``model``.

        Warns
        -----
        KoopowerWarning
            For each note on the data and each doubt about the result.

        Examples
        --------
        >>> halves = [ringing[:200], ringing[200:]]
        >>> koopower.NeuralPowerIteration(3).fit(halves).eigenvalues_.round(3)
        array([1.   +0.j   , 0.946+0.307j, 0.946-0.307j])
        """
        recording = self._recording(X, inputs)
        if y is not None and inputs is None and (misplaced := misplaced_argument(y, recording.series)):
            raise InputError(misplaced)
        return self._fit(X, recording)

    def fit_transform(self, X: Any, y: Any = None, inputs: Any = None) -> Any:
        """Fit, and return ``transform(X)``.

        Parameters
        ----------
        X : array_like, Series or DataFrame of shape (T,) or (T, d), or several of those
            Trajectories, as for ``fit``.
        y : array_like, optional
            The target of a pipeline, which is not used. One that drives ``X`` gets a warning, and no error.
        inputs : array_like of shape (T,) or (T, p), or list of str, optional
            What was applied to the system, as for ``fit``.

        Returns
        -------
        ndarray, or a list of those for several trajectories
            The eigenfunctions as real columns.

        Examples
        --------
        >>> koopower.NeuralPowerIteration(3).fit_transform(ringing[:, 0]).shape
        (400, 3)
        """
        recording = self._recording(X, inputs)
        if y is not None and inputs is None and (misplaced := misplaced_argument(y, recording.series)):
            warnings.warn(misplaced, KoopowerWarning, stacklevel=2)
        return self._fit(X, recording).transform(X)

    def fit_pairs(self, states: Any, successors: Any, inputs: Any = None) -> Self:
        """Fit to ready-made pairs of states and their successors, a time ``lag`` × ``dt`` later.

        Prefer ``fit`` if you have trajectories: pairs cannot be checked over longer times, so with noise their modes
        are "approximate" at best.

        Parameters
        ----------
        states : array_like or DataFrame of shape (n,) or (n, d)
            The states, in any order.
        successors : array_like or DataFrame of the same shape
            Row i is where row i of ``states`` went.
        inputs : array_like of shape (n,) or (n, p), optional
            What was applied to the system during each step.

        Returns
        -------
        NeuralPowerIteration
            This estimator, with ``model_`` and the other fitted attributes set.

        Raises
        ------
        InputError
            If the data or a parameter cannot be used.

        Warns
        -----
        KoopowerWarning
            For each note on the data and each doubt about the result.

        Examples
        --------
        >>> states = np.linspace(-1, 1, 200)
        >>> koopower.NeuralPowerIteration(2).fit_pairs(states, 0.8 * states).eigenvalues_.real.round(2)
        array([1. , 0.8])
        """
        options = self._options()
        axis = options.time_axis
        now, later = tables(states, "states", axis), tables(successors, "successors", axis)
        given, keys = with_inputs(now, inputs, axis, is_several(states, axis), last_acts=True)
        return self._fit(states, from_pairs(given, later, replace(options, inputs=keys), now[0].named))

    def transform(self, X: Any) -> Any:
        """Return the eigenfunctions as real columns: a conjugate pair gives its real and its imaginary part.

        For complex values, use ``model_.eigenfunctions``.

        Parameters
        ----------
        X : array_like, Series or DataFrame of shape (T,) or (T, d), or several of those
            Trajectories, as for ``fit``.

        Returns
        -------
        ndarray of shape (T, m), or a list of those for several trajectories
            The constant is the first column. A row with NaN gives NaN. The first rows of each stretch end no whole
            state, and repeat the values of its first. Without ``pad`` they give NaN instead, and the first
            delays × stride − 1 rows of ``X`` are left out.

        Examples
        --------
        >>> columns = estimator.transform(ringing)
        >>> columns.shape
        (400, 3)
        >>> np.allclose(columns[:, 1] + 1j * columns[:, 2], oscillator.eigenfunctions(ringing)[:, 1])
        True
        """
        given = self._trajectories(X)
        pad = self.delays is None and self.stride is None if self.pad is None else self.pad
        found = [values_at_rows(parts_of(self.model_), one, pad) for one in given]
        real = [np.where(partners(self.eigenvalues_), -values.imag, values.real) for values in found]
        return real if is_several(X, self.time_axis) else real[0]

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean R² with which each mode but the constant predicts its own next value.

            R² = 1 − mean |g(x⁺) − λ g(x)|² / var g(x⁺)

        A shorter ``lag`` is easier to predict, so compare scores only at the same one.

        Parameters
        ----------
        X : array_like, Series or DataFrame of shape (T,) or (T, d), or several of those
            Trajectories, as for ``fit``.
        y : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        float
            At best 1. It is 0 for a model that has only the constant.

        Raises
        ------
        InputError
            If ``X`` has fewer than two complete pairs, or the model has inputs.

        Examples
        --------
        >>> round(estimator.score(ringing), 3)
        1.0
        """
        given = self._trajectories(X)
        if self.model_.inputs:
            raise InputError("With inputs, the modes alone do not predict a step. Score model_.predict instead.")
        pairs = [value_pairs(parts_of(self.model_), one) for one in given]
        now, later = map(np.vstack, zip(*pairs, strict=True))
        whole = np.isfinite(now + later).all(axis=1)
        if whole.sum() < 2:
            raise InputError(f"X has {whole.sum()} complete pairs, but a score needs at least 2. Give more rows.")
        if len(self.eigenvalues_) == 1:
            return 0.0
        errors = np.mean(np.abs(later - self.eigenvalues_ * now)[whole] ** 2, axis=0)
        variances = later[whole].var(axis=0).clip(min=LEAST_VARIANCE)
        return float(np.mean(1 - errors[1:] / variances[1:]))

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
            delays=1 if self.reversible and self.delays in ("auto", None) else self.delays,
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

    def _recording(self, X: Any, inputs: Any) -> Recording:
        options = self._options()
        axis = options.time_axis
        own = tables(X, "X", axis)
        given, keys = with_inputs(own, inputs, axis, is_several(X, axis))
        return from_trajectories(given, replace(options, inputs=keys), own[0].named)

    def _fit(self, X: Any, recording: Recording) -> Self:
        from koopower.pipeline import learn  # these import Lightning, which a fitted estimator does without
        from koopower.training.settings import Extensions, Settings

        settings = Settings.of(self._config())
        dataset = recording.dataset()
        outcome, assessment = learn(dataset, settings, Extensions(network=self.network))
        self._note_features(trajectories(X, self._options().time_axis)[0], dataset.schema.given)
        self.model_ = assessment.model
        self.eigenvalues_ = assessment.model.eigenvalues
        self.delays_, self.stride_ = dataset.schema.delays, dataset.schema.stride
        self.choices_ = list(dataset.choices)
        self.n_iter_ = outcome.history[-1].iteration
        self.aids_ = [str(aid) for aid in Aid if aid in outcome.aids]
        self.converged_ = outcome.status == Status.CONVERGED
        for message in (*dataset.notes, *outcome.warnings, *assessment.warnings):
            warnings.warn(message, KoopowerWarning, stacklevel=3)
        if assessment.failures:
            error = IncompleteFit(f"{' '.join(assessment.failures)} The model is in model_, and in this error's model.")
            error.model = self.model_
            raise error
        return self

    def _note_features(self, first: Any, schema: Schema) -> None:
        """Set what scikit-learn expects of a fitted estimator. Its own function refuses some labels that are usable."""
        is_matrix = isinstance(first, ndarray | pd.DataFrame) and first.ndim > 1
        self.n_features_in_ = first.shape[1] if is_matrix else len(schema.columns)
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(first, pd.DataFrame) and all(isinstance(label, str) for label in first.columns):
            self.feature_names_in_ = first.columns.to_numpy(dtype=object)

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
        config = defaults() | groups | {key: untyped(value) for key, value in given.items() if value is not None}
        variants = untyped(self.variant) or []
        for name in variants if isinstance(variants, list) else [variants]:
            changes = defaults("variant", name)
            config |= changes | {"solver": config["solver"] | changes.get("solver", {})}
        return config

    def _trajectories(self, X: Any) -> list[Any]:
        """Return the trajectories of ``X``, checked against those that were fitted."""
        check_is_fitted(self)
        schema = parts_of(self.model_).schema.given
        found = trajectories(X, self._options().time_axis, self.n_features_in_)
        for i, one in enumerate(found):
            if has_labels(one):
                continue
            if one.shape[1] != self.n_features_in_ and not (schema.grid and schema.grid.legend):
                raise InputError(
                    f"X has {one.shape[1]} features, "
                    f"but {type(self).__name__} is expecting {self.n_features_in_} features as input."
                )
            if hasattr(self, "feature_names_in_") and len(schema.columns) != one.shape[1]:  # some were left out
                found[i] = pd.DataFrame(one, columns=self.feature_names_in_)
        return found
