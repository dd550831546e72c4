"""The learned step of a system with inputs: ways to fit it, and the choice among them by held-out free runs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.forecast.episodes import Episodes
from koopower.forecast.refinement import Emphasis, Prior, refined
from koopower.forecast.regressors import LINEAR, QUADRATIC, Group
from koopower.forecast.stepping import Stepping
from koopower.forecast.steps import PLAIN_RIDGES, StepMoments, StepRegression, with_ridge
from koopower.forecast.stretches import stretches
from koopower.forecast.trials import CLEAR_GAIN, Trials, log_error
from koopower.forecast.walls import find_walls

FOLDS = 3
FIRMER, FIRM_RIDGE = 100, 0.1
QUADRATIC_RIDGE = 1.0  # for short and noisy recordings
LEAST_NOISE = 1e-3  # of the mean square of a step
CAREFUL = Emphasis(gain=0.02, weight=0.1)
EARNEST = Emphasis(gain=0.02, weight=3.0)
GUIDED = Emphasis(gain=0.3, weight=3.0)  # holds an unstable system on its course


@dataclass(frozen=True)
class Recipe:
    """Least squares under some ``ridges``, and then a refit to whole stretches with each of the ``emphases``."""

    ridges: tuple[float, ...]
    emphases: tuple[Emphasis, ...] = ()


@dataclass(frozen=True)
class StepFitter:
    """It fits some ``pairs`` of the ``whole`` recording, if there is one. Theirs are the moments of training."""

    regression: StepRegression
    pairs: Pairs
    whole: Pairs | None
    limits: ndarray
    walls: ndarray | None

    def on(self, pairs: Pairs, moments: StepMoments) -> "StepFitter":
        return replace(self, regression=replace(self.regression, train=moments), pairs=pairs)

    def fitted(self, recipe: Recipe) -> Stepping:
        regression = self.regression
        model = replace(regression.stepping(regression.weights(recipe.ridges), self.limits), walls=self.walls)
        if not recipe.emphases or self.whole is None:
            return model
        own, noise = regression.regressors.among(model.regressors.used), regression.errors(recipe.ridges)
        penalties = regression.penalties(recipe.ridges)[own]
        prior = Prior.of(regression.train.gram[np.ix_(own, own)], penalties, noise.clip(min=1e-200))
        if (scenarios := stretches(self.whole, self.pairs, prior)) is None:
            return model
        for emphasis in recipe.emphases:
            model = refined(model, scenarios, prior, emphasis)
        return model


@dataclass(frozen=True)
class Fold:
    """A ``fitter`` of some pairs, and ``trials`` on others."""

    fitter: StepFitter
    trials: Trials


@dataclass(frozen=True)
class Tried:
    """A recipe, its model in each of the folds, and the ``loss`` of their free runs."""

    recipe: Recipe
    models: list[Stepping]
    loss: float

    @classmethod
    def of(cls, recipe: Recipe, folds: list[Fold]) -> "Tried":
        first, *others = (fold.fitter.fitted(recipe) for fold in folds)
        first = folds[0].trials.with_best_gain(first)
        models = [first, *(replace(model, gain=first.gain) for model in others)]
        misses = [fold.trials.misses(model) for fold, model in zip(folds, models, strict=True)]
        return cls(recipe, models, log_error(np.concatenate(misses)))


def best_dynamics(
    regression: StepRegression, dataset: Dataset, trials: Trials
) -> tuple[Stepping, list[tuple[Stepping, Episodes]]]:
    """Return the step that held-out free runs prefer, fitted to all pairs but those of the test.

    With it come the same steps fitted to fewer pairs, each with episodes that it has not seen.
    """
    limits = trials.limits(regression.stepping(regression.weights(regression.best_ridges)))
    fitter = StepFitter(regression, dataset.train, dataset.whole, limits, find_walls(regression, dataset, trials))
    noisy = (regression.errors(regression.best_ridges) > LEAST_NOISE * regression.validation.squares).any()
    folds = _long_folds(fitter, dataset, trials) if noisy and dataset.train.shift else [Fold(fitter, trials)]
    best = _best_recipe(dict.fromkeys(_ridges(regression)), folds)

    if dataset.train.sources is dataset.validation.sources:
        fitter = fitter.on(dataset.train.joined(dataset.validation), regression.train.joined(regression.validation))
    checks = [(model, fold.trials.episodes) for model, fold in zip(best.models, folds, strict=True)]
    return replace(fitter.fitted(best.recipe), gain=best.models[0].gain), checks


def _long_folds(fitter: StepFitter, dataset: Dataset, trials: Trials) -> list[Fold]:
    """The validation blocks are shorter than a free run, and would reward a model that interpolates between them."""
    blocks = dataset.train.joined(dataset.validation).blocks(FOLDS)
    moments = [StepMoments.of(fitter.regression.regressors, block) for block in blocks]
    episodes = [Episodes.within(block, dataset, trials.episodes.steps) for block in blocks]
    reach = min(one.steps[-1] for one in episodes)
    folds = []
    for held in range(FOLDS):
        pairs = reduce(Pairs.joined, blocks[:held] + blocks[held + 1 :])
        others = reduce(StepMoments.joined, moments[:held] + moments[held + 1 :])
        folds.append(Fold(fitter.on(pairs, others), replace(trials, episodes=episodes[held].up_to(reach))))
    return folds


def _best_recipe(choices: Iterable[tuple[float, ...]], folds: list[Fold]) -> Tried:
    """Choose the ridges first, and then the refits."""
    if len(folds) == 1:
        return _first_unbeaten([Tried.of(Recipe(ridges), folds) for ridges in choices])
    careful = _first_unbeaten([Tried.of(Recipe(ridges, (CAREFUL,)), folds) for ridges in choices])
    others = (), (GUIDED,), (GUIDED, EARNEST)
    return _first_unbeaten([careful, *(Tried.of(Recipe(careful.recipe.ridges, one), folds) for one in others)])


def _first_unbeaten(trials: list[Tried]) -> Tried:
    least = min(tried.loss for tried in trials)
    return next(tried for tried in trials if tried.loss <= least + CLEAR_GAIN)


def _ridges(regression: StepRegression) -> Iterator[tuple[float, ...]]:
    """Yield the simplest first. A free run often wants fewer terms and firmer ridges than one step does."""
    yield regression.linear_ridges
    if Group.SQUARES in regression.regressors.groups:
        yield with_ridge(PLAIN_RIDGES, QUADRATIC, QUADRATIC_RIDGE)
        yield regression.polynomial_ridges
    best = regression.best_ridges
    yield tuple(one if group in LINEAR else max(one, min(FIRMER * one, FIRM_RIDGE)) for group, one in enumerate(best))
    yield best
