"""The kinds of term, and forward selection among them: held-out pairs admit each term and set its ridge."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice
from operator import attrgetter
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from koopower.dynamics.backtests import EXACT, simplest
from koopower.dynamics.flow import Flow
from koopower.dynamics.hinges import Hinges
from koopower.dynamics.network import Network
from koopower.dynamics.polynomial import Polynomial
from koopower.dynamics.regression import LEAST_RIDGE, PAIRS_PER_WEIGHT, Array, Examples, Moments

# The first is kept unless another is better. The rows of a smooth input are nearly collinear, and without a firm ridge
# they get huge weights that cancel, until the input takes a sharp turn.
RIDGES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, LEAST_RIDGE)
PATIENCE = 2  # rounds in a row that may fail; an odd system gains nothing from a quadratic
PROBED, WAVES = 4096, 160  # pairs and random features, with which to look for structure in about 30 ms
STRUCTURE = 0.3  # the share of the misses that must be predictable for a costly term to be worth its time
LITTLE_NOISE = 0.05  # of the change in a step; smaller misses are seldom noise, so a costly term gets one round
NEGLIGIBLE = 0.0015  # of the error; not worth giving up a linear step, whose stability is certain
GAINING, ONWARD = (
    1.25,
    10,
)  # a costly term that has cut the error by the one factor goes on, by the other past its reach
UNDERFIT = 2  # the ratio of two mean square errors
ALIKE = 1.05  # figures within this ratio are much the same


class Term(Protocol):
    """Features of a point, which a step weighs and adds up. A term is a dataclass whose fields are arrays."""

    # The error, against the change in a step, that it can hope for. Such a term is costly, so it needs evidence, and
    # stands alone. With 0, a term is cheap, and always tried.
    reach: ClassVar[float]

    def __call__(self, points: Array) -> Array:
        """Return (n, features) for (n, ·) points [1, state, inputs], in NumPy or in torch as they are."""

    @classmethod
    def proposals(cls, train: Examples, rng: Generator) -> Iterator[list[Self]]:
        """Yield rounds of rivals, ever more costly, with the simplest of each round first."""


TERMS: dict[str, type[Term]] = {  # by their names in a file, in the order in which they are tried
    "hinges": Hinges,
    "polynomial": Polynomial,
    "flow": Flow,
    "network": Network,
}


@dataclass(frozen=True, eq=False)
class Regression:
    """On the points and some ``terms``, with a penalty for each regressor. ``squares`` are the held-out errors."""

    terms: tuple[Term, ...]
    penalties: ndarray
    weights: ndarray
    squares: ndarray

    @classmethod
    def tuned(cls, terms: tuple[Term, ...], train: Examples, held: Examples, bar: float = np.inf) -> "Regression":
        """Set the ridges of the terms, the inputs and the state in turn, while the error is under a ``bar``."""
        moments, known = train.moments(terms), held.regressors(terms)
        widths = [1, train.state_size, train.points.shape[1] - 1 - train.state_size]
        widths += [term(train.points[:1]).shape[1] for term in terms]
        groups = np.repeat(np.arange(len(widths)), widths)

        def under(penalties: ndarray) -> "Regression":
            weights = moments.solved(penalties)
            return cls(terms, penalties, weights, (known @ weights - held.targets) ** 2)

        best = under(np.full(len(groups), LEAST_RIDGE))
        of_state = RIDGES[::-2]  # the least first, since any more than is needed would bias the eigenvalues
        for group, ridges in reversed([*enumerate([of_state, RIDGES[2:], *[RIDGES] * len(terms)], start=1)]):
            if group in groups:
                rivals = [under(np.where(groups == group, ridge, best.penalties)) for ridge in ridges]
                best = _best_ridge(rivals, moments)
                if best.error > bar:
                    break
        return best

    @property
    def error(self) -> float:
        return float(np.sqrt(self.squares.mean()))


def _best_ridge(rivals: list[Regression], moments: Moments) -> Regression:
    """Held-out pairs may all lie at rest, as in a step test, and favour a ridge that ignores the transient.

    So none may miss the training pairs by far more than another misses either part.
    """
    in_training = np.array([moments.errors(rival.weights).mean() for rival in rivals])
    attained = np.maximum(in_training, [rival.error**2 for rival in rivals]).min() + EXACT
    fitting = [rival for rival, own in zip(rivals, in_training, strict=True) if not own > UNDERFIT * attained]
    return fitting[simplest([rival.squares for rival in fitting])]


def forward_selection(train: Examples, held: Examples, rng: Generator, draft: bool = False) -> list[Regression]:
    """Return the linear regression, and then each that does clearly better than the one before it.

    The first proposal of a cheap kind is also added to the closest terms so far, admitted or not: the gain of one term
    may show only once another has taken out the larger misses. A ``draft`` has one round of each costly kind.
    """
    admitted, nonlinear = [Regression.tuned((), train, held)], list[Regression]()
    structured = cache(lambda regression: _has_structure(regression, train.thinned(PROBED), held, rng))
    for kind in TERMS.values():
        failures, gaining, rounds = 0, False, islice(kind.proposals(train, rng), 1 if draft and kind.reach else None)
        others = min(nonlinear, key=attrgetter("error")).terms if nonlinear and not kind.reach else ()
        enough = max(kind.reach * min(held.change, 1), EXACT**0.5)
        while failures < PATIENCE and admitted[-1].error > enough / (ONWARD if gaining else 1):
            untried = not failures and not any(isinstance(term, kind) for term in admitted[-1].terms)
            nearly_exact = admitted[-1].terms and admitted[-1].error < LITTLE_NOISE * held.change
            if kind.reach and not (gaining or (untried and nearly_exact) or structured(admitted[-1])):
                break
            proposed = next(rounds, [])
            sums: list[tuple[Term, ...]] = [(term,) for term in proposed]
            sums[1:1] = [(*others, term) for term in proposed[:1] if others]
            rivals = [Regression.tuned(terms, train, held, admitted[-1].error) for terms in sums]
            overfits = all(rival.error > ALIKE * admitted[0].error for rival in rivals)
            if not rivals or (overfits and kind.reach):  # more of it would cost much, and only do so more
                break
            nonlinear += rivals
            winner = simplest([one.squares for one in (admitted[-1], *rivals)], errors=2)  # since many are tried
            failures = 0 if winner else failures + 1
            gaining = bool(kind.reach and winner and GAINING * rivals[winner - 1].error < admitted[-1].error)
            if winner:
                admitted.append(rivals[winner - 1])
    linear = admitted[0]
    return [linear, *(one for one in admitted[1:] if one.error < (1 - NEGLIGIBLE) * linear.error)]


def _has_structure(regression: Regression, train: Examples, held: Examples, rng: Generator) -> bool:
    """Whether held-out misses can be predicted, as those of noise cannot.

    In few dimensions the nearest training pair shows that, however fine the structure. In many, random waves do,
    though the more coordinates there are, the less of it they catch.
    """
    few = held.thinned(PROBED / 8)
    misses, held_misses = (one.targets - one.regressors(regression.terms) @ regression.weights for one in (train, few))
    nearest = misses[((train.points**2).sum(axis=1) - 2 * few.points @ train.points.T).argmin(axis=1)]
    correlation = np.corrcoef(nearest.ravel(), held_misses.ravel())[0, 1]
    if min(correlation, np.sign(nearest * held_misses).mean()) > STRUCTURE:  # outliers fool the one, and ties the other
        return True
    if not regression.terms:
        return False
    shape = train.points.shape[1], min(WAVES, len(train) // PAIRS_PER_WEIGHT)
    frequencies = rng.normal(0, 2, shape) * (rng.random(shape) < 2 / shape[0])  # each along about two coordinates
    frequencies[0] = rng.uniform(0, 2 * np.pi, shape[1])
    waves: Any = lambda points: np.cos((points @ frequencies).astype(np.float32))  # noqa: E731
    waved = Regression.tuned((*regression.terms, waves), train, held, 0)
    gain = 1 - waved.error**2 / regression.error**2
    return bool(gain > STRUCTURE / (shape[0] - 1) and simplest([regression.squares, waved.squares], errors=2))
