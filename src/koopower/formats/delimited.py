"""Delimited text of no known kind.

Its first and last lines show its layout: separator, decimal mark, heading, names and footer. pandas parses the rows.
"""

import csv
import io
import re
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.arrays import part_names
from koopower.formats.base import COMMENT, DataFile, Text
from koopower.formats.headings import find_statements, heading_lines
from koopower.formats.options import SEPARATORS, Options
from koopower.formats.table import COMPLEX, FIRST_CELLS, Table, ambiguous_number, decimal_marks, is_missing, is_value
from koopower.formats.times import DATE, TIME_OF_DAY, mostly
from koopower.phrases import counted

Row = list[str]
REMARK = r"(?<=\d)[ \t]{1,200}#(?![A-Z#]).*"  # after the numbers of a row; #N/A and #### are cells

_ONE_COMMA = re.compile(r"[-+]?\d{1,400}(,\d+([eE][-+]?\d+)?)?")
_UNSPLIT = re.compile(r"[;\t|]|\d,? +[-\d]|,$")
_RULE = re.compile(r"(?=.*[-=_*~]{4})[-=_*~+|:\s]*+|\s*[-=]{3}([\s|,;]+[-=]{2,}+)+\s*")
_SETTING = re.compile(r"[^\W\d][^:=,;\t]{0,60}?(:[=\s]|\s=|=\s)[^:=]*|[^\W\d]\w*(:\d|=)[^\s,;]*")
_NAMING = re.compile(
    r'[\W_]*(?:channel|column|label|signal|variable|field)s?(?: ?(?:name|title)s?)?"?\s*[:=]+\s*([^:=]+)', re.I
)
_AFTER_TIME = re.compile(r"[AaPp][Mm]|Z|UTC|GMT|[-+](0\d|1[0-4]):?(00|30|45)")
_UNIT = re.compile(r"[(\[].*[)\]]|[-°%]\w?|[fpnuµmck]?(s|m|g|V|A|N|Pa|Hz)(/\w+\^?\d?)?|sec|min|deg|rad(/s)?|ppm|K|")
_UNIT_OR_WORD = re.compile(
    rf"{_UNIT.pattern}|(?i:(milli|micro)?(second|volt|amp|ampere|watt|meter|metre|degree|day|hour)s?|deg ?[CFKT]"
    r"|yr|mo|dy|hr|mn|hPa|avg|smp)"
)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|min|max|minimum|maximum|std|count)\W*", re.I)
# pandas' own list includes a spreadsheet's errors, which are to be counted.
_NOT_AVAILABLE = ["", "NA", "N/A", "n/a", "nan", "NaN", "NAN", "null", "NULL", "None", "<NA>", "#NA"]


@dataclass(frozen=True)
class Body:
    """What the rows of data are like: their ``width``, how many cells are ``used``, and which are ``numeric``.

    ``stamp`` has the columns over which a date, its time of day and its zone are spread, if they are.
    """

    width: int
    used: int
    numeric: list[int]
    stamp: range

    @classmethod
    def of(cls, name: str, rows: list[Row]) -> "Body":
        later = rows[len(rows) // 2 :]
        width = _usual_width(later)
        body = [row for row in later if len(row) == width][-FIRST_CELLS:]
        columns = list(zip(*body, strict=True))
        numeric = [j for j, column in enumerate(columns) if _is_numeric(column)]
        if not numeric:
            raise InputError(
                f"{name} has no column of numbers; a row of it reads {' '.join(body[-1])[:80]!r}. "
                "Give a table with one row for each time, or name its separator in system.separator."
            )
        used = 1 + max(j for j, column in enumerate(columns) if any(column))
        return cls(width, used, numeric, _stamp(columns[:FIRST_CELLS]))

    def values(self, row: Row) -> int:
        return sum(is_value(row[j]) for j in self.numeric if j < len(row))

    def words(self, row: Row) -> int:
        """Count the cells that have text where a number belongs."""
        return sum(_is_word(row[j]) for j in self.numeric if j < len(row))

    def is_data(self, row: Row) -> bool:
        return self.values(row) > 0 and not self.words(row) and len(row) > self.width / 2

    def is_prose(self, row: Row) -> bool:
        """Whether a row is a remark or a total. One that starts as data do and has a stray word is data, and faulty."""
        words = list(filter(_is_word, row))
        if not words:
            return False
        lead = row[self.numeric[0]] if self.numeric[0] < len(row) else ""
        misfits = len(row) > self.width or (len(row) < self.width and self.words(row) > 0)
        is_sentence = misfits and any(word.isalpha() for word in words)
        return lead in words or not self.values(row) or is_sentence or bool(_TOTAL.fullmatch(row[0]))


@dataclass(frozen=True)
class Layout:
    """``heading`` has all lines above the data, and ``header`` those of them that look like rows of the table."""

    separator: str
    decimal: str | None
    heading: list[str]
    header: list[str]
    names: list[str]
    columns: int
    body: Body


def recognizes(file: DataFile) -> bool:
    return True


def read(file: DataFile) -> list[Table]:
    text, options = file.text, file.options
    if declared := re.match(rb'"?sep=(.)"?\s*?\n', text.content):  # as Excel understands it
        options = replace(options, separator=options.separator or declared[1].decode(errors="replace"))
    layout = _find_layout(text, options)
    table = _read_rows(text, layout)
    heading = layout.heading + _restatements(text, layout.heading)
    table.heading = heading_lines([_heading_cells(line, layout.separator) for line in heading])
    return [table]


def read_delimited(text: Text, options: Options) -> Table:
    """Read the rows of a dialect, which itself knows what its heading means."""
    return _read_rows(text, _find_layout(text, options))


def _find_layout(text: Text, options: Options) -> Layout:
    """Work out the layout from the first lines, but for what the keys ``separator`` and ``decimal`` give."""
    lines = [re.sub(REMARK, "", line) if "#" in line else line for line in text.head]
    numbers = _lines_with_rows(lines)
    if not numbers:
        raise InputError(f"{text.name} holds no rows of data. Give a table with one row for each time.")
    separator = options.separator or _separator(text.name, [lines[i] for i in numbers], options.decimal)
    rows = [fields(lines[i], separator) for i in numbers]
    body = Body.of(text.name, rows)
    start, header_rows, names = _header(rows, body)
    columns = max(len(names), _usual_width(rows[start:]))
    heading = text.head[: numbers[start]]
    return Layout(
        separator=separator,
        decimal=options.decimal or _decimal(text, rows[start:], numbers[start:], separator),
        heading=heading,
        header=[lines[i] for i in numbers[start - header_rows : start]],
        names=names or _names_in_heading(heading, separator, body),
        columns=columns,
        body=body,
    )


def fields(line: str, separator: str) -> Row:
    if separator == " ":
        line = re.sub(r"\t|(?<!\d)\xa0|\xa0(?!\d)", " ", line).strip(" ")  # a hard space may group digits
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def has_cells(line: str) -> bool:
    return bool(line.strip(' \t\f\n,;|"')) and not re.match(COMMENT, line)


def _lines_with_rows(lines: list[str]) -> list[int]:
    """Above the first number, a rule or a setting such as "Gain: 20" is as good as a comment."""
    first = next((i for i, line in enumerate(lines) if re.match(r'[\s"]*[-+]?\.?\d', line)), 0)
    asides = {i for i, line in enumerate(lines[:first]) if _RULE.fullmatch(line) or _is_setting(line)}
    return [i for i, line in enumerate(lines) if has_cells(line) and i not in asides]


def _is_setting(line: str) -> bool:
    line = line.strip('#% \t,;"')
    statements = find_statements(re.sub(r"[,;\t]+", " : ", line))
    return bool(_SETTING.fullmatch(line) or _NAMING.fullmatch(line)) or any(not found.start() for found in statements)


def _usual_width(rows: list[Row]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def _is_numeric(column: tuple[str, ...]) -> bool:
    return 2 * sum(map(is_value, column)) > sum(not is_missing(cell) for cell in column)


def _stamp(columns: list[tuple[str, ...]]) -> range:
    """Return the first column of dates, with those that complete it: a time of day, AM or PM, and a zone."""
    start = next((j for j, column in enumerate(columns) if mostly(DATE, column)), None)
    if start is None:
        return range(0)
    stop, timed = start + 1, any(":" in cell for cell in columns[start])
    while stop < len(columns) and mostly(_AFTER_TIME if timed else TIME_OF_DAY, columns[stop]):
        stop, timed = stop + 1, True
    return range(start, stop)


# The separator and the decimal mark


def _separator(name: str, lines: list[str], decimal: str | None) -> str:
    body = lines[len(lines) // 2 :][-FIRST_CELLS:]
    if all(_ONE_COMMA.fullmatch(line.strip()) for line in body) and any("," in line for line in body):
        return _comma_or_decimal(name, lines, body, decimal)
    body = [line for line in body if line not in lines[:1] and re.search(r"\d", line)] or body  # headings may recur
    fits = {separator: fit for separator in SEPARATORS.values() if (fit := _fit(body, separator))}
    return max(fits, key=fits.__getitem__, default=";")


def _fit(lines: list[str], separator: str) -> float:
    """Return how many values a separator sets free: 0 if it makes no table, and infinity if it leaves none joined."""
    rows = [fields(line, separator) for line in lines]
    width = _usual_width(rows)
    agreeing = [row[:FIRST_CELLS] for row in rows if len(row) == width]
    values = sum(is_value(cell) for row in agreeing for cell in row)
    if width == 1 or len(agreeing) <= len(rows) / 2 or not values:
        return 0
    # Splitting at the wrong mark leaves the right one inside the cells.
    is_clean = all(is_value(cell) for row in agreeing[:5] for cell in row if _UNSPLIT.search(cell))
    return np.inf if is_clean else values


def _comma_or_decimal(name: str, lines: list[str], body: list[str], decimal: str | None) -> str:
    """Lines such as "12,5" are two whole numbers, or one number with a decimal comma."""
    if decimal:
        return ";" if decimal == "," else ","
    words = [line for line in lines[: len(lines) // 2] if re.search(r"[^\W\deE]", line)]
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


def _decimal(text: Text, rows: list[Row], numbers: list[int], separator: str) -> str | None:
    marks = decimal_marks(cell for row in rows for cell in row[:FIRST_CELLS])
    if len(marks) == 1:
        return marks.pop()
    if marks or separator != ";":
        return "." if marks and separator == "," else None
    # Semicolons are the habit of places that write decimal commas, and that group thousands with points.
    for column in zip(*rows, strict=False):
        dotted = [i for i, cell in enumerate(column) if re.fullmatch(r"-?\d{1,3}\.\d{3}", cell)]
        if dotted and any(re.fullmatch(r"-?\d{3}", cell) for cell in column):
            raise ambiguous_number(f"{text.name}, line {text.skipped + numbers[dotted[0]] + 1}", column[dotted[0]])
    return "," if any("," in cell for row in rows for cell in row) else None


# The header


def _header(rows: list[Row], body: Body) -> tuple[int, int, Row]:
    """Return the index of the first row of data, how many rows above it are its header, and the names in those."""
    start = end = _first_row(rows, body)
    if not start and _has_positions_for_names(rows, body):
        return 1, 1, [""] * body.width
    if start > 1 and len(rows[start - 1]) < len(rows[start - 2]) == body.width:
        end -= _describes(rows[start - 1], rows[: start - 1])  # split at spaces, a row of units may lack some cells
    above: list[Row] = []
    for row in reversed(rows[:end][-FIRST_CELLS:]):
        is_title = _filled(row) < np.clip(body.used - 1, 1, 2)
        if is_title or len(row) != len(rows[end - 1]):
            break
        above.insert(0, row)
    if not above:
        return start, 0, []
    if _is_name_and_stray_word(above, body):
        return start - 1, 1, above[-2]
    return start, start - end + len(above), _fitted(_names_among(above), body)


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _first_row(rows: list[Row], body: Body) -> int:
    """A row with a stray word in it is data, to be reported, and not a header to be passed over."""
    start = next((i for i, row in enumerate(rows) if body.is_data(row)), 0)
    while start:
        row = rows[start - 1]
        is_mostly_data = len(row) == body.width and body.values(row) >= max(1, body.words(row))
        under_names = start > 1 and _filled(rows[start - 2]) >= body.width - 1 and not body.values(rows[start - 2])
        if not is_mostly_data or (not under_names and _has_numbers_for_names(row, body)):
            break
        start -= 1
    return start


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


def _is_name_and_stray_word(above: list[Row], body: Body) -> bool:
    if body.width > 1 or len(above) < 2:
        return False
    name, word = above[-2][0], above[-1][0]
    is_unit = _UNIT_OR_WORD.fullmatch(word)
    return " " not in name and not is_unit and (" " not in word or any(map(is_value, word.split())))


def _names_among(rows: list[Row]) -> Row:
    """Return the names in header rows of equal length. Rows under them may give units, or how a logger averaged."""
    *earlier, last = rows
    if not earlier:
        return last
    if mostly(_UNIT, last) and not _describes(earlier[-1], earlier[:-1]):
        units = (unit.strip("()[]-") for unit in last)
        return [f"{name} ({unit})" if unit else name for name, unit in zip(earlier[-1], units, strict=True)]
    if not _describes(last, earlier):
        return last
    first, *others = _names_among(earlier)
    return [f"{first} (s)" if last[0].lower().startswith("second") else first, *others]


def _describes(row: Row, earlier: list[Row]) -> bool:
    """Whether a row describes the columns, under an earlier one that names them."""
    less_distinct = any(len(set(other) - {""}) > len(set(row) - {""}) for other in earlier)
    return bool(earlier) and (mostly(_UNIT_OR_WORD, row) or (len(set(row)) < len(row) and less_distinct))


def _fitted(names: Row, body: Body) -> Row:
    """Return one name for each column, or none if the row cannot be their names."""
    if len(names) > body.width and all(names) and any(name[0] in "([" for name in names):
        names = re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(names))  # split at spaces, a unit fell off its name
    lacking = body.used - len(names)
    if 0 < lacking < len(body.stamp):  # one name stands over a date and its time
        names = names[: body.stamp.start + 1] + [""] * lacking + names[body.stamp.start + 1 :]
    elif lacking == 1:  # R leaves the column of row names without a name
        names = ["", *names]
    return names[: body.width] if body.used <= len(names) and not any(names[body.width :]) else []


def _names_in_heading(heading: list[str], separator: str, body: Body) -> Row:
    """A line such as "Channels: a, b" may name the columns. So may the last comment, with or without units under it."""
    remarks = [line.strip() for line in heading if line.lstrip().startswith(("#", "%"))][-2:]
    listings = [found[1].strip(',;\t"') for line in heading if (found := _NAMING.fullmatch(line))]
    candidates = [[listing] for listing in listings] + [[separator.join(listings)]]
    if remarks and not _is_setting(remarks[-1]) and not find_statements(remarks[-1]):
        remarks = [remark for remark in remarks if not _is_setting(remark)]
        candidates[:0] = [[remark.lstrip("#% \t") for remark in remarks], remarks]  # "#" itself may be a name
    widths = range(body.used - len(body.stamp[1:]), body.width + 1)
    for lines in candidates:
        for mark in (separator, " ", ","):
            rows = [fields(line, mark) for line in lines]
            names = rows[-1]
            is_split = not any("," in name for name in names) if mark == " " else True
            if len(names) in widths and is_split and not any(map(is_value, names)):
                return _fitted(_names_among([row for row in rows if len(row) == len(names)]), body)
    return []


# The footer


def _without_footer(text: Text, layout: Layout) -> Text:
    """Leave out what follows the last row: remarks, totals, or a line that was cut while being written."""
    content, starts = text.content, [len(text.content)]
    while starts[0] and len(starts) <= FIRST_CELLS:
        starts.insert(0, content.rfind(b"\n", 0, starts[0] - 1) + 1)
    lines = {start: content[start:end].decode(errors="replace") for start, end in pairwise(starts)}
    filled = [start for start, line in lines.items() if has_cells(line)]
    rows = [fields(re.sub(REMARK, "", lines[start].strip("\f\n")), layout.separator) for start in filled]

    kept = len(rows)
    while kept and layout.body.is_prose(rows[kept - 1]):
        kept -= 1
    if 0 < kept < len(rows):
        dropped, first = counted(len(rows) - kept, "line"), lines[filled[kept]].strip()[:40]
        return text.changed(content[: filled[kept]], f"Left out {dropped} at the end of {text.name}, from {first!r}.")
    if len(rows) > 1 and not lines[filled[-1]].endswith("\n") and _is_cut(rows):
        return text.changed(content[: filled[-1]], f"The last line of {text.name} is unfinished, and was left out.")
    return text


def _is_cut(rows: list[Row], compared: int = 7) -> bool:
    """Whether the last row has fewer cells than those before it, half a number, or fewer digits than they all have."""
    *earlier, last = rows[-compared - 1 :]
    if len(last) != len(earlier[-1]):
        return len(last) < min(map(len, earlier))
    if is_value(earlier[-1][-1]) and not is_value(last[-1]):
        return bool(re.fullmatch(r"[-+\d.,eE]+", last[-1]))
    decimals = (row[-1].replace(",", ".").partition(".")[2] for row in (*earlier, last))
    *usual, own = map(len, decimals)
    return usual == [usual[0]] * compared and usual[0] > max(own, 3)


# The rows


def _read_rows(text: Text, layout: Layout) -> Table:
    text = _without_footer(text, layout)
    if layout.columns == 1:
        text = _with_blanks_as_missing(text, layout)
    text, frame = _parsed(text, layout)
    frame, names = _with_real_columns(text.name, *_with_whole_stamp(frame, layout))
    lines = cache(partial(_line_numbers, text, layout))

    def place(row: int) -> str:
        return f"row {row + 1} (line {lines().take(row, mode='clip')})"

    def block_starts() -> ndarray:
        """Return the rows that follow an empty line or a comment."""
        has_blanks = re.search(rb"\n *\n", text.content)
        return 1 + np.flatnonzero(np.diff(lines() if has_blanks else []) > 1)

    return Table(text.name, frame, names, place, layout.decimal, list(text.notes), find_blocks=block_starts)


def _line_numbers(text: Text, layout: Layout) -> ndarray:
    rows, empty = text.without_lines(len(layout.heading)), b" " if layout.separator == "\t" else b" \t"
    return rows.skipped + 1 + np.flatnonzero([bool(line.strip(empty)) for line in rows.content.split(b"\n")])


def _with_blanks_as_missing(text: Text, layout: Layout) -> Text:
    """In one column an empty line is an empty cell, unless the lines are double-spaced."""
    rows = text.without_lines(len(layout.heading)).content
    body, blanks = re.subn(rb"\n[ \t]*(?=\n)", b"\nNaN", rows.rstrip())
    if not blanks or 3 * blanks > body.count(b"\n"):
        return text
    note = f"{text.name} has one column, so its empty lines were taken for missing values."
    return text.changed(text.content.removesuffix(rows) + body, note)


def _restatements(text: Text, heading: list[str]) -> list[str]:
    """Files that were joined each state their step, and may disagree."""
    patterns = (f"\n[ \t\f]*({_with_any_numbers(line)})" for line in heading if find_statements(line))
    found = (line for pattern in patterns for line in re.findall(pattern.encode(), text.content))
    return [line.decode() for line in dict.fromkeys(found)]


def _heading_cells(line: str, separator: str) -> list[str]:
    """Prose is one cell, in which a comma may belong to a number, as in "sampled at 1,000 Hz"."""
    is_prose = separator == " " or (separator == "," and re.search(r"[^,\s][ :=]+\d+,\d", line))
    return [line] if is_prose else fields(line, separator)


def _parsed(text: Text, layout: Layout) -> tuple[Text, pd.DataFrame]:
    """Lines that are no rows show up as text or as a fault, so a table of plain numbers is gone over only once."""
    frame = None
    with suppress(InputError):
        frame = _read_csv(text, layout)
    shows_as_text = all(map(_is_text, layout.header))  # a repeated "0,1,2" would pass for a row
    if frame is not None and shows_as_text and all(dtype.kind in "iuf" for dtype in frame.dtypes):
        return text, frame

    # Such lines are emptied, so that the others keep their numbers.
    rows = "\n" + text.without_lines(len(layout.heading)).content.decode(errors="replace")
    tidy = rows.replace("\ufeff", "").replace("\f", "")  # a file that was appended brings its byte-order mark
    tidy = re.sub(f"\n{COMMENT}.*", "\n", tidy)
    tidy = _without_headings(re.sub(REMARK, "", tidy) if "#" in tidy else tidy, layout)
    if frame is None and layout.separator != " ":  # some rows may end in spare separators
        tidy = "\n".join(line.rstrip(layout.separator) or line[:1] for line in tidy.split("\n"))
    if frame is not None and tidy == rows:
        return text, frame
    text = text.changed(b"\n" * len(layout.heading) + tidy[1:].encode())
    return text, _read_csv(text, layout)


def _without_headings(rows: str, layout: Layout) -> str:
    """Empty the lines that repeat the heading, as on each page of a printout or in files that were joined.

    Above the names, page numbers and dates may differ, and the foot of the page before may stand there too.
    """
    titles = [line for line in layout.heading if has_cells(line) and _is_text(line) and line not in layout.header]
    repeats = [*map(_spaced_freely, layout.header), *map(_with_any_numbers, titles)]
    repeat = re.compile(f"[ \t]*(?:({')|('.join(repeats)}))[ \t,;]*$")
    if not repeats or not re.search(f"(?m)\n{repeat.pattern}", rows):
        return rows
    lines, is_above_names = rows.split("\n"), False
    for number, line in reversed([*enumerate(lines)]):
        if found := repeat.match(line):
            is_above_names |= bool(layout.header and found[1])
        elif is_above_names and has_cells(line):
            is_above_names = layout.body.is_prose(fields(line, layout.separator))
        if found or is_above_names:
            lines[number] = ""
    return "\n".join(lines)


def _read_csv(text: Text, layout: Layout) -> pd.DataFrame:
    skipped = len(layout.heading)
    if text.path is None or '"' in "".join(layout.heading):  # a quote may hide the end of a line
        text, skipped = text.without_lines(skipped), 0
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                text.path or io.BytesIO(text.content),
                skiprows=skipped,
                compression=None,
                sep=r"\s+" if layout.separator == " " else layout.separator,
                decimal="," if layout.decimal == "," and layout.separator != "," else ".",
                names=range(layout.columns),
                dtype=dict.fromkeys(layout.body.stamp[1:], str) or None,
                index_col=False,
                skipinitialspace=b'"' in text.content,
                keep_default_na=False,
                na_values=_NOT_AVAILABLE,
            )
    except (ValueError, pd.errors.ParserWarning, OverflowError) as error:
        if found := re.search(r"line (\d+), saw (\d+)", str(error)):
            raise InputError(
                f"{text.name}, line {text.skipped + int(found[1])}: {found[2]} cells, where the other rows "
                f"have {layout.columns}. Correct the line, or name the separator in system.separator."
            ) from None
        raise InputError(
            f"{text.name} cannot be read as a table ({error}). Check its quotes and its first row."
        ) from None


def _spaced_freely(line: str) -> str:
    return "[ \t]+".join(map(re.escape, line.rstrip(" \t,;").split()))


def _with_any_numbers(line: str) -> str:
    return re.sub(r"\d+", r"\\d+", _spaced_freely(line))


def _is_text(line: str) -> bool:
    return bool(re.search(r"[^\W\deE]|[-=_*~]{3}", line))


def _with_whole_stamp(frame: pd.DataFrame, layout: Layout) -> tuple[pd.DataFrame, list[str]]:
    """Make one column of a date, its time of day and its zone, as spaces may have split them."""
    others = frame.columns.intersection(layout.body.stamp[1:])
    for j in others:
        frame[layout.body.stamp.start] = frame[layout.body.stamp.start].astype("string") + " " + frame.pop(j)
    return frame, [name for j, name in enumerate(layout.names) if j not in others]


def _with_real_columns(file_name: str, frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Split each column of complex numbers, as NumPy and MATLAB write them, into its two parts."""
    first = frame.iloc[0].tolist() if len(frame) else []
    is_complex = [isinstance(cell, str) and bool(COMPLEX.fullmatch(cell.strip())) for cell in first]
    if not any(is_complex):
        return frame, names
    columns, labels = [], []
    for j, name in enumerate(names + [""] * (len(first) - len(names))):
        if is_complex[j]:
            values = np.array(
                [_complex(cell, f"{file_name}, row {row + 1}") for row, cell in enumerate(frame.iloc[:, j])]
            )
            columns += [values.real, values.imag]
        else:
            columns.append(frame.iloc[:, j])
        labels += part_names(name or f"x{j}") if is_complex[j] else [name]
    return pd.DataFrame(dict(enumerate(columns))), labels


def _complex(cell: object, where: str) -> complex:
    try:
        return complex(str(cell).replace(" ", "").replace("+-", "-").replace("i", "j"))
    except ValueError:
        raise InputError(f"{where}: {str(cell)[:60]!r} is not a complex number like the others. Correct it.") from None
