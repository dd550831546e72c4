"""Whether the output that a page shows is what was printed.

Each shown line must be part of a printed line, with the same words and nearly the same numbers. With
KOOPOWER_REWRITE=1, a line that is not is replaced in its page by the printed line that is most like it.
"""

import difflib
import os
import re

NUMBER = r"[-+]?\d+(?:,\d{3}(?![\d.]))*(?:\.\d*)?(?:e[-+]?\d+)?"
TOKEN = re.compile(rf"{NUMBER}|\w+|\S")
SHARE = 0.03  # by which a value may differ; another machine rounds otherwise, and so trains a little otherwise
SMALL = 0.01  # a value below this is an error, as is any with an exponent
FACTOR = 10  # by which an error may differ
NEGLIGIBLE = 1e-6  # smaller errors are rounding, and count as this
# How long a run took, and the time in the name of its folder, depend on the machine and the day.
CLOCKED = re.compile(r"(?<=after )\d+ iterations? and [\d.]+ s|\d{4}-\d\d-\d\d_[\d_-]+")
CLOCKED_COLUMNS = {"iterations", "seconds"}


def agree(shown, printed):
    """Values agree within a SHARE or a unit of their last decimal, errors within a FACTOR, and words exactly."""
    if not (re.fullmatch(NUMBER, shown) and re.fullmatch(NUMBER, printed)):
        return shown == printed
    expected, found = (float(number.replace(",", "")) for number in (shown, printed))
    smaller, larger = sorted(max(abs(error), NEGLIGIBLE) for error in (expected, found))
    if "e" in shown:
        return larger <= FACTOR * smaller
    decimals = max(len(number.partition(".")[2]) for number in (shown, printed))
    last_unit = 10.0**-decimals if decimals else 0
    near = round(abs(found - expected), 12) <= max(SHARE * abs(expected), last_unit)
    return near or (0 < abs(expected) < SMALL and larger <= FACTOR * smaller)


def same_word(shown, printed):
    return shown == printed or bool(re.fullmatch(NUMBER, shown) and re.fullmatch(NUMBER, printed))


def excerpts(shown, line, matches=agree):
    """Return the text of a printed ``line`` that each part between the … of a shown one stands for, or None."""
    tokens, found = list(TOKEN.finditer(line)), []
    for part in shown.split("…"):
        wanted = TOKEN.findall(part)
        for start in range(len(tokens) - len(wanted) + 1):
            run = tokens[start : start + len(wanted)]
            if all(matches(word, token[0]) for word, token in zip(wanted, run, strict=True)):
                break
        else:
            return None
        found.append(line[run[0].start() : run[-1].end()] if run else "")
        tokens = tokens[start + len(wanted) :]
    return found


def without_clock(lines):
    """Yield each line with … for what depends on the clock, be it in a sentence or in a column of a table."""
    header = []
    for line in lines:
        cells = re.split(r" {2,}", line)
        if CLOCKED_COLUMNS & set(cells):
            header = cells
        elif header and len(cells) > 1:
            names = dict(enumerate(header))
            line = "  ".join("…" if names.get(i) in CLOCKED_COLUMNS else cell for i, cell in enumerate(cells))
        else:
            header = []
        yield CLOCKED.sub("…", line)


def wrong_lines(shown, printed):
    """Return the shown lines that were not printed."""
    lines, candidates = shown.splitlines(), printed.splitlines() or [""]
    return [
        line
        for line, timeless in zip(lines, without_clock(lines), strict=True)
        if all(excerpts(timeless, candidate) is None for candidate in candidates)
    ]


def corrected(shown, printed):
    """Return the printed line that is most like a shown one, if any is. Where only numbers changed, each … stays."""
    versions = []
    for line in printed.splitlines():
        if (found := excerpts(shown, line, same_word)) is not None:
            parts = zip(shown.split("…"), found, strict=True)
            versions.append("…".join(part.replace(part.strip(), excerpt) for part, excerpt in parts))
    closest = difflib.get_close_matches(shown, versions, n=1, cutoff=0)
    return (closest or difflib.get_close_matches(shown, printed.splitlines(), n=1) or [shown])[0]


def complaint(page, shown, printed):
    """Return what is wrong with an output block of a page, or an empty text."""
    wrong = wrong_lines(shown, printed)
    if wrong and os.environ.get("KOOPOWER_REWRITE") == "1":
        block = "".join(f"{corrected(line, printed) if line in wrong else line}\n" for line in shown.splitlines())
        text = page.read_text(encoding="utf-8")
        page.write_text(text.replace(f'"output"\n{shown}```', f'"output"\n{block}```', 1), encoding="utf-8")
        wrong = wrong_lines(block, printed)
    return "\n".join([f"{page.name} shows:", *wrong, "but what was printed is:", printed]) if wrong else ""
