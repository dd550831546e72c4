"""The one table of rules. A mode's verdict is the worst that any of them gives. docs/trust.md states them in words."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Kind
from koopower.linalg.moments import TINY, significant
from koopower.phrases import counted
from koopower.spectrum.balance import circulates
from koopower.spectrum.diagnostics import FEWEST_HELD_OUT, FEWEST_PAIRS, Basin, Diagnostics, Lag
from koopower.spectrum.eigenpairs import Request, Spectrum
from koopower.spectrum.evaluation import SAMPLE
from koopower.spectrum.modes import (
    CLOSE,
    EXACT,
    INTERVAL_NAMES,
    LASTING,
    LOOSE,
    SHARP,
    STANDARD_ERRORS,
    WRONG,
    Interval,
    Mode,
    Verdict,
    grows,
    intervals,
    partners,
    periods,
    rate_scale,
    timescale,
)
from koopower.spectrum.shares import LEAST_SHARES

LARGEST_ERROR = 0.15  # of a measured λ(k); with more, agreement with λᵏ shows little
DECAY_MARGIN = 1 / 3  # of the rate of decay, on each side of its interval
SLOW_RATE = 0.01  # of decay, in a step
SHORTEST_PERIOD = 2.5  # steps: 80% of the Nyquist frequency
CONSTANT = 1e-3  # a network that has to learn the constant gets this close
REMEDY = "Try more delays, or a longer lag."


@dataclass(frozen=True)
class Rule:
    """A mode to which it ``applies`` gets the ``verdict`` at best. In the ``reason``, ``mode`` is its Diagnostics.

    Most rules guard against noise and chance, and so spare a mode that is conclusive. A ``strict`` one does not.
    """

    verdict: Verdict
    applies: Callable[[Diagnostics], object]
    reason: str
    strict: bool = False


def _worst(mode: Diagnostics, time: float) -> Lag:
    return max(mode.checks(time), key=lambda lag: lag.drift)


def _reach(mode: Diagnostics) -> int:
    return mode.checks(mode.telling_time)[-1].steps


def _is_followed(mode: Diagnostics) -> bool:
    return mode.kind is Kind.TRAJECTORIES and len(mode.lags) > 1 and mode.beyond is not None


def _is_unseen(mode: Diagnostics) -> bool:
    """Whether the held-out pairs are too few, or too quiet, to show the mode."""
    quiet = mode.beyond is not None and mode.signal < significant()
    return mode.held_out < FEWEST_HELD_OUT or quiet


def _is_vouched_for(mode: Diagnostics) -> bool:
    """A linear function has only the rates that are in the data, so one exponential through all of them is a mode."""
    return mode.pair.estimate.coherent and mode.pair.linear


def _is_a_false_power(mode: Diagnostics) -> bool:
    """Any power of a decay without noise is one too. A Jacobian tells the whole ones, or else a phase or linearity."""
    if mode.sink_agrees is not None:
        return not (mode.sink_agrees or (mode.pair.linear and mode.conclusive and not mode.driven))
    is_decay = mode.pair.estimate.coherent and not (mode.marks_sets or mode.conclusive)
    return is_decay and not (mode.pair.paired or mode.pair.linear)


def _function_error(mode: Diagnostics) -> float:
    """Return ‖Kg − λg‖ / ‖λg‖, where a simulator lets it be measured."""
    if mode.kind is Kind.SIMULATOR:
        return mode.residual
    return mode.misses.systematic / (abs(mode.value) + TINY) if mode.kind is Kind.NOISY_SIMULATOR else 0.0


def _is_too_uncertain(mode: Diagnostics) -> bool:
    """Whether half of its size may be error, or half of its rate of decay. Crisp sets show a mode even so."""
    rate = math.inf if mode.marks_sets else max(float(rate_scale(np.array(mode.value))), SLOW_RATE)
    return math.inf > mode.error.size > WRONG * min(abs(mode.value), rate)


def _decay_is_uncertain(mode: Diagnostics) -> bool:
    modulus, angle = cmath.polar(mode.value + TINY)
    margin = (STANDARD_ERRORS * mode.error.radial + mode.hidden_damping) / modulus
    return margin > max(DECAY_MARGIN * abs(math.log(modulus)), LASTING * abs(angle))


def _could_move_far(mode: Diagnostics) -> bool:
    """The error is of first order, and the terms that it leaves out grow with the condition number."""
    if mode.pair.of_sink:
        return False
    if not mode.sharp:
        return mode.pair.condition * mode.error.size > CLOSE * abs(mode.value)
    shift = mode.pair.condition * mode.residual
    return mode.residual > EXACT and shift > LOOSE * abs(1 - mode.value) and not mode.pair.estimate.coherent


UNRESOLVED, APPROXIMATE = Verdict.UNRESOLVED, Verdict.APPROXIMATE
RULES = (  # the worse verdict first
    Rule(
        UNRESOLVED,
        lambda mode: mode.pair.estimate.clock,
        "It only tells the time along a trajectory that never comes back, where any rate would fit.",
        strict=True,
    ),
    Rule(
        UNRESOLVED,
        _is_a_false_power,
        "The learned step does not bear this eigenvalue out, and here a good fit alone does not prove it.",
        strict=True,
    ),
    Rule(
        UNRESOLVED,
        lambda mode: mode.held_out < FEWEST_HELD_OUT and not _is_vouched_for(mode),
        "Only {mode.held_out} pairs are held out, too few to check it. Give a longer recording.",
    ),
    Rule(
        UNRESOLVED,
        lambda mode: _is_unseen(mode) and not _is_vouched_for(mode),
        "On held-out pairs it predicts new rows no better than chance.",
    ),
    Rule(
        UNRESOLVED,
        lambda mode: _function_error(mode) > (LOOSE if mode.kind is Kind.SIMULATOR else WRONG),
        "Its held-out residual is {mode.residual:.2g}, and the dynamics have too little noise to explain that.",
    ),
    Rule(
        UNRESOLVED,
        lambda mode: not _is_unseen(mode) and _worst(mode, mode.own_time).drift > WRONG,
        "Held-out data do not follow λᵏ. " + REMEDY,
    ),
    Rule(
        UNRESOLVED,
        _is_too_uncertain,
        "Its eigenvalue is uncertain by {mode.error.size:.2g}, so it may be no mode at all. Give more pairs, from "
        "where the system goes by itself.",
        strict=True,
    ),
    Rule(
        UNRESOLVED,
        lambda mode: mode.driven and mode.incomplete,
        "The state is incomplete, so the learned step mistakes what the inputs do. Set delays=auto.",
    ),
    Rule(
        UNRESOLVED,
        lambda mode: mode.driven and mode.pair.share < LEAST_SHARES[APPROXIMATE] and not mode.marks_sets,
        "It carries none of the data, so it may be an artefact of the learned step. Record with richer inputs.",
    ),
    Rule(
        APPROXIMATE,
        _is_unseen,
        "The whole record follows it, but the held-out pairs are too few, or lie where it has died out.",
    ),
    Rule(
        APPROXIMATE,
        lambda mode: math.isinf(mode.error.size),
        "It fits held-out pairs, but the data give no interval for its eigenvalue.",
        strict=True,
    ),
    Rule(
        APPROXIMATE,
        lambda mode: mode.kind is Kind.SIMULATOR or _function_error(mode) > LOOSE * abs(1 - mode.value) ** 0.5,
        "Its held-out residual is {mode.residual:.2g}: the shape is about right, but the mode is not sharp.",
    ),
    Rule(
        APPROXIMATE,
        lambda mode: mode.kind is not Kind.NOISY_SIMULATOR and not _is_followed(mode),
        "It holds for one step, but the held-out pairs cannot be followed further, to tell noise from error.",
    ),
    Rule(
        APPROXIMATE,
        lambda mode: _worst(mode, mode.telling_time).drift > CLOSE * abs(mode.value),
        "Held-out data drift from λᵏ. " + REMEDY,
    ),
    Rule(
        APPROXIMATE,
        lambda mode: _is_followed(mode) and _reach(mode) < mode.telling_time / 2,
        "It changes too slowly for the held-out steps to check its eigenvalue.",
    ),
    Rule(
        APPROXIMATE,
        lambda mode: any(lag.error > LARGEST_ERROR for lag in mode.checks(mode.own_time)),
        "Held-out data agree with λᵏ, but are too few to be sure.",
    ),
    Rule(
        APPROXIMATE,
        _could_move_far,
        "It fits held-out pairs, but its eigenvalue is so sensitive that errors could move it far. Give more pairs.",
        strict=True,
    ),
    Rule(
        APPROXIMATE,
        lambda mode: mode.incomplete and not mode.pair.estimate.coherent,
        "It fits held-out pairs, but the state is incomplete. Set delays=auto.",
    ),
    Rule(
        APPROXIMATE,
        lambda mode: mode.misses.chaotic and not mode.pair.estimate.coherent,
        "It follows λᵏ on average, but its residual is error and not noise, as in a chaotic system.",
    ),
    Rule(
        APPROXIMATE,
        _decay_is_uncertain,
        "It fits held-out pairs, but its rate of decay is uncertain by over a third. Give more data.",
    ),
    Rule(
        APPROXIMATE,
        lambda mode: mode.sink_error.size > SHARP * rate_scale(np.array(mode.value)),
        "Near a stable point any rate would fit, and the learned step gives this one only roughly.",
        strict=True,
    ),
    Rule(
        APPROXIMATE,
        lambda mode: mode.hidden_damping > max(DECAY_MARGIN * (1 - abs(mode.value)), EXACT),
        "Its decay may be only the noise of a sensor, which ready-made pairs cannot tell. Give trajectories.",
        strict=True,
    ),
)


def verdict(mode: Diagnostics) -> tuple[Verdict, str]:
    """Return the verdict on a mode that is not the constant, and the reason for it."""
    if mode.basin:
        return _of_basin(mode.basin)
    for rule in RULES:
        if (rule.strict or not mode.conclusive) and rule.applies(mode):
            return rule.verdict, rule.reason.format(mode=mode)
    if mode.conclusive:
        return Verdict.RESOLVED, f"Its held-out residual is only {mode.residual:.1e}."
    if mode.kind is Kind.NOISY_SIMULATOR:
        return Verdict.RESOLVED, "With the noise taken out it has little error, and held-out pairs give its eigenvalue."
    return Verdict.RESOLVED, f"It is noisy, but held-out data follow λᵏ for {_reach(mode)} steps."


def _of_basin(basin: Basin) -> tuple[Verdict, str]:
    """The indicator of a basin jumps at the edge and is seldom sharp, so it is judged by the labels that it gives."""
    value = f"{basin.estimate.real:.6g}" + (f"{basin.estimate.imag:+.1g}i" if basin.estimate.imag else "")
    claim = f"It tells basins apart, so λ is 1 (estimated as {value})"
    where = f"the value of the basin that they are in {counted(basin.steps, 'step')} later"
    if basin.agrees < 1 - SHARP:
        verdict = APPROXIMATE if basin.agrees > 1 - LOOSE else UNRESOLVED
        return verdict, f"{claim}, but only {basin.agrees:.0%} of held-out states have {where}."
    if not basin.checked:
        return APPROXIMATE, f"{claim}, but one of them has too few held-out states to check."
    return Verdict.RESOLVED, f"{claim}: {basin.agrees:.1%} of held-out states have {where}."


def _of_constant(mode: Diagnostics) -> tuple[Verdict, str]:
    if mode.residual < CONSTANT:
        return Verdict.RESOLVED, "The constant is an eigenfunction of every system."
    return (
        APPROXIMATE if mode.residual <= LOOSE else UNRESOLVED,
        f"It should be constant, but misses by {mode.residual:.2g}.",
    )


def judge(diagnostics: list[Diagnostics], step: float, reversible: bool) -> list[Mode]:
    """Return the record of each mode, the constant first."""
    residuals = np.array([math.inf if mode.real else mode.residual for mode in diagnostics])
    turn_times = periods(np.array([mode.value for mode in diagnostics]), residuals, step)
    return [
        Mode(
            mode.value,
            turn_times[j],
            timescale(abs(mode.value), step) if j else None,
            mode.residual,
            mode.train_residual,
            mode.rms_residual,
            *(verdict(mode) if j else _of_constant(mode)),
            _intervals(mode, step, reversible) if j else intervals(mode.value, mode.pair.estimate.error, step),
            mode.pair.share,
        )
        for j, mode in enumerate(diagnostics)
    ]


def _intervals(mode: Diagnostics, step: float, reversible: bool) -> dict[str, Interval]:
    if mode.basin is None:
        return intervals(mode.value, mode.error, step, mode.hidden_damping, 1.0 if reversible else math.inf)
    least = max(1 - mode.basin.most_decay, 0.0)
    ends: list[Interval] = [(least, 1.0), (0.0, 0.0), (least, 1.0), (None, None), (timescale(least, step), None)]
    return dict(zip(INTERVAL_NAMES, ends, strict=True))


def unjudged(eigenvalues: ndarray, step: float) -> list[Mode]:
    """Return what the eigenvalues alone say, for a model whose modes could not be checked."""
    turn_times = periods(eigenvalues, np.full(len(eigenvalues), np.nan), step)
    reason, residuals = "It could not be checked on held-out pairs: see the warnings.", (math.nan, math.nan, math.nan)
    return [
        Mode(
            value,
            turn_times[j],
            timescale(abs(value), step) if j else None,
            *residuals,
            UNRESOLVED,
            reason,
            dict.fromkeys(INTERVAL_NAMES, (None, None)),
        )
        for j, value in enumerate(map(complex, eigenvalues))
    ]


def doubts(modes: list[Mode], diagnostics: list[Diagnostics], spectrum: Spectrum, request: Request) -> list[str]:
    """Warn of fewer modes than were asked for, of growth and aliasing, and of what the pairs cannot bear out."""
    found, dataset, step, asked = [], spectrum.series.dataset, spectrum.series.dataset.schema.step, request.m
    if not request.auto and len(modes) < asked:
        distinct = len(np.unique(dataset.train.sample(SAMPLE)[0], axis=0))
        cause = "no further independent function carries over to the successors"
        cause = f"they have only {distinct} distinct states" if distinct < asked else cause
        found.append(f"The data support only {len(modes)} of the m={asked} modes asked for: {cause}.")
    for j in np.flatnonzero(~partners([mode.eigenvalue for mode in modes]))[1:]:
        mode, period = modes[j], modes[j].oscillation_period
        if grows(mode):
            found.append(
                f"Mode {j} grows: |λ| = {abs(mode.eigenvalue):.6g} is above 1 beyond its interval. Unless the system "
                "is unstable or the data have a trend, that is an error of the fit, and long forecasts will drift."
            )
        if mode.trusted and period is not None and period < SHORTEST_PERIOD * step:
            found.append(
                f"Mode {j} has a period of {period / step:.3g} steps, near the sampling limit of 2: "
                "it may be a faster oscillation, aliased. Use a shorter lag or dt to find out."
            )
    noisy = any(
        mode.trusted and not own.basin and own.misses.noise > SHARP
        for mode, own in zip(modes[1:], diagnostics[1:], strict=False)
    )
    if dataset.count < FEWEST_PAIRS and not any(mode.verdict == Verdict.RESOLVED for mode in modes[1:]):
        found.append(
            f"There is too little data: {dataset.count} pairs give no interval, and the modes may be chance. "
            f"Give at least {FEWEST_PAIRS}, and hundreds if they are noisy."
        )
    elif noisy and dataset.kind is Kind.READY_MADE and dataset.schema.inputs is None:
        found.append(
            "The pairs are noisy, and ready-made pairs cannot be followed further, to tell a sensor's noise from "
            "noise that drives the system. If it is a sensor's, the timescales are too short: the intervals allow "
            "for that. Give trajectories to remove the doubt."
        )
    if request.reversible and circulates(spectrum.series):
        found.append(
            "reversible=true, but the data circulate, as they do in an oscillation or if velocities are among the "
            "columns. Such modes are lost, and the others may be wrong. Set reversible=false."
        )
    return found
