"""Words for messages: lists, counts, suggestions, and the order of names."""

import difflib
import re
from collections.abc import Iterable


def suggestion(value: object, options: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the nearest option, or nothing if none is near."""
    near = difflib.get_close_matches(str(value), list(options), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def listed(names: Iterable[object], most: int = 16) -> str:
    """Join names for a message, cutting a long list short."""
    items = [str(name) for name in names]
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    return f"{count} {plural(noun, count)}"


def natural(text: str) -> str:
    """A sort key under which 8 comes before 16."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text)
