"""A result in plain words."""

import math
from collections import Counter

from koopower.analysis.records import Basins, ForecastScores, Stability
from koopower.errors import listed
from koopower.model.modes import Mode, Verdict
from koopower.report.result import Result
from koopower.report.tables import number, with_interval

MOST_OSCILLATIONS = 4  # the table has the rest
LASTING_PERIODS = 100  # a longer timescale loses under 1% in a cycle


def findings(result: Result) -> list[str]:
    """Return sentences on the verdicts, sets, oscillations, decay, stability and forecasts, in that order."""
    answers, unit = result.answers, result.time_unit
    others = result.modes[1:]
    if all(math.isnan(mode.residual) for mode in result.modes):
        return ["The modes could not be checked on held-out data, so nothing is concluded from them."]
    if not others:
        return ["There is no mode beyond the constant, so nothing is concluded about the dynamics."]
    if not any(mode.trusted for mode in others):
        return [
            "No mode beyond the constant holds up on held-out data, so nothing can be concluded about the dynamics."
        ]
    found = [_verdicts(others)]
    if answers.gap:
        found.append(answers.gap)
    found += _sets(answers.basins, unit)
    for j in answers.oscillations[:MOST_OSCILLATIONS]:
        found += _oscillation(j, result.modes[j], unit)
    return found + _slowest_decay(others, unit) + _stability(answers.stability) + _forecasts(answers.forecast)


def _verdicts(modes: list[Mode]) -> str:
    counts = Counter(mode.verdict for mode in modes)
    words = [f"{counts[verdict]} {verdict}" for verdict in Verdict if counts[verdict]]
    return f"Modes beyond the constant: {listed(words)}."


def _sets(sets: Basins | None, unit: str) -> list[str]:
    if sets is None:
        return []
    shares = listed(f"{share:.0%}" for share in sets.shares)
    found = [f"The states fall into {sets.count} {sets.kind}, holding {shares} of them."]
    if any(sets.residence_times):
        stays = listed(number(time, 3) for time in sets.residence_times)
        found.append(f"The mean stay in each is {stays} {unit}.")
    return found


def _oscillation(j: int, mode: Mode, unit: str) -> list[str]:
    period = mode.oscillation_period
    if period is None:  # release 0.1 could list a mode without one
        return []
    if mode.verdict != Verdict.RESOLVED:
        return [
            f"Mode {j} suggests a period of about {number(period, 3)} {unit}, but only approximately: "
            "no sharp line is established."
        ]
    lasting = mode.timescale is None or mode.timescale > LASTING_PERIODS * period
    fate = "does not decay noticeably" if lasting else f"decays on a timescale of {number(mode.timescale, 3)}"
    measured = with_interval(period, mode.intervals["period"])
    return [f"Mode {j} oscillates with a period of {measured} {unit}, and {fate}."]


def _slowest_decay(modes: list[Mode], unit: str) -> list[str]:
    resolved = [mode for mode in modes if mode.verdict == Verdict.RESOLVED]
    decays = [mode for mode in resolved if mode.timescale and not mode.oscillates]
    if not decays:
        return []
    slowest = max(decays, key=lambda mode: abs(mode.eigenvalue))
    measured = with_interval(slowest.timescale, slowest.intervals["timescale"])
    return [f"The slowest resolved decay has a timescale of {measured} {unit}."]


def _stability(stability: Stability | None) -> list[str]:
    if stability is None:
        return []
    return [
        f"A Lyapunov-like function of the decaying modes decreases on {stability.decreasing_share:.2%} of "
        f"{stability.states:,} held-out states. A high share is evidence of stability, not a certificate."
    ]


def _forecasts(scores: ForecastScores) -> list[str]:
    if not scores.steps:
        return []
    start = f"On average over 1 to {scores.steps[-1]} steps ahead, forecasts"
    if scores.not_better_than:
        return [f"{start} do not beat: {listed(scores.not_better_than)}."]
    return [f"{start} beat persistence, the mean and linear DMD."]
