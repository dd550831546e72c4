"""Forecasts of a recording that drifts or wanders. Its future lies outside it, which interleaved folds cannot show."""

from dataclasses import replace

from koopower.data.dataset import Dataset
from koopower.forecast.bands import calibrated
from koopower.forecast.episodes import Episodes
from koopower.forecast.forecaster import Forecaster
from koopower.forecast.predictors import Persistence
from koopower.forecast.stepping import Stepping
from koopower.forecast.steps import PLAIN_RIDGES, StepMoments, StepRegression
from koopower.forecast.trials import Trials
from koopower.spectrum.modes import Mode

UNIT_ROOT = 21  # timescales in a recording; a random walk seems to have more once in a hundred (Dickey and Fuller)
EARLY = 0.7  # of the pairs


def wanders(modes: list[Mode], dataset: Dataset) -> bool:
    """Whether the data are mostly one trajectory without a cycle, whose slowest decay may as well be none."""
    assert dataset.whole is not None
    rows = dataset.whole.counts
    if 2 * rows.max() < rows.sum() or any(mode.trusted and mode.oscillation_period for mode in modes):
        return False
    slowest = max((abs(mode.eigenvalue) for mode in modes[1:]), default=0)
    return bool((1 - slowest) * rows.sum() / dataset.whole.shift < UNIT_ROOT)


def drifting_forecaster(regression: StepRegression, dataset: Dataset, trials: Trials) -> Forecaster:
    """Blend the last row with a linear model, as far as one of the early pairs forecasts the late ones."""
    known = dataset.train.joined(dataset.validation)
    cut = round(EARLY * len(known))
    forward = replace(trials, episodes=Episodes.of(known.between(cut, len(known)), dataset, trials.episodes.steps))
    early = _linear_model(regression, StepMoments.of(regression.regressors, known.between(0, cut)))
    early = forward.with_best_gain(early)
    final = _linear_model(regression, regression.train.joined(regression.validation))
    blend, forecasts = forward.blend([Persistence(dataset.schema), early])
    checked = calibrated(blend.led_by(early), dataset, [(forecasts, forward.episodes)])
    return replace(checked, predictors=(replace(final, gain=early.gain), *checked.predictors[1:]))


def _linear_model(regression: StepRegression, moments: StepMoments) -> Stepping:
    return regression.stepping(replace(regression, train=moments).weights(PLAIN_RIDGES))
