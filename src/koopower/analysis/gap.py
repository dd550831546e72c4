"""``m=auto``: where the spectrum has a gap."""

import numpy as np

from koopower.model.modes import Mode

RATE_RATIO = 3.0
DROP = 0.05


def modes_before_gap(modes: list[Mode]) -> tuple[int, str]:
    """Return how many modes to keep, and a sentence that says why.

    A gap is a fall in modulus of at least DROP, across which the rate of decay grows RATE_RATIO times. The widest
    gap with only trusted modes before it is taken.
    """
    sizes = np.clip([abs(mode.eigenvalue) for mode in modes], 1e-6, 1)
    trusted = next((j for j, mode in enumerate(modes) if j and not mode.trusted), len(modes))
    gaps = {
        count: sizes[:count].min() - sizes[count:].max()
        for count in range(2, min(trusted + 1, len(modes)))
        if np.log(sizes[count:].max()) <= RATE_RATIO * np.log(sizes[:count].min())
    }
    if gaps and gaps[count := max(gaps, key=gaps.__getitem__)] >= DROP:
        return (
            count,
            f"m=auto chose m={count}: after it the modulus falls from {sizes[:count].min():.3g} to "
            f"{sizes[count:].max():.3g}.",
        )
    count = 1 + max(j for j, mode in enumerate(modes) if mode.trusted or not j)
    return (
        count,
        f"m=auto found no spectral gap among the {len(modes)} leading modes, and kept {count}, "
        "up to the last trusted one.",
    )
