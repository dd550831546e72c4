"""The learned step of a system with inputs, and its pairs with the effect of those taken out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.forecasting.episodes import Places
from koopower.forecasting.refinement import Prior, refined, stretches
from koopower.forecasting.steps import StepRegression
from koopower.forecasting.trials import CLEAR_GAIN, LEAST_SHARE, Trials
from koopower.model.predictors import HISTORY, memory
from koopower.model.regressors import Group
from koopower.model.stepping import Stepping

FIRMER = 100
FIRM_RIDGES = (0.1, 0.01)  # for short and noisy recordings
LUCK = 2.0  # standard errors of a loss; free runs from neighbouring starts overlap, so the error is understated
LEAST_NOISE = 1e-3  # of the mean square of a step
REFINING_GAINS = (0.3, 0.08, 0.02)
MOST_UNFORCED = 2**15  # pairs in each part
MOST_FILTERED = 2**19  # states, in the histories of those


def best_dynamics(regression: StepRegression, dataset: Dataset, trials: Trials) -> Stepping:
    """Return the step that held-out free runs prefer: a linear one if that will do, or else a mean of the best.

    The best on a few held-out stretches is often a lucky one, and the mean of several is safer.
    """
    choices = dict.fromkeys([regression.linear_ridges, *_firmer(regression.best_ridges), regression.best_ridges])
    limits = trials.limits(regression.stepping(regression.weights(regression.best_ridges)))
    models = [model for ridges in choices for model in _refinements(regression, ridges, limits, dataset, trials)]
    losses = np.array([*map(trials.losses_by_batch, models)])
    totals = losses.mean(axis=1)
    simplest = models[int(np.argmax(totals <= totals.min() + CLEAR_GAIN))]
    if not simplest.regressors.nonlinear:
        return simplest

    deficits = losses - losses[totals.argmin()]
    errors = deficits.std(axis=1) / np.sqrt(max(1, deficits.shape[1] - 1)) + CLEAR_GAIN / LUCK
    shares = np.exp(-0.5 * (deficits.mean(axis=1) / (LUCK * errors)) ** 2)
    shares = np.where(shares > LEAST_SHARE, shares, 0)
    weights = np.average([_in_all_regressors(model, regression) for model in models], axis=0, weights=shares)
    mean = trials.with_best_gain(regression.stepping(weights, limits))
    return mean if trials.losses_by_batch(mean).mean() <= totals[shares > 0].max() + CLEAR_GAIN else simplest


def _firmer(ridges: tuple[float, ...]) -> list[tuple[float, ...]]:
    """Return firmer ridges on the nonlinear terms. A free run often wants more than one step does."""
    linear, others = ridges[: Group.HIDDEN], np.array(ridges[Group.HIDDEN :])
    options = [
        *(np.maximum(others, least) for least in FIRM_RIDGES),
        np.maximum(others, np.minimum(FIRMER * others, FIRM_RIDGES[-1])),
    ]
    return [(*linear, *option.tolist()) for option in options]


def _in_all_regressors(model: Stepping, regression: StepRegression) -> ndarray:
    weights = np.zeros_like(regression.train.cross)
    weights[: len(model.weights)] = model.weights  # the linear ones come first
    return weights


def _refinements(
    regression: StepRegression, ridges: tuple[float, ...], limits: ndarray, dataset: Dataset, trials: Trials
) -> Iterator[Stepping]:
    """Yield least squares and, if it misses by enough for noise to matter, refits under ever lower gains that help."""
    model = regression.stepping(regression.weights(ridges), limits)
    yield (best := trials.with_best_gain(model))

    noise = regression.errors(ridges).clip(min=1e-200)
    if dataset.noisy is not None or not (noise > LEAST_NOISE * regression.validation.squares).any():
        return
    own = regression.regressors.linear | model.regressors.nonlinear
    prior = Prior.of(regression.train.gram[np.ix_(own, own)], regression.penalties(ridges)[own], noise)
    if (scenarios := stretches(dataset.train, prior)) is None:
        return
    for gain in REFINING_GAINS:
        model = refined(replace(model, gain=gain), scenarios, prior)
        tried = trials.with_best_gain(model)
        if trials.best([best, tried]) is best:
            return
        yield (best := tried)


def unforced_dataset(dataset: Dataset, dynamics: Stepping) -> Dataset:
    """Return ready-made pairs, as they would have been with the inputs at their reference.

    Their states are estimated from the histories, if sensor noise calls for that.
    """
    parts = [_unforced(pairs, dataset, dynamics) for pairs in (dataset.train, dataset.validation, dataset.test)]
    train, validation, test = (Pairs.of(*part) for part in parts)
    whole = None if dataset.whole is None else Pairs.of(*map(np.vstack, zip(*parts, strict=True)))
    repeats = dataset.repeats
    if repeats is not None:
        indices = _chosen(dataset.test, dynamics)
        repeats = dynamics.unforced(parts[2][0], repeats[indices], dataset.test.inputs(indices))
    held_out = {"paths": test, "validation_paths": validation, "whole": whole, "repeats": repeats}
    return replace(dataset, train=train, validation=validation, test=test, **held_out)  # type: ignore[arg-type]


def _history(dynamics: Stepping) -> int:
    return min(HISTORY, memory(dynamics.gain))


def _chosen(pairs: Pairs, dynamics: Stepping) -> ndarray:
    return pairs.spread(min(MOST_UNFORCED, MOST_FILTERED // _history(dynamics), 2 * CHUNK_VALUES // pairs.dimension))


def _unforced(pairs: Pairs, dataset: Dataset, dynamics: Stepping) -> tuple[ndarray, ndarray]:
    indices, parts = _chosen(pairs, dynamics), []
    for chunk in np.array_split(indices, 1 + len(indices) * _history(dynamics) * pairs.dimension // CHUNK_VALUES):
        places = Places.of(pairs, chunk, dataset.whole)
        scenarios = places.scenarios(_history(dynamics), 1)
        states = dynamics.start(scenarios)
        parts.append((states, dynamics.unforced(states, places.states(1), scenarios.planned[:, 0])))
    states, successors = map(np.vstack, zip(*parts, strict=True))
    return states, successors
