"""Tables with vectors in brackets: OpenFOAM's probes and forces, and the trajectories of Colvars."""

import re
from dataclasses import replace

from koopower.formats.base import DataFile
from koopower.formats.delimited import read_delimited
from koopower.formats.table import Table
from koopower.formats.text import COMMENT

_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_VECTOR = re.compile(rf"\(\s*{_NUMBER}(?:(?:\s*,\s+|\s+){_NUMBER})+\s*\)")
_ROW = re.compile(r"[-+\d.eE(),\s]+")
_PROBE = re.compile(r"(?m)^#\s*Probe\s+(\d+)\s+\(")
_DATA_LINE = re.compile(rb"(?m)^[ \t]*[-+\d.(].*")
_SPACES = bytes.maketrans(b"(),\t", b"    ")
NOT_FOUND = -1e300  # OpenFOAM's value for a probe outside the mesh
COMPONENTS = {3: ("x", "y", "z"), 6: ("xx", "xy", "xz", "yy", "yz", "zz")}


def recognizes(file: DataFile) -> bool:
    row = _first_row(file)
    return bool(_PROBE.search(file.text.preamble) or (_ROW.fullmatch(row) and _VECTOR.search(row)))


def read(file: DataFile) -> list[Table]:
    text = file.text
    flat = text.changed(_DATA_LINE.sub(lambda line: line[0].translate(_SPACES), text.content))
    table = read_delimited(flat, replace(file.options, separator=" ", decimal="."))
    sizes = [len(re.findall(_NUMBER, group)) for group in _groups(_first_row(file))]
    table = replace(table, names=_names(text.preamble, sizes))
    table.marks = (str(NOT_FOUND),)
    return [table]


def _first_row(file: DataFile) -> str:
    return next((line for line in file.text.head if line.strip() and not re.match(COMMENT, line)), "")


def _groups(line: str) -> list[str]:
    """Split a line at the spaces that lie outside all brackets."""
    depth, marked = 0, []
    for character in line:
        depth += (character == "(") - (character == ")")
        marked.append("\n" if character.isspace() and depth <= 0 else character)
    return [group for group in "".join(marked).split("\n") if group]


def _names(preamble: str, sizes: list[int]) -> list[str]:
    """``sizes`` has the number of values in each of a row's vectors and scalars."""
    if probes := _PROBE.findall(preamble):
        headings = ["Time", *(f"probe{number}" if max(sizes, default=0) > 1 else "" for number in probes)]
    else:
        headings = _groups(preamble.rstrip().rpartition("\n")[2].lstrip("# \t"))
    each = [word for heading in headings for word in heading.strip("()").split()]
    if len(each) == sum(sizes) and not any("(" in word for word in each):
        return each
    if len(headings) != len(sizes):
        return headings[:1]
    return [name for heading, size in zip(headings, sizes, strict=True) for name in _component_names(heading, size)]


def _component_names(heading: str, size: int) -> list[str]:
    """A heading such as forces(pressure viscous) names several vectors."""
    name, _, inner = heading.partition("(")
    parts = re.findall(r"[^\s,()]+", inner)
    if len(parts) > 1 and size % len(parts) == 0:
        return [one for part in parts for one in _component_names(f"{name}.{part}".lstrip("."), size // len(parts))]
    return [heading] if size == 1 else [f"{name}.{component}" for component in COMPONENTS.get(size, range(size))]
