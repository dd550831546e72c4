"""``m=auto``: where the spectrum has a gap."""

from dataclasses import dataclass

import numpy as np

from koopower.spectrum.modes import Mode, Verdict, partners

RATE_RATIO = 3.0  # above the 2 between a mode and its own square, which is no separation of timescales
DROP = 0.05  # near the unit circle, rates differ threefold by error alone
LEAST_SHARES = {Verdict.RESOLVED: 2.5e-4, Verdict.APPROXIMATE: 5e-3}  # of the variance, for each mode of a pair
MOST_MODES_BY_SHARE = 25  # the linear model of a recording can give more modes than the loop has learned
LEAST_MODULUS = 1e-6  # keeps a rate finite


@dataclass(frozen=True)
class Gap:
    """How many modes to keep, whether a gap was ``found`` after them, and a sentence that says so."""

    count: int
    found: bool
    explanation: str


def find_gap(modes: list[Mode], which: str, coherent: list[bool]) -> Gap:
    """A ``coherent`` mode is a transient that the recording shows, however fast, and no gap may cut that off."""
    if len(modes) > 1 and not any(mode.trusted for mode in modes[1:]):
        count = 3 if partners([mode.eigenvalue for mode in modes[1:3]]).any() else 2
        return Gap(count, False, "m=auto found no mode that can be trusted, and kept the best candidate to show why.")
    if which == "share":
        return _by_share(modes)
    gap = _by_modulus(modes)
    cut_off = any(coherent[j] and _carries(modes[j]) for j in range(gap.count, len(modes)))
    return _by_share(modes) if cut_off else gap


def _carries(mode: Mode) -> bool:
    return mode.trusted and (mode.share or 0) >= LEAST_SHARES[mode.verdict]


def _by_share(modes: list[Mode]) -> Gap:
    """Cut after the last trusted mode that carries a noticeable share of the variance, or else after the first."""
    trusted = [j for j, mode in enumerate(modes) if mode.trusted]
    carrying = [j for j in trusted if _carries(modes[j])]
    count = 1 + max(carrying or trusted[:2], default=0)
    count += int(partners([mode.eigenvalue for mode in modes[count - 1 : count + 1]]).any())
    carried = sum(mode.share or 0 for mode in modes[:count])
    explanation = f"m=auto chose m={count}: these modes carry {carried:.1%} of the variance."
    if count >= MOST_MODES_BY_SHARE:
        return Gap(count, False, f"{explanation} That is as many as it looks for; a larger m may find more.")
    return Gap(count, True, explanation)


def _by_modulus(modes: list[Mode]) -> Gap:
    """Cut at the widest gap with only trusted modes before it, or else after the last trusted mode.

    A gap is a fall in modulus of at least DROP, across which the rate of decay −log|λ| grows RATE_RATIO times.
    """
    moduli = np.clip([abs(mode.eigenvalue) for mode in modes], LEAST_MODULUS, 1)
    drops = {}
    for count in range(2, len(modes)):
        if not modes[count - 1].trusted:
            break
        above, below = moduli[:count].min(), moduli[count:].max()
        if above - below >= DROP and np.log(below) <= RATE_RATIO * np.log(above):
            drops[count] = above - below
    if not drops:
        return _no_gap(modes)

    count = max(drops, key=drops.__getitem__)
    above, below = moduli[:count].min(), moduli[count:].max()
    return Gap(count, True, f"m=auto chose m={count}: after it the modulus falls from {above:.3g} to {below:.3g}.")


def _no_gap(modes: list[Mode]) -> Gap:
    count = 1 + max((j for j, mode in enumerate(modes) if mode.trusted), default=0)
    explanation = (
        f"m=auto found no spectral gap among the {len(modes)} leading modes, and kept {count}, "
        "up to the last trusted one."
    )
    return Gap(count, False, explanation)
