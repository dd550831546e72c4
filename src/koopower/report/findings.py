"""What a run found, and what to doubt, in plain words."""

import math
from collections.abc import Sequence

import numpy as np

from koopower.answers.records import BASELINES, OWN_FORECAST, Basins
from koopower.answers.sets import SetKind
from koopower.model.modes import ShownMode, shown_modes
from koopower.phrases import listed, plural
from koopower.report.result import Result
from koopower.report.wording import kept_labels, why_nothing
from koopower.spectrum.modes import Mode, Verdict, factors, grows, may_persist
from koopower.units import duration, number, percent, time_unit_for

MOST_OSCILLATIONS = 4  # the table has the rest
AT_EQUILIBRIUM = 0.1  # of a share; populations that are nearer need no words
LASTING_PERIODS = 100  # a longer timescale loses under 1% in a cycle
RUN_AWAY = 10  # spreads of the data
NO_PATTERN = "The trusted modes show no sets, no oscillation and no sharp rate of decay."


def findings(result: Result) -> list[str]:
    """Return what was found out about the system: its sets, oscillations and decay, and how well it is forecast."""
    held = listed(f"{name} = {number(value)}" for name, value in result.reference_input.items())
    found = [f"The modes are those of the system with its inputs held at {held}."] if held else []
    if result.detrended:
        found.append("A trend was taken out first, and the modes are those of the rest.")
    if why := why_nothing(result.modes):
        return [*found, why, *(_forecasts(result) if held else [])]
    return found + (_dynamics(result) or [NO_PATTERN]) + _forecasts(result)


def doubts(result: Result) -> list[str]:
    """Return why each mode that is not resolved falls short."""
    return [
        f"Mode {shown.number} is {shown.mode.verdict}: {shown.mode.reason}"
        for shown in shown_modes(result.modes, result.time_unit)[1:]
        if shown.mode.verdict != Verdict.RESOLVED
    ]


def _dynamics(result: Result) -> list[str]:
    """What is resolved comes before what is only suggested."""
    unit = result.time_unit
    rows = {shown.number: shown for shown in shown_modes(result.modes, unit)[1:]}
    cycles = [rows[j] for j in result.answers.oscillations[:MOST_OSCILLATIONS] if j in rows]
    cycles = [shown for shown in cycles if shown.mode.oscillates]  # release 0.1 could list a mode without a period
    resolved = [shown for shown in rows.values() if shown.mode.verdict == Verdict.RESOLVED]
    steady = [shown for shown in resolved if not shown.mode.oscillates]
    return [
        *_sets(result.answers.basins, unit),
        *(_oscillation(shown, result) for shown in cycles if shown.mode.verdict == Verdict.RESOLVED),
        *(f"Mode {shown.number} {_growth(shown, result.step)}." for shown in steady if grows(shown.mode)),
        *_slowest_decay([shown for shown in steady if not factors(result.modes, shown.number)]),
        *(_suggested_oscillation(shown) for shown in cycles if shown.mode.verdict != Verdict.RESOLVED),
    ]


def _sets(sets: Basins | None, unit: str) -> list[str]:
    if sets is None:
        return []
    found = [f"The states fall into {sets.count} {sets.kind}, holding {_shares(sets.shares)} of them."]
    if sets.populations and not np.allclose(sets.populations, sets.shares, rtol=AT_EQUILIBRIUM, atol=0):
        found.append(f"At equilibrium they would hold {_shares(sets.populations)}.")
    if any(sets.residence_times):
        found.append(f"On average, a stay in them lasts {_times(sets.residence_times, unit)}.")
    bounds = {i: bound for i, bound in enumerate(sets.least_residence_times) if bound}
    if bounds:
        found.append(
            f"No exit was seen from {plural('set', len(bounds))} {listed(bounds)}, so the data say only that the mean "
            f"stay is over {_times([*bounds.values()], unit)}."
        )
    return found + (kept_labels(sets.held_out) if sets.held_out and sets.kind == SetKind.BASINS else [])


def _times(times: Sequence[float | None], data_unit: str) -> str:
    """List times in the one unit that suits the shortest."""
    unit = time_unit_for(min(filter(None, times)), data_unit)
    return f"{_joined([number(time * unit.factor, 3) if time else 'unknown' for time in times])} {unit.name}"


def _joined(words: list[str], last: str = "and") -> str:
    return f"{listed(words[:-1])} {last} {words[-1]}" if len(words) > 1 else words[0]


def _shares(shares: list[float]) -> str:
    return _joined([*map(percent, shares)])


def _suggested_oscillation(shown: ShownMode) -> str:
    period = duration(shown.mode.period or 0, shown.time_unit)
    rate = f", or {shown.frequency.value}" if shown.frequency else ""
    return f"Mode {shown.number} suggests a period of about {period}{rate}, but no sharp line is established."


def _oscillation(shown: ShownMode, result: Result) -> str:
    pace = f"at {shown.frequency}" if shown.frequency else f"with a period of {shown.period}"
    return f"Mode {shown.number} oscillates {pace}, and {_fate(shown, result.step)}.{_origin(shown, result.modes)}"


def _origin(shown: ShownMode, modes: list[Mode]) -> str:
    """Products of eigenfunctions are eigenfunctions too, so even one linear resonance has such modes."""
    found = factors(modes, shown.number)
    if not found:
        return ""
    first, second = found
    match = (
        f"the square of mode {first}'s" if first == second else f"the product of those of modes {first} and {second}"
    )
    return f" Its eigenvalue is {match}, so it may be only a harmonic. It carries {shown.share} of the variance."


def _fate(shown: ShownMode, step: float) -> str:
    mode = shown.mode
    if grows(mode):
        return _growth(shown, step)
    decays = mode.timescale is not None and not may_persist(mode)
    if decays and shown.damping:
        return f"has a damping ratio of {shown.damping}"
    if decays and (mode.timescale or 0) <= LASTING_PERIODS * (mode.period or 0):
        return f"decays on a timescale of {shown.timescale}"
    return "does not decay noticeably"


def _growth(shown: ShownMode, step: float) -> str:
    doubling = step / math.log2(abs(shown.mode.eigenvalue))
    return f"grows, doubling in {duration(doubling, shown.time_unit)}"


def _slowest_decay(modes: list[ShownMode]) -> list[str]:
    decays = [shown for shown in modes if shown.mode.timescale]
    if not decays:
        return []
    slowest = max(decays, key=lambda shown: abs(shown.mode.eigenvalue))
    return [f"The slowest resolved decay has a timescale of {slowest.timescale}."]


def _forecasts(result: Result) -> list[str]:
    scores = result.answers.forecast
    if not scores.steps:
        return []
    reach = duration(scores.steps[-1] * result.step, result.time_unit)
    error = math.sqrt(scores.left_out + (1 - scores.left_out) * scores.errors[OWN_FORECAST][-1] ** 2)
    fate = f"miss by {percent(error)} of the data's spread" if error < RUN_AWAY else "run away from the data"
    if scores.left_out > error**2 / 2:
        fate += ", mostly for what the principal components leave out"
    return [f"Forecasts {reach} ahead {fate}. {_against_baselines(result)}"]


def _against_baselines(result: Result) -> str:
    scores = result.answers.forecast
    where = "In the principal components, and on average until then" if scores.left_out else "On average until then"
    if unbeaten := [_baseline(key, result) for key in scores.not_better_than]:
        return f"{where}, they are little or no better than {_joined(unbeaten, 'or')}."
    return f"{where}, they beat {_joined([_baseline(key, result) for key in BASELINES])}."


def _baseline(key: str, result: Result) -> str:
    plain = {"persistence": "the last value", "mean": "the mean"}
    return plain.get(key, f"a linear model ({result.method_name(key).removeprefix('linear ')})")
