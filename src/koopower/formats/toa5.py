"""Campbell Scientific's TOA5 tables: a line on the logger, then the names, the units and the processing."""

from dataclasses import replace

from koopower.formats.base import DataFile
from koopower.formats.delimited import read_delimited
from koopower.formats.layout import fields
from koopower.formats.table import Table

HEADER_LINES = 4


def recognizes(file: DataFile) -> bool:
    return len(file.text.head) > HEADER_LINES and fields(file.text.head[0], ",")[:1] == ["TOA5"]


def read(file: DataFile) -> list[Table]:
    text = file.text
    rows = text.content.split(b"\n", HEADER_LINES)[-1].replace(b'"NAN"', b"NaN")
    table = read_delimited(text.changed(b"\n" * HEADER_LINES + rows), replace(file.options, separator=","))
    table = replace(table, names=fields(text.head[1], ","))
    table.labels = [j for j, name in enumerate(table.names) if name == "RECORD"]
    return [table]
