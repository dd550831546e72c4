"""The thermodynamic output in a LAMMPS log: one table for each run, between its heading and "Loop time"."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from koopower.checks import whole_number
from koopower.errors import InputError
from koopower.formats.base import DataFile
from koopower.formats.table import Clock, Table
from koopower.phrases import listed

TIME_UNITS = {
    "lj": "τ",
    "real": "fs",
    "metal": "ps",
    "si": "s",
    "cgs": "s",
    "electron": "fs",
    "micro": "µs",
    "nano": "ns",
}
DEFAULT_STEPS = {
    "lj": 0.005,
    "real": 1.0,
    "metal": 0.001,
    "si": 1e-8,
    "cgs": 1e-8,
    "electron": 0.001,
    "micro": 2.0,
    "nano": 0.00045,
}
COUNTERS = ("Step", "Time", "Elapsed", "Elaplong", "CPU", "CPULeft", "T/CPU", "S/CPU")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|-?nan")


@dataclass
class _Run:
    names: list[str]
    units: str
    timestep: float | None
    rows: list[list[str]] = field(default_factory=list)


def recognizes(file: DataFile) -> bool:
    return file.text.content.lstrip()[:8] == b"LAMMPS ("


def read(file: DataFile) -> list[Table]:
    """Read the run that ``key`` numbers, or else the longest: a log's runs seldom have the same dynamics."""
    runs = [run for run in _runs(file.text.content.decode().splitlines(keepends=True)) if run.rows]
    if not runs:
        raise InputError(
            f"{file.name} is a LAMMPS log without a table of thermo output. Use thermo_style one or custom."
        )
    if keys := file.options.keys:
        return [_table(file, runs[whole_number("system.key", number, most=len(runs)) - 1]) for number in keys]
    lengths = [len(run.rows) for run in runs]
    longest = len(runs) - 1 - int(np.argmax(lengths[::-1]))
    table = _table(file, runs[longest])
    if len(runs) > 1:
        table.notes.append(
            f"{file.name} has {len(runs)} runs, of {listed(lengths)} rows, and run {longest + 1} was read. "
            "For others, give their numbers in system.key."
        )
    return [table]


def _runs(lines: list[str]) -> list[_Run]:
    runs: list[_Run] = []
    units, running = "lj", False
    timestep: float | None = DEFAULT_STEPS[units]
    for line in lines:
        first, *rest = words = line.partition("#")[0].split() or [""]
        if first == "units" and rest and rest[0] in TIME_UNITS:
            units, timestep = rest[0], DEFAULT_STEPS[rest[0]]
        elif first == "timestep" and rest:  # a variable is echoed again, with its value
            timestep = float(rest[0]) if _NUMBER.fullmatch(rest[0]) else None
        elif first in ("Step", "Time") and rest and not any(map(_NUMBER.fullmatch, words)) and ":" not in words:
            runs.append(_Run(words, units, timestep))
            running = True
        elif line.startswith("Loop time"):
            running = False
        elif running and len(words) == len(runs[-1].names) and all(map(_NUMBER.fullmatch, words)) and line[-1] == "\n":
            runs[-1].rows.append(words)
    return runs


def _table(file: DataFile, run: _Run) -> Table:
    values = np.array(run.rows, dtype=float)
    table = Table(file.name, values, run.names, labels=[j for j, name in enumerate(run.names) if name in COUNTERS])
    if "Time" in run.names:
        table.clock = Clock("Time", pd.Series(values[:, run.names.index("Time")]), TIME_UNITS[run.units])
    elif run.timestep:
        table.clock = Clock("Step", pd.Series(values[:, 0] * run.timestep), TIME_UNITS[run.units])
    else:
        table.clock = Clock("Step", pd.Series(values[:, 0]), "timesteps")
    return table
