"""Why a mode that passes its held-out checks may still deserve less trust."""

import cmath
import math

from koopower.analysis.judgement import CLOSE, LOOSE, WRONG, Judgement, approximate, is_sharp, unresolved
from koopower.estimation.records import EXACT, STANDARD_ERRORS, Finding
from koopower.spectrum.modes import Verdict

DECAY_MARGIN = 0.33  # of the rate of decay, on each side of its interval
LASTING_MARGIN = 0.005  # of the angle; a decay within it loses about 3% in a cycle


def tempered(judgement: Judgement, finding: Finding, residual: float, incomplete: bool = False) -> Judgement:
    """``incomplete`` says that longer windows predict better than the state does."""
    if finding.estimate.clock:
        return unresolved("It only tells the time along a trajectory that never comes back, where any rate would fit.")
    error, modulus = finding.estimate.error.size, abs(finding.estimate.value)
    if judgement.verdict != Verdict.UNRESOLVED and math.inf > error > WRONG * modulus:
        return unresolved(
            f"Its eigenvalue is uncertain by {error:.2g}, so it may be no mode at all. Give more pairs, "
            "from where the system goes by itself."
        )
    if judgement.verdict != Verdict.RESOLVED:
        return judgement
    if finding.estimate.contradicted:
        return approximate("It fits held-out pairs, but the data give no interval for its eigenvalue.")
    if is_sharp(finding.estimate.value, residual):
        doubt = _of_a_sharp_mode(finding, residual)
    else:
        doubt = _of_the_error(finding) or _of_the_function(finding, incomplete) or _of_the_decay(finding)
    return approximate(doubt) if doubt else judgement


def _of_the_error(finding: Finding) -> str | None:
    """The error is of first order, and the terms that it leaves out grow with the condition number."""
    estimate = finding.estimate
    if finding.condition * estimate.error.size > CLOSE * abs(estimate.value):
        return (
            f"It fits held-out pairs, but its eigenvalue is uncertain by {estimate.error.size:.2g} or more. "
            "Give more pairs."
        )
    return None


def _of_a_sharp_mode(finding: Finding, residual: float) -> str | None:
    shift = finding.condition * residual
    if residual > EXACT and shift > LOOSE * abs(1 - finding.estimate.value) and not finding.estimate.coherent:
        return f"Its held-out residual is only {residual:.1e}, but that could move its eigenvalue by {shift:.2g}."
    return None


def _of_the_function(finding: Finding, incomplete: bool) -> str | None:
    if finding.estimate.coherent:
        return None
    if incomplete:
        return "It fits held-out pairs, but the state is incomplete. Set delays=auto."
    if finding.chaotic:
        return "It follows λᵏ on average, but its residual is error and not noise, as in a chaotic system."
    return None


def _of_the_decay(finding: Finding) -> str | None:
    modulus, angle = cmath.polar(finding.estimate.value)
    rate = abs(cmath.log(modulus))
    margin = STANDARD_ERRORS * finding.estimate.error.radial / modulus
    if margin > max(DECAY_MARGIN * rate, LASTING_MARGIN * abs(angle)):
        return "It fits held-out pairs, but its rate of decay is uncertain by over a third. Give more data."
    return None
