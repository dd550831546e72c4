"""The algebra between two fits: from a network's moments to an orthonormal basis and its eigenpairs."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from koopower.linalg.bases import held_out_errors, orthonormalizing_map
from koopower.linalg.moments import Moments, residuals
from koopower.linalg.ranking import Candidates, Selection, display_order, select
from koopower.linalg.ritz import denoised, eigenpairs, ridge_pairs
from koopower.networks.features import Architecture
from koopower.training.settings import Settings

# Each rung is the ridge on the hidden features and that on the skipped inputs. The last rungs leave the hidden
# features out, which is linear DMD: short, noisy recordings support no more.
HIDDEN_RUNGS = [(10.0**power, 10.0 ** (power - 2)) for power in (-12, -10, -8, -6, -5, -4, -3, -2, -1, 1)]
LADDER = HIDDEN_RUNGS + [(np.inf, ridge) for ridge in (1e-12, 1e-6, 1e-3, 1.0)]
STRICT = 0.4
NOISY = 0.15
ACCURATE = 0.002
OVERSHOOT = 0.02
OVERSHOOT_WEIGHT = 2.0


@dataclass(frozen=True)
class Survey:
    """What a network's features hold. Functions are given in terms of [1, features].

    ``basis`` is orthonormal and spans the eigenfunctions, ``coefficients``. ``searched`` are the orthonormal
    functions that the next fit should regress, with ``search_ridge`` for its first head. ``rung`` is the best of
    those rungs of the ladder that use the hidden features.
    """

    train: Moments
    basis: ndarray
    eigenvalues: ndarray
    coefficients: ndarray
    residuals: ndarray
    merit: float
    penalty: float
    searched: ndarray
    search_merit: float
    search_ridge: float
    state_error: float = 0.0
    rung: int | None = None


def survey_features(
    train: Moments, held_out: Moments, architecture: Architecture, settings: Settings, near: int | None = None
) -> Survey:
    """Take a Ritz step over all features at each rung of the ridge, and keep the best on the held-out pairs.

    One fit moves the best ridge little, so of the rungs with hidden features only those beside ``near`` are tried.
    """
    solver, m, centering = settings.solver, settings.m, train.centering()
    if architecture.kind == "polynomial":  # monomials differ in size by many orders
        centering /= np.sqrt(np.diag(train.project(centering).xx).clip(1e-300))
    centered, centered_held_out = train.project(centering), held_out.project(centering)
    width = architecture.widths[-1] if architecture.widths else 0
    hidden, observed = np.arange(architecture.features) < width, slice(1 + width, None)

    def choose(ridge: ndarray, size: int, power: float, weight: float) -> Selection:
        found = Candidates.of(centered, centered_held_out, *ridge_pairs(centered, ridge), settings.which)
        if architecture.kind == "polynomial":  # the paper's baseline ranks by the eigenvalue alone
            sizes = -np.abs(1 - found.values) if settings.which == "slowest" else np.abs(found.values)
            found = replace(found, dominance=sizes - 1, misfit=np.zeros(len(sizes)))
        return select(centered, found, size, observed, power, weight)

    # The next fit does not simply get the best modes so far. One that the network cannot yet represent, such as
    # a basin's indicator, starts with a large misfit and would never be trained, so misfits count for less. And
    # the ridge is firm, because targets are partly extrapolated and wild ones feed back.
    search_ridge = solver.search_ridge
    search = choose(np.full(architecture.features, search_ridge), m + solver.guards, 1.0, 0.5)
    rungs = LADDER if isinstance(solver.ridge, str) else [(solver.ridge, solver.ridge)]
    ridges = {i: np.where(hidden, *rung) for i, rung in enumerate(rungs)}
    ridges = {i: ridge for i, ridge in ridges.items() if np.isfinite(ridge).sum() >= min(m - 1, architecture.features)}
    tried = [i for i in ridges if near is None or abs(i - near) <= 1 or i >= len(HIDDEN_RUNGS)]
    if len(ridges) > 1 and search.basis.shape[1] > 1 and search.penalties[: m - 1].max(initial=0) > NOISY:
        errors = np.array(
            [held_out_errors(centered, centered_held_out, search.basis[:, 1:], ridge) for ridge in ridges.values()]
        )
        # Where much is unpredictable, a misfit cannot tell a true mode from an over-smoothed one. Regression can.
        if errors[:, : m - 1].min() > NOISY:
            tried = [rung := list(ridges)[errors.mean(axis=1).argmin()]]
            if rung < len(HIDDEN_RUNGS) and (steadier := denoised(centered, ridges[rung])):
                centered, ridges[rung] = steadier, np.full(architecture.features, 1e-11)
    scored = {i: choose(ridges[i], m, STRICT, 1.0) for i in tried}
    flexible = [i for i in tried if np.isfinite(ridges[i][hidden]).any()]
    # Few held-out pairs favour the flexible by luck, so hidden features must win by more than their standard error.
    merits = {
        i: _mean_merit(one, m)
        - OVERSHOOT_WEIGHT * _overshoot(centered, one)
        - (i in flexible) * _mean_penalty(one) / math.sqrt(held_out.count / 4)
        for i, one in scored.items()
    }
    best = scored[max(merits, key=merits.__getitem__)]

    values, vectors = eigenpairs(centered.project(best.basis))
    order = display_order(values, settings.which)
    basis = centering @ best.basis
    values, coefficients = values[order], basis @ vectors[:, order]
    errors = residuals(held_out, values, coefficients)
    searched, search_merit = centering @ search.basis, _mean_merit(search, m)
    if errors.max() < ACCURATE and len(values) >= m:
        # The search is over, and would only drift to rough near-eigenfunctions: what is left is to polish.
        searched, search_merit, search_ridge = basis, -2.0, search_ridge * 1e-3
    states, firm = np.eye(len(centering))[:, observed][:, :8], np.full(architecture.features, solver.search_ridge)
    state_error = float(held_out_errors(centered, centered_held_out, states, firm).mean())
    return Survey(
        train,
        basis,
        values,
        coefficients,
        errors,
        max(merits.values()),
        _mean_penalty(best),
        searched,
        search_merit,
        search_ridge,
        state_error,
        max(flexible, key=merits.__getitem__, default=None),
    )


def survey_outputs(train: Moments, held_out: Moments, settings: Settings) -> Survey:
    """Rayleigh–Ritz on the m complex outputs of separate networks, among which the constant has to be learned."""
    outputs = np.vstack([np.zeros(settings.m), np.kron(np.eye(settings.m), [[1], [1j]])])
    basis = outputs @ orthonormalizing_map(train.project(outputs).xx)
    values, vectors = np.linalg.eig(train.project(basis).xy)
    functions = basis @ vectors
    order = np.argsort(-np.abs(train.xx[0] @ functions))  # the most nearly constant comes first
    order = order[display_order(values[order], settings.which)]
    values, functions = values[order], functions[:, order]
    errors = residuals(held_out, values, functions)
    penalty = float(np.mean(errors**STRICT))
    return Survey(train, basis, values, functions, errors, -penalty, penalty, outputs, -2.0, 0.0)


def _overshoot(centered: Moments, selection: Selection) -> float:
    """The mean growth of the modes, as far as it is slight and their misfit could account for it.

    Blurring the edge between basins lowers the misfit, but states then climb the blurred edge, and λ exceeds 1.
    """
    if not len(selection.penalties):
        return 0.0
    moduli = np.abs(np.linalg.eigvals(centered.project(selection.basis).xy[1:, 1:]))
    return float((moduli - 1).clip(0, min(OVERSHOOT, selection.penalties.max() ** (1 / STRICT))).mean())


def _mean_penalty(selection: Selection) -> float:
    return float(selection.penalties.mean()) if len(selection.penalties) else 0.0


def _mean_merit(selection: Selection, m: int) -> float:
    """The mean over m − 1 modes, of which a missing one counts as −2."""
    return float((selection.merits[: m - 1].clip(-2) + 2).sum() / max(m - 1, 1) - 2)
