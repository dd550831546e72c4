"""PLUMED's COLVAR files. Each restart writes a new FIELDS line, which may reorder or add columns."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from koopower.errors import InputError
from koopower.formats.base import DataFile
from koopower.formats.delimited import read_delimited
from koopower.formats.table import Table
from koopower.formats.text import NUMERIC_LINE, Text
from koopower.phrases import listed

_FIELDS = re.compile(rb"(?m)^#!\s*FIELDS\s+(.*)")
_ANGLE = re.compile(rb"(?m)^#!\s*SET\s+max_(\S+)\s+\+?2?\*?pi\s*$")
_BIAS = re.compile(r"(.*(metad|opes|abmd|ves|mtd|bias).*)\.(bias|rbias|rct|work|zed|neff|nker)|bias")


def recognizes(file: DataFile) -> bool:
    return bool(_FIELDS.search(file.text.preamble.encode()))


def read(file: DataFile) -> list[Table]:
    text = file.text
    starts = [found.start() for found in _FIELDS.finditer(text.content)]
    parts = zip(starts, [*starts[1:], None], strict=True)
    runs = [_run(file, text, start, end) for start, end in parts if NUMERIC_LINE.search(text.content[start:end])]
    table = _joined(runs) if runs else read_delimited(text, file.options)
    table.periods = {name.decode(): 2 * math.pi for name in _ANGLE.findall(text.content)}
    table.labels = [j for j, name in enumerate(table.names) if _BIAS.fullmatch(name)]
    if table.labels:
        table.notes.append(
            f"{file.name} is from a biased run, so its timescales are not physical. "
            f"Left out as the bias: {listed(table.names[j] for j in table.labels)}."
        )
    return [table]


def _run(file: DataFile, text: Text, start: int, end: int | None) -> Table:
    """Read the rows under one FIELDS line. Empty lines stand for those before it, so that lines keep their numbers."""
    whole = start == 0 and end is None
    own = text if whole else text.changed(b"\n" * text.content.count(b"\n", 0, start) + text.content[start:end])
    declared = _FIELDS.match(text.content, start)
    names = declared[1].decode().replace(",", " ").split() if declared else []
    table = read_delimited(own, file.options)
    if len(names) != len(table.names):
        raise InputError(
            f"{file.name} declares {len(names)} FIELDS, but its rows have {len(table.names)}. Correct the header."
        )
    return replace(table, names=names)


def _joined(runs: list[Table]) -> Table:
    """Keep the columns that every run has. Their time tells whether a run continues the one before."""
    if len(runs) == 1:
        return runs[0]
    names = [name for name in runs[0].names if all(name in run.names for run in runs)]
    others = dict.fromkeys(name for run in runs for name in run.names if name not in names)
    notes = list(dict.fromkeys(note for run in runs for note in run.notes))
    if others:
        notes.append(f"Left out as missing from some restarts of {runs[0].name}: {listed(others)}.")
    frames = [pd.DataFrame({j: run.raw(run.names.index(name)) for j, name in enumerate(names)}) for run in runs]
    firsts = np.cumsum([0, *map(len, runs)])

    def place(row: int) -> str:
        run = int(np.searchsorted(firsts, row, side="right")) - 1
        return f"restart {run}, {runs[run].place(row - firsts[run])}"

    return Table(runs[0].name, pd.concat(frames, ignore_index=True), names, place, runs[0].decimal, notes=notes)
