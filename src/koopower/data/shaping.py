"""From stretches of rows to pairs of states: take out the trend, choose the window, and average."""

from dataclasses import dataclass, replace

from koopower.data.excerpts import excerpts
from koopower.data.orders import choose_delays
from koopower.data.schema import Schema
from koopower.data.stretches import Stretches
from koopower.data.timescales import Peak, memory, spectral_peaks
from koopower.data.trend import described, find_trend, without_trend
from koopower.data.window import announced, choose_window, missed_gain
from koopower.formats.options import Options


@dataclass(frozen=True)
class Shaped:
    """The rows that are paired, and what they mean. ``memory`` is the number of them in which the data decorrelate.

    ``choices`` are sentences on what was chosen, ``doubts`` warnings, and ``incomplete`` says that the window is too
    short to make a state. ``oscillates`` says that the spectrum has a peak, and ``drifts`` that a trend is left in.
    """

    stretches: Stretches
    schema: Schema
    memory: int = 1
    choices: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    incomplete: bool = False
    oscillates: bool = False
    drifts: bool = False


def shape(stretches: Stretches, schema: Schema, options: Options) -> Shaped:
    """``schema`` describes the rows as they were read, with the delays and the stride that the user gave, or 1."""
    peaks = spectral_peaks(excerpts(stretches, schema))
    flat = _trend_step(Shaped(stretches, schema), peaks, options)
    windowed = _window_step(flat, options)
    averaged = windowed.stretches.averaged(windowed.schema.stride, schema.periods)
    return replace(
        windowed, stretches=averaged, doubts=windowed.doubts + _aliasing(peaks, windowed.schema), oscillates=bool(peaks)
    )


def shape_driven(stretches: Stretches, schema: Schema, options: Options, inputs: int) -> Shaped:
    """The same, where the last so many columns are ``inputs``. They may be the cause of any trend, so that stays."""
    averaged = stretches.averaged(schema.stride, schema.periods + [0.0] * inputs)
    if options.delays is not None:
        return Shaped(averaged, schema)
    delays, cause = choose_delays(averaged, schema, inputs)
    return Shaped(averaged, replace(schema, delays=delays), choices=(announced(delays, schema.stride, cause),))


def _aliasing(peaks: list[Peak], schema: Schema) -> tuple[str, ...]:
    if not peaks or schema.rows_per_step == 1 or peaks[0].period > 2 * schema.rows_per_step:
        return ()
    return (
        f"The strongest period is about {peaks[0].period:.3g} rows, but lag × stride is {schema.rows_per_step}, so it "
        "will show as a longer one. Keep lag × stride below half of it.",
    )


def _trend_step(given: Shaped, peaks: list[Peak], options: Options) -> Shaped:
    trend = find_trend(given.stretches, given.schema, peaks)
    if trend is None:
        return given
    words = described(trend, given.schema)
    if options.trend == "none":
        doubt = f"The data have {words}, which can pass for a slow mode and hide cycles. Set trend=auto to take it out."
        return replace(given, doubts=(doubt,), drifts=True)
    choice = f"trend=auto found {words}. The modes are those of the rest, and forecasts continue the trend."
    flat = without_trend(given.stretches, trend, peaks)
    return Shaped(flat, replace(given.schema, trend=trend), choices=(choice,))


def _window_step(given: Shaped, options: Options) -> Shaped:
    parts = excerpts(given.stretches, given.schema)
    if options.delays is None:
        window = choose_window(parts, given.schema, options.stride)
        schema = replace(given.schema, delays=window.delays, stride=window.stride)
        given = replace(given, schema=schema, choices=(*given.choices, window.reason))
    elif gain := missed_gain(parts, given.schema):
        doubt = (
            f"The state looks incomplete: earlier rows remove {gain:.0%} of the error of a forecast from it. "
            "Set delays=auto, or add the missing variables."
        )
        given = replace(given, doubts=(*given.doubts, doubt), incomplete=True)
    return replace(given, memory=memory(parts) // given.schema.stride)
