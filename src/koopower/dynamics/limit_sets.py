"""The sets on which single orbits of the learned step settle, and their kinds. All is in the chart's coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.optimize import minimize_scalar

from koopower.dynamics.kinds import AttractorKind
from koopower.dynamics.orbits import Traps, advanced, nearest, outside
from koopower.dynamics.step import DIFFERENCE, Dynamics, derivatives
from koopower.linalg.moments import TINY

LENGTHS = 2 ** np.arange(5, 13)  # of the successive stretches of an orbit
RECURRENT_FROM = 1024  # steps; a shorter stretch may look like chaos on its way to a point
REPEATS, TIGHT = 1e-7, 5e-3  # in spreads: how near an orbit that has settled comes back, and the least trap
NEUTRAL_RADIUS = 0.1  # in each coordinate, of the trap of a set that hardly attracts, so that it takes in neighbours
SLOWEST, SLOW = 1e-4, 5e-3  # of a move or a decay in a step; between them, one under the step's error may be none
LONGEST_CREEPING = 64  # steps in a period; any curve nearly repeats after some longer time
DRIFTING = 1.5  # how much further the end of a stretch may be from its start than from its middle
STEADY = 0.02  # the change in the size of an orbit, over a stretch
CIRCLING = 20  # the path of an orbit that only drifts as it circles, over the size of its set
CLOUD = 1024  # states that stand for a set
CLEAR = np.log(100)  # growth or decay over a whole stretch; a neutral direction only varies with the orbit's speed
MOST_LOOPS = 8  # of a closed curve, at its strongest frequency
TANGENT_POINTS = 4  # on each side; nearer ones may all but coincide
CONTINUOUS = 1.5  # the length of a curve through all its states over that through a quarter; a torus gives 2 or more


@dataclass(frozen=True, eq=False)
class LimitSet:
    """Successive ``points`` of an orbit: one period of it if that is ``periodic``, and else a long stretch.

    Its other points lie within about a ``spacing`` of these. An orbit that ``creeps``
    drifts slowly, as the error of the step makes it do along a symmetry.
    """

    dynamics: Dynamics
    points: ndarray
    periodic: bool
    spacing: float
    creeps: bool = False

    @cached_property
    def cloud(self) -> ndarray:
        return self.points[np.random.default_rng(0).permutation(len(self.points))[:CLOUD]]

    @property
    def radius(self) -> float:
        """That of a trap about each point of the cloud which holds little but the set itself."""
        return NEUTRAL_RADIUS * self.points.shape[1] ** 0.5 if self.neutral else max(self.spacing, TIGHT)

    @property
    def neutral(self) -> bool:
        """Whether it is one of a continuum, or a place that orbits only creep through."""
        return self.creeps or (self.periodic and bool(self.exponents[0] > -_negligible(self.dynamics)))

    def holds(self, stretch: ndarray) -> bool:
        """Whether another orbit ends on this set."""
        distances = nearest(stretch[-len(stretch) // 8 :], self.cloud)[1]
        return bool(np.median(distances) < max(self.radius, 2 * self.spacing))

    @cached_property
    def jacobians(self) -> ndarray:
        return derivatives(self.dynamics.onward, self.points, np.full(self.points.shape[1], DIFFERENCE))

    @cached_property
    def exponents(self) -> ndarray:
        """The Lyapunov exponents, per step and the largest first, by the QR method (Benettin et al., 1980)."""
        if self.periodic:
            return np.log(np.abs(self._monodromy(len(self.points))).clip(min=1e-300)) / len(self.points)
        frame, growths = np.random.default_rng(0).standard_normal((self.points.shape[1], self._dimension)), []
        for jacobian in self.jacobians:
            frame, triangle = np.linalg.qr(jacobian @ frame)
            growths.append(np.abs(np.diag(triangle)).clip(min=1e-300))
        return np.sort(self._average @ np.log(growths))[::-1]

    @cached_property
    def turn(self) -> float | None:
        """The share of a turn that a step takes, if the points lie on a closed curve or repeat.

        The strongest frequency of a curve is its own or a harmonic, perhaps aliased. With its own, points of
        neighbouring phases are neighbours.
        """
        if self.periodic and not (self.neutral and len(self.points) > 2):
            return 1 / len(self.points)
        points, times = self.points - self.points.mean(axis=0), np.arange(len(self.points))
        power = (np.abs(np.fft.rfft(points * (1 if self.periodic else self._average[:, None]), axis=0)) ** 2).sum(
            axis=1
        )
        peak = (1 + power[1:].argmax()) / len(times)
        if self.periodic:  # a curve whose period is a whole number of steps
            return float(peak)

        def weakness(frequency: float) -> float:
            return -float(np.linalg.norm((self._average * np.exp(2j * np.pi * frequency * times)) @ points))

        bounds = peak - 1 / len(times), peak + 1 / len(times)
        strongest = minimize_scalar(weakness, bounds=bounds, options={"xatol": 1e-12}).x
        for turn in ((strongest + alias) / loops for loops in range(1, MOST_LOOPS + 1) for alias in range(loops)):
            if _gaps(points, turn).sum() < CONTINUOUS * _gaps(points[: len(points) // 4], turn).sum():
                return float(min(turn % 1, -turn % 1))
        return None

    @property
    def kind(self) -> AttractorKind | None:
        """None for a set that does not attract, as in a system without friction."""
        if self.periodic:
            return AttractorKind.POINT if len(self.points) == 1 else AttractorKind.CYCLE
        growths = self.exponents * len(self.points)
        if growths[0] > CLEAR:
            return AttractorKind.CHAOS
        if self.turn and (growths[1:] < -CLEAR).all():
            return AttractorKind.CYCLE
        return AttractorKind.TORUS if growths[-1] < -CLEAR else None

    @property
    def multipliers(self) -> ndarray:
        """The eigenvalues of the Jacobian over a period, the largest first. Those of a curve include its own 1."""
        assert self.turn is not None
        return np.exp(self.exponents / self.turn + 1j * np.angle(self._monodromy(1 / self.turn)))

    @property
    def in_order(self) -> ndarray:
        """The points along their curve, if they lie on one."""
        return _by_phase(self.points, self.turn) if self.is_curve and self.turn else self.points

    @property
    def is_clear(self) -> bool:
        """Whether it is chaos, or a curve that drew its orbit in long ago. One on its way can show a double period."""
        growths = self.exponents * len(self.points)
        return bool(growths[0] > CLEAR or (growths[1:] < -2 * CLEAR).all())

    @property
    def is_curve(self) -> bool:
        return not self.periodic and self.kind is AttractorKind.CYCLE

    def phases(self, points: ndarray) -> ndarray:
        """Return the turns along a closed curve of some points on it, from the nearest of its own and the tangent."""
        assert self.turn is not None
        own, ordered = np.sort(self.turn * np.arange(len(self.points)) % 1), self.in_order
        which = nearest(points, ordered)[0]
        ahead, behind = ((which + shift) % len(own) for shift in (TANGENT_POINTS, -TANGENT_POINTS))
        chords = ordered[ahead] - ordered[behind]
        along = ((points - ordered[which]) * chords).sum(axis=1) / (chords**2).sum(axis=1)
        return own[which] + along * ((own[ahead] - own[behind]) % 1)

    @property
    def _dimension(self) -> int:
        """An angle has two coordinates."""
        return self.points.shape[1] - self.dynamics.step.angles * self.dynamics.schema.delays

    @cached_property
    def _average(self) -> ndarray:
        """The weights of a mean along the points, which converges quickly on a curve or a torus (Das et al., 2017)."""
        window = np.hanning(len(self.points)) ** 2
        return window / window.sum()

    def _monodromy(self, steps: float) -> ndarray:
        """Return the eigenvalues over so many steps, which may end between two."""
        whole, product = int(round(steps, 9)), np.eye(self.points.shape[1])
        for jacobian in self.jacobians[:whole]:
            product = jacobian @ product
        product += (steps - whole) * (self.jacobians[whole % len(self.points)] @ product - product)
        values = np.linalg.eigvals(np.nan_to_num(product))
        return values[np.argsort(-np.abs(values), kind="stable")][: self._dimension]


def _by_phase(points: ndarray, turn: float) -> ndarray:
    return points[np.argsort(turn * np.arange(len(points)) % 1)]


def _gaps(points: ndarray, turn: float) -> ndarray:
    ordered = _by_phase(points, turn)
    return np.linalg.norm(ordered - np.roll(ordered, 1, axis=0), axis=1)


@dataclass(frozen=True)
class Survey:
    """The ``sets`` on which some orbits settled within so many ``steps``. Some may have ``escaped``.

    A share of them is ``unsettled`` even then.
    """

    sets: list[LimitSet]
    escaped: bool
    steps: int
    unsettled: float = 0.0

    @classmethod
    def of(cls, dynamics: Dynamics, traps: Traps, starts: ndarray) -> "Survey":
        """Follow the orbits over ever longer stretches."""
        points, found, escaped, steps = starts, list[LimitSet](), False, 0
        for length in LENGTHS.tolist():
            stretches = np.empty((length, *points.shape))
            for row in stretches:
                points = row[:] = advanced(dynamics, traps, points)
            gone, steps = outside(points, traps.horizon), steps + length
            escaped, going, early = escaped or bool(gone.any()), [], False
            for stretch in stretches.swapaxes(0, 1)[~gone]:
                if any(known.holds(stretch) for known in found if known.periodic):
                    continue
                settled = _settled(dynamics, stretch)
                if settled and any(known.holds(stretch) for known in found):
                    continue
                if settled and not settled.periodic and length < LENGTHS[-1]:
                    early = early or not settled.is_clear  # which is dear to ask, and the others will go on anyway
                if settled is None or (early and not settled.periodic):
                    going.append(stretch)
                else:
                    found.append(settled)
            points = np.array([one[-1] for one in going if not any(known.holds(one) for known in found)])
            if not len(points):
                break
        return cls(found, escaped, steps, len(points) / len(starts))

    def joined(self, other: "Survey") -> "Survey":
        new = [one for one in other.sets if not any(known.holds(one.points) for known in self.sets)]
        return Survey(self.sets + new, self.escaped or other.escaped, max(self.steps, other.steps), self.unsettled)


def _negligible(dynamics: Dynamics) -> float:
    return float(np.clip(dynamics.error * dynamics.is_determined, SLOWEST, SLOW))


def _settled(dynamics: Dynamics, stretch: ndarray) -> LimitSet | None:
    """An orbit has settled if it repeats, only creeps, or ends as near to its first states as to later ones."""
    returns = np.linalg.norm(stretch[-2 : len(stretch) // 2 : -1] - stretch[-1], axis=1)
    if returns.min() < REPEATS:
        return LimitSet(dynamics, stretch[-1 - np.argmax(returns < SLOWEST) :].copy(), True, 0.0)
    if len(stretch) < RECURRENT_FROM:
        return None
    unsure = 2 * _negligible(dynamics) * stretch.shape[1] ** 0.5
    for period in np.flatnonzero(returns < unsure)[:1] + 1:
        moves = np.linalg.norm(stretch[period:] - stretch[:-period], axis=1)
        if period <= LONGEST_CREEPING and moves[len(moves) // 2 :].max() < unsure:
            return LimitSet(dynamics, stretch[-period:].copy(), True, 0.0, creeps=True)
    parts, found = np.split(stretch, 4), LimitSet(dynamics, stretch.copy(), False, 0.0)
    ending, sizes = parts[3][:: len(stretch) // 256], [np.linalg.norm(part.std(axis=0)) for part in parts]
    first, middle = (np.quantile(nearest(ending, part)[1], 0.9) for part in (parts[0], parts[2]))
    recurs = first < min(DRIFTING * middle, sizes[3] / 2)
    # Near a resonance, an orbit slowly works its way along a closed curve, and leaves wide gaps in it.
    path, size = np.linalg.norm(np.diff(stretch, axis=0), axis=1).sum(), np.linalg.norm(np.ptp(stretch, axis=0))
    circles = path > CIRCLING * size
    turn = found.turn if recurs or (circles and abs(sizes[3] / sizes[0] - 1) < STEADY) else None
    if not (recurs or turn):
        return replace(found, creeps=True) if circles and len(stretch) == LENGTHS[-1] else None
    earlier = stretch[: 3 * len(stretch) // 4 : 1 + len(stretch) // (2 * CLOUD)]
    gaps = _gaps(stretch, turn) if turn else np.zeros(1)
    spacing = max(2 * np.median(nearest(ending, earlier)[1]), gaps @ gaps / (2 * gaps.sum() + TINY))
    return replace(found, spacing=float(spacing))
