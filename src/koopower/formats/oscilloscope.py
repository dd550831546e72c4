"""The two CSV exports of oscilloscopes that are not plain tables: Rigol's and Tektronix's."""

from dataclasses import replace

from koopower.errors import InputError, positive_number
from koopower.formats.base import DataFile
from koopower.formats.delimited import read_delimited
from koopower.formats.layout import fields
from koopower.formats.table import Table

SETTINGS_COLUMNS = 3  # beside the data of a Tektronix scope: a name, a value and a unit


def recognizes(file: DataFile) -> bool:
    first = _row(file, 0)
    return _states_increment(first) or (first[:1] == ["Record Length"] and len(first) >= SETTINGS_COLUMNS + 2)


def read(file: DataFile) -> list[Table]:
    return [_with_increment(file) if _states_increment(_row(file, 0)) else _beside_settings(file)]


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
    rows = b"".join(file.text.content.split(b"\n", 2)[2:])
    table = read_delimited(file.text.changed(b"\n\n" + rows), replace(file.options, separator=","))
    table = table.first_columns(names[: names.index("Start")])
    table.dt, table.time_unit, table.labels = positive_number(f"{file.name}: Increment", step), "s", [0]
    return table


def _beside_settings(file: DataFile) -> Table:
    """Each channel takes six columns: its settings, its times, its values and an empty one."""
    rows = [fields(line, ",") for line in file.text.head]
    sources = next((row[1::6] for row in rows if row[:1] == ["Source"]), [])
    channels = max(1, (len(rows[0]) + 1) // 6)
    lines = (line.split(b",") for line in file.text.content.split(b"\n"))
    kept = b"\n".join(b",".join([*cells[3:4], *cells[4::6][:channels]]) for cells in lines)
    table = read_delimited(file.text.changed(kept), replace(file.options, separator=","))
    return table.first_columns(["Time (s)", *sources, *[""] * (channels - len(sources))])
