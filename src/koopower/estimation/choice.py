"""Choosing among the modes of the loop and of the linear model, once each has its final eigenvalue."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.estimation.held_out import refutation
from koopower.estimation.pool import Pool
from koopower.estimation.records import Estimate
from koopower.linalg.bases import with_constant
from koopower.linalg.moments import Moments, quadratic
from koopower.linalg.selection import SAME_MODE, Candidates, LeastLoss, doubt_as_answer, projector_overlaps, sines
from koopower.networks.eigenfunctions import Eigenfunctions

SAMPLE = 16384
SAMPLE_VALUES = 2**21
REFUTED = 3  # standard errors
FAR_BETTER = 2  # the ratio of two errors
NO_BLEND = 10  # the ratio of two misfits; a mixture of lines is never so much sharper than one of them
SHARPER = 0.97  # the ratio of two held-out misfits
SAME_LINE = 0.03  # of the change of a mode in a step
EXCUSED = 0.9
FAILED_LOSS = 2.0  # puts a mode that fails a check behind any true one of modulus above 0.14


@dataclass(frozen=True)
class FeatureSpace:
    """The features of a trained network, centred on the training states, and their moments."""

    functions: Eigenfunctions
    centering: ndarray
    train: Moments
    validation: Moments

    @classmethod
    def of(cls, functions: Eigenfunctions, dataset: Dataset) -> "FeatureSpace":
        train, validation = (_feature_moments(functions, pairs) for pairs in (dataset.train, dataset.validation))
        centering = train.centering()
        return cls(functions, centering, train.project(centering), validation.project(centering))

    def combined(self, *coefficients: ndarray) -> Eigenfunctions:
        """Return the functions that have these coefficients of the centred features, side by side."""
        return self.functions.recombined(self.centering @ np.column_stack(coefficients))

    def conditions(self, pool: Pool) -> ndarray:
        return np.sqrt(np.abs(quadratic(self.train.xx, pool.left))).clip(min=1)

    def candidates(self, pool: Pool, errors: ndarray) -> Candidates:
        """``errors`` are those of the eigenvalues. The source of each candidate is its place in the pool."""
        misfit = np.maximum(sines(self.train, pool.right), sines(self.validation, pool.right))
        condition, places = self.conditions(pool), np.arange(len(pool))
        return Candidates(pool.values, pool.right, pool.left, misfit, errors / condition, condition, places, errors)

    def best(self, candidates: Candidates, penalties: ndarray, which: str, count: int) -> ndarray:
        """Return the places of the ``count`` modes of least loss, a conjugate pair counting twice."""
        state = np.arange(len(self.centering))[-self.functions.network.linear_count :]
        least_loss = LeastLoss(which, state, lambda offered: doubt_as_answer(offered) + penalties)
        return least_loss(candidates, self.train, count).modes.source


def shortlist(space: FeatureSpace, pool: Pool, which: str, count: int) -> Pool:
    """Return the modes that are worth measuring on all the data."""
    nothing = np.zeros(len(pool))
    return pool.subset(space.best(space.candidates(pool, nothing), nothing, which, count))


def winners(
    space: FeatureSpace, pool: Pool, estimates: list[Estimate], validation: Pairs, which: str, count: int
) -> dict[int, Estimate]:
    """Return the modes to report, by their places in the pool. The network must refute a linear mode to replace it."""
    pool = replace(pool, values=np.array([estimate.value for estimate in estimates]))
    errors = np.array([0.0 if estimate.contradicted else estimate.error.size for estimate in estimates])
    candidates = space.candidates(pool, errors)
    sound = np.array([estimate.sound for estimate in estimates])

    final, losing = list(estimates), ~sound
    for linear, network in _rivals(space, pool, candidates, sound):
        own = space.combined(pool.right[:, linear], pool.unbiased[:, linear])
        gap = min(estimates[linear].gap, estimates[network].gap)
        comparison = _Comparison(
            linear=estimates[linear],
            network=final[network],
            refuted=refutation(space.combined(pool.right[:, network]), own, gap, validation) > REFUTED,
            far_sharper=FAR_BETTER * candidates.misfit[network] < candidates.misfit[linear],
            sharper=validation.delays == 1 and candidates.misfit[network] < SHARPER * candidates.misfit[linear],
        )
        if comparison.is_about_one_mode:
            losing[linear if comparison.network_wins else network] = True
            final[network] = comparison.estimate
        elif not comparison.network.coherent and NO_BLEND * candidates.misfit[network] > candidates.misfit[linear]:
            losing[network] = True  # a blend of two close lines
    penalties = FAILED_LOSS * losing - _excused(candidates, np.array([estimate.coherent for estimate in final]))
    return {int(j): final[j] for j in space.best(candidates, penalties, which, count)}


@dataclass(frozen=True)
class _Comparison:
    """A linear mode against the network's, which has ``refuted`` it if it foretells its misses on held-out pairs.

    A linear function has only the rates that are in the data, where a nonlinear one can bend its phase with any slow
    drift. So the eigenvalue of a linear mode that holds through the whole record stands.
    """

    linear: Estimate
    network: Estimate
    refuted: bool
    far_sharper: bool
    sharper: bool  # within a window, a function can seem so just by averaging more rows

    @property
    def is_about_one_mode(self) -> bool:
        if not self.linear.coherent:
            return True
        allowed = SAME_LINE * abs(1 - self.linear.value) + REFUTED * (self.linear.error + self.network.error).size
        return self._distance < allowed and bool(self.linear.value.imag) == bool(self.network.value.imag)

    @property
    def network_wins(self) -> bool:
        if self.linear.coherent:
            return self.refuted and (self._agree or self.far_sharper)
        more_precise = FAR_BETTER * self.network.error.size < self.linear.error.size
        return self.refuted or more_precise or self.sharper

    @property
    def estimate(self) -> Estimate:
        """The one to give with the network's function."""
        more_precise = self._agree and self.network.error.size < self.linear.error.size
        return self.linear if self.linear.coherent and not more_precise else self.network

    @property
    def _distance(self) -> float:
        return abs(self.linear.value - self.network.value)

    @property
    def _agree(self) -> bool:
        return self._distance < REFUTED * self.linear.error.size


def _excused(candidates: Candidates, coherent: ndarray) -> ndarray:
    """The whole record has shown that each coherent mode is true, so their misfits do little to rank them."""
    doubts = doubt_as_answer(candidates)
    return coherent * EXCUSED * (doubts - doubts[coherent].min(initial=doubts.max()))


def _rivals(space: FeatureSpace, pool: Pool, candidates: Candidates, sound: ndarray) -> list[tuple[int, int]]:
    """Return the places of each linear mode and each mode of the loop that are the same mode."""
    rivals = []
    for network in np.flatnonzero(sound & pool.trained):
        overlaps = projector_overlaps(candidates.subset(np.array([network])), candidates, space.train.xx)
        same = sound & pool.linear & ~(pool.trained & pool.linear[network]) & (np.abs(overlaps) >= SAME_MODE)
        rivals += [(int(linear), int(network)) for linear in np.flatnonzero(same)]
    return rivals


def _feature_moments(functions: Eigenfunctions, pairs: Pairs) -> Moments:
    sample = pairs.sample(min(SAMPLE, SAMPLE_VALUES // len(functions.coefficients)))
    return Moments.of(*(with_constant(functions.feature_values(side)) for side in sample))
