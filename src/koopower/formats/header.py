"""Where the data start among the first rows of an unknown table, and which row above them has the names."""

import re
from collections import Counter
from dataclasses import dataclass

from koopower.errors import InputError
from koopower.formats.cells import is_missing, is_value

Row = list[str]
BODY_ROWS = 40
MOST_HEADER_ROWS = 5
_UNIT = re.compile(r"[(\[].*[)\]]|[-°%]\w?|[fpnuµmck]?(s|m|g|V|A|N|Pa|Hz)(/\w+\^?\d?)?|sec|min|deg|rad(/s)?|ppm|K|")
_UNIT_WORD = re.compile(
    r"(milli|micro)?(second|volt|amp|ampere|watt|meter|metre|degree|day|hour)s?|deg ?[CFKT]|yr|mo|dy|hr|mn|hPa|avg|smp",
    re.I,
)


@dataclass(frozen=True)
class Body:
    """What the rows of data are like: their ``width``, how many cells are ``used``, and which are ``numeric``."""

    width: int
    used: int
    numeric: list[int]

    @classmethod
    def of(cls, name: str, rows: list[Row]) -> "Body":
        later = rows[len(rows) // 2 :]
        width = Counter(map(len, later)).most_common(1)[0][0]
        body = [row for row in later if len(row) == width][-BODY_ROWS:]
        numeric = [j for j, column in enumerate(zip(*body, strict=True)) if _is_numeric(column)]
        if not numeric:
            raise InputError(
                f"{name} has no column of numbers; a row of it reads {' '.join(body[-1])[:80]!r}. "
                "Give a table with one row for each time, or name its separator in system.separator."
            )
        return cls(width, 1 + max(j for row in body for j, cell in enumerate(row) if cell), numeric)

    def values(self, row: Row) -> int:
        return sum(is_value(row[j]) for j in self.numeric if j < len(row))

    def words(self, row: Row) -> int:
        """Count the cells that have text where a number belongs."""
        return sum(not is_missing(row[j]) and not is_value(row[j]) for j in self.numeric if j < len(row))

    def is_data(self, row: Row) -> bool:
        return self.values(row) > 0 and not self.words(row) and len(row) > self.width / 2


def find_header(rows: list[Row], body: Body) -> tuple[int, Row]:
    """Return the index of the first row of data, and the column names above it, if any."""
    start = _first_row(rows, body)
    if not start and _has_positions_for_names(rows, body):
        return 1, [""] * body.width
    above = _rows_above(_without_short_units(rows[:start], body), body)
    if not above:
        return start, []
    if _is_name_and_stray_word(above, body):
        return start - 1, above[-2]
    return start, _fitted(names_among(above), body)


def names_among(rows: list[Row]) -> Row:
    """Return the names in header rows of equal length. Rows under them may give units, or how a logger averaged."""
    *earlier, last = rows
    if not earlier or len(last) < 2:
        return last
    if _mostly(_UNIT, last) and not _describes(earlier[-1], earlier[:-1]):
        return [
            f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in zip(earlier[-1], last, strict=True)
        ]
    if not _describes(last, earlier):
        return last
    first, *others = names_among(earlier)
    return [f"{first} (s)" if last[0].lower().startswith("second") else first, *others]


def _describes(row: Row, earlier: list[Row]) -> bool:
    """Whether a row describes the columns, under an earlier one that names them."""
    units = sum(bool(_UNIT.fullmatch(cell) or _UNIT_WORD.fullmatch(cell)) for cell in row)
    less_distinct = any(len(set(other) - {""}) > len(set(row) - {""}) for other in earlier)
    return bool(earlier) and (2 * units > len(row) or (len(set(row)) < len(row) and less_distinct))


def _is_numeric(column: tuple[str, ...]) -> bool:
    return 2 * sum(map(is_value, column)) > sum(not is_missing(cell) for cell in column)


def _mostly(pattern: re.Pattern[str], row: Row) -> bool:
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in row) > len(row)


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _first_row(rows: list[Row], body: Body) -> int:
    """A row with a stray word in it is data, to be reported, and not a header to be passed over."""
    start = next((i for i, row in enumerate(rows) if body.is_data(row)), 0)
    while start and _is_mostly_data(rows[start - 1], body):
        under_names = start > 1 and _filled(rows[start - 2]) >= body.width - 1 and not body.values(rows[start - 2])
        if not under_names and _has_numbers_for_names(rows[start - 1], body):
            break
        start -= 1
    return start


def _is_mostly_data(row: Row, body: Body) -> bool:
    return len(row) == body.width and body.values(row) >= max(1, body.words(row))


def _has_numbers_for_names(row: Row, body: Body) -> bool:
    """As in "time,1,2,3", "t,0.5,1.0" or "depth,20"."""
    lead, *rest = (row[j] for j in body.numeric)
    if lead.isalpha() and (all(map(str.isdigit, rest)) or lead.lower() in ("t", "time", "date", "year")):
        return True
    return len(rest) == 1 and not is_value(lead) and not re.search(r"[\d#]", lead)


def _has_positions_for_names(rows: list[Row], body: Body) -> bool:
    """pandas writes 0, 1, 2, … above columns that have no names."""
    positions = [str(j) for j in range(body.width)]
    fractions = any("." in cell or "," in cell for row in rows[1:5] for cell in row)
    return len(rows) > 1 and ((rows[0] == positions and fractions) or rows[0] == ["", *positions[:-1]])


def _without_short_units(rows: list[Row], body: Body) -> list[Row]:
    """Split at spaces, a row of units has no cell for a column that has no unit."""
    if len(rows) < 2:
        return rows
    *above, last = rows
    is_short = len(above[-1]) == body.width and len(last) < body.width
    return above if is_short and _describes(last, above) else rows


def _rows_above(rows: list[Row], body: Body) -> list[Row]:
    """Return the last rows that are as long as the very last, and are filled enough to be more than a title."""
    above: list[Row] = []
    for row in reversed(rows[-MOST_HEADER_ROWS:]):
        if _filled(row) < max(1, min(body.used - 1, 2)) or len(row) != len(rows[-1]):
            break
        above.insert(0, row)
    return above


def _is_name_and_stray_word(above: list[Row], body: Body) -> bool:
    if body.width > 1 or len(above) < 2:
        return False
    name, word = above[-2][0], above[-1][0]
    return word[:1] not in "([" and " " not in name + word and not _UNIT_WORD.fullmatch(word)


def _fitted(names: Row, body: Body) -> Row:
    """Return one name for each column, or none if the row cannot be their names."""
    if len(names) > body.width and all(names) and any(name[0] in "([" for name in names):
        names = re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(names))  # split at spaces, a unit fell off its name
    if len(names) == body.used - 1:  # R leaves the column of row names without a name
        names = ["", *names]
    return names[: body.width] if body.used <= len(names) and not any(names[body.width :]) else []
