"""Lines at the end of a table that are not data: remarks, totals, and a line that was cut while being written."""

import re

from koopower.formats.cells import is_missing, is_value
from koopower.formats.header import Body, Row
from koopower.formats.layout import Layout, fields
from koopower.formats.text import COMMENT, REMARK, Text
from koopower.phrases import counted

MOST_FOOTER_LINES = 60
COMPARED_LINES = 8
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|min|max|minimum|maximum|std|count)\W*", re.I)


def without_footer(text: Text, layout: Layout) -> Text:
    starts = _last_line_starts(text.content)
    lines = [text.content[start:end].decode() for start, end in zip(starts, [*starts[1:], None], strict=True)]
    rows = {i: fields(_without_remark(line), layout.separator) for i, line in enumerate(lines) if _has_cells(line)}
    if len(rows) < 2:
        return text
    kept = count_data_rows([*rows.values()], layout.body)
    if 0 < kept < len(rows):
        first = [*rows][kept]
        dropped, start = counted(len(rows) - kept, "line"), lines[first].strip()[:40]
        note = f"Left out {dropped} at the end of {text.name}, from {start!r}."
        return text.changed(text.content[: starts[first]], note)
    if not lines[-1].endswith("\n") and len(lines) - 1 in rows and _is_cut([*rows.values()][-COMPARED_LINES:]):
        return text.changed(
            text.content[: starts[-1]], f"The last line of {text.name} is unfinished, and was left out."
        )
    return text


def count_data_rows(rows: list[Row], body: Body) -> int:
    """Return how many rows come before those that close the table."""
    count = len(rows)
    while count and _closes(rows[count - 1], body):
        count -= 1
    return count


def _closes(row: Row, body: Body) -> bool:
    """A row that starts as data do and has a stray word further on is data, to be reported."""
    words = [cell for cell in row if not is_missing(cell) and not is_value(cell)]
    if not words:
        return False
    lead = row[body.numeric[0]] if body.numeric[0] < len(row) else ""
    misfits = len(row) > body.width or (len(row) < body.width and body.words(row) > 0)
    is_prose = misfits and any(word.isalpha() for word in words)
    return lead in words or not body.values(row) or is_prose or bool(_TOTAL.fullmatch(row[0]))


def _is_cut(rows: list[Row]) -> bool:
    """Whether the last row has fewer cells than those before it, half a number, or fewer digits than they all have."""
    *earlier, last = rows
    if len(last) != len(earlier[-1]):
        return len(last) < min(map(len, earlier))
    if is_value(earlier[-1][-1]) and not is_value(last[-1]):
        return bool(re.fullmatch(r"[-+\d.,eE]+", last[-1]))
    digits = {_digits_after_mark(row[-1]) for row in earlier}
    fixed_width = len(earlier) == COMPARED_LINES - 1 and len(digits) == 1 and min(digits) > 3
    return fixed_width and _digits_after_mark(last[-1]) < min(digits)


def _digits_after_mark(cell: str) -> int:
    return len(re.split("[.,]", cell)[-1]) if re.search("[.,]", cell) else 0


def _has_cells(line: str) -> bool:
    return bool(line.strip(" \t\r\n,;|")) and not re.match(COMMENT, line)


def _without_remark(line: str) -> str:
    return re.sub(REMARK, "", line).rstrip("\r\n")


def _last_line_starts(content: bytes) -> list[int]:
    starts = [len(content)]
    while starts[0] and len(starts) <= MOST_FOOTER_LINES and len(content) - starts[0] < 2**20:
        starts.insert(0, content.rfind(b"\n", 0, starts[0] - 1) + 1)
    return starts[:-1]
