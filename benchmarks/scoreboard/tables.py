"""The tables of one run of the scoreboard, and two runs side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.scoreboard.trials import GROUPS, Trial

STANDARD_ERRORS = 2
LEAST_FACTOR = 1.2  # the least spread of a ratio, since one problem has none and CPU time varies about this much
GROUP_OF = {family: group for group, members in GROUPS.items() for family in members}


@dataclass(frozen=True)
class Figure:
    """A count is shown as a total, ``out_of`` another, and compared by its mean over the problems.

    A figure with a ``floor`` is a size, which is shown as a median and compared by ratios. Sizes under the floor tie.
    """

    out_of: str | None = None
    floor: float | None = None
    more_is_better: bool = False


FIGURES = {
    "found": Figure("wanted", more_is_better=True),
    "missed": Figure("wanted"),
    "false_resolved": Figure("resolved"),
    "false_approximate": Figure("approximate"),
    "covered": Figure("intervals", more_is_better=True),
    "error": Figure(floor=1e-4),
    "free_run": Figure(floor=1e-4),
    "excess_cost": Figure(floor=0.01),
    "horizon": Figure(floor=0.05, more_is_better=True),
    "false_sharp": Figure(),
    "mislabelled": Figure(floor=0.002),
    "miscounted": Figure(),
    "failures": Figure(),
    "cpu_seconds": Figure(floor=0.1),
}
RIVALS_FIGURES = ["missed", "false_approximate", "error", "free_run", "excess_cost", "horizon", "mislabelled"]


def summary(trials: Sequence[Trial]) -> str:
    """Return a table for each group, with koopower's figures and then the rival's; the totals; and each failure."""
    frame = _frame(trials)
    tables = []
    for group, members in frame.groupby("group", sort=False):
        rows = {family: _row(own) for family, own in members.groupby("family", sort=False)}
        tables.append(_table(rows | {f"all {group}": _row(members)}))
    total = _row(frame)
    counts = [f"{name} {total[name]}" for name, figure in FIGURES.items() if name in total and not figure.floor]
    failures = [f"FAILED {one.family}, seed {one.seed}, {one.method}: {one.failure}" for one in trials if one.failure]
    return "\n".join(["\n\n".join(tables), f"\nAll {total['problems']} problems: {', '.join(counts)}", *failures])


def comparison(before: Sequence[Trial], after: Sequence[Trial]) -> pd.DataFrame:
    """Return a row for each figure of each family that both runs have, and of each group of those families."""
    runs = {"before": _frame(before), "after": _frame(after)}
    both = pd.concat(runs, names=["run", "row"]).reset_index().query("method == 'koopower'")
    rows = []
    for key, prefix in (("family", ""), ("group", "all ")):
        for (title, members), name in product(both.groupby(key, sort=False), FIGURES):
            scored = members.dropna(subset=name)
            shared = scored[scored.groupby("family").run.transform("nunique") == len(runs)]
            if len(shared):
                rows.append([prefix + title, name, *_compared(name, shared)])
    return pd.DataFrame(rows, columns=["family", "figure", "before", "after", "spread", "change"])


def _compared(name: str, frame: pd.DataFrame) -> list[str]:
    """Compare the means, or for sizes the geometric means, with the standard error of their difference.

    Each family weighs the same, however many problems it has, and its variance is pooled over the two runs.
    """
    figure = FIGURES[name]
    values = np.log(frame[name].clip(lower=figure.floor)) if figure.floor else frame[name]
    moments = values.groupby([frame.family, frame.run]).agg(["mean", "var", "count"]).unstack()
    freedom = moments["count"] - 1
    pooled = (moments["var"] * freedom).sum(axis=1) / freedom.sum(axis=1).clip(lower=1)
    variances = pooled * (1 / moments["count"]).sum(axis=1)
    spread = STANDARD_ERRORS * np.sqrt(variances.sum()) / len(variances)
    means = moments["mean"][["before", "after"]].mean().to_numpy()
    gain = (means[1] - means[0]) * (1 if figure.more_is_better else -1)
    if figure.floor:
        spread = max(spread, np.log(LEAST_FACTOR))
        cells = [*(f"{mean:.3g}" for mean in np.exp(means)), f"×{np.exp(spread):.3g}"]
    else:
        cells = [*(f"{mean:.2f}" for mean in means), f"±{spread:.2f}"]
    return [*cells, "better" if gain > spread else "WORSE" if gain < -spread else ""]


def _frame(trials: Sequence[Trial]) -> pd.DataFrame:
    """Return a row for each trial, with NaN for the figures that its family does not have."""
    absent = dict.fromkeys(FIGURES, np.nan)
    return pd.DataFrame(
        {"family": one.family, "group": GROUP_OF[one.family], "method": one.method} | absent | one.figures
        for one in trials
    )


def _row(frame: pd.DataFrame) -> dict[str, str]:
    own, rival = frame[frame.method == "koopower"], frame[frame.method == "rival"]
    cells = {"problems": str(len(own))} | {name: _cell(own, name) for name in FIGURES if own[name].count()}
    shown = [name for name in (*RIVALS_FIGURES, "cpu_seconds") if rival[name].count()]
    return cells | {f"rival:{name.removesuffix('_approximate')}": _cell(rival, name) for name in shown}


def _cell(frame: pd.DataFrame, name: str) -> str:
    figure = FIGURES[name]
    if figure.floor:
        return f"{frame[name].median():.3g}"
    total = f"{frame[name].sum():.0f}"
    return f"{total}/{frame[figure.out_of].sum():.0f}" if figure.out_of else total


def _table(rows: dict[str, dict[str, str]]) -> str:
    """The last row is the total, which has every column."""
    columns = list(list(rows.values())[-1])
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns).to_string(na_rep="-")
