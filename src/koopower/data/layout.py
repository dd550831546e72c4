"""The layout of delimited text, from its first lines: separator, decimal mark, header and first row of data."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from koopower.data.cells import MISSING, NUMBER, ambiguous_number, decimal_marks
from koopower.data.dates import CLOCK, DATE
from koopower.errors import InputError

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}
COMMENT = r'[ \t]*(?:"?#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?|##+[,;\t])|[@%!&]|//|```)'
_UNIT = re.compile(r"[(\[].*[)\]]|[-°%]\w?|[fpnuµmck]?(s|m|g|V|A|N|Pa|Hz)(/\w+\^?\d?)?|sec|min|deg|rad(/s)?|ppm|K|")


@dataclass(frozen=True)
class Layout:
    separator: str
    decimal: str | None
    names: list[str]
    first_line: int  # of data, from 0
    columns: int


def is_value(cell: str) -> bool:
    cell = unicodedata.normalize("NFKC", cell)
    return bool(
        NUMBER.fullmatch(re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell)) or DATE.fullmatch(cell) or CLOCK.fullmatch(cell)
    )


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
    start, names = find_header(name, rows)
    columns = max(len(names), Counter(map(len, rows[start:])).most_common(1)[0][0])
    if not names:
        remarks = [line for line in lines[: content[start]] if line.lstrip().startswith(("#", "%"))]
        for mark in (separator, " ", ","):
            if remarks and len(cells := fields(remarks[-1].lstrip("#% \t"), mark)) == columns:
                names = [] if any(map(is_value, cells)) else cells
                break
    if decimal is None:
        decimal = _decimal(name, rows[start:], content[start:], separator)
    return Layout(separator, decimal, names, content[start], columns)


def find_header(name: str, rows: list[list[str]]) -> tuple[int, list[str]]:
    """Return the index of the first row of data, and the column names above it, if any."""
    body = rows[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    body = [row for row in body if len(row) == width][-40:]
    numeric = [
        j for j in range(width) if 2 * sum(is_value(row[j]) for row in body) > sum(not _missing(row[j]) for row in body)
    ]
    if not numeric:
        raise InputError(
            f"{name} has no column of numbers; a row of it reads {' '.join(body[-1])[:80]!r}. "
            "Give a table with one row for each time, or name its separator in system.separator."
        )

    def counts(row: list[str]) -> tuple[int, int]:
        cells = [row[j] for j in numeric if j < len(row) and not _missing(row[j])]
        values = sum(map(is_value, cells))
        return values, len(cells) - values

    start = next((i for i, row in enumerate(rows) if counts(row)[0] and not counts(row)[1] and len(row) > width / 2), 0)
    # A row with a stray word in it is data, to be reported, and not a header to be passed over.
    while start and len(rows[start - 1]) == width and (values := counts(rows[start - 1]))[0] >= max(1, values[1]):
        headed = start > 1 and _filled(rows[start - 2]) >= width - 1 and not counts(rows[start - 2])[0]
        # Names can be numbers too, as in "time,1,2,3" or "t,0.5,1.0".
        lead, *rest = (rows[start - 1][j] for j in numeric)
        labelled = lead.isalpha() and (all(map(str.isdigit, rest)) or lead.lower() in ("t", "time", "date", "year"))
        if not headed and (labelled or (len(rest) == 1 and not is_value(lead) and not re.search(r"[\d#]", lead))):
            break
        start -= 1
    first = rows[start]
    counted = [str(j) for j in range(width)]
    fractions = any("." in cell or "," in cell for row in rows[start + 1 : start + 5] for cell in row)
    if not start and len(rows) > 1 and ((first == counted and fractions) or first == ["", *counted[:-1]]):
        return 1, [""] * width  # the positions that pandas writes for names

    used = max(j for row in body for j, cell in enumerate(row) if cell) + 1
    above = [row for row in rows[max(0, start - 2) : start] if _filled(row) >= max(1, min(used - 1, 2))]
    if not above or above[-1] is not rows[start - 1]:
        return start, []
    names = above[-1]
    if len(above) == 2 and len(above[0]) == len(names):
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in names)
        if width > 1 and units > len(names) / 2:
            return start, [f"{a} ({b.strip('()[]')})" if b else a for a, b in zip(*above, strict=True)]
        if width == 1 and names[0][:1] not in "([" and " " not in above[0][0] and " " not in names[0]:
            return start - 1, above[0]  # a name, then a stray word
    if len(names) > width:  # split at spaces, a unit falls off its name
        names = (
            re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(names))
            if all(names) and any(n[0] in "([" for n in names)
            else names
        )
    if len(names) == used - 1:  # R leaves the column of row names without a name
        names = ["", *names]
    return start, names[:width] if used <= len(names) and not any(names[width:]) else []


def _missing(cell: str) -> bool:
    return cell.lower() in MISSING


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _separator(name: str, lines: list[str], decimal: str | None) -> str:
    body = lines[len(lines) // 2 :][-30:]
    if all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line.strip()) for line in body) and any(
        "," in line for line in body
    ):
        return _comma_or_decimal(name, lines, body, decimal)

    def fit(separator: str) -> tuple[bool, bool, int]:
        rows = [fields(line, separator) for line in body]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows for cell in row[:50]]
        splits = width > 1 and agreeing > len(rows) / 2 and any(map(is_value, cells))
        # Splitting at the wrong mark leaves the right one inside the cells.
        clean = not any(re.search(r"[;\t|]|\d,? +[-\d]|,$", cell) and not is_value(cell) for cell in cells[: 5 * width])
        return splits, splits and clean, sum(map(is_value, cells)) if not clean else 0

    best = max(SEPARATORS.values(), key=fit)
    return best if fit(best)[0] else ";"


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
        return marks.pop() if len(marks) == 1 else "." if separator == "," and marks else None
    # Semicolons are the habit of places that write decimal commas, and that group thousands with points.
    for column in zip(*rows, strict=False):
        dotted = [i for i, cell in enumerate(column) if re.fullmatch(r"-?\d{1,3}\.\d{3}", cell)]
        if dotted and any(re.fullmatch(r"-?\d{3}", cell) for cell in column):
            raise ambiguous_number(f"{name}, line {numbers[dotted[0]] + 1}", column[dotted[0]])
    return "," if any("," in cell for row in rows for cell in row) else None
