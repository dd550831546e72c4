"""The exports of oscilloscopes and loggers that are more than a table under a heading."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product, takewhile
from typing import cast

from koopower.errors import InputError
from koopower.formats.base import DataFile, Dialect
from koopower.formats.delimited import Row, fields, has_cells, read_delimited
from koopower.formats.headings import heading_lines, stated_timing
from koopower.formats.options import SEPARATORS
from koopower.formats.table import FIRST_CELLS, Table, bare_name, is_value


@dataclass(frozen=True)
class _Heading:
    """The ``rows`` of cells from the line that has a signature on, and the ``numbers`` of their lines."""

    rows: list[Row]
    numbers: list[int]
    separator: str

    def table_under(self, count: int, file: DataFile) -> Table:
        """Read what stands under the first ``count`` rows."""
        text = file.text.without_lines(self.numbers[:count][-1] + 1)
        return read_delimited(text, replace(file.options, separator=self.separator))


def _instrument(signature: str, read: Callable[[DataFile, _Heading], Table]) -> Dialect:
    """``signature`` matches the cells of a row, joined by tabs, whichever separator a spreadsheet has given them."""

    def heading(file: DataFile) -> _Heading | None:
        numbers = [number for number, line in enumerate(file.text.head[:FIRST_CELLS]) if has_cells(line)]
        lines = [file.text.head[number] for number in numbers]
        for (start, line), separator in product(enumerate(lines), SEPARATORS.values()):
            if separator in line and re.search("[A-Za-z]{2}", line) and _has(signature, fields(line, separator)):
                return _Heading([fields(line, separator) for line in lines[start:]], numbers[start:], separator)
        return None

    return Dialect(lambda file: bool(heading(file)), lambda file: [read(file, cast(_Heading, heading(file)))])


def _has(signature: str, row: Row) -> bool:
    cells = (cell.replace("\t", " ") for cell in row[:FIRST_CELLS])
    return bool(re.match(signature, "\t".join(cells), re.I))


def _rigol(file: DataFile, heading: _Heading) -> Table:
    """The names go on with "Start, Increment", whose values stand in the row of units, or with "t0 = …, tInc = …".

    A column X numbers the rows. One of times may be there too, but has too few digits to be trusted.
    """
    names = list(takewhile(lambda name: not re.match("start|increment|t0", name, re.I), heading.rows[0]))
    count = 1 if "=" in heading.rows[0][len(names)] else 2
    table = heading.table_under(count, file).first_columns(names)
    settings = heading_lines([row[len(names) :] for row in heading.rows[:count]])
    table.dt, table.time_unit, notes = stated_timing(replace(table, heading=settings, time_unit="s"), file.options)
    table.notes += notes
    if table.dt is None and file.options.dt is None:
        raise InputError(f"{file.name} is an oscilloscope's export, but states no step. Give it in system.dt.")
    table.labels = [j for j, name in enumerate(table.names) if bare_name(name) in ("x", "time")]
    table.only_state = any(bare_name(name) == "time" for name in table.names)
    return table


def _tektronix(file: DataFile, heading: _Heading) -> Table:
    """Each channel has six columns: a setting, its value and its unit, and then a time, a reading and nothing."""
    sources = next((row[1::6] for row in heading.rows if row[0] == "Source"), [])
    channels = len(heading.rows[0][4::6])
    lines = file.text.without_lines(heading.numbers[0]).content.decode(errors="replace").split("\n")
    rows = (fields(line, heading.separator) for line in lines)
    kept = "\n".join("\t".join(row[3:4] + row[4::6][:channels]) for row in rows)
    table = read_delimited(file.text.changed(kept.encode()), replace(file.options, separator="\t"))
    return table.first_columns(["Time (s)", *sources, *[""] * (channels - len(sources))])


def _toa5(file: DataFile, heading: _Heading) -> Table:
    """Campbell Scientific's tables have a line on the logger, and then the names, the units and the processing."""
    described = list(takewhile(lambda row: not any(map(is_value, row)), heading.rows[1:4]))
    table = heading.table_under(1 + len(described), file)
    table = replace(table, names=described[0] if described else [])
    table.labels = [j for j, name in enumerate(table.names) if name == "RECORD"]
    return table


DIALECTS = [
    _instrument(r"[^\t].*\t(Start( ?\(s\))?\tIncrement|Increment\tStart|t0 ?=.*tInc ?=)", _rigol),
    _instrument(r"Record Length\t[^\t]*\t[^\t]*\t[-+\d][^\t]*\t", _tektronix),
    _instrument(r"TOA5\t", _toa5),
]
