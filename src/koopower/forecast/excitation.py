"""Whether the data can tell the effect of each input."""

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.data.schema import Inputs
from koopower.forecast.regressors import Regressors
from koopower.forecast.steps import StepRegression
from koopower.linalg.bases import least_squares
from koopower.linalg.moments import TINY
from koopower.phrases import listed

SAMPLE = 10_000
PROBES = 64  # states; a regressor that is 0 at all of them, with the inputs at their reference, belongs to the inputs
STEADY = 1e-3  # a range, against the size of an input
LEAST_FREE = 0.02  # of an input's variance, that the state must leave open
RIDGE = 1e-6
LEAST_EFFECT = 4.0  # times the number of held-out pairs, the fall in the log error that chance does not give


def excitation_doubts(regression: StepRegression, dataset: Dataset) -> list[str]:
    inputs = dataset.schema.inputs
    assert inputs is not None
    names, low, high = np.array(inputs.names), np.array(inputs.low), np.array(inputs.high)
    steady = high - low <= STEADY * np.maximum(np.abs(low), np.abs(high))
    tied = ~steady & (_free_shares(regression.regressors, dataset) < LEAST_FREE)
    idle = not (steady | tied).any() and _effect(regression, dataset) < LEAST_EFFECT / len(dataset.validation)
    causes = {
        f"{listed(names[steady])} barely varies": steady.any(),
        f"{listed(names[tied])} follows from the state or the other inputs, as under feedback": tied.any(),
        f"{listed(names)} makes no visible difference to a step, and may vary too little": idle,
    }
    remedy = "so its effect cannot be told. Record with a random signal added to it before you forecast or control."
    doubts = [f"The input {cause}, {remedy}" for cause, found in causes.items() if found]
    return doubts + _reference_doubts(inputs)


def _reference_doubts(inputs: Inputs) -> list[str]:
    beyond = np.abs(np.clip(inputs.reference, inputs.low, inputs.high) - inputs.reference) > STEADY * inputs.scale
    if not beyond.any():
        return []
    names = listed(np.array(inputs.names)[beyond])
    return [f"reference_input lies outside the data for {names}, so the modes are extrapolated."]


def _free_shares(regressors: Regressors, dataset: Dataset) -> ndarray:
    """Return the share of each input's variance that the features and the other inputs do not predict."""
    known, applied = _sample(regressors, dataset.train)
    held_known, held_applied = _sample(regressors, dataset.validation)
    mean, spread = applied.mean(axis=0), applied.std(axis=0).clip(min=1e-200)
    applied, held_applied = (applied - mean) / spread, (held_applied - mean) / spread
    shares = []
    for j, own in enumerate(applied.T):
        design = np.hstack([known, np.delete(applied, j, axis=1)])
        gram = design.T @ design
        weights = least_squares(gram + RIDGE * np.diag(np.diag(gram)), design.T @ own)
        predicted = np.hstack([held_known, np.delete(held_applied, j, axis=1)]) @ weights
        shares.append(np.mean((held_applied[:, j] - predicted) ** 2))
    return np.array(shares)


def _sample(regressors: Regressors, pairs: Pairs) -> tuple[ndarray, ndarray]:
    """Return the features of some states, and the inputs that were applied at them."""
    indices = next(pairs.chunked_indices(most=SAMPLE))
    features = regressors(pairs.take(indices)[0], regressors.reference(len(indices)))
    return features[:, features.any(axis=0)], pairs.inputs(indices)[:, -1]


def _effect(regression: StepRegression, dataset: Dataset) -> float:
    """Return how far the inputs lower the logarithm of the held-out error of a step, for the target that gains most."""
    regressors, penalties = regression.regressors, regression.penalties(regression.best_ridges)
    states, _ = dataset.train.sample(PROBES)
    of_inputs = ~regressors(states, regressors.reference(len(states))).any(axis=0)
    without = regression.validation.errors(regression.train.solved(np.where(of_inputs, np.inf, penalties)))
    return float(np.log((without + TINY) / (regression.errors(regression.best_ridges) + TINY)).max())
