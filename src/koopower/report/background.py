"""How a result was found, in plain words."""

from collections import Counter

from koopower.answers.records import Estimation, Retention, Stability
from koopower.answers.sets import SetKind
from koopower.phrases import counted, listed, plural
from koopower.report.result import Result
from koopower.report.wording import kept_labels, why_nothing
from koopower.spectrum.modes import Mode, Verdict
from koopower.units import percent


def background(result: Result) -> list[str]:
    """Return how it was found: the verdicts, the noise, the origin of the modes, and the simulator's part."""
    if why_nothing(result.modes):
        return _simulation(result)
    answers = result.answers
    found = [_verdicts(result.modes[1:]), *([answers.gap] if answers.gap else [])]
    if answers.basins and answers.basins.held_out:
        held_out = answers.basins.held_out
        found += ([] if answers.basins.kind == SetKind.BASINS else kept_labels(held_out)) + _band(held_out)
    if answers.estimation:
        found += _noise(answers.estimation) + (_origins(answers.estimation) if result.iterations else [])
    return found + _stability(answers.stability) + _simulation(result)


def _simulation(result: Result) -> list[str]:
    """Say what the simulator was asked, and whether a learned flow stood in for it."""
    found = []
    if result.steps_ahead:
        found.append(
            f"A learned flow fits the pairs, and the eigenfunctions look {result.steps_ahead} steps ahead along it."
        )
    if result.simulator_calls:
        rounds = f" in {len(result.rounds)} rounds" if len(result.rounds) > 1 else ""
        found.append(
            f"The simulator was called on {result.simulator_calls:,} states: {result.pairs:,} for training{rounds}, "
            "and the rest for checks."
        )
    return found


def _verdicts(modes: list[Mode]) -> str:
    counts = Counter(mode.verdict for mode in modes)
    words = [f"{counts[verdict]} {verdict}" for verdict in Verdict if counts[verdict]]
    return f"Modes beyond the constant: {listed(words)}."


def _band(held_out: Retention) -> list[str]:
    if not held_out.uncertain_share:
        return ["No held-out state lies in the uncertain band between the sets."]
    band = (
        f"The uncertain band, where no membership reaches {held_out.sure_membership:.2f}, "
        f"holds {percent(held_out.uncertain_share)} of the held-out states."
    )
    if held_out.kept_when_sure is not None:
        steps = counted(held_out.path_steps, "step")
        band += f" Of those outside it, {held_out.kept_when_sure:.1%} keep their label for {steps}."
    return [band]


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
    return f"{plural('mode', len(numbers))} {listed(numbers)}"


def _stability(stability: Stability | None) -> list[str]:
    if stability is None:
        return []
    return [
        f"A Lyapunov-like function of the decaying modes decreases on {stability.decreasing_share:.2%} of "
        f"{stability.states:,} held-out states. "
        "Noise lowers that share. A high one is evidence of stability, not a certificate."
    ]
