"""The one record of an eigenpair, from a candidate to the model, and the left eigenfunction that goes with it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.aids import Aid
from koopower.data.schema import unrolled
from koopower.linalg.bases import least_squares
from koopower.linalg.moments import TINY, Moments, bilinear, quadratic, significant
from koopower.spectrum.evaluation import SAMPLE, Evaluation
from koopower.spectrum.modes import Error, partners

UNKNOWN = Error()
VISIBLE = significant(50)  # standard errors, that a correlation needs where a few dozen candidates are tried
MOST_MODES_BY_SHARE = 25  # the linear model of a recording can give more modes than the loop has learned
TELLING = 3  # an estimate with more than this many times the error says nothing about a bias
CHEAP = 1.12  # the ratio of two errors
MOST_OTHERS = 128  # directions beside the modes, in which a left function is sought; the cost is cubic in them
RANK_TOLERANCE = 1e-11  # of a variance, against the largest; less is rounding
TRACE = 1e-8  # of a mode's variance; rounding alone can leave so much of the hidden features in a linear mode
TWIN_DISTANCE = 0.01  # an eigenvalue of the complement this near is a twin of the mode, not a source of error


@dataclass(frozen=True)
class Request:
    """``m`` modes, ranked by ``which``. With ``auto``, they are those among which to look for a gap.

    Of the ``aids``, a linear model and the Jacobian at a sink may offer rivals to the loop's modes. The first so many
    of those were steered to tell ``basins`` apart, and have none.
    """

    which: str
    m: int
    auto: bool = False
    reversible: bool = False
    aids: frozenset[Aid] = frozenset()
    basins: int = 0

    @property
    def count(self) -> int:
        """The number of modes to choose, beside the constant."""
        return (MOST_MODES_BY_SHARE if self.auto and self.which == "share" else self.m) - 1


@dataclass(frozen=True)
class Estimate:
    """An eigenvalue, and how it was found. Its ``error`` is infinite until it has been measured.

    It was measured from ``gap`` steps on, since sensor noise or a faster mode biased the earlier ones. A ``coherent``
    mode follows one exponential through each whole trajectory. ``signal`` is how many standard errors from nothing
    the mode carries over to rows outside its state. A ``clock`` only tells the time along the trajectories.
    """

    value: complex
    error: Error = UNKNOWN
    gap: int = 0
    coherent: bool = False
    signal: float = 0.0
    clock: bool = False

    @property
    def sound(self) -> bool:
        return self.signal >= VISIBLE and math.isfinite(self.error.size)

    def moved_to(self, value: complex) -> "Estimate":
        """Return the same evidence for another value, whose distance from this one is then part of its error."""
        return replace(self, value=value, error=self.error + Error.of(value - self.value, value))


@dataclass(frozen=True, eq=False)
class Eigenpair:
    """An eigenvalue with three functions, each given by its coefficients of [1, features].

    ``right`` is the best guess g at the eigenfunction from a noisy state, and ``unbiased`` has the eigenfunction as its
    expectation. ``left`` is ψ, which says how an error in the data moves the eigenvalue: by up to the ``condition``
    number ‖ψ‖ ‖g‖ / |⟨ψ, g⟩| times itself. A ``linear`` pair uses no hidden feature, and a ``paired`` one stands for
    its conjugate too. Were the data white noise, ``overlap`` neighbouring pairs would look alike to it.
    """

    estimate: Estimate
    right: ndarray
    unbiased: ndarray
    left: ndarray
    condition: float = 1.0
    linear: bool = True
    paired: bool = False
    aid: Aid | None = None  # that gave its eigenvalue, in place of the iteration
    overlap: float = 1.0
    share: float = 0.0  # of the variance of the data

    @property
    def value(self) -> complex:
        return self.estimate.value

    @property
    def of_sink(self) -> bool:
        return self.aid is Aid.JACOBIAN

    def conjugate(self) -> "Eigenpair":
        estimate = replace(self.estimate, value=self.value.conjugate())
        return replace(
            self, estimate=estimate, right=self.right.conj(), unbiased=self.unbiased.conj(), left=self.left.conj()
        )


def side_by_side(pairs: Sequence[Eigenpair], *names: str) -> ndarray:
    """Return the coefficients of the named functions of k pairs: k columns for each name in turn."""
    return np.column_stack([getattr(pair, name) for name in names for pair in pairs]).astype(complex)


def lepski(estimates: Sequence[Estimate], chance: Callable[[int, int], Error]) -> Estimate:
    """Of ever less biased and less precise estimates, return the first that all later ones agree with (Lepski, 1991).

    ``chance(i, j)`` is the standard error of the difference of two. A bias that is too small to prove can still be
    larger than the sampling error, so the error gains the largest difference from a later one, less chance. Once the
    second has proved biased too, more of that bias may hide within chance, which then counts the other way.
    """

    def difference(i: int, j: int) -> Error:
        return Error.of(estimates[j].value - estimates[i].value, estimates[i].value)

    def level(i: int, j: int) -> float:
        """The first is the most biased, so where the second costs little precision, a hint of that is enough."""
        return 1 if j == 1 and estimates[j].error.size < CHEAP * estimates[i].error.size else significant()

    def is_agreed(i: int) -> bool:
        return all(difference(i, j).size <= level(i, j) * chance(i, j).size for j in range(i + 1, len(estimates)))

    first = next(filter(is_agreed, range(len(estimates))))
    chosen, sign = estimates[first], 1 if first > 1 else -1
    others = range(first - 1 if first > 1 else first + 1, len(estimates))
    telling = [j for j in others if j != first and estimates[j].error.size < TELLING * chosen.error.size]
    biases = [np.square(astuple(difference(first, j))) + sign * np.square(astuple(chance(first, j))) for j in telling]
    return replace(chosen, error=chosen.error + Error(*np.sqrt(np.max([(0, 0), *biases], axis=0))))


@dataclass(frozen=True)
class FeatureSpace:
    """The moments of [1, features], with each feature centred on the training states by the map ``centering``."""

    centering: ndarray
    train: Moments
    validation: Moments
    linear_count: int

    @classmethod
    def of(cls, features: Evaluation) -> "FeatureSpace":
        train, validation = (
            Moments.of(*part.sample(SAMPLE)) for part in (features.values.train, features.values.validation)
        )
        centering = train.centering()
        return cls(
            centering, train.project(centering), validation.project(centering), features.functions.network.linear_count
        )

    def eigenpairs(self, values: ndarray, right: ndarray) -> list[Eigenpair]:
        """Complete some eigenvalues and their functions, which include both members of each conjugate pair."""
        linear, left = self.are_linear(right), self.left_functions(values, right)[:, 1:]
        if linear.any() and not linear.all():  # hidden features would only add their noise to a linear mode
            left[:, linear] = self.left_functions(values[linear], right[:, linear])[:, 1:]
        conditions, second = self.conditions(left, right), partners(values)
        paired = np.roll(second, -1)
        return [
            Eigenpair(
                Estimate(complex(values[j])), right[:, j], right[:, j], left[:, j], conditions[j], linear[j], paired[j]
            )
            for j in np.flatnonzero(~second)
        ]

    def are_linear(self, functions: ndarray) -> ndarray:
        hidden = centered(functions)
        hidden[len(hidden) - self.linear_count :] = 0
        return quadratic(self.train.xx, hidden).real <= TRACE * quadratic(self.train.xx, centered(functions)).real

    def conditions(self, left: ndarray, right: ndarray) -> ndarray:
        left, right = centered(left), centered(right)
        norms = np.sqrt(np.abs(quadratic(self.train.xx, left) * quadratic(self.train.xx, right)))
        return (norms / (np.abs(bilinear(left, self.train.xx, right)) + TINY)).clip(min=1)

    def left_functions(self, values: ndarray, right: ndarray) -> ndarray:
        """Return the left eigenfunctions of the constant and of some other modes, in the features that those use.

        In a basis of the modes and an orthonormal complement, the operator is [[Λ, B], [0, C]]. Its j-th left
        eigenvector is (eⱼ, w) with (λⱼ − C)ᴴ w = Bⱼᴴ, solved with a ridge in case C has an eigenvalue near λⱼ.
        """
        basis, count = self._modes_and_complement(right), 1 + len(values)
        moments = self.train.project(basis)
        operator = least_squares(moments.xx, moments.xy)
        identity = np.eye(len(operator) - count)
        left = np.eye(len(operator), count, dtype=complex)
        for j, value in enumerate([1, *values]):
            shifted = value * identity - operator[count:, count:]
            normal = shifted @ shifted.conj().T + TWIN_DISTANCE**2 * identity
            left[count:, j] = np.linalg.solve(normal, shifted @ operator[j, count:].conj())
        return self.centering @ basis @ least_squares(moments.xx, left)

    def _modes_and_complement(self, right: ndarray) -> ndarray:
        gram = self.train.xx
        modes = np.hstack([np.eye(len(gram), 1), np.linalg.solve(self.centering, right)])
        used = np.count_nonzero(modes, axis=1) > 0
        if self.are_linear(right).all():
            used[: len(used) - self.linear_count] = False
        others = np.eye(len(gram))[:, used]
        rest = others - modes @ least_squares(modes.conj().T @ gram @ modes, modes.conj().T @ gram @ others)
        variances, directions = np.linalg.eigh(rest.conj().T @ gram @ rest)
        clear = np.flatnonzero(variances > RANK_TOLERANCE * np.abs(gram).max())[-MOST_OTHERS:]
        return np.hstack([modes, rest @ directions[:, clear] / np.sqrt(variances[clear])])


def centered(functions: ndarray) -> ndarray:
    """Return the coefficients that some functions, less their means, have of the centred features."""
    return np.concatenate([np.zeros_like(functions[:1]), functions[1:]])


@dataclass(frozen=True)
class Spectrum:
    """m eigenpairs, the constant first and each conjugate after its partner, and the ``series`` of their values."""

    pairs: list[Eigenpair]
    series: Evaluation

    @classmethod
    def of(cls, pairs: list[Eigenpair], features: Evaluation) -> "Spectrum":
        return cls(pairs, features.series(side_by_side(pairs, "right")))

    @property
    def eigenvalues(self) -> ndarray:
        return np.array([pair.value for pair in self.pairs], dtype=complex)


@dataclass(frozen=True, eq=False)
class Duals:
    """The ``left`` eigenfunctions ψ, as (1 + features, m) coefficients, and the Koopman modes ⟨ψ, f⟩ of some f.

    ``projection`` (m, 1 + features) has those of the constant and each feature, and ``state_modes`` of the state.
    """

    left: ndarray
    projection: ndarray
    state_modes: ndarray

    @classmethod
    def of(cls, spectrum: Spectrum, features: Evaluation) -> "Duals":
        """The left functions are combined so that they are exactly biorthogonal to the right ones."""
        right, schema = spectrum.series.functions.coefficients, features.dataset.schema
        left = FeatureSpace.of(features).left_functions(spectrum.eigenvalues[1:], right[:, 1:])
        indices = features.states.train.sample_indices(len(features.values.train.sample_indices(SAMPLE)))
        states, now = (dataset.train.take(indices)[0] for dataset in (features.states, features.values))
        gram = now.T @ now / len(now)
        rows = now.T @ unrolled(states[:, -len(schema.columns) :], schema.periods) / len(now)
        adjoint = np.linalg.lstsq(left.conj().T @ gram @ right, left.conj().T)[0]
        return cls(adjoint.conj().T, adjoint @ gram, adjoint @ rows)
