"""``make bench``: run every trial in turn, print the table, and draw error against time."""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import trial
from benchmarks.methods import METHODS
from benchmarks.problems import PROBLEMS
from koopower.cli.overrides import parsed
from koopower.report.chart import Axis, Chart, Panel, Series, Style, series_colour
from koopower.report.drawing import png
from koopower.report.tables import aligned

Results = dict[str, dict[str, list[dict[str, Any]]]]
PEERS = ["edmd", "deeptime VAMPnet", "kooplearn contrastive", "kooplearn Nyström", "Markov model"]
LINEAR_PEERS = ["PyDMD", "BOPDMD", "subspace identification"]
PLAN = {
    "tanh": ["reference", "fast", "adamw", *PEERS],
    "duffing": ["reference", "fast", "adamw", *PEERS, "step map"],
    "prinz": ["fast", *PEERS],
    "noisy_logistic": ["fast", *PEERS],
    "van_der_pol": ["fast", *PEERS, "PyDMD"],
    "slow_manifold": ["fast", "edmd", "PyDMD"],
    "wake": ["fast", "adamw", *LINEAR_PEERS],
    "wake_settled": ["fast", "adamw", *LINEAR_PEERS],
}
QUICK = {
    "tanh": ["reference", "fast", "edmd", "kooplearn Nyström"],
    "duffing": ["reference", "fast", "edmd", "deeptime VAMPnet"],
}
MARKS = Style.DISCS, Style.DIAMONDS, Style.CROSSES  # which with eight colours tell 24 methods apart
SEEDS = {"prinz": 5, "noisy_logistic": 20, "noisy_logistic_100k": 20}  # where sampling noise sets the error
SCALING = {"ten times N": ("duffing", "duffing_100k"), "ten times the dimension": ("sines_100", "sines_1000")}


def median(rows: list[dict[str, Any]], key: str) -> float:
    return float(np.median([row.get(key, np.nan) for row in rows]))


def spread(rows: list[dict[str, Any]], key: str, digits: int = 2) -> str:
    values = [row[key] for row in rows if key in row]
    return f"{np.median(values):.{digits}g} ({min(values):.{digits}g} to {max(values):.{digits}g})" if values else "-"


def table(results: Results) -> str:
    lines = [
        [
            "problem",
            "method",
            "seeds",
            "error",
            "mean error",
            "seconds",
            "of budget",
            "peak MiB",
            "medians of other figures",
            "settings",
        ]
    ]
    for name, methods in results.items():
        budget = results.get(name.removesuffix("_precise"), {}).get("reference")
        for method, rows in methods.items():
            others = [key for key in rows[0] if key not in ("seed", "settings", "MiB", "seconds", "error", "failure")]
            share = f"1/{median(budget, 'seconds') / median(rows, 'seconds'):.3g}" if budget else ""
            settings = " ".join(f"{key}={value}" for key, value in rows[0].get("settings", {}).items() if key != "name")
            mean = f"{np.mean([row['error'] for row in rows]):.2g}" if "error" in rows[0] else "-"
            figures = [spread(rows, "error"), mean, spread(rows, "seconds", 3), share, spread(rows, "MiB", 4)]
            lines.append(
                [
                    name,
                    method,
                    str(len(rows)),
                    *figures,
                    " ".join(f"{key} {median(rows, key):.2g}" for key in others),
                    settings,
                ]
            )
    text = aligned(lines)
    for title, names in SCALING.items():
        if all("fast" in results.get(name, {}) for name in names):
            time, memory = (
                median(results[names[1]]["fast"], key) / median(results[names[0]]["fast"], key)
                for key in ("seconds", "MiB")
            )
            text += f"\nAt {title}, fast takes {time:.2f} times the time and {memory:.2f} times the memory."
    return text


def plot(results: Results) -> bytes:
    """A method has the same mark in every panel."""
    panels = []
    for name, methods in results.items():
        series = []
        for number, method in enumerate(METHODS):
            if rows := methods.get(method):
                seconds, errors = np.array([(row["seconds"], row["error"]) for row in rows]).T
                series.append(Series(seconds, errors, MARKS[number % len(MARKS)], series_colour(number), method))
        panels.append(Panel(name, Axis("seconds", log=True), Axis(PROBLEMS[name].error, log=True), series=series))
    return png(Chart([panel for panel in panels if len(panel.series) > 2] or panels, height=0.6))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two problems, two peers and two seeds")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--methods", nargs="+", choices=["reference", *METHODS])
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="solver keys, for an ablation")
    parser.add_argument("--seeds", type=int, help="default: 5 for fast and 3 for the others; more on noisy problems")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(options.threads)
    options.output.mkdir(parents=True, exist_ok=True)

    results: Results = {}
    for name in options.problems or (QUICK if options.quick else PROBLEMS):
        for method in options.methods or (QUICK if options.quick else PLAN).get(name, ["fast"]):
            usual = SEEDS.get(name, 5 if method == "fast" else 3)
            seeds = options.seeds or (2 if options.quick else usual)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows = results.setdefault(name, {})[method] = pool.submit(
                    trial.run, name, method, seeds, parsed(options.set)
                ).result()
            print(f"{name}, {method}: error {spread(rows, 'error')} in {spread(rows, 'seconds', 3)} s", flush=True)
            (options.output / "results.json").write_text(json.dumps(results, indent=1))
    (options.output / "error_against_time.png").write_bytes(plot(results))
    print(f"\n{table(results)}\nFigure and rows: {options.output}")


if __name__ == "__main__":
    main()
