"""``python -m benchmarks.multistable``: the count, kinds and labels of attractors, with the time and memory taken.

Each run is a process of its own, on one thread. It is told only which columns are angles.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from benchmarks.multistable.trials import FRESH, GROUPS, HEADINGS, METHODS, PROBLEMS, trial
from koopower.report.tables import aligned


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="+", choices=[*GROUPS, *PROBLEMS], metavar="SYSTEM", help=", ".join(GROUPS))
    parser.add_argument("--method", choices=METHODS, default="pairs")
    parser.add_argument("--set", nargs="*", default=[], help="words for a simulator's run, as system.budget=10000")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--states", type=int, default=FRESH, help="fresh states whose labels are checked")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    names = [name for given in options.systems for name in GROUPS.get(given, [given])]
    runs = [(name, seed) for name in names for seed in options.seeds]
    rows = []
    with ProcessPoolExecutor(options.workers, get_context("spawn"), max_tasks_per_child=1) as pool:
        for row in pool.map(partial(trial, options.method, options.set, options.states), *zip(*runs, strict=True)):
            print(*row, sep="  ", file=sys.stderr, flush=True)
            rows.append(row + [""] * (len(HEADINGS) - len(row)))
    print(aligned([HEADINGS, *rows]))


if __name__ == "__main__":
    main()
