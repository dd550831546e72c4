"""A result in plain words."""

import math
from collections import Counter

import numpy as np

from koopower.analysis.records import BASELINES, Basins, Estimation, Retention, Stability
from koopower.errors import listed
from koopower.model.modes import Mode, Verdict
from koopower.report.result import Result
from koopower.report.tables import number, percent, with_interval

MOST_OSCILLATIONS = 4  # the table has the rest
AT_EQUILIBRIUM = 0.1  # of a share; populations that are nearer need no words
LASTING_PERIODS = 100  # a longer timescale loses under 1% in a cycle


def findings(result: Result) -> list[str]:
    """Return sentences on the inputs, verdicts, sets, oscillations, decay, noise, stability and forecasts."""
    if not result.reference_input:
        forecasts = _forecasts(result) if any(mode.trusted for mode in result.modes[1:]) else []
        return _of_modes(result) + forecasts + _simulation(result)
    held = listed(f"{name} = {number(value)}" for name, value in result.reference_input.items())
    return [
        f"The modes are those of the system with its inputs held at {held}.",
        *_of_modes(result),
        *_forecasts(result),
        *_simulation(result),
    ]


def _simulation(result: Result) -> list[str]:
    """Say what the simulator was asked, and whether a learned flow stood in for it."""
    found = []
    if result.steps_ahead:
        found.append(
            f"A learned flow fits the pairs, and the eigenfunctions look {result.steps_ahead} steps ahead along it."
        )
    if result.simulator_calls:
        rounds = f" in {len(result.rounds)} rounds" * (len(result.rounds) > 1)
        found.append(
            f"The simulator was called on {result.simulator_calls:,} states: {result.pairs:,} for training{rounds}, "
            "and the rest for checks."
        )
    return found


def _of_modes(result: Result) -> list[str]:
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
    found += _slowest_decay(others, unit)
    if answers.estimation:
        found += _noise(answers.estimation) + (_origins(answers.estimation) if result.iterations else [])
    return found + _stability(answers.stability)


def _verdicts(modes: list[Mode]) -> str:
    counts = Counter(mode.verdict for mode in modes)
    words = [f"{counts[verdict]} {verdict}" for verdict in Verdict if counts[verdict]]
    return f"Modes beyond the constant: {listed(words)}."


def _sets(sets: Basins | None, unit: str) -> list[str]:
    if sets is None:
        return []
    found = [f"The states fall into {sets.count} {sets.kind}, holding {listed(map(percent, sets.shares))} of them."]
    if sets.populations and not np.allclose(sets.populations, sets.shares, rtol=AT_EQUILIBRIUM, atol=0):
        found.append(f"At equilibrium they would hold {listed(map(percent, sets.populations))}.")
    if any(sets.residence_times):
        stays = listed(number(time, 3) if time else "unknown" for time in sets.residence_times)
        found.append(f"The mean stay in each is {stays} {unit}.")
    bounds = {i: bound for i, bound in enumerate(sets.least_residence_times) if bound}
    if bounds:
        found.append(
            f"No exit was seen from set{'s' * (len(bounds) > 1)} {listed(bounds)}, so the data say only that the mean "
            f"stay is over {listed(number(bound, 3) for bound in bounds.values())} {unit}."
        )
    return found + (_retention(sets.held_out) if sets.held_out else [])


def _retention(held_out: Retention) -> list[str]:
    kept = f"Of the held-out states, {held_out.kept_one_step:.2%} keep their label for one step"
    if held_out.kept_along_paths is not None:
        kept += f", and {held_out.kept_along_paths:.1%} along paths of {held_out.path_steps:,} steps"
    if not held_out.uncertain_share:
        return [f"{kept}.", "None of them lies in the uncertain band between the sets."]
    band = (
        f"The uncertain band, where no membership reaches {held_out.sure_membership:.2f}, "
        f"holds {percent(held_out.uncertain_share)} of them."
    )
    if held_out.kept_when_sure is not None:
        band += f" Outside it, {held_out.kept_when_sure:.1%} keep their label."
    return [f"{kept}.", band]


def _oscillation(j: int, mode: Mode, unit: str) -> list[str]:
    period = mode.oscillation_period
    if period is None:  # release 0.1 could list a mode without one
        return []
    if mode.verdict != Verdict.RESOLVED:
        return [
            f"Mode {j} suggests a period of about {number(period, 3)} {unit}, but only approximately: "
            "no sharp line is established."
        ]
    lasting = mode.timescale is None or mode.timescale > LASTING_PERIODS * period or _may_persist(mode)
    decay = f"decays on a timescale of {with_interval(mode.timescale, mode.intervals['timescale'])}"
    fate = "does not decay noticeably" if lasting else decay
    measured = with_interval(period, mode.intervals["period"])
    return [f"Mode {j} oscillates with a period of {measured} {unit}, and {fate}."]


def _may_persist(mode: Mode) -> bool:
    return (mode.intervals["modulus"][1] or 0) >= 1


def _slowest_decay(modes: list[Mode], unit: str) -> list[str]:
    resolved = [mode for mode in modes if mode.verdict == Verdict.RESOLVED]
    decays = [mode for mode in resolved if mode.timescale and not mode.oscillates]
    if not decays:
        return []
    slowest = max(decays, key=lambda mode: abs(mode.eigenvalue))
    measured = with_interval(slowest.timescale, slowest.intervals["timescale"])
    return [f"The slowest resolved decay has a timescale of {measured} {unit}."]


def _noise(estimation: Estimation) -> list[str]:
    found = []
    if estimation.sensor_noise is not None:
        found.append(
            f"Sensor noise of about {percent(estimation.sensor_noise)} of the data's spread was found. "
            "The eigenvalues are corrected for it."
        )
    if estimation.driving_noise is not None:
        found.append(
            f"Noise drives the dynamics: each step kicks mode {estimation.driven[0]} by about "
            f"{percent(estimation.driving_noise)} of its spread."
        )
    if estimation.whole_record:
        found.append(f"No noise drives {_modes(estimation.whole_record)}: one exponential fits each whole trajectory.")
    if estimation.looks_reversible:
        found.append(
            "The data look the same backwards in time. If the system obeys detailed balance, as a molecule does, "
            "reversible=true gives real and steadier eigenvalues."
        )
    return found


def _origins(estimation: Estimation) -> list[str]:
    if not estimation.network:
        return ["The modes are those of a linear model, as the network did no better on held-out data."]
    linear = f", and a linear model gave {_modes(estimation.linear)}" if estimation.linear else ""
    return [f"The network gave {_modes(estimation.network)}{linear}."]


def _modes(numbers: list[int]) -> str:
    return f"mode{'s' * (len(numbers) > 1)} {listed(numbers)}"


def _stability(stability: Stability | None) -> list[str]:
    if stability is None:
        return []
    return [
        f"A Lyapunov-like function of the decaying modes decreases on {stability.decreasing_share:.2%} of "
        f"{stability.states:,} held-out states. A high share is evidence of stability, not a certificate."
    ]


def _forecasts(result: Result) -> list[str]:
    scores = result.answers.forecast
    if not scores.steps:
        return []
    last = scores.steps[-1]
    start = f"On average over 1 to {last} steps ahead, forecasts" if last > 1 else "One step ahead, forecasts"
    if scores.not_better_than:
        return [f"{start} do not beat: {listed(map(result.method_name, scores.not_better_than))}."]
    return [f"{start} beat persistence, the mean and {result.method_name(BASELINES[-1])}."]
