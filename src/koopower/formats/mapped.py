"""Arrays that are mapped from a file, and may be larger than memory."""

import mmap

import numpy as np
from numpy import ndarray

LARGE = 2**28  # bytes


def release(array: ndarray) -> None:
    """Give back the pages that reading a large mapped array has touched. They are read again if they are needed."""
    if not isinstance(array, np.memmap) or array.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    mapping = getattr(array, "_mmap", None)
    if mapping is not None and len(mapping) > LARGE:
        mapping.madvise(mmap.MADV_DONTNEED)
