"""Learning the step: held-out pairs admit terms and set their ridges, and held-out free runs choose among them."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.data.schema import Schema
from koopower.dynamics.backtests import simplest
from koopower.dynamics.regression import WORK, Examples, ridge
from koopower.dynamics.step import TERMS, Chart, Dynamics, Step, Term, as_points, offsets

MOST_PAIRS = 2**16
RIDGES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-13)


def examples(pairs: Pairs, chart: Chart, schema: Schema) -> Examples:
    parts = []
    for indices in pairs.chunked_indices(most=min(MOST_PAIRS, max(256, 4 * CHUNK_VALUES // pairs.dimension))):
        states, successors = map(chart.encoded, pairs.take(indices))
        parts.append((as_points(states, offsets(pairs.inputs(indices), schema)), successors))
    points, successors = map(np.vstack, zip(*parts, strict=True))
    width = successors.shape[1] // schema.delays
    windows = [(schema.delays, width), (pairs.input_rows, len(schema.inputs.names) if schema.inputs else 0)]
    ages = np.concatenate([np.repeat(np.arange(rows)[::-1], columns) for rows, columns in windows])
    return Examples(points, successors, successors[:, -schema.new_rows * width :], ages)


@dataclass(frozen=True)
class Fit:
    terms: tuple[Term, ...]
    penalties: ndarray
    weights: ndarray
    squares: ndarray

    @property
    def error(self) -> float:
        return float(np.sqrt(self.squares.mean()))


def _regressors(terms: tuple[Term, ...], points: ndarray) -> ndarray:
    return np.hstack([points, *(term(points) for term in terms)])


def _moments(terms: tuple[Term, ...], train: Examples) -> tuple[ndarray, ndarray]:
    size = _regressors(terms, train.points[:1]).shape[1]
    train = train.thinned(max(WORK / size**2, 4 * size))
    known = _regressors(terms, train.points)
    return known.T @ known / len(known), known.T @ train.targets / len(known)


def _fit(terms: tuple[Term, ...], train: Examples, held: Examples, penalties: ndarray, groups: list[slice]) -> Fit:
    gram, cross = _moments(terms, train)
    known = _regressors(terms, held.points)
    penalties = np.r_[penalties, np.zeros(len(gram) - len(penalties))]
    for group in groups:
        fits = []
        for value in RIDGES:
            penalties = penalties.copy()
            penalties[group] = value
            weights = ridge(gram, cross, penalties)
            fits.append(Fit(terms, penalties, weights, np.nan_to_num(known @ weights - held.targets, nan=1e6) ** 2))
        best = fits[simplest([fit.squares for fit in fits], 0.0 if group.start == 1 else 1.0)]
        penalties = best.penalties
    return best


def linear_dynamics(pairs: Pairs, schema: Schema) -> Dynamics:
    """Return DMD, with control if there are inputs: the linear step by plain least squares."""
    chart = Chart.of(pairs, schema)
    train = examples(pairs, chart, schema)
    gram, cross = _moments((), train)
    weights = ridge(gram, cross, np.r_[0, np.full(len(gram) - 1, RIDGES[-1])])
    limits, saturation = (
        np.outer([-np.inf, np.inf], np.ones(size)) for size in (len(gram), train.successors.shape[1] // schema.delays)
    )
    return Dynamics(schema, chart, Step(weights, limits, weights, saturation, (), len(chart.angles)))


def learn_dynamics(dataset: Dataset, seed: int) -> Dynamics:
    """Return the step that held-out data prefer. It never sees the test pairs."""
    schema, rng = dataset.schema, np.random.default_rng(seed)
    chart = Chart.of(dataset.train, schema)
    train, held = (examples(pairs, chart, schema) for pairs in (dataset.train, dataset.validation))
    held = held.thinned(2048)
    size, moving = train.points.shape[1], train.successors.shape[1]
    groups = [slice(1 + moving, size), slice(1, 1 + moving)]
    with np.errstate(all="ignore"):
        best = linear = _fit((), train, held, np.r_[0, np.full(size - 1, RIDGES[-1])], groups)
        for kind in TERMS.values():
            failures = 0
            proposals = kind.proposals(train, rng)
            while failures < 2 and best.error > max(kind.reach, 1e-7):
                if kind.reach and not _structure_left(best, train, held):
                    break
                rivals = next(proposals, [])
                fits = [_fit((term,), train, held, linear.penalties, [slice(size, None), *groups]) for term in rivals]
                chosen = [best, *fits][simplest([fit.squares for fit in (best, *fits)], 2.0)]
                failures, best = (failures + 1 if chosen is best else 0), chosen
    width = moving // schema.delays
    both = np.vstack([train.points, as_points(train.successors, train.points[:, 1 + moving :])])
    limits = np.array([np.floor(8 * both.min(axis=0) - 0.5), np.ceil(8 * both.max(axis=0) + 0.5)]) / 8
    saturation = np.outer([-np.inf, np.inf], np.ones(width))
    step = Step(best.weights, limits, linear.weights, saturation, best.terms, len(chart.angles))
    change = np.sqrt(np.mean((held.targets - held.points[:, 1 + moving - held.targets.shape[1] : 1 + moving]) ** 2))
    return Dynamics(schema, chart, step, 1.0, best.error, best.error / max(change, 1e-12))


def _structure_left(fit: Fit, train: Examples, held: Examples) -> bool:
    train, held = train.thinned(4096), held.thinned(512)
    misses = [part.targets - _regressors(fit.terms, part.points) @ fit.weights for part in (train, held)]
    distances = (train.points**2).sum(axis=1) - 2 * held.points @ train.points.T
    near = misses[0][distances.argmin(axis=1)]
    return bool(np.sum(np.sign(near * misses[1])) > 0.3 * near.size)
