"""The layout of delimited text, from its first lines: separator, decimal mark, header and first row of data."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from koopower.errors import InputError
from koopower.formats.cells import ambiguous_number, decimal_marks, is_value
from koopower.formats.header import Body, find_header, names_among
from koopower.formats.options import SEPARATORS
from koopower.formats.text import COMMENT

BODY_LINES = 30
_ONE_COMMA = re.compile(r"[-+]?\d{1,400}(,\d+([eE][-+]?\d+)?)?")
_UNSPLIT = re.compile(r"[;\t|]|\d,? +[-\d]|,$")


@dataclass(frozen=True)
class Layout:
    separator: str
    decimal: str | None
    names: list[str]
    header_line: str | None
    first_line: int  # of data, from 0
    columns: int
    body: Body


def fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def find_layout(name: str, lines: list[str], separator: str | None, decimal: str | None) -> Layout:
    """Work out the layout from the first ``lines`` of a file, but for what ``separator`` and ``decimal`` give."""
    content = [i for i, line in enumerate(lines) if line.strip(" \t,;|") and not re.match(COMMENT, line)]
    if not content:
        raise InputError(f"{name} holds no rows of data. Give a table with one row for each time.")
    separator = separator or _separator(name, [lines[i] for i in content], decimal)
    rows = [fields(lines[i], separator) for i in content]
    body = Body.of(name, rows)
    start, names = find_header(rows, body)
    columns = max(len(names), Counter(map(len, rows[start:])).most_common(1)[0][0])
    header_line = lines[content[start - 1]] if names and start else None
    names = names or _names_in_comments(lines[: content[start]], separator, columns)
    decimal = decimal or _decimal(name, rows[start:], content[start:], separator)
    return Layout(separator, decimal, names, header_line, content[start], columns, body)


def _names_in_comments(lines: list[str], separator: str, columns: int) -> list[str]:
    """The last comment may name the columns, or give the units under one that does."""
    remarks = [line.lstrip("#% \t") for line in lines if line.lstrip().startswith(("#", "%"))][-2:]
    for mark in (separator, " ", ","):
        rows = [fields(remark, mark) for remark in remarks]
        if rows and len(rows[-1]) == columns:
            return [] if any(map(is_value, rows[-1])) else names_among([row for row in rows if len(row) == columns])
    return []


def _separator(name: str, lines: list[str], decimal: str | None) -> str:
    body = lines[len(lines) // 2 :][-BODY_LINES:]
    if all(_ONE_COMMA.fullmatch(line.strip()) for line in body) and any("," in line for line in body):
        return _comma_or_decimal(name, lines, body, decimal)
    fits = {separator: _fit(body, separator) for separator in SEPARATORS.values()}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best].splits else ";"


class _Fit(NamedTuple):
    """How well a separator does, in the order in which that counts."""

    splits: bool
    cleanly: bool
    values: int


def _fit(lines: list[str], separator: str) -> _Fit:
    rows = [fields(line, separator) for line in lines]
    width, agreeing = Counter(map(len, rows)).most_common(1)[0]
    cells = [cell for row in rows for cell in row[:50]]
    splits = width > 1 and agreeing > len(rows) / 2 and any(map(is_value, cells))
    # Splitting at the wrong mark leaves the right one inside the cells.
    clean = not any(_UNSPLIT.search(cell) and not is_value(cell) for cell in cells[: 5 * width])
    return _Fit(splits, splits and clean, 0 if clean else sum(map(is_value, cells)))


def _comma_or_decimal(name: str, lines: list[str], body: list[str], decimal: str | None) -> str:
    """Lines such as "12,5" are two whole numbers, or one number with a decimal comma."""
    if decimal:
        return ";" if decimal == "," else ","
    words = [line for line in lines[: len(lines) // 2] if re.search("[^\\W\\deE]", line)]
    if words:
        return "," if "," in words[-1] else ";"
    if any("," not in line or re.search(r",0\d|^-0,", line) for line in lines):
        return ";"
    firsts = [int(line.partition(",")[0]) for line in body]
    steps = {b - a for a, b in pairwise(firsts)}
    if any(",-" in line or "." in line for line in lines) or (len(steps) == 1 and 0 not in steps):
        return ","
    raise InputError(
        f"{name}: a line such as {body[0].strip()!r} may be two columns, or one number with a decimal comma. "
        "Say which with system.separator=comma or system.decimal=comma."
    )


def _decimal(name: str, rows: list[list[str]], numbers: list[int], separator: str) -> str | None:
    marks = decimal_marks(cell for row in rows for cell in row[:50])
    if marks or separator != ";":
        if len(marks) == 1:
            return marks.pop()
        return "." if marks and separator == "," else None
    # Semicolons are the habit of places that write decimal commas, and that group thousands with points.
    for column in zip(*rows, strict=False):
        dotted = [i for i, cell in enumerate(column) if re.fullmatch(r"-?\d{1,3}\.\d{3}", cell)]
        if dotted and any(re.fullmatch(r"-?\d{3}", cell) for cell in column):
            raise ambiguous_number(f"{name}, line {numbers[dotted[0]] + 1}", column[dotted[0]])
    return "," if any("," in cell for row in rows for cell in row) else None
