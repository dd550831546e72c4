"""Limits of size, and the check that a job fits in memory."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from koopower.errors import InputError

MAX_ROWS = 10_000_000_000
MAX_COLUMNS = 100_000  # of a state, its delays counted
MAX_DELAYS = 10_000
MAX_MODES = 256
MAX_WIDTH = 4096
MAX_LAYERS = 32
MAX_FILE_BYTES = 8 * 2**30  # of a file that is read whole; .npy files are mapped and have no limit


def available_memory() -> int:
    """Return the bytes this process may still take, under the machine's, its cgroup's and its own limits."""
    room = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    with suppress(OSError, ValueError):
        room.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    if sys.platform == "linux":
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = psutil.Process().rlimit(kind)[0]
            if cap != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    return int(max(0, min(room)))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, a need of ``size`` bytes that cannot be met."""
    if size > 2**24 and size > (room := available_memory()):
        raise InputError(f"{what} needs about {size / 2**30:,.1f} GiB, but {room / 2**30:,.1f} GiB is free. {remedy}")
