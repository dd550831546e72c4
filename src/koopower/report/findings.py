"""A result in plain words."""

from typing import Any

from koopower.errors import listed
from koopower.report.tables import number


def findings(result: dict[str, Any]) -> list[str]:
    modes, unit = result["modes"], result["time_unit"]
    counts = {
        verdict: sum(mode["verdict"] == verdict for mode in modes[1:])
        for verdict in ("resolved", "approximate", "unresolved")
    }
    if counts["unresolved"] == len(modes) - 1:
        return [
            "No mode beyond the constant holds up on held-out data, so nothing can be concluded about the dynamics."
        ]
    found = [
        f"Modes beyond the constant: {listed(f'{count} {verdict}' for verdict, count in counts.items() if count)}."
    ]
    found += [result["gap"]] if result["gap"] else []
    if sets := result["basins"]:
        found.append(
            f"The states fall into {sets['count']} {sets['kind']}, "
            f"holding {listed(f'{share:.0%}' for share in sets['shares'])} of them."
        )
        if any(sets["residence_times"]):
            found.append(
                f"The mean stay in each is {listed(number(time, 3) for time in sets['residence_times'])} {unit}."
            )
    found += [_oscillation(j, modes[j], unit) for j in result["oscillations"][:4]]
    decays = [mode for mode in modes[1:] if mode["verdict"] == "resolved" and mode["timescale"] and not mode["period"]]
    if decays:
        found.append(
            "The slowest resolved decay has a timescale of "
            f"{with_interval(max(decays, key=lambda mode: mode['timescale']), 'timescale')} {unit}."
        )
    if stability := result["stability"]:
        found.append(
            f"A Lyapunov-like function of the decaying modes decreases on {stability['decreasing_share']:.2%} of "
            f"{stability['states']:,} held-out states. A high share is evidence of stability, not a certificate."
        )
    scores = result["forecast"]
    if scores["steps"]:
        span = f"On average over 1 to {scores['steps'][-1]} steps ahead, forecasts"
        lost = scores["not_better_than"]
        found.append(
            f"{span} do not beat: {listed(lost)}." if lost else f"{span} beat persistence, the mean and linear DMD."
        )
    return found


def with_interval(mode: dict[str, Any], name: str) -> str:
    low, high = mode["intervals"][name]
    return f"{number(mode[name])} ({number(low)} to {'∞' if high is None else number(high)})"


def _oscillation(j: int, mode: dict[str, Any], unit: str) -> str:
    if mode["verdict"] != "resolved":
        return (
            f"Mode {j} suggests a period of about {number(mode['period'], 3)} {unit}, but only approximately: "
            "no sharp line is established."
        )
    lasting = mode["timescale"] is None or mode["timescale"] > 100 * mode["period"]
    fate = "does not decay noticeably" if lasting else f"decays on a timescale of {number(mode['timescale'], 3)}"
    return f"Mode {j} oscillates with a period of {with_interval(mode, 'period')} {unit}, and {fate}."
