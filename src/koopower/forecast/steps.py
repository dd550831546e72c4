"""Least squares for one step of the state, with the ridges that held-out pairs prefer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.forecast.regressors import LINEAR, POWERS, Group, Regressors
from koopower.forecast.stepping import Stepping, step_targets

MOST_PAIRS = 2**16
MOST_VALUES = 2**26  # of the states that are read; wide ones give fewer pairs
CHUNK_PAIRS = 4096
LEAST_RIDGE = 1e-13
RIDGES = (np.inf, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12)  # of each regressor's mean square
# The first is kept unless another is better. The rows of a smooth input are nearly collinear, and without a firm
# ridge they get huge weights that cancel, until the input takes a sharp turn.
LINEAR_RIDGES = {
    Group.STATE: (LEAST_RIDGE, 1e-6, 1e-3, 1e-1),
    Group.INPUTS: (1e-3, 1e-4, 1e-5, 1e-7, 1e-9, 1e-11, LEAST_RIDGE),
}
PLAIN_RIDGES = tuple(LINEAR_RIDGES.get(group, RIDGES)[0] for group in Group)
SWEEPS = 2
LARGEST_WEIGHT = 10.0  # that is to be expected, with a regressor and its target each of unit size
# Over the number of held-out pairs, the fall in the log error that a new group of terms must give, and a new ridge.
OPENING_GAIN, TUNING_GAIN = 8.0, 0.5
ROUNDING = 1e-12  # of a target's mean square

Reduce = Callable[[ndarray], ndarray]  # sums over processes


@dataclass(frozen=True)
class StepMoments:
    """With regressors r and targets y: ``gram`` = E rrᵀ, ``cross`` = E ryᵀ and ``squares`` = E y²."""

    gram: ndarray
    cross: ndarray
    squares: ndarray
    count: int

    @classmethod
    def of(
        cls, regressors: Regressors, pairs: Pairs, most: int = MOST_PAIRS, summed: Reduce = np.asarray
    ) -> "StepMoments":
        sums: list[ndarray] = [np.zeros(())] * 3
        for indices in pairs.chunked_indices(CHUNK_PAIRS, min(most, MOST_VALUES // pairs.dimension)):
            states, successors = pairs.take(indices)
            known = regressors(states, pairs.inputs(indices))
            targets = step_targets(states, successors, regressors.schema)
            terms = known.T @ known, known.T @ targets, (targets**2).sum(axis=0)
            sums = [total + term for total, term in zip(sums, terms, strict=True)]
        gram, cross, squares = map(summed, sums)
        count = gram[0, 0]  # the first regressor is the constant
        return cls(gram / count, cross / count, squares / count, round(count))

    def joined(self, other: "StepMoments") -> "StepMoments":
        """Return the moments of both sets of pairs."""
        counts = [self.count, other.count]
        parts = (self.gram, other.gram), (self.cross, other.cross), (self.squares, other.squares)
        gram, cross, squares = (np.average(part, axis=0, weights=counts) for part in parts)
        return StepMoments(gram, cross, squares, sum(counts))

    def solved(self, penalties: ndarray) -> ndarray:
        """Return the weights under a penalty on each regressor. An infinite one leaves it out."""
        used = np.flatnonzero(np.isfinite(penalties))
        weights = np.zeros_like(self.cross)
        weights[used] = np.linalg.solve(self.gram[np.ix_(used, used)] + np.diag(penalties[used]), self.cross[used])
        return weights

    def errors(self, weights: ndarray) -> ndarray:
        """Return the mean square error of each target. Differences of squares cannot show less than rounding."""
        errors = self.squares - ((2 * self.cross - self.gram @ weights) * weights).sum(axis=0)
        return np.abs(errors) + ROUNDING * self.squares


@dataclass(frozen=True)
class StepRegression:
    """``ridges`` are always a tuple, with one for each Group."""

    regressors: Regressors
    train: StepMoments
    validation: StepMoments

    @classmethod
    def of(cls, regressors: Regressors, train: Pairs, validation: Pairs) -> "StepRegression":
        return cls(regressors, StepMoments.of(regressors, train), StepMoments.of(regressors, validation))

    @cached_property
    def linear_ridges(self) -> tuple[float, ...]:
        return reduce(self._improved, self._present(Group.INPUTS, Group.STATE), PLAIN_RIDGES)

    @cached_property
    def polynomial_ridges(self) -> tuple[float, ...]:
        return self._tuned(self.linear_ridges, Group.SQUARES)

    @cached_property
    def best_ridges(self) -> tuple[float, ...]:
        groups = Group.PRODUCTS, Group.HIDDEN, Group.GAINS, Group.BENDS, Group.SQUARES
        return self._tuned(self.polynomial_ridges, *groups)

    def penalties(self, ridges: tuple[float, ...]) -> ndarray:
        sizes = np.diag(self.train.gram)
        penalties = np.array(ridges)[self.regressors.groups] * np.where(sizes > 0, sizes, np.inf)
        # A wide state of low rank has principal components that are mere rounding, and must not get weights to match.
        linear = self.regressors.groups == Group.STATE
        penalties[linear] = penalties[linear].clip(min=LEAST_RIDGE)
        penalties[0] = 0
        return penalties

    def errors(self, ridges: tuple[float, ...]) -> ndarray:
        """Return the held-out mean square error of each target."""
        return self.validation.errors(self.weights(ridges))

    def log_error(self, ridges: tuple[float, ...]) -> float:
        """Return the mean logarithm of those, which no column's unit affects."""
        return _mean_log(self.errors(ridges))

    def weights(self, ridges: tuple[float, ...]) -> ndarray:
        return self.train.solved(self.penalties(ridges))

    def stepping(self, weights: ndarray, limits: ndarray | None = None) -> Stepping:
        """Leave out the groups without weights. A linear model needs no limits."""
        weighted = map(Group, self.regressors.groups[weights.any(axis=1)])
        regressors = replace(self.regressors, used=tuple(sorted({*LINEAR, *weighted})))
        model = Stepping(regressors, weights[self.regressors.among(regressors.used)])
        if not regressors.nonlinear:
            return model
        linear_weights = self.weights(self.linear_ridges)[self.regressors.among(LINEAR)]
        return replace(model, limits=limits, linear_weights=linear_weights)

    def _tuned(self, ridges: tuple[float, ...], *nonlinear: Group) -> tuple[float, ...]:
        """Improve the ridge of one group after another."""
        groups = self._present(*nonlinear, Group.INPUTS, Group.STATE) if self._present(*nonlinear) else []
        return reduce(self._improved, groups * (SWEEPS if Group.INPUTS in groups else 1), ridges)

    def _allows(self, ridge: float, log_error: float) -> bool:
        """A ridge is the noise over the prior variance of a weight. A smaller one would let noise set huge weights."""
        noise = np.exp(log_error - _mean_log(self.validation.squares))
        return bool(ridge * self.train.count * LARGEST_WEIGHT**2 >= noise)

    def _present(self, *groups: Group) -> list[Group]:
        return [group for group in groups if group in self.regressors.groups]

    def _improved(self, ridges: tuple[float, ...], group: Group) -> tuple[float, ...]:
        """The cubes go with the squares, since a cubic about another centre has both."""
        together = POWERS if group in POWERS else (group,)
        options = [with_ridge(ridges, together, ridge) for ridge in LINEAR_RIDGES.get(group, RIDGES)]
        errors = np.array([*map(self.log_error, options)])
        allowed = [
            group == Group.STATE or self._allows(one[group], error) for one, error in zip(options, errors, strict=True)
        ]
        errors[1:] = np.where(allowed, errors, np.inf)[1:]
        if np.isinf(options[0][group]):
            errors[0] -= OPENING_GAIN / self.validation.count
        return options[int(np.argmax(errors <= errors.min() + TUNING_GAIN / self.validation.count))]


def with_ridge(ridges: tuple[float, ...], groups: tuple[Group, ...], ridge: float) -> tuple[float, ...]:
    return tuple(ridge if group in groups else ridges[group] for group in Group)


def _mean_log(squares: ndarray) -> float:
    """Return the mean logarithm over the targets, without those that are always zero."""
    return float(np.log(squares[squares > 0]).sum() / max(1, np.count_nonzero(squares)))
