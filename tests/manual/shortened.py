"""The manual's commands that take too long to run as they stand, and what runs in their place."""

import re

from helpers import ROOT

MAKE = f"make --directory {ROOT} --dry-run"
BRIEFLY = "iterations=1 epochs=5"
# The first pattern that matches a whole command, without its comment, replaces it.
REPLACEMENTS = {
    r'make run(?: ARGS="(.*)")?': r"python train.py system=duffing \1",
    r"make (install|test|lint|docs|site|tensorboard)\b(.*)": rf"{MAKE} \1\2",  # CI runs the first five themselves
    r"make score.*": "python -m benchmarks.scoreboard --families torus --problems 1 --workers 1",
    r"make bench.*": "python -m benchmarks --problems slow_manifold --methods edmd --seeds 1",
    r"python -m benchmarks\.(\w+).*": r"python -c 'import benchmarks.\1'",  # these measure for minutes or hours
    r"(.*experiment=paper_\w+.*)": rf"\1 {BRIEFLY}",
}


def shortened(line):
    command = line.partition("  #")[0].strip()
    for pattern, replacement in REPLACEMENTS.items():
        if found := re.fullmatch(pattern, command):
            return found.expand(replacement)
    return command
