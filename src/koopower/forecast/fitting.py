"""From a trained network to a Forecaster: its predictors, their shares, and the size of its errors."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.forecast.bands import calibrated
from koopower.forecast.drifting import drifting_forecaster, wanders
from koopower.forecast.dynamics import best_dynamics
from koopower.forecast.episodes import Episodes, horizons, mean_squares
from koopower.forecast.excitation import excitation_doubts
from koopower.forecast.forecaster import Forecaster
from koopower.forecast.lifting import Lifting, fitted_to_free_runs, without_growth
from koopower.forecast.predictors import Modal, Persistence, Predictor
from koopower.forecast.regressors import Regressors
from koopower.forecast.stepping import Stepping
from koopower.forecast.steps import StepRegression
from koopower.forecast.trials import START_STEPS, Columns, Trials
from koopower.forecast.walls import wall_notes
from koopower.model.parts import Duals
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.spectrum.modes import Mode

SHORTEST_REACH, LONGEST_REACH = 128, 512  # steps
LIFTING_RIDGES = (1e-1, 1e-2, 1e-3, 1e-5, 1e-8)
MOST_COLUMNS = 20_000  # of a wider state, the weights of all features would make the model too large
NOISY = 0.1  # of the mean square change in a step; a model that misses more meets noise, not its own limits


@dataclass(frozen=True)
class Driven:
    """The forecaster of a system with inputs, which is its learned step alone, and doubts about the inputs."""

    dynamics: Stepping
    forecaster: Forecaster
    doubts: list[str]

    @classmethod
    def of(cls, functions: Eigenfunctions, dataset: Dataset) -> "Driven":
        trials = _trials(dataset, SHORTEST_REACH)
        regression = StepRegression.of(Regressors(functions, dataset.schema), dataset.train, dataset.validation)
        dynamics, checks = best_dynamics(regression, dataset, trials)
        steps = checks[0][1].steps
        forecaster = Forecaster((dynamics,), steps, np.ones((len(steps), 1)), trials.columns.extent)
        tested = Episodes.of(dataset.paths, dataset, steps)
        runs = [(model(episodes.scenarios, episodes.steps), episodes) for model, episodes in checks]
        forecaster = calibrated(forecaster, dataset, [*runs, (forecaster(tested.scenarios, tested.steps), tested)])
        return cls(dynamics, forecaster, excitation_doubts(regression, dataset) + wall_notes(dynamics))


def fit_forecaster(lifting: Lifting, modes: list[Mode], duals: Duals | None, dataset: Dataset) -> Forecaster:
    """Blend, at each horizon, the predictors of a system without inputs."""
    trials = _trials(dataset, _reach(modes, dataset.schema.step))
    eigenvalues = np.array([mode.eigenvalue for mode in modes])
    dominant = _dominant(lifting, eigenvalues, duals, trials)
    simple: list[Predictor] = [dominant, lifting.mean(), Persistence(dataset.schema), *_far(dominant, dataset, trials)]
    if len(dataset.schema.columns) > MOST_COLUMNS:
        return trials.blend(simple)[0]

    regression = StepRegression.of(Regressors(lifting.functions, dataset.schema), dataset.train, dataset.validation)
    if dataset.train.shift and (dataset.drifts or wanders(modes, dataset)):
        return drifting_forecaster(regression, dataset, trials)
    linear = best = _stepping(regression, regression.linear_ridges, trials)
    if regression.best_ridges != regression.linear_ridges:
        best = _stepping(regression, regression.best_ridges, trials)
    steps = [best] if best.regressors.nonlinear and _may_step(best, trials, dataset) else []
    blend, validated = trials.blend([dominant, linear, *simple[1:], *_lifted(lifting, trials)], steps)
    forecaster = blend.led_by(best if best.regressors.nonlinear else linear)
    tested = Episodes.of(dataset.paths, dataset, forecaster.horizons)
    checks = [(validated, trials.episodes), (forecaster(tested.scenarios, tested.steps), tested)]
    return calibrated(forecaster, dataset, checks)


def _trials(dataset: Dataset, reach: int) -> Trials:
    steps = horizons(dataset.validation_paths, reach)
    return Trials(Episodes.of(dataset.validation_paths, dataset, steps), Columns.of(dataset))


def _reach(modes: list[Mode], step: float) -> int:
    """Return the steps of two of the longest periods, or of the longest timescales of modes that only decay."""
    times = [mode.oscillation_period or mode.timescale or 0 for mode in modes if mode.trusted]
    return int(np.clip(2 * max(times, default=0) / step, SHORTEST_REACH, LONGEST_REACH))


def _dominant(lifting: Lifting, eigenvalues: ndarray, duals: Duals | None, trials: Trials) -> Modal:
    """Growth stays only if free runs bear it out."""
    regressed = lifting.regressed(eigenvalues)
    readouts = [eigenvalues[:, None] * duals.state_modes] if duals else []
    spectra = [without_growth(eigenvalues)]
    if np.abs(eigenvalues).max() > 1:
        spectra.append(eigenvalues)
    forms = (
        replace(regressed, eigenvalues=one, readout=readout)
        for readout in [*readouts, regressed.readout]
        for one in spectra
    )
    return trials.with_best_gain(trials.best(forms))


def _far(dominant: Modal, dataset: Dataset, trials: Trials) -> list[Modal]:
    """A simulator's training pairs have no future, but its validation paths are many and independent."""
    far = trials.episodes.latest()
    if dataset.train.shift:
        far = Episodes.of(dataset.train, dataset, far.steps)
    return [fitted_to_free_runs(dominant, far)] if far.steps.max(initial=0) > 1 else []


def _lifted(lifting: Lifting, trials: Trials) -> list[Modal]:
    """Return the best of all ridges for the first steps, and for the last, which want a firmer one."""
    models = [*map(lifting.all_features, LIFTING_RIDGES)]
    parts = trials.episodes.up_to(START_STEPS), trials.episodes.latest()
    near, far = (replace(trials, episodes=part).best(models) for part in parts)
    filtered = trials.with_best_gain(near)
    return [filtered] if far is near else [filtered, replace(far, gain=filtered.gain)]


def _stepping(regression: StepRegression, ridges: tuple[float, ...], trials: Trials) -> Stepping:
    weights = regression.weights(ridges)
    return trials.with_best_gain(regression.stepping(weights, trials.limits(regression.stepping(weights))))


def _may_step(model: Stepping, trials: Trials, dataset: Dataset) -> bool:
    """Under noise, repeating the mean step does not give the mean. Ready-made pairs have no free runs to show that."""
    if len(trials.episodes.steps) > 1:
        return True
    missed, moved = (mean_squares(trials.misses(one))[0] for one in (model, Persistence(dataset.schema)))
    return bool(missed < NOISY * moved)
