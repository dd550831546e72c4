"""The one rule that chooses among eigenpairs, ridges and iterates. docs/algorithm.md states it as an equation."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy import ndarray

from koopower.linalg.bases import real_span
from koopower.linalg.moments import Moments, bilinear, quadratic
from koopower.linalg.ritz import RitzPairs, display_order, with_offsets

FLAT = 1e-30


@dataclass(frozen=True)
class Candidates:
    """Each array has one entry, or one column, for each candidate g.

    ``misfit`` is the sine of the angle from g to g∘F, at the worse of training and validation pairs. It includes the
    noise of the dynamics. ``error`` estimates ‖Kg − λg‖ / ‖g‖ without that noise, and ``condition`` is the
    factor by which an error can move the eigenvalue. ``source`` numbers the estimate that g came from.
    ``standard_error`` is that of the eigenvalue, from the sampling of the training pairs.
    """

    values: ndarray
    right: ndarray
    left: ndarray
    misfit: ndarray
    error: ndarray
    condition: ndarray
    source: ndarray
    standard_error: ndarray

    @classmethod
    def of(cls, estimates: list[RitzPairs], train: Moments, validation: Moments) -> "Candidates":
        """Pool the ``estimates``, which were made from the centred moments ``train``."""
        values = np.concatenate([estimate.values for estimate in estimates])
        right = np.hstack([estimate.right for estimate in estimates])
        left = np.hstack([estimate.left for estimate in estimates])
        source = np.repeat(np.arange(len(estimates)), [len(estimate.values) for estimate in estimates])
        misfit = np.maximum(sines(train, right), sines(validation, right))

        own_prediction = right * values
        own_prediction[0] = train.xy[0] @ right
        own_error = bilinear(own_prediction, validation.xx, own_prediction).real
        own_error -= 2 * bilinear(own_prediction, validation.xy, right).real
        least_error = np.min([_regression_errors(one.operator, validation, right) for one in estimates], axis=0)
        # By luck alone, each of the estimates gains about misfit² / n on n validation pairs.
        luck = len(estimates) * misfit**2 / validation.count
        squared_bias = (own_error - least_error - luck).clip(min=0)
        variance = misfit**2 * np.array([estimate.freedom for estimate in estimates])[source] / train.count

        condition = np.sqrt(np.abs(quadratic(train.xx, left)))
        standard_error = condition * misfit / np.sqrt(train.count)
        return cls(values, right, left, misfit, np.sqrt(squared_bias + variance), condition, source, standard_error)

    def subset(self, indices: ndarray) -> "Candidates":
        return Candidates(*(getattr(self, field.name)[..., indices] for field in fields(self)))

    def joined(self, other: "Candidates") -> "Candidates":
        both = zip(vars(self).values(), vars(other).values(), strict=True)
        return Candidates(*(np.concatenate(arrays, axis=-1) for arrays in both))

    @property
    def columns(self) -> ndarray:
        """The real functions that each candidate stands for: two for a conjugate pair, and otherwise one."""
        return np.where(self.values.imag > 0, 2, 1)


def _regression_errors(operator: ndarray, moments: Moments, functions: ndarray) -> ndarray:
    """Return the mean squared error with which ``operator`` predicts each g∘F, less the mean square of g∘F."""
    form = operator.T @ (moments.xx @ operator - 2 * moments.xy)
    parts = np.ascontiguousarray(functions).view(float)  # real products take a quarter of the time of complex ones
    return quadratic(form, parts).reshape(-1, 2).sum(axis=1)


def sines(moments: Moments, functions: ndarray) -> ndarray:
    """Return the sine of the angle between each function's deviations from its mean, at states and at successors."""
    mean, later_mean = moments.xx[0] @ functions, moments.xy[0] @ functions
    variance = quadratic(moments.xx, functions).real - np.abs(mean) ** 2
    later_variance = quadratic(moments.yy, functions).real - np.abs(later_mean) ** 2
    covariance = quadratic(moments.xy, functions) - mean.conj() * later_mean
    squared_cosine = np.abs(covariance) ** 2 / (variance.clip(min=FLAT) * later_variance.clip(min=FLAT))
    return np.sqrt(np.abs(1 - squared_cosine).clip(max=1))


ERROR_WEIGHT = 2.0  # a candidate must be dominant by twice what its error could move its eigenvalue
NOISE_MISFIT = 0.3  # a larger misfit is taken for noise, and tells nothing about the function
LARGEST_SHIFT = 0.2  # of an eigenvalue, that a misfit is blamed for; first order holds no further
SEARCH_WEIGHT = 0.5  # so that even a misfit of 1 loses only to a modulus above 0.6
TIE_BREAK = 0.15  # enough to outweigh the difference in doubt between a harmonic and its fundamental
NEUTRAL_RATE = 0.005  # modes that decay or grow more slowly than this tie in modulus
FREQUENCY_WEIGHT = 0.5  # against the share of the variance; with less, a third harmonic can beat a second
FASTEST = 3.0  # frequencies above this multiple of the state's own count alike
SHARE_WEIGHT = 0.3  # with which=share, a tenth of the share costs as much as the doubt of a noisy mode
LEAST_SHARE = 1e-6
SAME_MODE = 0.5  # the overlap of two spectral projectors is 1 for the same mode, and 0 for different ones
NOVELTY = (1e-8, 0.01)  # the range of the variance that a new mode must have outside the span of the others
LEAST_REST = 0.003  # of the state's variance
MISSING_LOSS = 4.0  # that of an exact mode of modulus 0.02


@dataclass(frozen=True)
class Selection:
    """``score`` is the mean loss of the functions asked for. ``doubts`` has an entry for each that was found."""

    modes: Candidates
    score: float
    doubts: list[float]

    def doubt(self, count: int) -> float:
        """Return the mean doubt of the first ``count`` functions: the part of their loss that fitting can remove."""
        return _mean(self.doubts[:count])

    def rate(self, count: int) -> float:
        """Return the mean |ln |λ|| of the first ``count`` functions."""
        moduli = np.abs(self.modes.values).clip(min=np.exp(-MISSING_LOSS))
        return _mean(np.repeat(np.abs(np.log(moduli)), self.modes.columns)[:count].tolist())

    @property
    def noise(self) -> float:
        """The mean standard error of the modes' rates, ln|λ|: scores that differ by less may differ by chance."""
        moduli = np.abs(self.modes.values).clip(min=np.exp(-MISSING_LOSS))
        return _mean((self.modes.standard_error / moduli).tolist())


def doubt_as_answer(candidates: Candidates) -> ndarray:
    """To first order, an error moves the eigenvalue by the condition number times itself.

    ``error`` is what the features can see of it. A small misfit is error that they cannot, and a large one is
    noise. A contracting system also has near-eigenfunctions at every modulus, with misfits of about a percent and
    condition numbers that few features understate. The square root lets an exact mode beat them.
    """
    seen = ERROR_WEIGHT * candidates.condition * candidates.error
    unseen = (candidates.condition * candidates.misfit).clip(max=LARGEST_SHIFT)
    return seen + unseen + np.sqrt(candidates.misfit.clip(max=NOISE_MISFIT))


def doubt_as_target(candidates: Candidates) -> ndarray:
    """A mode that is still to be learned has a large misfit, which must not keep it from being trained."""
    return SEARCH_WEIGHT * candidates.misfit


@dataclass(frozen=True)
class LeastLoss:
    """Take the mode of least loss = rank + doubt, set aside its duplicates, and repeat.

    ``state`` holds the indices of the functions that are the state itself.
    """

    which: str
    state: ndarray
    doubt: Callable[[Candidates], ndarray] = doubt_as_answer

    def __call__(self, candidates: Candidates, centered: Moments, count: int, given: int = 0) -> Selection:
        """Choose ``count`` modes; one more if that would split a conjugate pair, and fewer if there are no more.

        The first so many candidates are ``given``: they are real, have λ = 1, and are taken whatever their doubt.
        """
        doubts = self.doubt(candidates)
        chosen, losses = [*range(given)], doubts[:given].tolist()
        while len(losses) < count:
            taken = candidates.subset(np.array(chosen, dtype=int))
            span = real_span(taken.right, centered.xx)
            loss = doubts + self._ranks(candidates, span, centered)
            loss[~(_are_new(candidates, taken, span, centered.xx) & np.isfinite(loss))] = np.inf
            if not np.isfinite(loss).any():
                break
            chosen.append(int(loss.argmin()))
            losses += [float(loss.min())] * candidates.columns[chosen[-1]]
        losses += [MISSING_LOSS] * (count - len(losses))
        modes = candidates.subset(np.array(chosen, dtype=int))
        return Selection(modes, _mean(losses[:count]), np.repeat(doubts[chosen], modes.columns).tolist())

    def _ranks(self, candidates: Candidates, span: ndarray, centered: Moments) -> ndarray:
        """Return the part of the loss that says how dominant a mode is, beside the modes that give ``span``."""
        rates = self._rates(candidates)
        frequencies, shares = self._frequencies_and_shares(candidates, span, centered)
        if self.which == "share":
            return rates - SHARE_WEIGHT * np.log(shares.clip(min=LEAST_SHARE))
        return rates + TIE_BREAK * np.exp(-rates / NEUTRAL_RATE) * (FREQUENCY_WEIGHT * frequencies - shares)

    def _rates(self, candidates: Candidates) -> ndarray:
        """Growth earns no credit, and counts against a mode as far as its misfit could account for it."""
        if self.which == "slowest":
            return np.abs(1 - candidates.values)
        growth = np.log(np.abs(candidates.values).clip(min=FLAT))
        return np.where(growth < 0, -growth, np.minimum(growth, candidates.misfit))

    def _frequencies_and_shares(
        self, candidates: Candidates, span: ndarray, centered: Moments
    ) -> tuple[ndarray, ndarray]:
        """Return each candidate's frequency and its share of the variance, against the state outside ``span``."""
        state = np.eye(len(centered.xx))[:, self.state]
        rest = state - span @ (span.T @ centered.xx @ state)
        variance = max(_total(centered.xx, rest, state), FLAT)
        mean_square_step = _total(centered.xx + centered.yy - 2 * centered.xy, rest, state)

        own_frequency = np.sqrt(max(mean_square_step / variance, FLAT))
        frequencies = np.abs(np.angle(candidates.values)) / own_frequency
        covariances = rest.T @ centered.xx @ candidates.right
        shares = candidates.columns * (np.abs(covariances) ** 2).sum(axis=0) / variance
        return frequencies.clip(max=FASTEST), shares.clip(max=1)


def by_eigenvalue(candidates: Candidates, which: str, count: int) -> Candidates:
    """The textbook's choice among the pairs of one estimate: the largest moduli, or the eigenvalues nearest to 1."""
    ranks = np.abs(1 - candidates.values) if which == "slowest" else -np.abs(candidates.values)
    order = np.argsort(ranks, kind="stable")
    columns = candidates.columns[order]
    return candidates.subset(order[columns.cumsum() - columns < count])


def eigenpairs(modes: Candidates, centered: Moments, which: str, given: int = 0) -> tuple[ndarray, ndarray]:
    """Return the eigenpairs as shown: the constant, any that were ``given``, and each conjugate after its partner."""
    order = np.r_[:given, given + display_order(modes.values[given:], which)]
    return with_conjugates(modes.subset(order), centered)


def with_conjugates(modes: Candidates, centered: Moments) -> tuple[ndarray, ndarray]:
    """The same, for modes that are in their order already."""
    functions = with_offsets(centered, modes.values, modes.right)
    owners = np.repeat(np.arange(len(modes.values)), modes.columns)
    conjugates = np.diff(owners, prepend=-1) == 0
    values = np.where(conjugates, modes.values[owners].conj(), modes.values[owners])
    functions = np.where(conjugates, functions[:, owners].conj(), functions[:, owners])
    return np.append(1 + 0j, values), np.hstack([np.eye(len(functions), 1), functions])


def _total(form: ndarray, rest: ndarray, state: ndarray) -> float:
    """Sum a quadratic form over the rest of the state, and over a little of the whole, in case nothing is left."""
    return float(quadratic(form, rest).sum() + LEAST_REST * quadratic(form, state).sum())


def _are_new(candidates: Candidates, taken: Candidates, span: ndarray, gram: ndarray) -> ndarray:
    """A candidate is new if it is another mode than those ``taken``, and differs from them by more than its misfit."""
    distinct = np.abs(projector_overlaps(taken, candidates, gram)) < SAME_MODE
    novelty = 1 - (np.abs(span.T @ gram @ candidates.right) ** 2).sum(axis=0)
    return distinct & (novelty > candidates.misfit.clip(*NOVELTY))


def projector_overlaps(taken: Candidates, candidates: Candidates, gram: ndarray) -> ndarray:
    """Return trace(PQ), with P the spectral projector on all ``taken`` modes and Q that on each candidate.

    Unlike an angle, it tells modes apart even where their eigenfunctions are nearly parallel.
    """
    paired = taken.columns == 2
    right = np.hstack([taken.right, taken.right[:, paired].conj()])
    left = np.hstack([taken.left, taken.left[:, paired].conj()])
    forward = (gram @ left).conj().T @ candidates.right
    backward = (gram @ right).T @ candidates.left.conj()
    return candidates.columns * (forward * backward).sum(axis=0).real


def _mean(values: list[float]) -> float:
    return float(np.mean(values)) if values else 0.0
