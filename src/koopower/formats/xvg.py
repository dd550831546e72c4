"""GROMACS's .xvg files, whose headers are commands for the plotting program Grace."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from koopower.errors import InputError
from koopower.formats.base import DataFile
from koopower.formats.delimited import read_delimited
from koopower.formats.options import TURNS
from koopower.formats.table import Table
from koopower.formats.text import NUMERIC_LINE

_COMMAND = re.compile(r"(?m)^@\s*([xy]axis|s\d+|title|TYPE|with)\b")
_SET_END = re.compile(rb"(?m)^&.*\n?")
_RAMA_ROW = re.compile(r"\s*(-?[\d.]+(e-\d+)?\s+){2}[A-Z]\w{2,3}-\d+\s*")


def recognizes(file: DataFile) -> bool:
    return bool(_COMMAND.search(file.text.preamble)) or _is_bare_rama(file)


def _is_bare_rama(file: DataFile) -> bool:
    """With ``-xvg none`` there is no header, but the rows are telling."""
    return bool(file.text.head) and all(map(_RAMA_ROW.fullmatch, file.text.head[:2]))


def read(file: DataFile) -> list[Table]:
    text = file.text
    labels = dict(re.findall(r'(?m)^@\s*([xy])axis\s+label\s+"(.*)"', text.preamble))
    legends = re.findall(r'(?m)^@\s*s\d+\s+legend\s+"(.*)"', text.preamble)
    parts = [part for part in _SET_END.split(text.content) if NUMERIC_LINE.search(part)]
    sets = [read_delimited(one, file.options) for one in (map(text.changed, parts) if len(parts) > 1 else [text])]
    if (labels.get("x", "").lower() == "phi" or _is_bare_rama(file)) and len(sets[0].names) == 3:
        return [_ramachandran(sets[0])]

    tables = [_side_by_side(sets)] if len(sets) > 1 and _share_their_times(sets) else sets
    if not labels:
        return tables
    lone = [labels.get("y", "")] if len(tables[0].names) == 2 else []
    return [replace(table, names=[labels.get("x", ""), *(legends or lone)]) for table in tables]


def _share_their_times(sets: list[Table]) -> bool:
    return all(np.array_equal(one.numbers(0), sets[0].numbers(0)) for one in sets[1:])


def _side_by_side(sets: list[Table]) -> Table:
    columns = [sets[0].raw(0), *(one.raw(j) for one in sets for j in range(1, len(one.names)))]
    note = f"The {len(sets)} sets of {sets[0].name} have the same times, and were taken for columns of one state."
    return replace(sets[0], cells=pd.DataFrame(dict(enumerate(columns))), names=[], notes=[*sets[0].notes, note])


def _ramachandran(table: Table) -> Table:
    """``gmx rama`` writes φ, ψ and the residue's name, for each residue of a frame in turn, and no time."""
    labels = table.raw(2).astype(str).to_numpy()
    repeats = (size for size in np.flatnonzero(labels == labels[0])[1:] if (labels[size:] == labels[:-size]).all())
    residues = next(repeats, None)
    if residues is None:
        raise InputError(f"{table.name} does not list the same residues in each frame. Give the output of gmx rama.")
    angles = np.column_stack([table.numbers(0), table.numbers(1)])[: len(labels) // residues * residues]
    names = [f"{angle} {label}" for label in labels[:residues] for angle in ("phi", "psi")]
    frames = Table(table.name, angles.reshape(-1, 2 * residues), names, notes=table.notes, only_state=True)
    frames.place, frames.periods = lambda row: f"frame {row + 1}", dict.fromkeys(frames.names, TURNS["degrees"])
    return frames
