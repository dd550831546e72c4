"""Better starts than the random network, each tried by a Ritz step. docs/algorithm.md states the rules."""

import math
from collections.abc import Callable

import numpy as np

from koopower.networks.features import Features
from koopower.training.schemes.base import MOSTLY_NOISE, RitzStep

ACCURATE_START = 0.02  # a smooth start trains worse on sharp edges, so it is taken only if it fits at once
HOPEFUL_START = 0.3  # from a larger residual it never does, and trying would only cost time
SHRINKS = (0.25, 0.18, 0.35, 0.1)  # the likeliest first; below 0.1, single precision loses the higher powers
POLISHABLE = 1e-3  # from a smaller residual, polishing gains more than a learned flow would
CLEAR_GAIN = 1 / 3  # of the doubt, which goes with the root of the residual: so that must about halve
FOCUSED_FROM = 8  # inputs

Measure = Callable[[Features], RitzStep]


def smoother(network: Features, step: RitzStep, measure: Measure, tolerance: float) -> RitzStep:
    """Give the network smaller first weights if those fit at once. Return its Ritz step, which so far is ``step``."""
    if not step.residuals.max() < HOPEFUL_START:
        return step
    for rescaled in [network.rescaled(shrink) for shrink in SHRINKS]:
        if rescaled is None or step.residuals.max() <= tolerance:
            break
        tried = measure(rescaled)
        if tried.score < step.score and tried.residuals.max() < ACCURATE_START and not tried.overshadowed:
            step = tried
            network.load_state_dict(rescaled.state_dict())
    return step


def focused(network: Features, step: RitzStep, measure: Measure) -> RitzStep:
    """In many dimensions, random units miss the few directions that matter, which the linear model has found."""
    if network.linear_count < FOCUSED_FROM or step.residuals.max() < ACCURATE_START:
        return step
    slow = step.linear_part(step.iterated, network.linear_count)
    for turned in network.focused_copies(slow):
        tried = measure(turned)
        if _unexplained(tried) < _unexplained(step):
            step = tried
            network.load_state_dict(turned.state_dict())
    return step


def may_gain_from_a_flow(step: RitzStep, linear: bool) -> bool:
    return step.overshadowed or bool(step.residuals.max() > POLISHABLE and not linear)


def is_worth_looking_ahead(ahead: RitzStep, best: RitzStep, lookahead: int, lesser: bool) -> bool:
    """Looking ahead makes a model slower to evaluate, so it must lower the ``best`` score by much of its doubt.

    Where all states draw together, it gives any eigenvalue a small residual. So some mode must outlast it, unless
    the modes without it are known to be ``lesser`` ones.
    """
    outlasts = (np.abs(ahead.eigenvalues[1:]) > math.exp(-1 / lookahead)).any()
    return bool(outlasts or lesser) and ahead.score < best.score - CLEAR_GAIN * best.doubt


def _unexplained(step: RitzStep) -> float:
    """Return the mean logarithm of the held-out residuals. Unlike the score, it does not depend on any rivals."""
    if len(step.eigenvalues) == 1:
        return math.inf
    return float(np.log(step.residuals[1:].clip(max=MOSTLY_NOISE)).mean())
