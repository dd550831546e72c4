"""The schemes: what a fit regresses on, and how the QR refit is made. ``solver.network`` names one in SCHEMES."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from koopower.checks import one_of
from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.linalg.bases import least_squares, orthonormalizing_map, real_span
from koopower.linalg.moments import TINY, Moments, explained_shares, quadratic, residuals, variances
from koopower.linalg.ritz import RIDGES, ShrunkRitz, canonical_phases, display_order, plain_ritz
from koopower.linalg.selection import LARGEST_SHIFT, Candidates, LeastLoss, by_eigenvalue, doubt_as_target, eigenpairs
from koopower.networks.architectures import LINEAR_SHARE, Trunk, checked_width, picture_shape
from koopower.networks.features import Architecture, Factory, Features
from koopower.phrases import listed
from koopower.spectrum.balance import equilibrium_weights, reversible_ritz, symmetrized, within_span
from koopower.training.settings import Settings

SHARP_LINEAR = 0.003  # of a mode's change in a step, and of its size
DENSE_WIDTHS = (64, 64)  # after convolutions
NEARLY_EVEN = 0.2  # the spread of weights that is not worth a second pass, while only the functions are sought
NEGLIGIBLE = 0.002  # of the rates; for less, the firmer ridge stays

Targets = Callable[[Tensor, Tensor], Tensor]  # from encoded states and successors to the values that a fit aims at


@dataclass(frozen=True)
class RitzStep:
    """What a network's features hold. Functions are columns of coefficients of [1, features].

    ``coefficients`` are the eigenfunctions, and ``iterated`` the functions that the next fit takes a power step on.
    ``score`` is the held-out loss of the former, and ``noise`` its standard error. ``doubt`` and ``search_doubt`` are
    the parts of their losses that fitting can remove. ``train`` and ``validation`` are the moments of [1, features].
    The eigenfunctions are ``overshadowed`` if the iterated functions, though rougher, decay clearly more slowly.
    """

    train: Moments
    validation: Moments
    eigenvalues: ndarray
    coefficients: ndarray
    iterated: ndarray
    score: float
    doubt: float
    search_doubt: float
    noise: float = 0.0
    overshadowed: bool = False

    @property
    def residuals(self) -> ndarray:
        """Those of the eigenfunctions, on the validation pairs."""
        return residuals(self.validation, self.eigenvalues, self.coefficients)

    def is_sharp_and_linear(self, linear_count: int) -> bool:
        """Whether the constant and the last so many features span the eigenfunctions, and those leave nothing to learn.

        Over a short step any smooth function has a small residual, so it is held against the mode's own change.
        """
        if not linear_count or (self.residuals[1:] > SHARP_LINEAR * np.abs(1 - self.eigenvalues[1:])).any():
            return False
        beyond = self.coefficients.copy()
        beyond[_linear_features(linear_count)] -= self.linear_part(self.coefficients, linear_count)
        return bool(quadratic(self.train.xx, beyond).real.max() <= SHARP_LINEAR**2)

    def linear_part(self, functions: ndarray, linear_count: int) -> ndarray:
        """Regress some functions on the constant and the last so many features, and return those coefficients."""
        linear, gram = _linear_features(linear_count), self.train.xx
        return least_squares(gram[np.ix_(linear, linear)], gram[linear] @ functions)


def _linear_features(count: int) -> ndarray:
    """Return the places in [1, features] of the constant and of the last ``count``, which are linear in the state."""
    return np.r_[0, -count:0]


class Scheme(ABC):
    """One way to make a power iteration, in ``fits`` Lightning fits."""

    fits: int
    ritz_rows = 16384  # a solver that fits minibatches sees no more pairs between fits, and all of them at the end
    size_setting = "widths"  # which a message about the network's size names

    def __init__(self, settings: Settings, schema: Schema, network: Factory | str | None) -> None:
        """``network`` is the user's own, or the name of a built-in one."""
        self.settings, self.schema, self.network = settings, schema, network

    @abstractmethod
    def architecture(self, inputs: int) -> Architecture:
        """Return that of the network for ``inputs`` encoded values."""

    def measured(self, network: Features) -> Callable[[Tensor], Tensor]:
        """Return the functions whose moments the Ritz step is given."""
        return network

    def weights(self, train: Moments) -> ndarray | None:
        """Return the coefficients of the weight that each pair has in the Ritz step, or None if all count alike."""
        return None

    @abstractmethod
    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        """Find the dominant eigenpairs within the span of the features."""

    def aim(self, network: Features, step: RitzStep, iteration: int, fit: int) -> Targets:
        """Make the network ready for fit number ``fit`` of an iteration, and return its frozen targets."""
        raise NotImplementedError

    def prepare_optimizer(self, optimizer: torch.optim.Optimizer, iteration: int) -> bool:
        """Make the optimiser ready for a fit, and return whether its learning rate should warm up."""
        return self.settings.solver.anneal > 0 or iteration == 1

    def prefers(self, score: float, best_score: float) -> bool:
        """Whether a new iterate replaces the best so far."""
        return score < best_score


def _combined(network: Features, inputs: Tensor, functions: ndarray) -> Tensor:
    """Return [1, features] @ functions. The sum is in float64, since its terms may nearly cancel."""
    weights = torch.as_tensor(functions, device=inputs.device)
    return torch.addmm(weights[0], network(inputs).double(), weights[1:]).to(inputs.dtype)


def _at_successors(network: Features, functions: ndarray) -> Targets:
    """The targets of a power step on some functions, as they are now."""
    frozen = copy.deepcopy(network)
    return lambda states, successors: _combined(frozen, successors, functions)


class SharedTrunk(Scheme):
    """The head is linear, so the orthonormal basis is written into it, and one fit makes an iteration.

    The constant is exact, and is left out of the iteration.
    """

    fits = 1

    @property
    def _columns(self) -> int:
        """Those of the head: the m − 1 modes, one for the partner of a conjugate pair, and the guards."""
        return self.settings.m + self.settings.solver.guards

    def architecture(self, inputs: int) -> Architecture:
        if not self.network:
            widths = self.settings.widths_for(inputs)
            return Architecture("trunk", inputs, self._columns, widths, self.settings.solver.activations_for(widths))
        if isinstance(self.network, str):
            widths, kind = self.settings.widths or list(DENSE_WIDTHS), one_of("network", self.network, ["conv"])
            return Architecture(kind, inputs, self._columns, widths, picture=picture_shape(self.schema))
        return Architecture("custom", inputs, self._columns, [checked_width(self.network, inputs)])

    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        return self._step_with(None, network, train, validation)

    def _step_with(self, known: Candidates | None, network: Features, train: Moments, validation: Moments) -> RitzStep:
        """Some modes may be ``known`` to be dominant, and then come first."""
        assert isinstance(network, Trunk)
        which, count, given = self.settings.which, self.settings.m - 1, len(known.values) if known else 0
        centering = train.centering()
        centered = train.project(centering)
        state = np.arange(len(centering))[-network.linear_count :]

        answers, targets = self._candidates(network, centered, validation.project(centering))
        if known:
            answers, targets = known.joined(answers), known.joined(targets)
        reported = LeastLoss(which, state)(answers, centered, count, given)
        wanted = count + self.settings.solver.guards
        searched = LeastLoss(which, state, doubt_as_target)(targets, centered, wanted, given)
        values, functions = eigenpairs(reported.modes, centered, which, given)
        return RitzStep(
            train=train,
            validation=validation,
            eigenvalues=values,
            coefficients=centering @ functions,
            iterated=centering @ _orthonormal(searched.modes.right, centered),
            score=reported.score,
            doubt=reported.doubt(count),
            search_doubt=searched.doubt(count),
            noise=reported.noise,
            overshadowed=reported.rate(count) - searched.rate(count) > LARGEST_SHIFT,
        )

    def aim(self, network: Features, step: RitzStep, iteration: int, fit: int) -> Targets:
        assert isinstance(network, Trunk)
        if not self.settings.solver.qr_refit:  # each output takes its own power step, wherever that leads
            return _at_successors(network, np.roll(network.head.detach().cpu().double().numpy(), 1, axis=0))
        aims = self._iterated_functions(step, iteration)
        ridge = np.diag([0] + [self.settings.solver.search_ridge] * (len(aims) - 1))
        head = least_squares(step.train.xx + ridge, step.train.xy @ aims)

        # What cannot be predicted adds only noise to the gradient, so the guards count as far as they can be.
        weights = explained_shares(step.validation, head, aims)
        weights[: self.settings.m - 1] = 1
        with torch.no_grad():
            network.head.copy_(torch.from_numpy(np.roll(head * weights, -1, axis=0)))
        return _at_successors(network, aims * weights)

    def _candidates(self, network: Trunk, centered: Moments, validation: Moments) -> tuple[Candidates, Candidates]:
        """Return the candidates for the answer, and those for the next targets.

        Targets at successors outside the sample are extrapolated, and wild ones feed back, so their ridge is firm.
        """
        estimator = ShrunkRitz(least=2 * self._columns)
        penalties = np.full(len(centered.xx) - 1, self.settings.solver.search_ridge), *self._ridges(network)
        estimates = [estimator(centered, ridge) for ridge in penalties]
        candidates = Candidates.of(estimates, centered, validation)
        firm = candidates.source == 0
        return candidates.subset(~firm), candidates.subset(firm)

    def _ridges(self, network: Trunk) -> list[ndarray]:
        """Return the regressions that compete, the firmest first. An infinite penalty leaves a feature out.

        With ``linear_model`` the first are linear, on the state's newest 1, 2, 4, … rows and on all. Needless delays
        blur a noisy resonance, until held-out pairs no longer show it.
        """
        features = network.count_features(network.architecture)
        if self.settings.solver.ridge is not None:
            return [np.full(features, self.settings.solver.ridge)]
        linear, delays = network.linear_count, self.schema.delays
        windows = [linear]
        if network.components is None:  # principal components have no age
            windows[:0] = [2**power * linear // delays for power in range((delays - 1).bit_length())]
        from_the_end = np.arange(features)[::-1]
        linear_models = [np.where(from_the_end < count, RIDGES[-1], np.inf) for count in windows]
        shares = np.where(from_the_end < linear, LINEAR_SHARE, 1)
        of_network = [size * shares for size in RIDGES]
        return linear_models + of_network if self.settings.solver.linear_model else of_network

    def _iterated_functions(self, step: RitzStep, iteration: int) -> ndarray:
        """Return the modes and then the guards, which keep the search wide at first and then fade."""
        m, solver = self.settings.m, self.settings.solver
        functions = np.zeros((len(step.iterated), self._columns))
        functions[:, : step.iterated.shape[1]] = step.iterated
        functions[:, m - 1 :] *= solver.guard_decay ** (iteration - 1)
        return functions


def _orthonormal(functions: ndarray, centered: Moments) -> ndarray:
    """The QR step. Phases are fixed first, since the optimiser's momentum would work against a target that flips."""
    phases = canonical_phases(centered.xx @ functions)
    return real_span(functions * phases, centered.xx)


class ReversibleTrunk(SharedTrunk):
    """A fit still regresses forwards in time, which needs no weights. The Ritz step uses both directions."""

    ritz_rows = 2**17  # a rare state is entered and left only a few times

    def weights(self, train: Moments) -> ndarray | None:
        weights = equilibrium_weights(train)
        return weights if variances(train, weights[:, None])[0] > NEARLY_EVEN**2 else None

    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        assert isinstance(network, Trunk)
        count, solver = self.settings.m - 1, self.settings.solver
        both_ways, held_out = symmetrized(train), symmetrized(validation)
        centering = both_ways.centering()
        centered = both_ways.project(centering)

        def leading(ridge: ndarray, number: int) -> tuple[ndarray, ndarray]:
            return within_span(both_ways, centering @ reversible_ritz(centered, ridge).right[:, :number])

        features = len(centering) - 1
        estimates = [leading(ridge, count) for ridge in self._ridges(network)]
        scores = np.array([_score(functions, held_out, count) for _, functions in estimates])
        best = int(np.argmax(scores <= scores.min() + NEGLIGIBLE))
        values, functions = estimates[best]
        return RitzStep(
            train=train,
            validation=validation,
            eigenvalues=np.append(1 + 0j, values),
            coefficients=np.hstack([np.eye(len(functions), 1), functions]).astype(complex),
            iterated=leading(np.full(features, solver.search_ridge), count + solver.guards)[1],
            score=float(scores[best]),
            doubt=0.0,
            search_doubt=0.0,
        )

    def _iterated_functions(self, step: RitzStep, iteration: int) -> ndarray:
        """A fast mode is mostly noise too, so each counts by its eigenvalue."""
        functions = super()._iterated_functions(step, iteration)
        sizes = np.abs(quadratic(step.train.xy, functions)).clip(max=1)
        return functions * sizes / max(sizes.max(), TINY)


def _score(functions: ndarray, held_out: Moments, count: int) -> float:
    """Return the mean of ln(1 − λ) over the held-out eigenvalues in their span, with λ = 0 for any that is missing.

    No span has larger eigenvalues than the true one. A rate too small for these pairs to show earns no more.
    """
    values, _ = within_span(held_out, functions)
    return float(np.log(1 - values + 1 / max(held_out.count, 1)).sum() / max(count, 1))


class TwoFits(Scheme):
    """Separate networks have no shared head, so a second fit takes them onto the columns of Q by gradient descent.

    The constant is one of the functions that have to be learned.
    """

    def __init__(self, settings: Settings, schema: Schema, network: Factory | str | None) -> None:
        super().__init__(settings, schema, network)
        self.fits = 2 if settings.solver.qr_refit else 1

    def architecture(self, inputs: int) -> Architecture:
        widths = self.settings.widths_for(inputs)
        return Architecture("separate", inputs, self.settings.m, widths, self.settings.solver.activations_for(widths))

    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        basis = self._orthonormal_outputs(train)
        values, vectors = np.linalg.eig(train.project(basis).xy)
        functions = basis @ vectors
        constant, *others = np.argsort(-np.abs(train.xx[0] @ functions))
        order = [constant, *(others[index] for index in display_order(values[others], self.settings.which))]
        values, functions = values[order], functions[:, order]
        score = float(np.sqrt(residuals(validation, values, functions)).mean())
        return RitzStep(train, validation, values, functions, self._outputs(), score, score, score)

    def aim(self, network: Features, step: RitzStep, iteration: int, fit: int) -> Targets:
        frozen = copy.deepcopy(network)
        if fit == 0:
            return lambda states, successors: frozen(successors)
        columns_of_q = np.ascontiguousarray(self._orthonormal_outputs(step.train)).view(float)
        return lambda states, successors: _combined(frozen, states, columns_of_q)

    def prepare_optimizer(self, optimizer: torch.optim.Optimizer, iteration: int) -> bool:
        optimizer.state.clear()  # the paper's regressions are independent of each other
        return False

    def prefers(self, score: float, best_score: float) -> bool:
        """The paper has no held-out pairs, so it returns its last iterate."""
        return True

    def _outputs(self) -> ndarray:
        """Return the m complex functions in terms of [1, features]."""
        m = self.settings.m
        return np.vstack([np.zeros(m), np.kron(np.eye(m), [[1], [1j]])])

    def _orthonormal_outputs(self, train: Moments) -> ndarray:
        outputs = self._outputs()
        return outputs @ orthonormalizing_map(train.project(outputs).xx)


class FixedDictionary(Scheme):
    """The paper's baseline, which ranks modes by their eigenvalues alone."""

    fits = 0
    size_setting = "solver.degree"

    def architecture(self, inputs: int) -> Architecture:
        return Architecture("polynomial", inputs, 0, degree=self.settings.solver.degree)

    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        which, count = self.settings.which, self.settings.m - 1
        # Monomials differ in size by many orders, so each is given unit variance.
        variances = np.diag(train.project(train.centering()).xx)
        standardizing = train.centering() / np.sqrt(variances.clip(min=TINY))
        centered = train.project(standardizing)

        ridge = np.full(len(variances) - 1, self.settings.solver.ridge or 0.0)
        candidates = Candidates.of([plain_ritz(centered, ridge)], centered, validation.project(standardizing))
        least_loss = LeastLoss(which, 1 + np.arange(network.architecture.inputs))
        by_share = which == "share"
        modes = least_loss(candidates, centered, count).modes if by_share else by_eigenvalue(candidates, which, count)
        values, functions = eigenpairs(modes, centered, which)
        judged = least_loss(modes, centered, count)
        coefficients = standardizing @ functions
        iterated = np.eye(len(coefficients), 1)
        doubt = judged.doubt(count)
        return RitzStep(train, validation, values, coefficients, iterated, judged.score, doubt, doubt)


SCHEMES: dict[str, type[Scheme]] = {"trunk": SharedTrunk, "separate": TwoFits, "polynomial": FixedDictionary}


def build_scheme(settings: Settings, schema: Schema, network: Factory | str | None) -> Scheme:
    kind, name = SCHEMES[one_of("solver.network", settings.solver.network, SCHEMES)], settings.solver.name
    if network and kind != SharedTrunk:
        raise InputError(
            f"solver={name} has a network of its own, and cannot train yours. Use solver=fast or solver=adamw."
        )
    if settings.solver.aids and kind != SharedTrunk:
        keys = listed(f"solver.{aid}" for aid in sorted(settings.solver.aids))
        raise InputError(f"solver={name} takes no aid, but has {keys}. Leave out that or the variant, or use adamw.")
    if not settings.reversible:
        return kind(settings, schema, network)
    refusal = "reversible=true cannot be used"
    if kind != SharedTrunk:
        raise InputError(f"{refusal}: solver={name} has no Ritz step for it. Use solver=fast or solver=adamw.")
    if schema.delays > 1:
        raise InputError(f"{refusal}: a window of delays would run backwards too. Set delays=1, and raise lag instead.")
    if schema.inputs is not None:
        raise InputError(f"{refusal}: inputs drive a system out of equilibrium. Leave out one of the two.")
    return ReversibleTrunk(settings, schema, network)
