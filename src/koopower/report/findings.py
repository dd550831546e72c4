"""A result in plain words: what was found, what to doubt, and how it was found."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from koopower.answers.records import Attractor, Basins, Estimation, Retention
from koopower.answers.sets import SetKind
from koopower.dynamics.kinds import AttractorKind
from koopower.forecast.scores import BASELINES, OWN_FORECAST
from koopower.model.modes import ShownMode, shown_modes
from koopower.phrases import counted, duration, listed, number, percent, plural, time_unit_for
from koopower.report.result import Result
from koopower.spectrum.modes import Mode, Verdict, factors, grows, may_persist
from koopower.systems.integrators import shown as shown_state

MOST_OSCILLATIONS, MOST_ATTRACTORS = 4, 6  # the tables have the rest
SHOWN_VALUES = 6  # of a state
AT_EQUILIBRIUM = 0.1  # of a share; populations that are nearer need no words
LASTING_PERIODS = 100  # a longer timescale loses under 1% in a cycle
RUN_AWAY = 10  # spreads of the data
NO_PATTERN = "The trusted modes show no sets, no oscillation and no sharp rate of decay."


def findings(result: Result) -> list[str]:
    """Return what was found out about the system: its sets, oscillations and decay, and how well it is forecast."""
    found = []
    if held := listed(f"{name} = {number(value)}" for name, value in result.reference_input.items()):
        found.append(f"The modes are those of the system with its inputs held at {held}.")
    if result.detrended:
        found.append("A trend was taken out first, and the modes are those of the rest.")
    why_nothing = _why_nothing(result.modes)
    found += _ends(result)
    found += (
        [why_nothing] if why_nothing else list(_dynamics(result)) or ([] if result.answers.basins else [NO_PATTERN])
    )
    if result.answers.forecast.steps and (held or not why_nothing):
        found.append(_forecasts(result))
    return found


def doubts(result: Result) -> list[str]:
    """Return why each mode that is not resolved falls short."""
    return [
        f"Mode {shown.number} is {shown.mode.verdict}: {shown.mode.reason}"
        for shown in shown_modes(result.modes, result.time_unit)[1:]
        if shown.mode.verdict != Verdict.RESOLVED
    ]


def _ends(result: Result) -> Iterator[str]:
    """Say where orbits end. A lone point is left to the decays, which say more."""
    attractors, sets = result.answers.attractors, result.answers.basins
    if sets and sets.count > 1:
        yield from _sets(sets, result.time_unit)
    if len(attractors) > 1:
        yield from (
            f"Basin {i} leads to {_attractor(one, result)}." for i, one in enumerate(attractors[:MOST_ATTRACTORS])
        )
    elif attractors and attractors[0].kind is not AttractorKind.POINT:
        yield f"All orbits lead to {_attractor(attractors[0], result)}."
    if sets and (bound := sets.verified):
        yield (
            f"Of {bound.states:,} fresh states that were simulated to their end, {bound.wrong:,} had a wrong label. "
            f"With a confidence of 95%, at most {percent(bound.most_wrong)} of all states have one."
        )


def _attractor(one: Attractor, result: Result) -> str:
    is_short = 0 < one.states.size <= SHOWN_VALUES
    words = {
        AttractorKind.POINT: f"a point near {shown_state(_rounded(one))}" if is_short else "a point",
        AttractorKind.CYCLE: f"a cycle with a period of {duration(one.period or 0, result.time_unit, 4)}",
        AttractorKind.TORUS: "a torus",
        AttractorKind.CHAOS: "chaos",
        AttractorKind.ESCAPE: "escape from the range of the data",
    }[one.kind]
    words += f", which a shock of {number(one.least_shock, 2)} can leave" if one.least_shock else ""
    return words + (", but the simulator does not bear that out" if one.confirmed is False else "")


def _rounded(point: Attractor) -> np.ndarray:
    """A coordinate that is a thousand times smaller than the least shock is zero, but for the error of the step."""
    return np.where(np.abs(point.states[0]) < (point.least_shock or 0) / 1000, 0, point.states[0])


def _dynamics(result: Result) -> Iterator[str]:
    """What is resolved comes before what is only suggested."""
    rows = {shown.number: shown for shown in shown_modes(result.modes, result.time_unit)[1:]}
    resolved = [shown for shown in rows.values() if shown.mode.verdict == Verdict.RESOLVED]
    # Release 0.1 could list a mode without a period.
    cycles = [rows[j] for j in result.answers.oscillations[:MOST_OSCILLATIONS] if j in rows and rows[j].mode.oscillates]
    yield from (_oscillation(shown, result) for shown in cycles if shown in resolved)
    steady = [shown for shown in resolved if not shown.mode.oscillates]
    yield from (f"Mode {shown.number} {_fate(shown, result.step)}." for shown in steady if grows(shown.mode))
    if decays := [shown for shown in steady if shown.mode.timescale and not factors(result.modes, shown.number)]:
        slowest = max(decays, key=lambda shown: abs(shown.mode.eigenvalue))
        if may_persist(slowest.mode):
            yield f"Mode {slowest.number} may not decay at all: its timescale is {slowest.timescale}."
        else:
            yield f"The slowest resolved decay has a timescale of {slowest.timescale}."
    yield from (_suggested_oscillation(shown) for shown in cycles if shown not in resolved)


def _sets(sets: Basins, unit: str) -> Iterator[str]:
    yield f"The states fall into {sets.count} {sets.kind}, holding {_shares(sets.shares)} of them."
    if sets.populations and not np.allclose(sets.populations, sets.shares, rtol=AT_EQUILIBRIUM, atol=0):
        yield f"At equilibrium they would hold {_shares(sets.populations)}."
    if any(sets.residence_times):
        yield f"On average, a stay in them lasts {_times(sets.residence_times, unit)}."
    if bounds := {i: bound for i, bound in enumerate(sets.least_residence_times) if bound}:
        yield (
            f"No exit was seen from {plural('set', len(bounds))} {listed(bounds)}, so the data say only that the mean "
            f"stay is over {_times([*bounds.values()], unit)}."
        )
    if sets.held_out and sets.kind == SetKind.BASINS:
        yield _kept_labels(sets.held_out)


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
        doubling = step / math.log2(abs(mode.eigenvalue))
        return f"grows, doubling in {duration(doubling, shown.time_unit)}"
    decays = mode.timescale is not None and not may_persist(mode)
    if decays and shown.damping:
        return f"has a damping ratio of {shown.damping}"
    if decays and (mode.timescale or 0) <= LASTING_PERIODS * (mode.period or 0):
        return f"decays on a timescale of {shown.timescale}"
    return "does not decay noticeably"


def _forecasts(result: Result) -> str:
    scores = result.answers.forecast
    reach = duration(scores.steps[-1] * result.step, result.time_unit)
    error = math.sqrt(scores.left_out + (1 - scores.left_out) * scores.errors[OWN_FORECAST][-1] ** 2)
    fate = f"miss by {percent(error)} of the data's spread" if error < RUN_AWAY else "run away from the data"
    if scores.left_out > error**2 / 2:
        fate += ", mostly for what the principal components leave out"

    where = "In the principal components, and on average until then" if scores.left_out else "On average until then"
    linear = f"a linear model ({'DMDc' if result.reference_input else 'DMD'})"
    names = dict(zip(BASELINES, ["the last value", "the mean", linear], strict=True))
    unbeaten = [names[key] for key in scores.not_better_than]
    rank = (
        f"are little or no better than {_joined(unbeaten, 'or')}" if unbeaten else f"beat {_joined([*names.values()])}"
    )
    return f"Forecasts {reach} ahead {fate}. {where}, they {rank}."


def background(result: Result) -> list[str]:
    """Return how it was found: the verdicts, the noise, the origin of the modes, and the simulator's part."""
    found = [] if _why_nothing(result.modes) else list(_evidence(result))
    if result.aids is not None and result.returned_iteration is not None:
        aids = f"These aids acted: {listed(result.aids)}." if result.aids else "No aid acted."
        found.append(f"The run returned iteration {result.returned_iteration}. {aids}")
    if result.steps_ahead:
        found.append(
            f"A learned step fits the pairs, and the eigenfunctions look {result.steps_ahead} steps ahead along it."
        )
    if result.eigenvalue_error:  # that of basins alone is 0 by construction, which is no evidence
        found.append(f"The eigenvalues are within {result.eigenvalue_error:.2g} of this system's exact ones.")
    if result.wrong_labels is not None:
        found.append(f"A long simulation bears out the basin of {1 - result.wrong_labels:.3%} of fresh states.")
    if result.simulator_calls:
        rounds = f" in {len(result.rounds)} rounds" if len(result.rounds) > 1 else ""
        found.append(
            f"The simulator was called on {result.simulator_calls:,} states: {result.pairs:,} for training{rounds}, "
            "and the rest for checks."
        )
    return found


def _evidence(result: Result) -> Iterator[str]:
    answers, counts = result.answers, Counter(mode.verdict for mode in result.modes[1:])
    yield f"Modes beyond the constant: {listed(f'{counts[one]} {one}' for one in Verdict if counts[one])}."
    if answers.gap:
        yield answers.gap
    if (sets := answers.basins) and sets.held_out:
        if sets.kind != SetKind.BASINS:  # for basins, this is among the findings
            yield _kept_labels(sets.held_out)
        yield _band(sets.held_out)
    if answers.estimation:
        yield from _noise(answers.estimation)
        if result.iterations:
            yield _origins(answers.estimation)
    if stability := answers.stability:
        yield (
            f"A Lyapunov-like function of the decaying modes decreases on {stability.decreasing_share:.2%} of "
            f"{stability.states:,} held-out states. "
            "Noise lowers that share. A high one is evidence of stability, not a certificate."
        )


def _band(held_out: Retention) -> str:
    if not held_out.uncertain_share:
        return "No held-out state lies in the uncertain band between the sets."
    doubt = f"no membership reaches {held_out.sure_membership:.2f}"
    if held_out.sure_membership == 1:
        doubt = "the error of the learned step can change a label or an orbit leaves the data"
    band = f"The uncertain band, where {doubt}, holds {percent(held_out.uncertain_share)} of the held-out states."
    if held_out.kept_when_sure is not None:
        steps = counted(held_out.path_steps, "step")
        band += f" Of those outside it, {held_out.kept_when_sure:.1%} keep their label for {steps}."
    return band


def _noise(estimation: Estimation) -> Iterator[str]:
    if estimation.sensor_noise is not None:
        yield (
            f"Sensor noise of about {percent(estimation.sensor_noise)} of the data's spread was found. "
            "The eigenvalues are corrected for it."
        )
    if estimation.driving_noise is not None:
        yield (
            f"Noise drives the dynamics: each step kicks mode {estimation.driven[0]} by about "
            f"{percent(estimation.driving_noise)} of its spread."
        )
    if estimation.whole_record:
        yield f"No noise drives {_modes(estimation.whole_record)}: one exponential fits each whole trajectory."
    if estimation.looks_reversible:
        yield (
            "The data look the same backwards in time. If the system obeys detailed balance, as a molecule does, "
            "reversible=true gives real and steadier eigenvalues."
        )


def _origins(estimation: Estimation) -> str:
    if not estimation.network:
        return "The modes are those of a linear model, as the network did no better on held-out data."
    linear = f", and a linear model gave {_modes(estimation.linear)}" if estimation.linear else ""
    return f"The network gave {_modes(estimation.network)}{linear}."


def _modes(numbers: list[int]) -> str:
    return f"{plural('mode', len(numbers))} {listed(numbers)}"


def _kept_labels(held_out: Retention) -> str:
    kept = f"Of the held-out states, {held_out.kept_one_step:.2%} keep their label for one step"
    if held_out.kept_along_paths is not None:
        kept += f", and {held_out.kept_along_paths:.1%} along paths of {held_out.path_steps:,} steps"
    return f"{kept}."


def _why_nothing(modes: list[Mode]) -> str | None:
    if all(math.isnan(mode.residual) for mode in modes):
        return "The modes could not be checked on held-out data, so nothing is concluded from them."
    if len(modes) == 1:
        return "There is no mode beyond the constant, so nothing is concluded about the dynamics."
    if not any(mode.trusted for mode in modes[1:]):
        return "No mode beyond the constant holds up on held-out data, so nothing can be concluded from the modes."
    return None
