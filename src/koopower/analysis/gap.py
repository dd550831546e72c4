"""``m=auto``: where the spectrum has a gap."""

from dataclasses import dataclass

import numpy as np

from koopower.model.modes import Mode

RATE_RATIO = 3.0  # above the 2 between a mode and its own square, which is no separation of timescales
DROP = 0.05  # near the unit circle, rates differ threefold by error alone
LEAST_SHARE = 2.5e-4  # of the variance, for each mode of a conjugate pair
LEAST_MODULUS = 1e-6  # keeps a rate finite


@dataclass(frozen=True)
class Gap:
    """How many modes to keep, whether a gap was ``found`` after them, and a sentence that says so."""

    count: int
    found: bool
    explanation: str


def find_gap(modes: list[Mode], which: str) -> Gap:
    return _by_share(modes) if which == "share" else _by_modulus(modes)


def _by_share(modes: list[Mode]) -> Gap:
    """Cut after the last trusted mode that carries a noticeable share of the variance."""
    carrying = [j for j, mode in enumerate(modes) if mode.trusted and (mode.share or 0) >= LEAST_SHARE]
    count = 1 + max(carrying, default=0)
    carried = sum(mode.share or 0 for mode in modes[:count])
    return Gap(count, True, f"m=auto chose m={count}: these modes carry {carried:.1%} of the variance.")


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
