"""What held-out pairs say about each mode. The verdicts and the sets read nothing else of it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from koopower.data.dataset import NEARLY_NEAREST, Kind
from koopower.data.pairs import THINNING, Pairs
from koopower.linalg.bases import compressed
from koopower.linalg.moments import LEAST_VARIANCE, TINY, mean_and_error, significant
from koopower.spectrum.eigenpairs import Eigenpair, Spectrum, side_by_side
from koopower.spectrum.evaluation import SAMPLE, Evaluation
from koopower.spectrum.modes import CLOSE, EXACT, LOOSE, SHARP, STANDARD_ERRORS, WRONG, Error, powers
from koopower.spectrum.sinks import Sink

FEWEST_HELD_OUT = 10  # pairs; with fewer, a standard error is itself a guess
FEWEST_PAIRS = 30  # in all; the spread between blocks of fewer is a guess too
PATH_SAMPLE = 3000  # pairs at each lag
LONGEST_TIME = 10**4  # steps, that a mode is followed for
TELLING_TURN = 10  # radians; two frequencies a tenth apart pass for one mode over less
WINDOWS = 8  # even fast modes are followed for this many windows of delays
NEWEST_ROWS, NEIGHBOUR_COORDINATES = 4, 8  # in which states count as near each other
GROWTH_STEPS = (2, 4, 16, 64)  # at which the misses are compared between neighbours
MOSTLY = 0.8  # of the misses; sensor noise, half of whose variance the state determines, gives up to 0.71
GOOD_PART = 0.6
NORMAL_MEDIAN = 0.6745  # of the size of a standard normal value
NO_ERROR = Error(0, 0)


@dataclass(frozen=True)
class Lag:
    """How a mode fares over k = ``steps`` steps, in which it should be multiplied by the ``expected`` λᵏ.

    ``quotient`` is the measured cov(g, g∘Fᵏ) / var(g), with its standard ``error``.
    ``misfit`` is ‖g∘Fᵏ − λᵏg‖ / std(g).
    """

    steps: int
    expected: complex
    quotient: complex
    error: float
    misfit: float

    @property
    def drift(self) -> float:
        """The part of its distance from λᵏ that sampling does not explain."""
        return abs(self.quotient - self.expected) - significant() * self.error


@dataclass(frozen=True)
class Misses:
    """What a mode's misses consist of, each as a share of its spread.

    In one step it misses by ``total``, or by ``typical`` as the median suggests it, without rare large misses. The
    ``systematic`` part is error of the function and not noise. Each further step adds ``mixing``: kicks and chaos do,
    and the noise of a sensor does not. The mode looks ``chaotic`` if the state determines most of its misses.
    """

    total: float
    typical: float
    systematic: float
    mixing: float
    chaotic: bool

    @property
    def noise(self) -> float:
        return math.sqrt(max(self.typical**2 - self.systematic**2, 0))


@dataclass(frozen=True)
class Basin:
    """The evidence that a mode, whose eigenvalue had the ``estimate``, tells basins apart.

    At a share of the held-out states, it ``agrees`` with the basin that their recorded orbits are in so many ``steps``
    later. ``checked`` says that each basin has enough of them to tell. With a confidence of 90%, the mode loses less
    than ``most_decay`` in a step.
    """

    estimate: complex
    agrees: float
    steps: int
    checked: bool
    most_decay: float


@dataclass(frozen=True)
class Diagnostics:
    """One mode on so many ``held_out`` pairs of a ``kind``, whose states span a ``window`` of steps.

    ``signal`` is how many standard errors from nothing it carries over to the first state that is all new. It is
    ``real`` if it has no phase to turn. The states may be ``incomplete``.
    """

    pair: Eigenpair
    kind: Kind
    held_out: int
    window: int
    incomplete: bool
    too_few: bool
    residual: float
    train_residual: float
    rms_residual: float
    lags: list[Lag]
    misses: Misses
    signal: float
    real: bool
    sink_agrees: bool | None = None  # where the orbits of the learned step have a sink
    sink_error: Error = NO_ERROR
    driven: bool = False
    marks_sets: bool = False
    basin: Basin | None = None

    @property
    def value(self) -> complex:
        return self.pair.value

    @property
    def sharp(self) -> bool:
        """Over a short step any smooth function has a small residual; it must be small against the mode's change."""
        return bool(self.residual <= np.clip(CLOSE * abs(1 - self.value), EXACT, SHARP))

    @property
    def error(self) -> Error:
        """The whole error. That of the function is added, unless longer lags have shown what it does.

        Without noise, it can move the eigenvalue by the condition number times itself. Where the misses are mostly
        noise, that blurs the left function until it is as well known as the right one, and the move is of second order.
        """
        estimate, misses = self.pair.estimate, self.misses
        if self.too_few and max(self.residual, estimate.error.size) > EXACT:
            return Error()
        if self.pair.of_sink:
            return self.sink_error
        if estimate.gap or estimate.coherent:
            return estimate.error + self.sink_error
        leverage = self.pair.condition if misses.systematic > WRONG * misses.total else WRONG
        move = leverage * misses.systematic**2 / max(misses.total, TINY) / STANDARD_ERRORS
        return estimate.error + self.sink_error + Error(move, move if self.value.imag else 0)

    @property
    def hidden_damping(self) -> float:
        """Ready-made pairs cannot be followed further, so all of their noise may be that of a sensor.

        A share s of it in the variance shrinks the eigenvalue by 1 − s, and adds at least s to the squared misses.
        """
        if self.kind is not Kind.READY_MADE:
            return 0.0
        noise = self.misses.noise if self.misses.chaotic else self.misses.typical
        return max(min(abs(self.value) / max(1 - noise**2, TINY), 1) - abs(self.value), 0.0)

    @property
    def beyond(self) -> Lag | None:
        """The first lag that outlasts the window. Overlapping delays make any signal look predictable."""
        return next((lag for lag in self.lags if lag.steps >= self.window), None)

    @property
    def conclusive(self) -> bool:
        """Whether it is so sharp that neither chance nor the overlap of windows could have made it so."""
        holds_beyond = self.beyond is not None and self.beyond.misfit <= LOOSE * abs(self.beyond.expected)
        return self.sharp and (holds_beyond if self.held_out >= FEWEST_HELD_OUT else self.residual <= EXACT)

    @property
    def own_time(self) -> float:
        """The steps in which the mode changes by its own size."""
        return 1 / max(abs(1 - self.value), TINY)

    @property
    def telling_time(self) -> float:
        return max(self.own_time, _telling_time(self.value))

    def checks(self, time: float) -> list[Lag]:
        """Return the lags up to twice a ``time``, or twice the window. A simulator needs no more than the first.

        Beyond the window, sensor noise turns λᵏ into cλᵏ. The first such lag gives c, and the later ones test it.
        """
        lags, beyond, estimate = self.lags, self.beyond, self.pair.estimate
        if self.kind is not Kind.TRAJECTORIES:
            return lags[:1]
        if (estimate.gap or estimate.coherent) and beyond and beyond is not lags[-1] and abs(beyond.expected) > LOOSE:
            share = float(np.clip((beyond.quotient / beyond.expected).real, CLOSE, 1))
            later = lags[lags.index(beyond) :]
            lags = [replace(lag, quotient=lag.quotient / share, error=lag.error / share) for lag in later]
        return [lag for lag in lags if lag.steps <= 2 * max(self.window, time)]


def diagnose(spectrum: Spectrum, features: Evaluation, sink: Sink | None) -> list[Diagnostics]:
    series, eigenvalues, dataset = spectrum.series, spectrum.eigenvalues, spectrum.series.dataset
    train, test = (part.sample(SAMPLE) for part in (series.values.train, series.values.test))
    (train_residuals, _), (residuals, rms_residuals) = _residuals(*train, eigenvalues), _residuals(*test, eigenvalues)
    lags = [_lags(*test, eigenvalues, 1)]
    lags += [_lags(*series.values.paths.ahead(k).sample(PATH_SAMPLE), eigenvalues, k) for k in _later_steps(spectrum)]
    misses, signals = _misses(spectrum), _signals(spectrum, features)
    # |mean g²| / mean |g|² is 1 for a real function, and 0 for one whose phase turns evenly.
    real = np.abs(np.mean(train[0] ** 2, axis=0)) > (1 - CLOSE) * _mean_square(train[0])
    return [
        Diagnostics(
            pair=pair,
            kind=dataset.kind,
            held_out=len(dataset.test),
            window=dataset.test.window_steps,
            incomplete=dataset.incomplete,
            too_few=dataset.count < FEWEST_PAIRS,
            residual=float(residuals[j]),
            train_residual=float(train_residuals[j]),
            rms_residual=float(rms_residuals[j]),
            lags=[of_all[j] for of_all in lags],
            misses=misses[j],
            signal=float(signals[j]),
            real=bool(real[j]),
            driven=dataset.schema.inputs is not None,
            sink_agrees=not sink.rules_out(pair) if sink else None,
            sink_error=sink.error(pair) if sink else NO_ERROR,
        )
        for j, pair in enumerate(spectrum.pairs)
    ]


def _residuals(now: ndarray, later: ndarray, eigenvalues: ndarray) -> tuple[ndarray, ndarray]:
    """Return ‖g∘F / λ − g‖ over std(g), and over ‖g‖ as in the paper. The constant has only the latter."""
    misses = np.sqrt(
        np.mean(np.abs(later - eigenvalues * now) ** 2, axis=0) / (np.abs(eigenvalues) ** 2 + LEAST_VARIANCE)
    )
    over_norm = misses / np.sqrt(_mean_square(now))
    return np.append(over_norm[0], (misses / np.sqrt(_mean_square(_centered(now))))[1:]), over_norm


def _lags(now: ndarray, later: ndarray, eigenvalues: ndarray, steps: int) -> list[Lag]:
    expected, variance = powers(eigenvalues, steps), _mean_square(_centered(now))
    miss = later - expected * now
    # Regressing the miss, and not the successor, leaves an exact mode without any standard error.
    deviation, error = mean_and_error(_centered(now).conj() * _centered(miss) / variance)
    misfit = np.sqrt(_mean_square(miss) / variance)
    return [Lag(steps, *one) for one in zip(expected, expected + deviation, error, misfit, strict=True)]


def _later_steps(spectrum: Spectrum) -> list[int]:
    """Return 2, 4, … within the window, and then its doublings, while the paths last and the slowest mode needs it."""
    paths, window = spectrum.series.values.paths, spectrum.series.dataset.paths.window_steps
    needed = max([WINDOWS * window, *(2 * _telling_time(value) for value in spectrum.eigenvalues[1:])])
    doublings = 2 ** np.arange(int(needed).bit_length())
    steps = np.union1d(doublings[doublings < window], window * doublings).tolist()
    return [k for k in steps[1:] if k <= needed and len(paths.ahead(k)) >= max(FEWEST_HELD_OUT, len(paths) // THINNING)]


def _telling_time(eigenvalue: complex) -> float:
    """Return the steps in which a mode decays by a factor e or turns by ten radians, so that an error in λ shows."""
    return 1 / max(abs(1 - abs(eigenvalue)) + abs(np.angle(eigenvalue)) / TELLING_TURN, 1 / LONGEST_TIME)


def _signals(spectrum: Spectrum, features: Evaluation) -> ndarray:
    """Through a window, the left function looks at its newest rows, and the unbiased one at the oldest of the next."""
    window = features.dataset.test.window_steps
    beyond = features.values.test.ahead(window)
    if len(beyond) < 2:
        return np.zeros(len(spectrum.pairs))
    names = ("left", "unbiased") if window > 1 else ("right", "right")
    sides = beyond.sample(SAMPLE // 2)
    past, future = (
        _centered(side @ side_by_side(spectrum.pairs, name)) for side, name in zip(sides, names, strict=True)
    )
    past, future = (side / np.sqrt(_mean_square(side)) for side in (past, future))
    correlation = np.mean(past.conj() * future, axis=0)
    _, error = mean_and_error(past.conj() * (future - correlation * past))
    of_white_noise = np.sqrt(np.array([pair.overlap for pair in spectrum.pairs]) / len(past))
    size = np.abs(correlation) if window > 1 else (correlation * np.exp(-1j * np.angle(spectrum.eigenvalues))).real
    return size / np.maximum(error, of_white_noise)


def _misses(spectrum: Spectrum) -> list[Misses]:
    """Follow the misses while most of each mode is left. Chaos makes them grow, and neighbours then miss alike."""
    series, moduli = spectrum.series, np.abs(spectrum.eigenvalues).clip(max=1)
    total, typical, systematic = _scatter(spectrum, 1)
    first = _unexplained(series.values.usable)
    mixing, chaotic = first, systematic > MOSTLY * total
    for steps in GROWTH_STEPS:
        early = np.append(False, moduli[1:] ** steps > WRONG)
        followed = THINNING * len(series.values.test.ahead(steps)) >= len(series.values.test)
        if not (early.any() and followed and series.values.train.ahead(steps)):
            break
        kept = (moduli[:, None] ** (2 * np.arange(1, steps))).sum(axis=1) + TINY  # of the kicks before the last
        added = _unexplained(series.values.usable.ahead(steps)) ** 2 - first**2
        mixing = np.where(early, np.sqrt(added.clip(min=0) / kept), mixing)
        later, _, later_systematic = _scatter(spectrum, steps)
        chaotic |= early & (later > 2 * total) & (later_systematic > GOOD_PART * later)
    mixing = mixing * [not pair.estimate.coherent for pair in spectrum.pairs]
    parts = (part.tolist() for part in (total, typical, systematic, mixing, chaotic))
    return [Misses(*one) for one in zip(*parts, strict=True)]


def _unexplained(values: Pairs) -> ndarray:
    """Return the size of the misses over all pairs, since the held-out ones may have no exit from a rare set."""
    return np.sqrt(_mean_square(_less_regression(*values.take(np.arange(len(values))))))


def _less_regression(now: ndarray, later: ndarray) -> ndarray:
    """Return g∘Fᵏ less its regression on g, in units of the spread of g."""
    now, later = _centered(now), _centered(later)
    variance = _mean_square(now)
    return (later - now * np.mean(now.conj() * later, axis=0) / variance) / np.sqrt(variance)


def _scatter(spectrum: Spectrum, steps: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return the total, the typical and the systematic size of the held-out misses over so many steps.

    A miss is systematic as far as it recurs, beyond chance: from the same state where a simulator can be asked again,
    and else from the nearest training state, which lies at another time and has other noise.
    """
    series, kind = spectrum.series, spectrum.series.dataset.kind
    if kind in (Kind.SIMULATOR, Kind.NOISY_SIMULATOR):
        now, later = series.values.test.take(np.arange(len(series.values.test)))
        others, other_later = now, later if series.values.repeats is None else series.values.repeats
    else:
        states, now, later = series.sample("test", PATH_SAMPLE, steps)
        known, others, other_later = series.sample("train", SAMPLE // 2, steps)
        nearest = _nearest(states, known, series.dataset.schema.delays)
        others, other_later = others[nearest], other_later[nearest]
    misses, again = np.split(_less_regression(np.vstack([now, others]), np.vstack([later, other_later])), 2)
    total = np.sqrt(_mean_square(misses))
    typical = np.minimum(total, np.median(np.abs(misses), axis=0) / NORMAL_MEDIAN)
    shared, error = mean_and_error((misses * again.conj()).real)
    recurs = (shared > significant() * error) | (kind is Kind.SIMULATOR)
    return total, typical, np.sqrt(recurs * shared.clip(0, total**2))


def _nearest(states: ndarray, known: ndarray, delays: int) -> ndarray:
    """Return the nearest ``known`` state to each. A long window has too many coordinates, so its newest rows count."""
    newest = np.vstack([states, known])[:, -NEWEST_ROWS * (states.shape[1] // delays) :]
    points = compressed(newest, NEIGHBOUR_COORDINATES)
    return KDTree(points[len(states) :]).query(points[: len(states)], eps=NEARLY_NEAREST)[1]


def _centered(values: ndarray) -> ndarray:
    return values - values.mean(axis=0)


def _mean_square(values: ndarray) -> ndarray:
    return np.maximum(np.mean(np.abs(values) ** 2, axis=0), LEAST_VARIANCE)
