"""Which modes matter: the share of the variance that each carries, and how many ``m=auto`` keeps."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema
from koopower.linalg.bases import least_squares
from koopower.spectrum.diagnostics import Diagnostics
from koopower.spectrum.eigenpairs import MOST_MODES_BY_SHARE
from koopower.spectrum.modes import EXACT, Mode, Verdict, partners

RATE_RATIO = 3.0  # above the 2 between a mode and its own square, which is no separation of timescales
DROP = 0.05  # near the unit circle, rates differ threefold by error alone
LEAST_SHARES = {Verdict.RESOLVED: 2.5e-4, Verdict.APPROXIMATE: 5e-3}  # of the variance, for each mode of a pair


def variance_shares(states: ndarray, values: ndarray, schema: Schema) -> ndarray:
    """Return (m,) shares of the newest row of some encoded states, given the (n, m) values of the modes there.

    A mode's share is its covariance with the row times its coefficient in the regression on all modes (Pratt, 1987).
    The shares add up to the R² of that regression, and the two modes of a conjugate pair have half of theirs each.
    """
    rows = states[:, -(states.shape[1] // schema.delays) :]
    rows, values = rows - rows.mean(axis=0), values[:, 1:] - values[:, 1:].mean(axis=0)
    if not values.size:
        return np.zeros(1)
    covariances = values.conj().T @ rows
    weights = least_squares(values.conj().T @ values, covariances)
    signed = (covariances.conj() * weights).real.sum(axis=1) / (rows**2).sum()
    signed *= schema.basis.share if schema.basis else 1
    return np.append(0, _without_negatives(signed))


def _without_negatives(signed: ndarray) -> ndarray:
    """Modes that nearly cancel have large shares of both signs. The positive ones are scaled to the same total."""
    positive = signed.clip(min=0)
    scale = max(signed.sum(), 0) / max(positive.sum(), np.finfo(float).tiny)
    return positive * min(1, scale)


def order_by_share(eigenvalues: ndarray, shares: ndarray) -> ndarray:
    """Return the indices that keep the constant first and conjugates together, and sort the rest by falling share."""
    groups = np.cumsum(~partners(eigenvalues)) - 1
    totals = np.bincount(groups, shares)
    totals[0] = np.inf
    return np.argsort(-totals[groups], kind="stable")


@dataclass(frozen=True)
class Gap:
    """How many modes to keep, whether a gap was ``found`` after them, and a sentence that says so."""

    count: int
    found: bool
    explanation: str


def find_gap(modes: list[Mode], diagnostics: list[Diagnostics], which: str) -> Gap:
    """No gap may cut off a mode that marks sets, or a coherent one, which is a transient that the recording shows."""
    of_sets = [j for j, mode in enumerate(diagnostics) if mode.marks_sets]
    if len(modes) > 1 and not any(mode.trusted for mode in modes[1:]) and not of_sets:
        count = 3 if partners([mode.eigenvalue for mode in modes[1:3]]).any() else 2
        return Gap(count, False, "m=auto found no mode that can be trusted, and kept the best candidate to show why.")
    if modes[1:] and all(mode.basin for mode in diagnostics[1:]):
        return Gap(len(modes), True, f"m=auto chose m={len(modes)}: the eigenvalue 1, once for each basin.")
    least = 1 + max(of_sets, default=0)
    if which == "share":
        return _by_share(modes, least)
    gap = _by_modulus(modes, least)
    cut_off = any(diagnostics[j].pair.estimate.coherent and _carries(modes[j]) for j in range(gap.count, len(modes)))
    return _by_share(modes, least) if cut_off else gap


def _carries(mode: Mode) -> bool:
    return mode.trusted and (mode.share or 0) >= LEAST_SHARES[mode.verdict]


def _by_share(modes: list[Mode], least: int) -> Gap:
    """Cut after the last trusted mode that carries a noticeable share of the variance, or else after the first."""
    trusted = [j for j, mode in enumerate(modes) if mode.trusted]
    carrying = [j for j in trusted if _carries(modes[j])]
    count = max(least, 1 + max(carrying or trusted[:2], default=0))
    count += int(partners([mode.eigenvalue for mode in modes[count - 1 : count + 1]]).any())
    carried = sum(mode.share or 0 for mode in modes[:count])
    explanation = f"m=auto chose m={count}: these modes carry {carried:.1%} of the variance."
    if count >= MOST_MODES_BY_SHARE:
        return Gap(count, False, f"{explanation} That is as many as it looks for; a larger m may find more.")
    return Gap(count, True, explanation)


def _by_modulus(modes: list[Mode], least: int) -> Gap:
    """Cut at the widest gap with only trusted modes before it, or else after the last trusted mode.

    A gap is a fall in modulus of at least DROP, across which the rate of decay −log|λ| grows RATE_RATIO times.
    """
    moduli = np.clip([abs(mode.eigenvalue) for mode in modes], EXACT, 1)
    drops = {}
    for count in range(2, len(modes)):
        if not modes[count - 1].trusted:
            break
        above, below = moduli[:count].min(), moduli[count:].max()
        if count >= least and above - below >= DROP and np.log(below) <= RATE_RATIO * np.log(above):
            drops[count] = above - below
    if not drops:
        return _no_gap(modes, least)

    count = max(drops, key=drops.__getitem__)
    above, below = moduli[:count].min(), moduli[count:].max()
    return Gap(count, True, f"m=auto chose m={count}: after it the modulus falls from {above:.3g} to {below:.3g}.")


def _no_gap(modes: list[Mode], least: int) -> Gap:
    count = max(least, 1 + max((j for j, mode in enumerate(modes) if mode.trusted), default=0))
    explanation = (
        f"m=auto found no spectral gap among the {len(modes)} leading modes, and kept {count}, "
        "up to the last trusted one."
    )
    return Gap(count, False, explanation)
