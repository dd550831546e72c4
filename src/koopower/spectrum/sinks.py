"""Where all orbits end at one point, the eigenvalues are the products of those of the Jacobian there.

A small residual cannot show that: near a sink, any power of an eigenfunction obeys the eigenvalue equation, but only
whole powers are smooth (Mauroy and Mezić, 2016).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.aids import Aid
from koopower.data.dataset import Dataset
from koopower.data.schema import wrapped
from koopower.dynamics.inputs import Response
from koopower.dynamics.step import Dynamics
from koopower.linalg.bases import whitening_map, with_constant
from koopower.linalg.moments import TINY, significant
from koopower.linalg.ritz import products
from koopower.spectrum.eigenpairs import RANK_TOLERANCE, Eigenpair, FeatureSpace
from koopower.spectrum.evaluation import SAMPLE
from koopower.spectrum.modes import (
    CLOSE,
    EXACT,
    LASTING,
    LEAST_GROWTH,
    SHARP,
    STANDARD_ERRORS,
    WRONG,
    Error,
    rate_scale,
)

ORBITS = 200
STOPS = 2 ** np.arange(4, 15)  # steps
USUAL_STEPS = 512  # after these, orbits are followed only while they still draw together
NEAREST = 20  # pairs for each coordinate, that check the Jacobian
LEAST_TOLERANCE, SLOPE_ERROR = 0.01, 10  # of the rate of decay; and the error of a Jacobian over that of its step
POLE_ERROR = 0.2  # times a step's error over a pole's amplitude: nine plants in ten miss the rate by less


def follow(dynamics: Dynamics, dataset: Dataset) -> ndarray | None:
    """Follow held-out states until they rest, and return them at the start and at the STOPS: (1 + stops, n, ·).

    They go on only until the step's errors would add up to a third of their spread. A window of smooth noise is
    predictable for one step too, so a state with delays gives None. The pairs of a system with inputs are the step's
    own, and always count.
    """
    if dataset.schema.delays > 1 and not dataset.schema.inputs:
        return None
    reach = np.inf if _is_exact(dynamics) else CLOSE / (dynamics.error**2 + TINY)
    stops, done = [dataset.test.sample(ORBITS)[0]], 0
    units = stops[0].std(axis=0) + TINY
    with np.errstate(all="ignore"):
        for stop in STOPS[reach >= STOPS]:
            states = stops[-1]
            for _ in range(done, stop):
                earlier, states = states, dynamics.advance(states)
            if not np.isfinite(states).all():
                break
            stops, done = [*stops, states], stop
            before, now = (np.mean(one.std(axis=0) / units) for one in stops[-2:])
            settled = (np.abs(states - earlier) <= LEAST_GROWTH * units).all()
            if settled or (stop >= USUAL_STEPS and not SHARP**2 < now < (1 - LEAST_TOLERANCE) * before):
                break
    return np.array(stops) if done else None


def _is_exact(dynamics: Dynamics) -> bool:
    return bool(dynamics.schema.inputs or dynamics.is_determined)


@dataclass(frozen=True)
class Sink:
    """The ``principal`` eigenvalues are the Jacobian's, each right to a share ``accuracies`` of its rate of decay.

    ``products`` are the largest of theirs. Both lie on or above the real axis, the largest first. A sink without any
    refutes every decay. A step that ``is_linear`` has linear principal eigenfunctions. One that ``is_rough``, as under
    noise, cannot overrule a linear mode, unless the system is ``driven``: its pairs are then the step's own.
    """

    principal: ndarray
    accuracies: ndarray
    products: ndarray
    is_linear: bool = False
    is_rough: bool = False
    driven: bool = False

    @classmethod
    def of(
        cls, dynamics: Dynamics, stops: ndarray | None, dataset: Dataset, response: Response | None = None
    ) -> "Sink | None":
        """Return None unless the orbits, given at their ``stops``, all end at one stable point or all leave."""
        if stops is None:
            return None
        schema, known = dynamics.schema, np.vstack(dataset.usable.sample(SAMPLE))
        periods, low, high = np.array(schema.periods * schema.delays), known.min(axis=0), known.max(axis=0)
        room, point = np.where(high > low, SHARP * (high - low), np.inf), stops[-1, :1]
        within = ((low - room <= stops[-1]) & (stops[-1] <= high + room)) | (periods > 0)
        is_linear = dynamics.linear and not periods.any()  # a step that is linear in a cosine is not in the angle
        if is_linear and _is_exact(dynamics):
            point = stops[0].mean(axis=0, keepdims=True)
        elif not within.all(axis=1).any():  # any rate would fit
            return cls(np.empty(0), np.empty(0), np.empty(0)) if _is_exact(dynamics) else None
        elif (np.ptp(wrapped(stops[-1] - point, periods.tolist()), axis=0) > room).any():
            return None

        for _ in range(2):  # Newton's method, for orbits that are still on their way
            jacobian = dynamics.jacobians(point)[0][0]
            point = point + np.linalg.lstsq(np.eye(len(jacobian)) - jacobian, (dynamics.advance(point) - point)[0])[0]
        varying = np.flatnonzero(np.isin(np.arange(len(low)) % len(schema.columns), schema.kept))
        jacobian = dynamics.jacobians(point)[0][0][np.ix_(varying, varying)]
        principal, shapes = np.linalg.eig(jacobian)
        if np.abs(principal).max() >= 1 - LEAST_GROWTH:
            return None

        of_slope = np.clip(SLOPE_ERROR * dynamics.unexplained, LEAST_GROWTH, CLOSE)
        accuracies = np.full(len(principal), of_slope)
        if response:
            offsets = wrapped(response.released - point, periods.tolist())[:, varying]
            principal, accuracies = _visible_poles(principal, shapes, offsets, response, schema.kept)
            accuracies = accuracies if is_linear else np.maximum(accuracies, of_slope)
        elif _is_exact(dynamics) and not is_linear:
            slowest = principal[np.abs(principal).argmax()]
            local = np.linalg.eigvals(jacobian + _slope_of_misses(dynamics, dataset, point, varying))
            moved = np.abs(local - slowest).min() / rate_scale(slowest)
            accuracies = np.clip(significant() * moved, accuracies, 1)
        order = [j for j in np.argsort(-np.abs(principal), kind="stable") if principal[j].imag >= 0]
        powers = products(principal)
        listed = principal[order] + 0j, accuracies[order], powers[powers.imag >= 0]
        return cls(*listed, is_linear, is_rough=not _is_exact(dynamics), driven=bool(response))

    def refutes(self, pair: Eigenpair) -> bool:
        """Whether an eigenvalue is none of the sink's. One that is smaller than all listed products might be one."""
        if pair.linear and (self.driven or self.is_rough):
            return self.driven and not self.is_principal(pair)
        if not len(self.products):  # a step can lose a cycle, beside which it has no pairs
            return self.driven or not (pair.paired and abs(1 - abs(pair.value)) < LASTING * abs(np.angle(pair.value)))
        return abs(pair.value) > abs(self.products[-1]) and not self._are_near(self.products, pair.value).any()

    def near_miss(self, pair: Eigenpair) -> float:
        """Return by how much a network's mode that it refutes misses a product, if only for want of digits; else 0."""
        if pair.linear or self.driven or not self.refutes(pair):
            return 0.0
        distances = np.abs(self.products - complex(pair.value.real, abs(pair.value.imag)))
        return float(min(distances[distances < CLOSE * rate_scale(self.products)], default=0))

    def rules_out(self, pair: Eigenpair) -> bool:
        return self.refutes(pair) and not self.near_miss(pair)

    def is_principal(self, pair: Eigenpair) -> bool:
        return bool(self._are_near(self.principal, pair.value).any())

    def error(self, pair: Eigenpair) -> Error:
        """Since any power would fit, an eigenvalue is known only as well as the Jacobian that vouches for it."""
        accuracy = self._accuracy(pair.value)
        counts = pair.of_sink or self.driven or (accuracy > LEAST_TOLERANCE and not pair.linear)
        error = counts * accuracy * float(rate_scale(np.array(pair.value))) / STANDARD_ERRORS
        error += self.near_miss(pair)
        return Error(error, error * pair.paired)

    def missing(self, found: list[Eigenpair], space: FeatureSpace, count: int) -> list[Eigenpair]:
        """Return those of the ``count`` largest that are not among the ``found``.

        Each gets the function of the features that has the least residual for it: its refined Ritz vector (Jia, 1997).
        """
        known = [pair.value for pair in found if pair.linear or not self.is_linear]
        leading = (self.principal if self.is_linear else self.products)[:count]
        values = [value for value in leading if value and not any(self._are_near(value, other) for other in known)]
        used = slice(-space.linear_count if self.is_linear else 1, None)
        basis = np.eye(len(space.centering))[:, used] @ whitening_map(space.train.xx[used, used], RANK_TOLERANCE)
        moments, drifts = space.train.project(basis), space.train.xy[0] @ basis
        members = []
        for value in values:
            squares = moments.yy - np.outer(drifts, drifts) - np.conj(value) * moments.xy - value * moments.xy.T
            vector = np.linalg.eigh(squares if value.imag else squares.real)[1][:, 0].astype(complex)
            function = basis @ vector
            function[0] = drifts @ vector / (value - 1)
            function = space.centering @ function / np.hypot(1, abs(function[0]))
            members += [(value, function), (np.conj(value), function.conj())][: 2 if value.imag else 1]
        if not members:
            return []
        pairs = space.eigenpairs(np.array([one for one, _ in members]), np.column_stack([one for _, one in members]))
        return [replace(pair, aid=Aid.JACOBIAN) for pair in pairs]

    def _accuracy(self, value: complex) -> float:
        distances = np.abs(self.principal - complex(value.real, abs(value.imag)))
        return float(self.accuracies[distances.argmin()]) if len(distances) else 0.0

    def _are_near(self, exact: ndarray, value: complex) -> ndarray:
        tolerance = max(0 if self.driven else self._accuracy(value), LEAST_TOLERANCE)
        return np.abs(exact - complex(value.real, abs(value.imag))) <= tolerance * rate_scale(exact)


def _visible_poles(
    poles: ndarray, shapes: ndarray, offsets: ndarray, response: Response, columns: list[int]
) -> tuple[ndarray, ndarray]:
    """Return the poles that some (n, d) released states show above the step's errors, and their accuracies.

    A long window gives a step a ring of further poles, which filter noise. One within that ring cannot be told either.
    """
    sizes = np.sqrt(np.mean(np.abs(np.linalg.lstsq(shapes, offsets.T)[0]) ** 2, axis=1))
    amplitudes = np.abs(shapes[-len(columns) :]).T * sizes[:, None] + TINY  # in each column of the newest row
    error, rounding = response.error[columns], EXACT * offsets.std(axis=0)[-len(columns) :]
    visible = (amplitudes > np.maximum(error, rounding)).any(axis=1)
    if len(poles) > len(columns) and (error > rounding).any():
        visible &= np.abs(poles) > np.abs(poles[~visible & (poles.real < 0)]).max(initial=0)
    by_kicks = STANDARD_ERRORS * response.sampling / rate_scale(poles)[:, None]
    margins = (POLE_ERROR + by_kicks) * error + response.drift[columns]
    accuracies = (margins / amplitudes).min(axis=1) + LEAST_GROWTH
    visible &= accuracies < WRONG
    return poles[visible], accuracies[visible]


def _slope_of_misses(dynamics: Dynamics, dataset: Dataset, point: ndarray, varying: ndarray) -> ndarray:
    """Return what the pairs nearest to a point add to the Jacobian there, which a step can miss."""
    states, successors = dataset.usable.sample(SAMPLE)
    periods, units = dynamics.schema.periods, states.std(axis=0)[varying] + TINY
    offsets = wrapped(states - point, periods)[:, varying]
    near = np.argsort(np.linalg.norm(offsets / units, axis=1))[: NEAREST * len(varying)]
    misses = wrapped(successors[near] - dynamics.advance(states[near]), periods)[:, varying]
    return (np.linalg.lstsq(with_constant(offsets[near] / units), misses, rcond=LEAST_GROWTH)[0][1:] / units[:, None]).T
