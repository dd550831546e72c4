"""The fitted model: eigenpairs, and the answers that follow from them."""

import copy
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from koopower.answers.records import Attractor
from koopower.answers.sets import Kinetics
from koopower.checks import whole_number
from koopower.data.schema import Schema
from koopower.errors import InputError, KoopowerWarning
from koopower.model.export import write_forecast, write_modes, write_torchscript
from koopower.model.file import read_parts, write_parts
from koopower.model.modes import ModeTable
from koopower.model.parts import ModelParts, Observable, modes_of, observed, state_modes
from koopower.model.prediction import History, Plant, Prediction, planned_inputs
from koopower.model.states import as_inputs, as_rows, as_states, like_history
from koopower.networks.eigenfunctions import Projection
from koopower.networks.features import Factory
from koopower.spectrum.modes import Mode, Verdict, oscillations


@dataclass(frozen=True, eq=False, repr=False)
class KoopmanModel:
    """m Koopman eigenpairs (λⱼ, gⱼ), the constant first, and the answers that follow from them.

    Get one from an estimator's ``model_`` or from ``koopower.load``. It cannot be changed, and a notebook shows it as
    a table of its modes. The two modes of a conjugate pair are neighbours, the one above the real axis first.

    Methods take states as (n, d) rows, in the units of the training data; ``eigenfunctions`` lists the other forms.
    Time always runs along the first axis, whatever ``time_axis`` was in fitting.

    Attributes
    ----------
    modes : tuple of Mode
        For each of the m eigenvalues, its period, timescale, residual, verdict, intervals and share.

    Examples
    --------
    >>> oscillator
    KoopmanModel(eigenvalues=[(1+0j), (0.9463+0.3075j), (0.9463-0.3075j)], step=0.1 time units)
    >>> [str(mode.verdict) for mode in oscillator.modes]
    ['resolved', 'resolved', 'resolved']
    """

    _parts: ModelParts
    modes: tuple[Mode, ...] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "modes", self._parts.modes)

    @property
    def eigenvalues(self) -> ndarray:
        """The (m,) complex eigenvalues λ, per ``step``. The rates in continuous time are ln λ / ``step``.

        Examples
        --------
        >>> (np.log(oscillator.eigenvalues[1:]) / oscillator.step).round(3)
        array([-0.05+3.142j, -0.05-3.142j])
        """
        return self._parts.eigenvalues

    @property
    def columns(self) -> list[str]:
        """The names of the d columns of a state, in the order in which an array must have them.

        Examples
        --------
        >>> oscillator.columns
        ['x0', 'x1']
        """
        return list(self._parts.schema.given.columns)

    @property
    def inputs(self) -> list[str]:
        """The names of the p inputs; an empty list for a model that was trained without any.

        Examples
        --------
        >>> tank.inputs, oscillator.inputs
        (['u0'], [])
        """
        inputs = self._parts.schema.inputs
        return list(inputs.names) if inputs else []

    @property
    def reference_input(self) -> ndarray:
        """The (p,) inputs at which the eigenpairs hold.

        Examples
        --------
        >>> tank.reference_input
        array([0.])
        """
        inputs = self._parts.schema.inputs
        return np.array(inputs.reference if inputs else [], dtype=float)

    @property
    def step(self) -> float:
        """The time from a state to its successor, lag × stride × dt, in ``time_unit``.

        Examples
        --------
        >>> wells.step  # lag=5, dt=0.1
        0.5
        """
        return self._parts.schema.step

    @property
    def time_unit(self) -> str:
        """The unit of ``step``, of periods and of timescales.

        It comes from the data, as from a column named "time (s)". Otherwise it is "time units" if the time between
        rows is known, and "steps" if not.

        Examples
        --------
        >>> oscillator.time_unit, tank.time_unit
        ('time units', 'steps')
        """
        return self._parts.schema.time_unit

    def eigenfunctions(self, x: Any) -> ndarray:
        """Return the values of the eigenfunctions g, which obey E[g(x⁺) | x] = λ g(x) for the successor x⁺.

        Each has a mean |g|² of 1 on the training states. The equation leaves its phase free, so a convention fixes it.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            The states. A DataFrame is matched by its column names, and a field may have its own shape, (n, *shape).
            With delays or a stride, give a trajectory of T rows, which has n = T − delays × stride + 1 states, each
            for the time of its newest row. A model with a trend takes it out of those rows. States may also be given
            ready-made as (n, delays, d), already averaged and without a trend.

        Returns
        -------
        ndarray of shape (n, m)
            Complex values, with one column for each mode. The first is the constant.

        Raises
        ------
        InputError
            If ``x`` has the wrong shape or columns, or a value that is not finite.

        Warns
        -----
        KoopowerWarning
            If a state lies outside the training range by over half of that range.

        Examples
        --------
        >>> values = oscillator.eigenfunctions(ringing)
        >>> values.shape
        (400, 3)
        >>> np.allclose(values[1:], oscillator.eigenvalues * values[:-1], atol=1e-4)
        True
        """
        return self._parts.checked_values(as_states(x, self._parts))

    def left_eigenfunctions(self, x: Any) -> ndarray:
        """Return the values of the left eigenfunctions ψ, which measure how much of each mode a function contains.

        Over the training states, mean(ψ̄ᵢ gⱼ) is 1 if i = j, and 0 otherwise.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            States, as for ``eigenfunctions``.

        Returns
        -------
        ndarray of shape (n, m)
            Complex values, with one column for each mode.

        Raises
        ------
        InputError
            If the model is from a file of format version 1, which has none.

        Examples
        --------
        >>> left, right = wells.left_eigenfunctions(hopping), wells.eigenfunctions(hopping)
        >>> np.allclose(left.conj().T @ right / len(hopping), np.eye(2), atol=0.2)
        True
        """
        parts = self._parts
        if parts.duals is None:
            raise InputError("This model is from a release that stored no left eigenfunctions. Train anew.")
        states = as_states(x, parts)
        parts.checked_values(states)
        return parts.functions.recombined(parts.duals.left).values(states)

    def to_torch(self) -> torch.nn.Module:
        """Return a copy of the eigenfunctions as a torch module, which is differentiable in the state.

        Returns
        -------
        torch.nn.Module
            It maps float64 tensors of shape (n, delays × d) to complex ones of shape (n, m). A state is whole rows
            side by side, the oldest first. The module neither averages over a stride nor takes out a trend.

        Examples
        --------
        >>> import torch
        >>> states = torch.tensor(ringing[:5], requires_grad=True)
        >>> oscillator.to_torch()(states)[:, 1].real.sum().backward()
        >>> states.grad.shape
        torch.Size([5, 2])
        """
        functions, basis = copy.deepcopy(self._parts.functions), self._parts.schema.basis
        if basis:
            functions.projection = Projection(basis)
        return functions

    def predict(self, history: Any, n_steps: int, observable: Observable | None = None, inputs: Any = None) -> ndarray:
        """Forecast the rows after a history, each one ``step`` after the last.

        Where noise drives the system, the forecast is the expected value. A trend is found in the whole history, and
        goes on in a straight line. Angles come back within half a turn of zero.

        Parameters
        ----------
        history : array_like or DataFrame of shape (T, d)
            The rows so far, ``dt`` apart: at least delays × stride of them. More rows help to filter sensor noise.
        n_steps : int
            The number of steps to forecast.
        observable : callable, optional
            A function from (n, d) rows to (n,) or (n, k) values, to be forecast in place of the rows. A model with a
            trend refuses one.
        inputs : array_like of shape (T − 1 + n_steps × lag × stride, p), optional
            The inputs, for a model that has any. Row k acts between rows k and k + 1, from the first of the history on.

        Returns
        -------
        ndarray of shape (n_steps, d)
            The forecast. That of a field or of complex values has the form of its history, and that of an observable
            has shape (n_steps,) or (n_steps, k).

        Raises
        ------
        InputError
            If the history is too short or does not end in a whole state, or if ``inputs`` does not match it.

        Warns
        -----
        KoopowerWarning
            If the history, the inputs or the forecast lie far outside the training data.

        Examples
        --------
        >>> oscillator.predict(ringing[:101], n_steps=2).round(3)
        array([[0.574, 0.186],
               [0.486, 0.353]])
        >>> oscillator.predict(ringing[:101], 2, observable=lambda rows: (rows**2).sum(axis=1)).round(2)
        array([0.36, 0.36])
        >>> tank.predict([0.0], 2, inputs=[0.8, 0.8]).round(2)
        array([[0.4 ],
               [0.76]])
        """
        prediction = Prediction.of(self._parts, [history], n_steps, [inputs])
        if observable is not None:
            return prediction.values(*observed(observable, self._parts))[0]
        return like_history(prediction.rows()[0], history, self._parts.schema.given)

    def predict_many(self, histories: Any, n_steps: int, inputs: Any = None) -> ndarray:
        """Forecast from k histories at once, as ``predict`` does from one.

        Parameters
        ----------
        histories : array_like of shape (k, T, d), or list of k arrays of shape (T, d)
            Those in a list may differ in length.
        n_steps : int
            The number of steps to forecast.
        inputs : array_like or list, optional
            For each history, the inputs that ``predict`` would take.

        Returns
        -------
        ndarray of shape (k, n_steps, d)
            One forecast for each history.

        Examples
        --------
        >>> oscillator.predict_many([ringing[:50], ringing[:80]], n_steps=10).shape
        (2, 10, 2)
        """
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
        """Return a band around ``predict``, within which a share ``level`` of held-out rows fell.

        That share holds for each column and step on average over the starts, not for each start by itself.

        Parameters
        ----------
        history : array_like or DataFrame of shape (T, d)
            The rows so far, as for ``predict``.
        n_steps : int
            The number of steps to forecast.
        level : float, default 0.9
            The share of the true rows that the band should hold, between 0 and 1.
        inputs : array_like of shape (T − 1 + n_steps × lag × stride, p), optional
            The inputs, as for ``predict``.

        Returns
        -------
        low : ndarray of shape (n_steps, d)
            The lower end of the band.
        high : ndarray of shape (n_steps, d)
            Its upper end.

        Raises
        ------
        InputError
            If the model has no held-out errors, as when its data were too few.

        Warns
        -----
        KoopowerWarning
            If ``n_steps`` is beyond the longest held-out forecast.

        Examples
        --------
        >>> low, high = wells.forecast_interval(hopping, n_steps=10)
        >>> low.shape
        (10, 1)
        >>> widths = (high - low)[:, 0]
        >>> print(widths[-1] > widths[0])
        True
        """
        prediction = Prediction.of(self._parts, [history], n_steps, [inputs])
        widths, (rows,) = prediction.half_widths(level), prediction.rows()
        low, high = (like_history(end, history, self._parts.schema.given) for end in (rows - widths, rows + widths))
        return low, high

    def linearize(self, state: Any, inputs: Any = None) -> tuple[ndarray, ndarray]:
        """Return the derivatives of the learned step at a state and inputs.

            δx⁺ = A δx + B δu

        Without delays or a stride, x has s = d entries. With them, it is the rows of a state and then the earlier
        rows of inputs, each oldest first.

        Parameters
        ----------
        state : array_like of shape (d,) or (T, d)
            Where to linearise. With delays, give the rows of a state, or one row that is taken to have been held.
        inputs : array_like of shape (p,) or (T, p), optional
            The inputs there; by default ``reference_input``.

        Returns
        -------
        A : ndarray of shape (s, s)
            The derivative by the state, over one ``step``.
        B : ndarray of shape (s, p)
            The derivative by the inputs. It has no columns for a model without any.

        Raises
        ------
        InputError
            If the model has no learned step, or is compressed to principal components.

        Examples
        --------
        >>> A, B = tank.linearize([0.0])
        >>> A.round(2), B.round(2)
        (array([[0.9]]), array([[0.5]]))
        """
        plant, schema = Plant.of(self._parts), replace(self._parts.schema, missing=[])  # the state is no reading
        rows = as_rows(state, schema).reshape(-1, len(schema.columns))
        at_rest = np.repeat(rows, schema.span, axis=0) if len(rows) == 1 else rows
        history = History.of(at_rest, replace(self._parts, schema=schema))
        self._parts.checked_values(history.states[-1:])
        applied = _applied(inputs, history, schema)
        current = np.empty((1, 0)) if applied is None else applied[-1:]
        (by_state,), (by_inputs,) = plant.jacobians(plant.state(history, applied)[None], current)
        return by_state, by_inputs

    def koopman_modes(self, observable: Observable | None = None) -> ndarray:
        """Return the Koopman modes: the patterns that the eigenfunctions multiply in an observable f.

            f(x) ≈ Σ gⱼ(x) vⱼ,   vⱼ = mean(ψ̄ⱼ f)

        The sum is the part of f that evolves by the modes, and ψⱼ is the left eigenfunction.

        Parameters
        ----------
        observable : callable, optional
            A function from (n, d) rows to (n,) or (n, k) values. By default it is the row itself, with each angle as
            its cosine, in its own place, and its sine, after the other columns.

        Returns
        -------
        ndarray of shape (m, d)
            The complex vectors vⱼ, with one more column for each angle. Those of a field have shape (m, *shape), with
            NaN where it is masked, and those of an observable have shape (m,) or (m, k).

        Examples
        --------
        >>> patterns = oscillator.koopman_modes()
        >>> patterns.shape
        (3, 2)
        >>> np.allclose(oscillator.eigenfunctions(ringing) @ patterns, ringing, atol=1e-4)
        True
        """
        parts, grid = self._parts, self._parts.schema.grid
        if observable is not None:
            return modes_of(observed(observable, parts)[1], parts)
        modes = state_modes(parts)
        return grid.fields(modes) if grid and len(grid.shape) > 1 and not any(parts.schema.periods) else modes

    @property
    def n_basins(self) -> int:
        """The number of basins or metastable sets; 1 if the states are not split.

        States never leave a basin, and seldom leave a metastable set. It takes k modes near 1 to find k metastable
        sets, the constant included. Labels count from 0, in the order of the mean states of the attractors or the sets.

        Examples
        --------
        >>> wells.n_basins, oscillator.n_basins
        (2, 1)
        """
        sets = self._parts.sets
        return 1 if sets is None else len(sets.corners)

    @property
    def attractors(self) -> tuple[Attractor, ...]:
        """The sets on which orbits end: one for each label of ``basins``, with its kind, states, period and share.

        It is empty if none was established, as where noise keeps the states moving or nothing is dissipated.

        Examples
        --------
        >>> [(str(attractor.kind), attractor.states.round(2).tolist()) for attractor in switch.attractors]
        [('point', [[-1.0]]), ('point', [[1.0]])]
        >>> wells.attractors
        ()
        """
        basis = self._parts.schema.basis
        return tuple(
            replace(one, states=basis.rows(one.states) if basis and len(one.states) else one.states)
            for one in copy.deepcopy(self._parts.attractors)
        )

    @property
    def residence_times(self) -> list[float | None]:
        """For each of the ``n_basins`` sets, the mean time until it is left, or None if no exit was seen.

        Examples
        --------
        >>> [round(stay, -1) for stay in wells.residence_times]
        [30.0, 30.0]
        """
        sets = self._parts.sets
        return [None] if sets is None else list(sets.residence_times)

    @property
    def least_residence_times(self) -> list[float | None]:
        """For each set from which no exit was seen, what its mean stay exceeds with a confidence of 90%; else None.

        That bound is the time spent in the set, over ln 10.

        Raises
        ------
        InputError
            If the model has no rates among sets.

        Examples
        --------
        >>> wells.least_residence_times  # both wells were left
        [None, None]
        """
        return self._kinetics().least_residence_times

    @property
    def populations(self) -> ndarray:
        """The (n_basins,) share of each set at equilibrium; NaN unless the data show a way from each to each.

        Raises
        ------
        InputError
            If the model has no rates among sets.

        Examples
        --------
        >>> wells.populations.round(1)
        array([0.5, 0.5])
        """
        return np.array(self._kinetics().populations or [np.nan] * self.n_basins)

    @property
    def mean_first_passage_times(self) -> ndarray:
        """The (n_basins, n_basins) mean times from the set of each row until that of each column is first reached.

        A time is infinite if the jumps that were seen reach that set with a chance of 90% or less.

        Raises
        ------
        InputError
            If the model has no rates among sets.

        Examples
        --------
        >>> wells.mean_first_passage_times.round(-1)
        array([[ 0., 30.],
               [30.,  0.]])
        """
        return self._kinetics().passage_times()

    def committor(self, x: Any, source: int, target: int) -> ndarray:
        """Return the chance that each state settles in one metastable set before it settles in another.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            States, as for ``eigenfunctions``.
        source : int
            The label of the set in which the committor is 0.
        target : int
            The label of the set in which it is 1.

        Returns
        -------
        ndarray of shape (n,)
            The chance of reaching ``target`` first.

        Raises
        ------
        InputError
            If the model has no rates among sets, or the labels are not those of two different sets.

        Warns
        -----
        KoopowerWarning
            If no passage between the two sets was seen.

        Examples
        --------
        >>> wells.committor([[-1], [0], [1]], source=0, target=1).round(1)
        array([0. , 0.5, 1. ])
        """
        kinetics, last = self._kinetics(), self.n_basins - 1
        source, target = whole_number("source", source, 0, last), whole_number("target", target, 0, last)
        if source == target:
            raise InputError(f"source and target are both {source}. Give two different labels from 0 to {last}.")
        if np.isinf(kinetics.passage_times()[[source, target], [target, source]]).all():
            message = f"No passage between sets {source} and {target} was seen, so between them this is a guess."
            warnings.warn(message, KoopowerWarning, stacklevel=2)
        assert self._parts.sets is not None
        chances = kinetics.committors(source, target)
        if self._parts.destinations:
            return self.memberships(x) @ chances
        return self._parts.sets.blended(self.eigenfunctions(x), chances).clip(0, 1)

    def memberships(self, x: Any) -> ndarray:
        """Return how far each state belongs to each basin or metastable set.

        The slow eigenfunctions map the centres of the sets to the corners of a simplex. The memberships of a state are
        its barycentric coordinates there, clipped at 0. Where the aid "steering" acted, they are votes instead: 0.6 for
        the orbit of the learned step, and 0.1 for each of four that are shaken by its error.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            States, as for ``eigenfunctions``.

        Returns
        -------
        ndarray of shape (n, n_basins)
            Weights from 0 to 1. Each row sums to 1.

        Examples
        --------
        >>> wells.memberships([[-1], [0]]).round(1)
        array([[1. , 0. ],
               [0.5, 0.5]])
        """
        return self._parts.memberships(self._states(x))

    def basins(self, x: Any) -> ndarray:
        """Return the label of the basin or metastable set in which each state has its largest membership.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            States, as for ``eigenfunctions``.

        Returns
        -------
        ndarray of shape (n,)
            Integers from 0 to ``n_basins`` − 1.

        Examples
        --------
        >>> wells.basins([[-1.2], [-0.7], [0.9]])
        array([0, 0, 1])
        """
        return self._parts.labels(self._states(x))

    def uncertain(self, x: Any) -> ndarray:
        """Return whether each state lies in the band between the sets, where its label is in doubt.

        The band holds the states whose largest membership is under 0.75. For basins, held-out states may have raised
        that level. Where orbits of the learned step give the labels, a state is uncertain if the error of the step can
        change its label, or if its orbit leaves the range in which the pairs begin.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            States, as for ``eigenfunctions``.

        Returns
        -------
        ndarray of shape (n,)
            Booleans.

        Examples
        --------
        >>> wells.uncertain([[-1], [0], [1]]).tolist()
        [False, True, False]
        """
        return self._parts.uncertain(self._states(x))

    def lyapunov(self, x: Any) -> ndarray:
        """Return a Lyapunov-like function. Its fall along trajectories is evidence of stability, not a certificate.

            V(x) = (Σ |gⱼ(x)|²)^½

        The sum is over the trusted modes that decay by more than their residual, other than those that tell sets apart.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            States, as for ``eigenfunctions``.

        Returns
        -------
        ndarray of shape (n,)
            V at each state.

        Raises
        ------
        InputError
            If there is no such mode.

        Examples
        --------
        >>> print(np.all(np.diff(oscillator.lyapunov(ringing)) < 0))
        True
        """
        if not self._parts.decaying:
            raise InputError("No trusted mode decays, so there is no Lyapunov-like function. Train with a larger m.")
        return self._parts.lyapunov(self.eigenfunctions(x))

    def phase(self, x: Any, mode: int | None = None) -> ndarray:
        """Return the phase arg g of a mode, which advances by arg λ in each step.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            States, as for ``eigenfunctions``.
        mode : int, optional
            A position in ``modes``. By default it is the first resolved oscillation, or else the first trusted one,
            and of a conjugate pair the mode whose phase rises with time.

        Returns
        -------
        ndarray of shape (n,)
            Angles in (−π, π].

        Raises
        ------
        InputError
            If no mode is named, and no trusted mode oscillates.

        Examples
        --------
        A period of 20 rows is 18 degrees in each.

        >>> np.degrees(np.diff(np.unwrap(oscillator.phase(ringing[:4])))).round(1)
        array([18., 18., 18.])
        """
        return np.angle(self.eigenfunctions(x)[:, self._oscillation(mode)])

    def phase_response(self, x: Any, mode: int | None = None) -> ndarray:
        """Return the gradient of ``phase``: by how much a small kick to each coordinate advances the oscillation.

        Along a cycle this is its phase response curve. Divide by the angular frequency to get a shift in time.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            States, as for ``eigenfunctions``.
        mode : int, optional
            A position in ``modes``. By default it is the leading oscillation, as for ``phase``.

        Returns
        -------
        ndarray of shape (n, d)
            Radians for each unit of each column. With delays it has shape (n, delays × d), the oldest row first.

        Raises
        ------
        InputError
            If no mode is named, and no trusted mode oscillates.

        Examples
        --------
        >>> oscillator.phase_response([[1, 0], [0, 0.5]]).round(2) + 0
        array([[ 0.,  1.],
               [-2.,  0.]])
        """
        schema, slopes = (
            self._parts.schema,
            self._parts.functions.phase_slopes(self._states(x), self._oscillation(mode)),
        )
        if schema.basis is None:
            return slopes
        of_rows = slopes.reshape(len(slopes), schema.delays, -1) @ schema.basis.directions.T / schema.basis.scale
        return of_rows.reshape(len(slopes), -1)

    def amplitude(self, x: Any, mode: int | None = None) -> ndarray:
        """Return the amplitude |g| of a mode, which changes by the factor |λ| in each step.

        Parameters
        ----------
        x : array_like or DataFrame of shape (n, d)
            States, as for ``eigenfunctions``.
        mode : int, optional
            A position in ``modes``. By default it is the leading oscillation, as for ``phase``.

        Returns
        -------
        ndarray of shape (n,)
            Amplitudes, whose root mean square over the training states is 1.

        Raises
        ------
        InputError
            If no mode is named, and no trusted mode oscillates.

        Examples
        --------
        In one timescale, which is 200 rows, the amplitude falls by the factor e.

        >>> amplitudes = oscillator.amplitude(ringing)
        >>> print(f"{amplitudes[0] / amplitudes[200]:.3f}")
        2.718
        """
        return np.abs(self.eigenfunctions(x)[:, self._oscillation(mode)])

    def save(self, path: str | Path) -> None:
        """Write the model as one safetensors file, which ``koopower.load`` reads.

        The file holds no recorded row. It has stand-in states, which show how the data are distributed.

        Parameters
        ----------
        path : str or Path
            The file to write or replace.

        Examples
        --------
        >>> wells.save("wells.safetensors")
        >>> koopower.load("wells.safetensors").n_basins
        2
        """
        write_parts(self._parts, Path(path).expanduser())

    def save_modes(self, path: str | Path) -> None:
        """Write ``koopman_modes`` as NetCDF, on the field's coordinates, with one mode for each conjugate pair.

        A complex field keeps both modes of a pair. The file also has the eigenvalues, periods, timescales and shares.

        Parameters
        ----------
        path : str or Path
            The file to write or replace.

        Raises
        ------
        InputError
            If a column is an angle.

        Examples
        --------
        >>> from scipy.io import netcdf_file
        >>> oscillator.save_modes("modes.nc")
        >>> with netcdf_file("modes.nc", mmap=False) as file:
        ...     print(file.variables["state_real"].shape)  # the constant and one pair, in two columns
        (2, 2)
        """
        write_modes(self._parts, Path(path).expanduser())

    def save_forecast(self, path: str | Path, history: Any, n_steps: int, inputs: Any = None) -> None:
        """Write what ``predict`` gives as NetCDF, on the field's coordinates. Time counts from the history's end.

        Parameters
        ----------
        path : str or Path
            The file to write or replace.
        history : array_like or DataFrame of shape (T, d)
            The rows so far, as for ``predict``.
        n_steps : int
            The number of steps to forecast; at least 1.
        inputs : array_like of shape (T − 1 + n_steps × lag × stride, p), optional
            The inputs, as for ``predict``.

        Examples
        --------
        >>> from scipy.io import netcdf_file
        >>> oscillator.save_forecast("next.nc", ringing, n_steps=3)
        >>> with netcdf_file("next.nc", mmap=False) as file:
        ...     print(file.variables["time"][:].round(1))
        [0.1 0.2 0.3]
        """
        (rows,) = Prediction.of(self._parts, [history], n_steps, [inputs]).rows()
        write_forecast({"": rows}, self._parts.schema, Path(path).expanduser())

    def export(self, path: str | Path) -> None:
        """Write a TorchScript file that maps (n, d) states to the (n, m) real columns of the estimator's ``transform``.

        ``torch.jit.load`` and LibTorch read it without koopower, and it is meant for PLUMED's PYTORCH_MODEL too. It
        takes every one of ``columns``, in float32 or float64, and is differentiable. With delays it takes
        (n, delays × d): whole rows side by side, the oldest first.

        Parameters
        ----------
        path : str or Path
            The file to write or replace.

        Raises
        ------
        InputError
            If the model has a trend or a stride, or if a trace of its network gives other values or gradients.

        Warns
        -----
        KoopowerWarning
            If a network of your own branches on its values, since the file holds only the branch that was taken.

        Examples
        --------
        >>> import torch
        >>> wells.export("wells.ptc")
        >>> torch.jit.load("wells.ptc")(torch.zeros(5, 1)).shape
        torch.Size([5, 2])
        """
        write_torchscript(self.to_torch(), self._parts, Path(path).expanduser())

    def __repr__(self) -> str:
        eigenvalues = np.round(self.eigenvalues, 4).tolist()
        return f"KoopmanModel(eigenvalues={eigenvalues}, step={self.step:g} {self.time_unit})"

    def _repr_html_(self) -> str:
        """The table that a notebook shows."""
        return ModeTable.of(self.modes, self.step, self.time_unit).as_html()

    def _states(self, x: Any) -> ndarray:
        return self._parts.checked(as_states(x, self._parts))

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


def load(path: str | Path, network: Factory | None = None) -> KoopmanModel:
    """Read a model from a run folder or a model file.

    No code from the file is run, and neither Lightning, Hydra nor matplotlib is imported.

    Parameters
    ----------
    path : str or Path
        The folder of a run of the command line, or a file that ``KoopmanModel.save`` wrote.
    network : callable, optional
        For a model with a network of your own, the function that built it, since a file holds only the weights.

    Returns
    -------
    KoopmanModel
        The model as it was saved.

    Raises
    ------
    InputError
        If the file is missing, damaged or of a newer format, or if its weights do not fit ``network``.

    Examples
    --------
    >>> oscillator.save("oscillator.safetensors")
    >>> model = koopower.load("oscillator.safetensors")
    >>> round(model.modes[1].period, 3)
    2.0
    """
    return KoopmanModel(read_parts(Path(path).expanduser(), network))
