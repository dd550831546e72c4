"""Inputs: taking their effect out of the pairs, the response to them, and whether the data can tell it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.data.schema import wrapped
from koopower.dynamics.backtests import EXACT, STARTS, Places, horizons, memory
from koopower.dynamics.fitting import COLOURED
from koopower.dynamics.prediction_error import STRETCH
from koopower.dynamics.step import Dynamics
from koopower.dynamics.terms import PROBED
from koopower.linalg.bases import fitted, least_squares
from koopower.linalg.moments import significant
from koopower.phrases import listed

MOST_UNFORCED, MOST_FILTERED = 2**15, 2**19  # pairs in each part, and states in the histories of those
STEADY = 1e-3  # a range, against the size of an input
LEAST_FREE = 0.02  # of an input's variance, that the state must leave open


def unforced(dataset: Dataset, dynamics: Dynamics) -> Dataset:
    """Return ready-made pairs, as they would have been with the inputs at their reference.

    What the step misses of a successor stays. States are estimated from their histories, if sensor noise calls for
    that. A dataset without inputs is returned as it is.
    """
    if dataset.schema.inputs is None:
        return dataset
    parts = [_unforced(pairs, dataset, dynamics) for pairs in (dataset.train, dataset.validation, dataset.test)]
    train, validation, test = (Pairs.of(*part) for part in parts)
    whole = None if dataset.whole is None else Pairs.of(*map(np.vstack, zip(*parts, strict=True)))
    repeats = dataset.repeats
    if repeats is not None:
        indices = _chosen(dataset.test, dynamics)
        repeats = _at_reference(dynamics, parts[2][0], repeats[indices], dataset.test.inputs(indices))
    dataset = replace(dataset, train=train, validation=validation, test=test, whole=whole, repeats=repeats)
    return replace(dataset, validation_paths=validation, paths=test)


@dataclass(frozen=True)
class Response:
    """Training states as they are once the inputs have been ``released`` to their reference, and the step's errors.

    In each column, one step misses by ``error``. A free run adds ``drift``, beyond what such misses explain as kicks.
    Kicks move an eigenvalue by ``sampling`` times their size, over that of its mode.
    """

    released: ndarray
    error: ndarray
    drift: ndarray
    sampling: float

    @classmethod
    def of(cls, dataset: Dataset, dynamics: Dynamics) -> "Response | None":
        """Return None for a system without inputs."""
        schema, pairs, history = dataset.schema, dataset.train, memory(dynamics.gain)
        if schema.inputs is None:
            return None
        last, affordable = int(horizons(pairs, STRETCH)[-1]), CHUNK_VALUES // (history * pairs.dimension)
        places = Places.of(pairs, pairs.spread(int(np.clip(affordable, STARTS // 4, 4 * STARTS))), dataset.whole)
        scenarios, periods = places.scenarios(history, last + 1), schema.periods * schema.delays
        start, planned, row = dynamics.start(scenarios), scenarios.planned, slice(-len(schema.columns), None)
        first, second, at_last = places.states(np.array([1, 2, last])).swapaxes(0, 1)

        predicted = dynamics.advance(start, planned[:, 0])
        misses = wrapped(first - predicted, periods)
        next_misses = wrapped(second - dynamics.advance(predicted + dynamics.gain * misses, planned[:, 1]), periods)
        misses[:, : -schema.new_rows * len(schema.columns)] = 0
        free, kicked, rng = start, start, np.random.default_rng(0)
        for inputs in planned.swapaxes(0, 1)[:last]:
            free = dynamics.advance(free, inputs)
            kicked = dynamics.advance(kicked, inputs) + dynamics.gain * rng.permutation(misses)

        parts = misses, wrapped(at_last - free, periods), wrapped(kicked - free, periods)
        of_step, of_run, of_kicks = (np.nanmean(part[:, row] ** 2, axis=0) for part in parts)
        of_kicks *= np.nan_to_num(misses * next_misses)[:, row].mean(axis=0) < COLOURED * of_step  # kicks are white
        of_run *= 1 if dynamics.linear else dynamics.optimism[1].max() ** 2  # terms can interpolate a short recording
        drift = np.sqrt(np.maximum(of_run - of_step - 2 * of_kicks, 0))
        released = _released(dynamics, start, planned[:, 0], schema.inputs.reference)
        return cls(released, np.sqrt(of_step), drift, dynamics.gain / np.sqrt(len(pairs)))


def _released(dynamics: Dynamics, states: ndarray, inputs: ndarray, reference: list[float]) -> ndarray:
    """Until the inputs of all its rows have acted, a window lies off the free motion of the system."""
    earlier = dynamics.schema.delays - 1
    for first in range(0, earlier, dynamics.schema.lag):
        applied = np.broadcast_to(reference, inputs.shape).copy()
        applied[:, : earlier - first] = inputs[:, first:earlier]
        states = dynamics.advance(states, applied)
    return states


def _chosen(pairs: Pairs, dynamics: Dynamics) -> ndarray:
    affordable = MOST_FILTERED // memory(dynamics.gain), 2 * CHUNK_VALUES // pairs.dimension
    return pairs.spread(min(MOST_UNFORCED, *affordable))


def _unforced(pairs: Pairs, dataset: Dataset, dynamics: Dynamics) -> tuple[ndarray, ndarray]:
    indices, history, parts = _chosen(pairs, dynamics), memory(dynamics.gain), []
    chunks = 1 + len(indices) * history * pairs.dimension // CHUNK_VALUES
    for chunk in np.array_split(indices, min(len(indices), chunks)):
        scenarios = Places.of(pairs, chunk, dataset.whole).scenarios(history, 1)
        states = dynamics.start(scenarios)
        parts.append((states, _at_reference(dynamics, states, pairs.take(chunk)[1], scenarios.planned[:, 0])))
    states, successors = map(np.vstack, zip(*parts, strict=True))
    return states, successors


def _at_reference(dynamics: Dynamics, states: ndarray, successors: ndarray, inputs: ndarray) -> ndarray:
    schema, result = dynamics.schema, dynamics.advance(states)
    new = slice(-schema.new_rows * len(schema.columns), None)
    result[:, new] += wrapped(successors - dynamics.advance(states, inputs), schema.periods * schema.delays)[:, new]
    return result


def doubts(dataset: Dataset, dynamics: Dynamics) -> list[str]:
    """Return what a user must know of the step of a system with inputs: of their excitation, and of saturation."""
    inputs = dataset.schema.inputs
    if inputs is None:
        return []
    names, low, high = np.array(inputs.names), np.array(inputs.low), np.array(inputs.high)
    steady = high - low <= STEADY * np.maximum(np.abs(low), np.abs(high))
    free, effective = _excitation(dataset, dynamics, len(names))
    tied = ~steady & (free < LEAST_FREE)
    idle = not effective and not (steady | tied).any()
    causes = {
        f"{listed(names[steady])} barely varies": steady.any(),
        f"{listed(names[tied])} follows from the state or other inputs, as under feedback or in one step": tied.any(),
        f"{listed(names)} makes no visible difference to a step, and may vary too little": idle,
    }
    remedy = "so its effect may be mistaken. Record with a random signal added to it before you forecast or control."
    found = [f"The input {cause}, {remedy}" for cause, holds in causes.items() if holds]
    beyond = np.abs(np.clip(inputs.reference, low, high) - inputs.reference) > STEADY * inputs.scale
    if beyond.any():
        outside = listed(names[beyond])
        found.append(f"reference_input lies outside the data for {outside}, so the modes are extrapolated.")
    return found + _saturations(dynamics)


def _excitation(dataset: Dataset, dynamics: Dynamics, count: int) -> tuple[ndarray, bool]:
    """Return the share of each input's variance that the state and the others leave open, and whether any acts."""
    parts = [dynamics.chart.examples(pairs, dataset.schema, PROBED) for pairs in (dataset.train, dataset.validation)]
    of_state = np.arange(parts[0].points.shape[1]) <= parts[0].state_size
    features = [dynamics.step.regressors(dynamics.step.within(part.points) * of_state) for part in parts]
    applied = [part.points[:, -count:] for part in parts]
    free = []
    for j in range(count):
        designs = [np.hstack([known, np.delete(own, j, axis=1)]) for known, own in zip(features, applied, strict=True)]
        misses = _held_out_misses(designs, [own[:, j] for own in applied])
        free.append(np.mean(misses**2) / (applied[0][:, j].var() or 1))
    train = parts[0]
    without, informed = (
        np.mean((train.targets - fitted(design, train.targets)) ** 2, axis=0) + EXACT
        for design in (features[0], np.hstack([features[0], train.points[:, ~of_state]]))
    )
    by_chance = np.count_nonzero(~of_state) * significant() ** 2
    return np.array(free), bool(len(train) * np.log(without / informed).max() > by_chance)


def _held_out_misses(designs: list[ndarray], targets: list[ndarray]) -> ndarray:
    """Regress on the first of each, and return the misses of the second."""
    return targets[1] - designs[1] @ least_squares(designs[0].T @ designs[0], designs[0].T @ targets[0])


def _saturations(dynamics: Dynamics) -> list[str]:
    chart, notes = dynamics.chart, []
    for side, coordinate in np.argwhere(np.isfinite(dynamics.step.saturation)):
        column = np.abs(chart.encoding[:, coordinate]).argmax()
        level = chart.mean[column] + dynamics.step.saturation[side, coordinate] * chart.decoding[coordinate, column]
        notes.append(
            f"{dynamics.schema.columns[column]} stops at {round(level, 12) + 0:.4g}, as at a rim or the end of a "
            "sensor's range, so no forecast passes that level. The modes may be distorted by it."
        )
    return notes
