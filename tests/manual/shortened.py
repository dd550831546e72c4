"""The manual's commands that take too long to run as they stand, and what runs in their place."""

import re

from helpers import ROOT

MAKE = f"make --directory {ROOT} --dry-run"
BRIEFLY = "iterations=1 epochs=5"
# The first pattern that matches a whole command replaces it.
REPLACEMENTS = {
    r"make (install|test|lint|docs|site|tensorboard)\b(.*)": rf"{MAKE} \1\2",  # CI runs the first five themselves
    r"make score.*": "python -m benchmarks.scoreboard --families torus --problems 1 --workers 1",
    r"make bench.*": "python -m benchmarks --problems slow_manifold --methods edmd --seeds 1",
    # A benchmark measures for many minutes, so it runs on its smallest case.
    r"(python -m benchmarks\.multistable) [\w ]+(--method \w+ --set \S+)?.*": r"\1 henon \2 --states 100",
    r"(python -m benchmarks\.multistable\.cycles).*": r"\1 --seeds 1",
    r"(python -m benchmarks\.trust).*": r"\1 --parts noise --runs 1",
    r"(python -m benchmarks\.forecasts).*": r"\1 --families torus --duffing --problems 1 --workers 1",
    r"(python -m benchmarks\.recordings).*": r"\1 --cases tones --problems 1",
    r"(python -m benchmarks\.inputs).*": r"\1 --cases van_der_pol --problems 1",
    r"(python -m benchmarks\.control).*": r"\1 --tasks pendulum --starts 1",
    r"(python -m benchmarks\.fields).*": r"\1 --networks --sides 30",
    r"(python -m benchmarks\.molecules).*": r"\1 --parts committor --problems 1",
    r"(python -m benchmarks\.scale).*": r"\1 --trials reading",
    r"(python -m benchmarks\.release).*": r"\1 --cases slow_manifold --seeds 0",
    r"(python -m benchmarks\.fuzz).*": r"\1 --inputs 200",
    r"(.*experiment=ablation.*)": rf"\1 system=tanh variant=untrained,plain seed=0 {BRIEFLY}",
    r"(.*experiment=error_against_.*)": rf"\1 seed=0 N=100,200 widths=[8] m=3 {BRIEFLY}",
    r"(.*experiment=paper_\w+.*)": rf"\1 {BRIEFLY}",
}


def direct(line):
    """Return the command of a line, without its comment. ``make run`` would install first, so it is spelled out."""
    command = line.partition("  #")[0].strip()
    return re.sub(r'^make run(?: ARGS="(.*)")?$', r"python train.py system=duffing \1", command)


def shortened(command):
    for pattern, replacement in REPLACEMENTS.items():
        if found := re.fullmatch(pattern, command):
            return found.expand(replacement)
    return command
