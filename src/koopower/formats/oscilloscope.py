"""The CSV exports of oscilloscopes that are not plain tables: Rigol's and Tektronix's."""

import re
from dataclasses import replace

from koopower.checks import positive_number
from koopower.errors import InputError
from koopower.formats.base import DataFile
from koopower.formats.delimited import read_delimited
from koopower.formats.layout import fields
from koopower.formats.table import Table, bare_name

SETTINGS_COLUMNS = 3  # beside the data of a Tektronix scope: a name, a value and a unit
CHANNEL_COLUMNS = SETTINGS_COLUMNS + 3  # then come its times, its values and an empty column
_STEP_IN_HEADER = re.compile(r"(.+?),\s*t0\s*=[^,]*,\s*tInc\s*=\s*(\d\.?\d*(?:[eE][-+]?\d+)?)")


def recognizes(file: DataFile) -> bool:
    first = _row(file, 0)
    has_settings = first[:1] == ["Record Length"] and len(first) >= SETTINGS_COLUMNS + 2
    return _states_increment(first) or has_settings or bool(_STEP_IN_HEADER.match(",".join(first)))


def read(file: DataFile) -> list[Table]:
    first = _row(file, 0)
    if stated := _STEP_IN_HEADER.match(",".join(first)):
        return [_with_step_in_header(file, stated[1].split(","), float(stated[2]))]
    return [_with_increment(file) if _states_increment(first) else _beside_settings(file)]


def _row(file: DataFile, number: int) -> list[str]:
    return fields(file.text.head[number], ",") if number < len(file.text.head) else []


def _states_increment(row: list[str]) -> bool:
    return row[:1] == ["X"] and "Start" in row and "Increment" in row


def _with_increment(file: DataFile) -> Table:
    """The rows are numbered, and the second line has the step under the word Increment."""
    names, units = _row(file, 0), _row(file, 1)
    try:
        step = float(units[names.index("Increment")])
    except (IndexError, ValueError):
        raise InputError(f"{file.name}, line 2: there is no step under the word Increment. Export it again.") from None
    return replace(_stepped(file, 2, names[: names.index("Start")], step), labels=[0])


def _with_step_in_header(file: DataFile, names: list[str], step: float) -> Table:
    """A column of times may be there too, but has too few digits to be trusted."""
    table = _stepped(file, 1, names, step)
    times = [j for j, name in enumerate(names) if bare_name(name) == "time"]
    return replace(table, labels=times, only_state=True)


def _stepped(file: DataFile, header_lines: int, names: list[str], step: float) -> Table:
    rows = b"".join(file.text.content.split(b"\n", header_lines)[header_lines:])
    table = read_delimited(file.text.changed(b"\n" * header_lines + rows), replace(file.options, separator=","))
    return replace(table.first_columns(names), dt=positive_number(f"The step of {file.name}", step), time_unit="s")


def _beside_settings(file: DataFile) -> Table:
    """Keep the times of the first channel, and the values of each."""
    rows = [fields(line, ",") for line in file.text.head]
    sources = next((row[1::CHANNEL_COLUMNS] for row in rows if row[:1] == ["Source"]), [])
    channels = max(1, (len(rows[0]) + 1) // CHANNEL_COLUMNS)
    lines = (line.split(b",") for line in file.text.content.split(b"\n"))
    times, values = slice(SETTINGS_COLUMNS, SETTINGS_COLUMNS + 1), slice(SETTINGS_COLUMNS + 1, None, CHANNEL_COLUMNS)
    kept = b"\n".join(b",".join([*cells[times], *cells[values][:channels]]) for cells in lines)
    table = read_delimited(file.text.changed(kept), replace(file.options, separator=","))
    return table.first_columns(["Time (s)", *sources, *[""] * (channels - len(sources))])
