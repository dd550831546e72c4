"""The time between the frames of a molecular trajectory, as far as its file can be believed."""

import math
import struct

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.formats.base import DataFile
from koopower.formats.table import Clock, Table

AKMA_FEMTOSECONDS = 48.88821  # CHARMM's unit of time, in which a DCD header gives the integrator's step
LONGEST_INTEGRATOR_STEP = 50.0  # fs; coarse-grained models take up to 40


def dcd_header(file: DataFile) -> tuple[int, int, float]:
    """Return the number of frames, the integrator's steps between two, and its step in fs. MDTraj ignores them."""
    order = ">" if file.start[0] == 0 else "<"
    numbers = struct.unpack_from(f"{order}20i", file.start, 8)
    frames, interval, charmm_version = numbers[0], numbers[2], numbers[19]
    (step,) = struct.unpack_from(order + ("f" if charmm_version else "d"), file.start, 44)  # X-PLOR's is a double
    return frames, interval, step * AKMA_FEMTOSECONDS


def _stated_dcd_step(file: DataFile) -> float | None:
    """Return the ps between frames, if the header has what a simulation would: a round and small number of fs.

    Converters write a placeholder such as 1, and LAMMPS uses other units. Neither comes out round.
    """
    _, interval, step = dcd_header(file)
    rounded = float(f"{step:.3g}")
    believable = interval > 0 and 0 < step <= LONGEST_INTEGRATOR_STEP and math.isclose(step, rounded, rel_tol=1e-5)
    return float(f"{interval * rounded / 1000:.12g}") if believable else None


def set_dcd_step(table: Table, file: DataFile) -> None:
    stated, given = _stated_dcd_step(file), file.options.dt
    if stated is None or file.options.ignores_time:
        _leave_untimed(table, file)
    elif given is None or math.isclose(given, stated):
        table.dt, table.time_unit = stated, "ps"
    else:  # a tool that drops frames may leave the header as it was
        table.time_unit = "ps"
        table.notes.append(f"dt={given:g} was taken in place of the {stated:g} ps that {file.name} states.")


def set_xtc_clock(table: Table, file: DataFile, times: ndarray, steps: ndarray) -> None:
    """A converter that knows no times writes zeros, or counts the frames as if the integrator stepped by 1 ps."""
    counts_frames = (np.diff(times) == 1).all() and (np.diff(steps) <= 1).all()
    if counts_frames or np.ptp(times) == 0 or file.options.ignores_time:
        _leave_untimed(table, file)
    else:
        table.clock = Clock("time", pd.Series(times.astype(float)), "ps")


def _leave_untimed(table: Table, file: DataFile) -> None:
    if file.options.dt is not None:
        table.time_unit = "ps"
    elif not file.options.ignores_time:
        table.notes.append(
            f"{file.name} states no believable time step, so time is counted in frames. "
            "Set system.dt to the ps between two frames."
        )
