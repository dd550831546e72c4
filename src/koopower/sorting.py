"""The order of names that have numbers in them."""

import re


def natural(text: str) -> str:
    """A sort key under which 8 comes before 16."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text)
