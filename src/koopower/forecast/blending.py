"""Fitting a Forecaster: its predictors, their shares in held-out free runs, and the size of its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Self, TypeVar

import numpy as np
import scipy.optimize
from numpy import ndarray

from koopower.data.dataset import Dataset, Kind
from koopower.data.pairs import CHUNK_VALUES
from koopower.data.schema import rolled, wrapped
from koopower.dynamics.backtests import EXACT, Episodes, Places, horizons, simplest
from koopower.dynamics.fitting import GAINS, MOST_PAIRS, linear_dynamics
from koopower.dynamics.step import Dynamics
from koopower.forecast.forecaster import LEVELS, NORMAL_WIDTHS, Forecaster
from koopower.forecast.predictors import FreeRun, Modal, Persistence, Predictor, to_linear
from koopower.forecast.scores import LONGEST_REACH, SHORTEST_REACH, Columns
from koopower.linalg.bases import least_squares, with_constant
from koopower.linalg.ritz import RIDGES, ridge_basis
from koopower.networks.architectures import LINEAR_SHARE
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.spectrum.evaluation import Evaluation
from koopower.spectrum.modes import Mode

LEAST_SHARE = 0.05  # with a smaller one, a predictor that runs away could stay in a blend
FEWEST_ERRORS = 10  # to take quantiles of
NOISY = 0.3  # of the change in a step; a step that misses more meets noise, not its own limits
UNIT_ROOT = 21  # timescales in a recording; a random walk seems to have more once in a hundred (Dickey and Fuller)
EARLY = 0.7  # of a drifting recording, from which the rest is forecast

Candidate = TypeVar("Candidate", bound=Predictor)
Check = tuple[ndarray, Episodes]  # forecasts, and the episodes that they are for


def fit_forecaster(
    features: Evaluation, functions: Eigenfunctions, modes: Sequence[Mode], dynamics: Dynamics, dataset: Dataset
) -> Forecaster:
    """Blend, at each horizon, the learned step with forecasts by the eigen``functions`` and by all ``features``.

    Only the step knows what inputs do, so a ``dataset`` that has any is forecast by it alone.
    """
    columns, steps = Columns.of(dataset), horizons(dataset.validation_paths, _reach(modes, dataset))
    if _drifts(modes, dataset):
        return _drifting_forecaster(dataset, steps, columns)

    step, backtest = FreeRun(dynamics), Backtest(Episodes.of(dataset.validation_paths, dataset, steps), columns)
    predictors: list[Predictor] = [step]
    if dataset.schema.inputs is None:
        backtest = backtest.along(features)
        predictors = [*_modal_predictors(features, functions, modes, backtest)]
        # Under noise, repeating the mean step does not give the mean. Ready-made pairs have no free runs to show that.
        if len(steps) > 1 or dynamics.linear or dynamics.unexplained < NOISY:
            predictors.append(step)
    forecaster, validated = backtest.blend(predictors)

    tested = Episodes.of(dataset.paths, dataset, forecaster.horizons)
    checks = [(validated, backtest.episodes), (forecaster(tested.scenarios, tested.steps), tested)]
    return _with_bands(forecaster.led_by(step), dataset, checks)


@dataclass(frozen=True)
class Backtest:
    """Held-out ``episodes``, and perhaps the (n, h, 1 + features) values of the ``features`` along their histories."""

    episodes: Episodes
    columns: Columns
    features: ndarray | None = None

    def along(self, features: Evaluation) -> Self:
        """Add the features at these validation episodes. Of a very long recording only pieces were evaluated."""
        count, length, width = self.episodes.scenarios.states.shape
        if len(features.values.validation_paths) < len(features.dataset.validation_paths):
            values = features.functions.feature_values(self.episodes.scenarios.states.reshape(-1, width))
            return replace(self, features=with_constant(values).reshape(count, length, -1))
        places = Places.of(features.values.validation_paths, self.episodes.indices, features.values.whole)
        return replace(self, features=places.states(np.arange(1 - length, 1)))

    def run(self, predictor: Predictor) -> ndarray:
        """Return the (n, horizons, ·) forecasts for the episodes."""
        scenarios, steps = self.episodes.scenarios, self.episodes.steps
        with np.errstate(all="ignore"):
            if self.features is None or not isinstance(predictor, Modal):
                return predictor(scenarios, steps)
            recent = replace(scenarios, states=self.features).remembered(predictor.gain)
            values = (recent.states @ predictor.functions.coefficients.view(float)).view(complex)
            return (predictor.advanced(replace(recent, states=values), steps) @ predictor.readout).real

    def best(self, candidates: Sequence[Candidate]) -> Candidate:
        """Return the first of the candidates that is within a standard error of the best."""
        return candidates[simplest([self.columns.squares(self.episodes, self.run(one)) for one in candidates])]

    def blend(self, predictors: Sequence[Predictor]) -> tuple[Forecaster, ndarray]:
        """Return the blend of some predictors, the simplest first, and its forecasts for the episodes."""
        runs = np.array([*map(self.run, predictors)])
        misses = np.stack([self.columns.misses(self.episodes, run) for run in runs], axis=-1)
        misses *= _optimism(predictors, self.episodes.steps)[:, None]
        shares = np.array([_shares(one[np.isfinite(one[:, 0, 0])]) for one in misses.swapaxes(0, 1)])
        weights = shares.T[:, None, :, None]
        forecasts = (weights * np.where(weights > 0, runs, 0)).sum(axis=0)  # one may run away where it has no share
        used = np.flatnonzero(shares.any(axis=0)).tolist()
        kept = tuple(predictors[j] for j in used)
        return Forecaster(kept, self.episodes.steps, shares[:, used], self.columns.extent), forecasts


def _optimism(predictors: Sequence[Predictor], steps: ndarray) -> ndarray:
    """Return (steps, predictors) factors on their errors. The step of a short recording has seen nearly all of it."""
    tables = (one.dynamics.optimism if isinstance(one, FreeRun) else np.ones((2, 1)) for one in predictors)
    return np.column_stack([np.interp(steps, *table) for table in tables])


def _shares(misses: ndarray) -> ndarray:
    """Return the shares of k predictors with these (n, ·, k) misses: the best blend, or the first as good alone.

    The blend minimises ‖misses @ w‖ for w ≥ 0 with a sum of 1. Least squares with one more row gives a multiple of w.
    """
    flat, alone = misses.reshape(-1, misses.shape[2]), np.eye(misses.shape[2])
    triangle = np.linalg.qr(flat, mode="r") / np.sqrt((flat**2).sum(axis=0).min() + EXACT)
    system = np.vstack([triangle, np.ones(len(alone))])
    blend = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0]
    blend[blend < LEAST_SHARE * blend.sum()] = 0
    candidates = [*alone, blend / blend.sum()]
    return candidates[simplest([np.mean((misses @ one) ** 2, axis=1, keepdims=True) for one in candidates])]


@dataclass(frozen=True)
class Lifting:
    """With f = [1, features] and y the unrolled newest row, the means of f(x) times f(x), f(x⁺) and y(x⁺)."""

    functions: Eigenfunctions
    gram: ndarray
    advanced: ndarray
    rows: ndarray

    @classmethod
    def of(cls, features: Evaluation) -> Self:
        states, sums = features.states.train, [np.zeros(())] * 3
        for indices in states.chunked_indices(most=MOST_PAIRS):
            now, later = features.values.train.take(indices)
            factors = now, later, to_linear(states.take(indices)[1], features.dataset.schema)
            sums = [total + now.T @ factor for total, factor in zip(sums, factors, strict=True)]
        return cls(features.functions, *(total / sums[0][0, 0] for total in sums))

    def by_modes(self, functions: Eigenfunctions, eigenvalues: ndarray) -> Modal:
        """Return the forecast by some eigenfunctions, with the successor regressed on them."""
        adjoint = functions.coefficients.conj().T
        readout = least_squares(adjoint @ self.gram @ functions.coefficients, adjoint @ self.rows)
        return Modal(functions, eigenvalues, readout)

    def extended_dmd(self, ridge: float) -> Modal:
        """Return extended DMD on all features, in its eigenvectors. None may grow, so a forecast stays bounded."""
        centering = np.eye(len(self.gram))
        centering[0, 1:] = -self.gram[0, 1:]
        penalties = ridge * np.diag(self.gram)[1:]
        penalties[len(penalties) - self.functions.network.linear_count :] *= LINEAR_SHARE
        others = ridge_basis(centering.T @ self.gram @ centering, penalties)
        basis = np.hstack([centering[:, :1], centering @ others])

        eigenvalues, vectors = np.linalg.eig(basis.T @ self.advanced @ basis)
        readout = np.linalg.lstsq(vectors, basis.T @ self.rows)[0]
        return Modal(self.functions.recombined(basis @ vectors), _without_growth(eigenvalues), readout)


def _modal_predictors(
    features: Evaluation, functions: Eigenfunctions, modes: Sequence[Mode], backtest: Backtest
) -> list[Modal]:
    """Return the forecasts by the dominant modes and by all features, each with the gain that filters best."""
    lifting, eigenvalues = Lifting.of(features), np.array([mode.eigenvalue for mode in modes])
    predictors = [lifting.by_modes(functions, _without_growth(eigenvalues))]
    if lifting.rows.size <= CHUNK_VALUES:  # the readout of a wider state would make the model too large
        predictors.append(backtest.best([*map(lifting.extended_dmd, RIDGES)]))
    return [backtest.best([replace(predictor, gain=gain) for gain in GAINS]) for predictor in predictors]


def _without_growth(eigenvalues: ndarray) -> ndarray:
    return eigenvalues / np.abs(eigenvalues).clip(min=1)


def _reach(modes: Sequence[Mode], dataset: Dataset) -> int:
    """Return the steps of two of the longest periods, or of the longest timescales of modes that only decay."""
    times = [mode.oscillation_period or mode.timescale or 0 for mode in modes if mode.trusted]
    return int(np.clip(2 * max(times, default=0) / dataset.schema.step, SHORTEST_REACH, LONGEST_REACH))


def _drifts(modes: Sequence[Mode], dataset: Dataset) -> bool:
    """Whether a trend is left, or the data are mostly one run without a cycle, whose slowest decay may be none."""
    if dataset.kind is not Kind.TRAJECTORIES or dataset.schema.inputs:
        return False
    rows, slowest = dataset.usable.counts, max((abs(mode.eigenvalue) for mode in modes[1:]), default=0)
    has_cycle = any(mode.trusted and mode.oscillation_period for mode in modes)
    timescales = (1 - slowest) * rows.sum() / dataset.usable.shift
    return dataset.drifts or bool(2 * rows.max() >= rows.sum() and not has_cycle and timescales < UNIT_ROOT)


def _drifting_forecaster(dataset: Dataset, steps: ndarray, columns: Columns) -> Forecaster:
    """Blend the last row with a linear step, as far as one of the early pairs forecasts the late ones.

    The future of such a recording lies outside it, which interleaved blocks cannot show.
    """
    known = dataset.train.joined(dataset.validation)
    cut = round(EARLY * len(known))
    late = Backtest(Episodes.of(known.between(cut, len(known)), dataset, steps), columns)
    early = FreeRun(linear_dynamics(known.between(0, cut), dataset.schema))
    blend, forecasts = late.blend([Persistence(dataset.schema), early])

    _, *others = (forecaster := blend.led_by(early)).predictors
    refitted = replace(forecaster, predictors=(FreeRun(linear_dynamics(known, dataset.schema)), *others))
    return _with_bands(refitted, dataset, [(forecasts, late.episodes)])


def _with_bands(forecaster: Forecaster, dataset: Dataset, checks: Sequence[Check]) -> Forecaster:
    """Add the quantiles of the size of the errors in the ``checks``, at the first horizons that have enough."""
    errors = np.vstack([_errors(*check, dataset.schema.periods, len(forecaster.horizons)) for check in checks])
    known = [one[np.isfinite(one[:, 0])] for one in errors.swapaxes(0, 1)]
    measured = [np.quantile(one, LEVELS, axis=0) for one in takewhile(lambda one: len(one) >= FEWEST_ERRORS, known)]
    if not measured:
        return forecaster
    optimism = (forecaster.shares * _optimism(forecaster.predictors, forecaster.horizons)).sum(axis=1)
    widths = np.stack(measured) * optimism[: len(measured), None, None]
    if dataset.row_scatter is not None:
        widths = np.hypot(widths, np.outer(NORMAL_WIDTHS, dataset.row_scatter))
    return replace(forecaster, widths=widths)


def _errors(forecasts: ndarray, episodes: Episodes, periods: list[float], horizons: int) -> ndarray:
    """Return the (n, horizons, d) sizes of the errors in the user's units, with NaN where the truth is not known."""
    forecasts, truth = rolled(forecasts, periods), rolled(episodes.truth, periods)
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(wrapped(forecasts - truth, periods)), nan=1e300, posinf=1e300)
    errors = np.full((len(truth), horizons, len(periods)), np.nan)
    errors[:, : len(episodes.steps)] = np.where(np.isnan(truth), np.nan, sizes)
    return errors
