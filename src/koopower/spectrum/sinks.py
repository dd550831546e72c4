"""Where all orbits end at one point, the eigenvalues are the products of those of the Jacobian there.

A small residual cannot show that: near a sink, any power of an eigenfunction obeys the eigenvalue equation, but only
whole powers are smooth (Mauroy and Mezić, 2016).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.dynamics.step import Dynamics
from koopower.linalg.bases import whitening_map
from koopower.spectrum.eigenpairs import RANK_TOLERANCE, Eigenpair, Estimate, FeatureSpace
from koopower.spectrum.evaluation import SAMPLE
from koopower.spectrum.modes import CLOSE, LEAST_GROWTH, SHARP, STANDARD_ERRORS, Error, rate_scale

DETERMINED = 0.03  # of the change in a step; a step that misses more cannot be followed far
ORBITS, STRIDE, MOST_STEPS = 200, 32, 512
MOST_PRODUCTS = 256
LEAST_TOLERANCE, SLOPE_ERROR = 0.01, 10  # of the rate of decay; and the error of a Jacobian over that of its step


def follow(dynamics: Dynamics, dataset: Dataset) -> ndarray | None:
    """Follow held-out states until they rest, and return them at every STRIDE-th step: (stops, n, ·).

    Return None unless the learned step determines where they go. A window of smooth noise is predictable for one step
    too, so it must not have delays. The pairs of a system with inputs are the step's own, and always count.
    """
    if not (dataset.schema.inputs or (dynamics.unexplained < DETERMINED and dataset.schema.delays == 1)):
        return None
    stops = [dataset.test.sample(ORBITS)[0]]
    at_rest = LEAST_GROWTH * stops[0].std(axis=0)
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS // STRIDE):
            states = stops[-1]
            for _ in range(STRIDE):
                earlier, states = states, dynamics.advance(states)
            if not np.isfinite(states).all():
                break
            stops.append(states)
            if (np.abs(states - earlier) <= at_rest).all():
                break
    return np.array(stops)


@dataclass(frozen=True)
class Sink:
    """``eigenvalues`` are the largest products of the Jacobian's, on and above the real axis, the largest first.

    They are right to a share ``accuracy`` of their rates of decay. A linear step has ``linear`` eigenfunctions, for
    the eigenvalues that are listed there.
    """

    eigenvalues: ndarray
    accuracy: float
    linear: ndarray

    @classmethod
    def of(cls, dynamics: Dynamics, stops: ndarray | None, dataset: Dataset) -> "Sink | None":
        """Return None unless the orbits, given at their ``stops``, all end at one stable point."""
        if stops is None:
            return None
        known, ends = np.vstack(dataset.usable.sample(SAMPLE)), stops[-1]
        low, high = known.min(axis=0), known.max(axis=0)
        point, room = (stops[0] if dynamics.linear else ends).mean(axis=0, keepdims=True), SHARP * (high - low)
        gathered = (np.ptp(ends, axis=0) <= room) & (low - room <= point) & (point <= high + room)
        if not (dynamics.linear or gathered[:, high > low].all()):  # beyond the data, the step only extrapolates
            return None
        for _ in range(2):  # Newton's method, for orbits that are still on their way
            jacobian = dynamics.jacobians(point)[0][0]
            point = point + np.linalg.lstsq(np.eye(len(jacobian)) - jacobian, (dynamics.advance(point) - point)[0])[0]
        varying = np.flatnonzero(np.isin(np.arange(len(low)) % len(dynamics.schema.columns), dynamics.schema.kept))
        principal = np.linalg.eigvals(dynamics.jacobians(point)[0][0][np.ix_(varying, varying)])
        accuracy = float(np.clip(SLOPE_ERROR * dynamics.unexplained, LEAST_GROWTH, CLOSE))
        if np.abs(principal).max() >= 1 - LEAST_GROWTH:
            return None
        return cls(_products(principal), accuracy, _largest_first(principal[principal.imag >= 0] * dynamics.linear))

    def refutes(self, value: complex) -> bool:
        """Whether an eigenvalue is none of the sink's. One that is smaller than all that are listed might be."""
        return abs(value) > abs(self.eigenvalues[-1]) and not self._are_near(self.eigenvalues, value).any()

    def missing(self, found: list[Eigenpair], space: FeatureSpace, count: int) -> list[Eigenpair]:
        """Return those of the ``count`` largest that are not among the ``found``.

        Each gets the function of the features that has the least residual for it: its refined Ritz vector (Jia, 1997).
        """
        is_linear = self.linear.any()
        known = [pair.value for pair in found if pair.linear or not is_linear]
        leading = (self.linear if is_linear else self.eigenvalues)[:count]
        values = [value for value in leading if value and not any(self._are_near(value, other) for other in known)]
        used = slice(-space.linear_count if is_linear else 1, None)
        basis = np.eye(len(space.centering))[:, used] @ whitening_map(space.train.xx[used, used], RANK_TOLERANCE)
        moments, drifts = space.train.project(basis), space.train.xy[0] @ basis
        pairs = []
        for value in values:
            squares = moments.yy - np.outer(drifts, drifts) - np.conj(value) * moments.xy - value * moments.xy.T
            vector = np.linalg.eigh(squares if value.imag else squares.real)[1][:, 0].astype(complex)
            function = basis @ vector
            function[0] = drifts @ vector / (value - 1)
            function = space.centering @ function / np.hypot(1, abs(function[0]))
            both = [(value, function), (np.conj(value), function.conj())][: 2 if value.imag else 1]
            pairs += space.eigenpairs(np.array([one for one, _ in both]), np.column_stack([one for _, one in both]))
        return [replace(pair, estimate=self._estimate(pair.value), of_sink=True) for pair in pairs]

    def _estimate(self, value: complex) -> Estimate:
        error = self.accuracy * float(rate_scale(np.array(value))) / STANDARD_ERRORS
        return Estimate(value, Error(error, error * bool(value.imag)))

    def _are_near(self, exact: ndarray, value: complex) -> ndarray:
        tolerance = max(self.accuracy, LEAST_TOLERANCE)
        return np.abs(exact - complex(value.real, abs(value.imag))) <= tolerance * rate_scale(exact)


def _products(principal: ndarray) -> ndarray:
    """Multiply in the powers of one principal eigenvalue after another, and keep the largest each time."""
    products = np.ones(1, dtype=complex)
    for value in principal:
        products = _largest_first(np.outer(products, value ** np.arange(MOST_PRODUCTS)).ravel())[:MOST_PRODUCTS]
    products = np.where(np.abs(products.imag) < RANK_TOLERANCE, products.real, products)[1:]
    return products[products.imag >= 0]


def _largest_first(values: ndarray) -> ndarray:
    return values[np.argsort(-np.abs(values), kind="stable")].astype(complex)
