"""From the loop's eigenpairs to the final ones: gather candidates, measure each on all the data, and choose."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.aids import Aid
from koopower.data.dataset import Kind
from koopower.data.pairs import THINNING, Pairs
from koopower.linalg.moments import TINY, bilinear, mean_and_error, quadratic, significant
from koopower.linalg.ritz import canonical_phases, display_order
from koopower.linalg.selection import SAME_MODE, Candidates, LeastLoss, doubt_as_answer, projector_overlaps, sines
from koopower.spectrum.balance import balanced_modes
from koopower.spectrum.covariances import lagged_covariances
from koopower.spectrum.eigenpairs import (
    VISIBLE,
    Eigenpair,
    Estimate,
    FeatureSpace,
    Request,
    Spectrum,
    centered,
    side_by_side,
)
from koopower.spectrum.evaluation import SAMPLE, Evaluation
from koopower.spectrum.modes import SHARP, Error
from koopower.spectrum.projection import variable_projection, without_clocks
from koopower.spectrum.shares import order_by_share, variance_shares
from koopower.spectrum.sinks import Sink
from koopower.spectrum.subspace import subspace_identification

# An estimator is given k eigenpairs, each with the best estimate so far, and the series of their k right, k unbiased
# and k left functions. For each it returns a better estimate, or None. A new one is one more entry here.
Estimator = Callable[[Sequence[Eigenpair], Evaluation], list[Estimate | None]]
ESTIMATORS: tuple[Estimator, ...] = (lagged_covariances, variable_projection, without_clocks)

SPARE_MODES = 5  # of the linear model, beyond those asked for
FAILED_LOSS = 2.0  # puts a mode that fails a check behind any true one of modulus above 0.14
FAR_SMOOTHER, FAR_BETTER = 0.1, 2  # ratios of two misfits or errors
PROBED_COORDINATES = 16  # some one of their powers overlaps with any mode, and more would only cost time


def estimate_spectrum(features: Evaluation, eigenvalues: ndarray, sink: Sink | None, request: Request) -> Spectrum:
    """Return the final eigenpairs, given the loop's ``eigenvalues`` and the evaluated features of its network.

    A network without linear features is a baseline that is to stay as published, and detailed balance has its own
    estimate. Those keep their eigenpairs, and only gain errors.
    """
    coefficients, dataset, space = features.functions.coefficients, features.dataset, FeatureSpace.of(features)
    if request.reversible and dataset.whole:
        eigenvalues, coefficients = balanced_modes(features)
    one = coefficients[:, 0]
    constant = Eigenpair(Estimate(complex(eigenvalues[0]), Error(0, 0)), one, one, one)
    trained = space.eigenpairs(eigenvalues[1:], coefficients[:, 1:]) if len(eigenvalues) > 1 else []
    trained = [replace(pair, overlap=_overlap(pair, space, dataset.train.window_steps)) for pair in trained]

    exact = Estimate(1 + 0j, Error(0, 0), signal=np.inf)
    steered, trained = (
        [replace(pair, estimate=exact, aid=Aid.STEERING) for pair in trained[: request.basins]],
        trained[request.basins :],
    )

    is_open = bool(space.linear_count and request.count > len(steered) and not request.reversible)
    # A simulator's states have no sensor noise, and the learned step has allowed for that of a system with inputs.
    corrects = is_open and dataset.whole is not None and dataset.schema.inputs is None
    rivals = sink.missing(trained, space, request.count) if sink and is_open and Aid.JACOBIAN in request.aids else []
    if Aid.LINEAR_MODEL in request.aids:
        trained = [replace(pair, aid=Aid.LINEAR_MODEL) if pair.linear else pair for pair in trained]
        linear = subspace_identification(features.functions, dataset.train, space) if corrects else []
        linear = _best(linear, space, request.which, request.count + SPARE_MODES)
        rivals += [replace(pair, aid=Aid.LINEAR_MODEL) for pair in linear]
    pairs = steered + _measured([*trained, *rivals], features, space, corrects)
    if pairs and (corrects or (sink and is_open)):
        pairs = _chosen(pairs, len(steered) + len(trained), features, space, sink, request)
    if corrects:
        pairs = [_with_offset(pair, features, space) for pair in pairs]
    return _arranged([constant, *pairs], features, request.which)


def as_trained(features: Evaluation, eigenvalues: ndarray) -> Spectrum:
    """Return the loop's eigenpairs without any error, for a model whose estimate has failed."""
    functions = features.functions.coefficients.T
    return Spectrum.of(
        [Eigenpair(Estimate(complex(value)), g, g, g) for value, g in zip(eigenvalues, functions, strict=True)],
        features,
    )


def _overlap(pair: Eigenpair, space: FeatureSpace, window: int) -> float:
    """A filter of white noise stays alike for as long as it remembers, and for the window at the most."""
    smoothest = np.sin(np.pi / (window + 1))  # the least misfit of such a filter
    if sines(space.validation, centered(pair.right[:, None]))[0] < FAR_SMOOTHER * smoothest:
        return 1
    square = abs(pair.value) ** 2
    return min(window, (1 + square) / max(1 - square, TINY))


def _measured(pairs: list[Eigenpair], features: Evaluation, space: FeatureSpace, corrects: bool) -> list[Eigenpair]:
    """Run each estimator in turn. Unless it ``corrects`` them, the eigenvalues stay, and only their errors are new."""
    if not pairs:
        return []
    series, found = features.series(side_by_side(pairs, "right", "unbiased", "left")), pairs
    if not corrects and series.dataset.kind is Kind.READY_MADE:  # the error is that of the pairs that gave the value
        series = series.of_training_pairs()
    for estimator in ESTIMATORS:
        estimates = estimator(found, series)
        found = [
            replace(pair, estimate=estimate or pair.estimate) for pair, estimate in zip(found, estimates, strict=True)
        ]
    misfits = sines(space.validation, centered(side_by_side(pairs, "right")))
    noisy = (features.dataset.kind is Kind.TRAJECTORIES) | (misfits > SHARP)
    return [
        replace(pair, estimate=_final(pair, found[j].estimate, misfits[j], corrects and noisy[j]))
        for j, pair in enumerate(pairs)
    ]


def _final(pair: Eigenpair, estimate: Estimate, misfit: float, corrects: bool) -> Estimate:
    """Weigh an estimate against the pair's own eigenvalue. A real one stays real, and a complex one on its side.

    A left function can be a spike on a few states, and its estimate then says less than the misfit does (Bauer–Fike).
    Sharp ready-made pairs have no noise to average out, and a quotient of noise over noise could lie anywhere.
    """
    if pair.of_sink:
        return estimate.moved_to(pair.value)
    bound = pair.condition * misfit
    if bound < estimate.error.size < np.inf and not pair.linear:
        return replace(estimate, value=pair.value, error=Error(bound, bound * pair.paired), gap=0, coherent=False)
    if not corrects or not estimate.sound:
        return estimate.moved_to(pair.value)
    imag = np.sign(pair.value.imag) * max(abs(estimate.value.imag), TINY)
    return replace(estimate, value=complex(estimate.value.real, imag))


def _candidates(pairs: Sequence[Eigenpair], space: FeatureSpace) -> Candidates:
    right, left = (centered(side_by_side(pairs, name)) for name in ("right", "left"))
    right = right / np.sqrt(quadratic(space.train.xx, right).real + TINY)
    left = left / (bilinear(left, space.train.xx, right).conj() + TINY)
    values, conditions = np.array([pair.value for pair in pairs]), np.array([pair.condition for pair in pairs])
    errors = np.nan_to_num([0 if pair.of_sink else pair.estimate.error.size for pair in pairs], posinf=0)
    misfits = np.maximum(sines(space.train, right), sines(space.validation, right))
    return Candidates(values, right, left, misfits, errors / conditions, conditions, np.arange(len(pairs)), errors)


def _best(
    pairs: list[Eigenpair], space: FeatureSpace, which: str, count: int, penalties: ndarray | float = 0
) -> list[Eigenpair]:
    """Return the ``count`` modes of least loss, a conjugate pair counting twice. Steered ones come first, and stay."""
    if not pairs:
        return []
    state = np.arange(len(space.centering))[-space.linear_count :]
    least_loss = LeastLoss(which, state, lambda offered: doubt_as_answer(offered) + penalties)
    steered = sum(pair.aid is Aid.STEERING for pair in pairs)
    return [pairs[j] for j in least_loss(_candidates(pairs, space), space.train, count, steered).modes.source]


def _chosen(
    pairs: list[Eigenpair], trained: int, features: Evaluation, space: FeatureSpace, sink: Sink | None, request: Request
) -> list[Eigenpair]:
    """Choose among the loop's modes, which are the first so many, and their rivals. Those that fail a check come last.

    Of two that are the same mode, only the better one counts.
    """

    candidates = _candidates(pairs, space)
    failing = np.array([not pair.estimate.sound or bool(sink and sink.refutes(pair)) for pair in pairs])
    misses, pairs, losing = _squared_misses(pairs, features), list(pairs), failing.copy()
    for own in request.basins + np.flatnonzero(~failing[request.basins : trained]):
        overlaps = projector_overlaps(candidates.subset(np.array([own])), candidates, space.train.xx)
        for rival in trained + np.flatnonzero((~failing & (np.abs(overlaps) >= SAME_MODE))[trained:]):
            if sink and pairs[rival].of_sink:
                wins = sink.is_principal(pairs[own])  # any function may have the eigenvalue of some product by chance
            else:
                pairs[own], wins = _against(pairs[own], pairs[rival], misses[:, [own]], misses[:, [rival]])
            losing[rival if wins else own] = True

    best = _best(pairs, space, request.which, request.count, FAILED_LOSS * losing)
    steered, others = best[: request.basins], best[request.basins :]
    order = display_order(np.array([pair.value for pair in others], dtype=complex), request.which)
    return steered + sorted(
        (others[j] for j in order), key=lambda pair: not pair.estimate.sound or bool(sink and sink.rules_out(pair))
    )


def _against(own: Eigenpair, rival: Eigenpair, misses: ndarray, rival_misses: ndarray) -> tuple[Eigenpair, bool]:
    """Return the loop's pair, and whether it beats its rival: by sharper validation misses, or by a smaller error.

    A coherent linear mode has only the rates that are in the data. A network can bend its phase with any drift, and
    lower its misses just by smoothing out noise. So it must be far sharper, and even then takes the linear eigenvalue,
    unless its own agrees with that and is far more precise.
    """
    errors = own.estimate.error, rival.estimate.error
    is_safer = rival.estimate.coherent and not own.linear
    gain, error = mean_and_error(rival_misses - misses * (FAR_BETTER**2 if is_safer else 1))
    sharper = bool(gain > significant() * error)
    more_precise = errors[0].size * (FAR_BETTER if rival.estimate.coherent else 1) < errors[1].size
    if not is_safer:
        return own, sharper or more_precise
    distance, chance = abs(own.value - rival.value), significant() * (errors[0] + errors[1]).size
    same_line = distance < SHARP * abs(1 - rival.value) + chance and own.paired == rival.paired
    keeps_its_own = not same_line or (more_precise and distance < chance)
    return own if keeps_its_own else replace(own, estimate=rival.estimate, aid=rival.aid), sharper


def _squared_misses(pairs: Sequence[Eigenpair], features: Evaluation) -> ndarray:
    """Return how far each function, at unit variance, misses the first validation state that shares no row with it."""
    beyond = features.values.validation.ahead(features.dataset.validation.window_steps)
    functions = side_by_side(pairs, "right")
    now, later = (side @ functions for side in (beyond or features.values.validation).sample(SAMPLE))
    now, later = ((side - side.mean(axis=0)) / (side.std(axis=0) + TINY) for side in (now, later))
    return np.abs(later - now * np.mean(now.conj() * later, axis=0)) ** 2


def _with_offset(pair: Eigenpair, features: Evaluation, space: FeatureSpace) -> Eigenpair:
    """Give a function its constant part, and unit norm. A transient does not settle at the mean of its recording.

    If h is the centred part of h + c, then E[h∘Fᵏ] + c = λᵏ (h + c), which fixes c once λᵏ is far from 1. Where the
    eigenvalue may be 1 any constant would do, and at equilibrium there is none.
    """
    function = centered(pair.right)
    function = space.centering @ function / np.sqrt(quadratic(space.train.xx, function[:, None]).real + TINY)
    if pair.estimate.sound and abs(1 - pair.value) > VISIBLE * pair.estimate.error.size:
        steps = _steps_to_change(pair.value, features.values.train)
        now, later = (side @ function[:, None] for side in features.values.train.ahead(steps).sample(SAMPLE // 4))
        (offset,), (error,) = mean_and_error((later - pair.value**steps * now) / (pair.value**steps - 1))
        if abs(offset) > VISIBLE * error:
            function = (function + offset * np.eye(len(function))[0]) / np.hypot(1, abs(offset))
    return replace(pair, right=function)


def _steps_to_change(eigenvalue: complex, pairs: Pairs) -> int:
    """Return about as many as change the mode by its own size, or as many as the pairs can be followed for."""
    steps = 1
    while 2 * steps * abs(1 - eigenvalue) < 1 and THINNING * len(pairs.ahead(2 * steps)) >= len(pairs):
        steps *= 2
    return steps


def _arranged(pairs: list[Eigenpair], features: Evaluation, which: str) -> Spectrum:
    """Add the conjugates, put the modes in their order, and fix their phases.

    Each mode's first clear correlation with a low-order polynomial of the state becomes real and positive.
    """
    pairs = [one for pair in pairs for one in ([pair, pair.conjugate()] if pair.paired else [pair])]
    states, values, _ = features.sample("train")
    values = values @ side_by_side(pairs, "right")
    x = states[:, :PROBED_COORDINATES]
    probes = np.hstack([x, x**2, x[:, :1] * x[:, 1:], x**3, x**4])
    overlaps = ((probes - probes.mean(axis=0)) / (probes.std(axis=0) + 1e-12)).T @ values
    overlaps[:, 0] = values[:, 0].mean()  # the constant is correlated with nothing
    shares = variance_shares(states, values, features.dataset.schema)
    pairs = [
        replace(pair, right=phase * pair.right, share=float(share))
        for pair, phase, share in zip(pairs, canonical_phases(overlaps), shares, strict=True)
    ]
    if which == "share":
        pairs = [pairs[j] for j in order_by_share(np.array([pair.value for pair in pairs]), shares)]
    return Spectrum.of(pairs, features)
