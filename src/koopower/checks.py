"""What is refused: single values that cannot be used, sizes over a limit, and a job that does not fit in memory."""

import math
import numbers
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import psutil

from koopower.errors import InputError
from koopower.phrases import listed, suggestion

MAX_ROWS = 10_000_000_000
MAX_COLUMNS = 100_000  # of a state, its delays counted
MAX_POINTS = 2**22  # of a row of an array, which is compressed
MAX_LINE_BYTES = 2**23  # of a text file; MAX_COLUMNS numbers take less
MAX_DELAYS = 10_000
MAX_RANK = 2000
MAX_MODES = 256
MAX_WIDTH = 4096
MAX_LAYERS = 32
MAX_SIZE = 1e100  # of a value, and its inverse the least; the squares of such still add up in double precision
MAX_FILE_BYTES = 8 * 2**30  # of a file that is read whole; .npy files are mapped and have no limit


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return ``value`` as an int. A float such as 1e4 passes if it is whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or float(value) % 1 != 0:
        raise InputError(f"{name}={value!r} is not a whole number. Give one of at least {least}.")
    number = int(value)  # type: ignore[call-overload]
    if number < least:
        raise InputError(f"{name}={number} is too small. Give a whole number of at least {least}.")
    if most is not None and number > most:
        raise InputError(f"{name}={number:,} is over the limit of {most:,}. Lower {name}.")
    return int(number)


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return ``value`` as a finite float above zero, or at zero with ``or_zero``."""
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name}={value!r} cannot be used. Give a number {'of 0 or more' if or_zero else 'above 0'}.")
    return number


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    options = list(choices)
    if value not in options:
        raise InputError(f"{name}={value!r} is not known.{suggestion(value, options)} Choose from {listed(options)}.")
    return str(value)


def available_memory() -> int:
    """Return the bytes this process may still take, under the machine's, its cgroup's and its own limits."""
    room = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    room += [limit - used.rss for limit in cgroup_limits()]
    if sys.platform == "linux":
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = psutil.Process().rlimit(kind)[0]
            if cap != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    return int(max(0, min(room)))


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """Return the memory limits of this process's control groups, of either version, and of all groups around them."""
    groups = {"": "", "memory": ""}  # within a container, the group may be mounted as the top one
    with suppress(OSError, ValueError):
        for _, controllers, group in (
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ):
            groups |= dict.fromkeys(controllers.split(","), group.strip("/"))
    limits = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller])
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # a group without a limit says "max"
                limits.append(int((root / "sys/fs/cgroup" / controller / folder / name).read_text()))
    return limits


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, a need of ``size`` bytes that cannot be met."""
    if size > 2**24 and size > (room := available_memory()):
        raise InputError(f"{what} needs about {size / 2**30:,.1f} GiB, but {room / 2**30:,.1f} GiB is free. {remedy}")
