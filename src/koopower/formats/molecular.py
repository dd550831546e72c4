"""Molecular trajectories, DCD and XTC, as backbone torsions or as distances. MDTraj reads the coordinates."""

import ctypes
import os
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.errors import InputError
from koopower.formats.base import DataFile
from koopower.formats.frame_times import dcd_header, set_dcd_step, set_xtc_clock
from koopower.formats.geometry import Distances, Torsions, find_distances, find_torsions, import_mdtraj
from koopower.formats.table import Table
from koopower.limits import require_memory
from koopower.phrases import listed

XTC_MAGIC = struct.pack(">i", 1995)
TOPOLOGY_ENDINGS = (".pdb", ".pdb.gz", ".gro", ".psf", ".prmtop", ".parm7")  # plain text, none of which is evaluated
CHUNK_VALUES = 2**22  # coordinates or features in memory at once


SMALLEST_BOX = 0.5  # nm; programs write 0 or 1 Å for a system without a box


@dataclass(frozen=True)
class Frames:
    """Consecutive frames as an MDTraj trajectory. An XTC file also has their ``times`` and the integrator's steps."""

    trajectory: Any
    times: ndarray | None = None
    steps: ndarray | None = None


def recognizes(file: DataFile) -> bool:
    """With a topology every file comes here, so that no other format takes raw coordinates for the state."""
    return _is_dcd(file) or file.start.startswith(XTC_MAGIC) or file.options.topology is not None


def read(file: DataFile) -> list[Table]:
    path = _topology_path(file)
    import_mdtraj()
    with _silenced():
        topology = _topology(path, path.stat().st_mtime_ns)
        try:
            first = _first_frame(file, topology)
            choose = find_distances if file.options.features == "distances" else find_torsions
            features = choose(topology, first, path.name)
            values, chunks_times, chunks_steps = _measured(file, features, topology.n_atoms)
        except (OSError, RuntimeError) as error:
            raise _cut_short(file, str(error)) from error

    table = Table(file.name, values, features.names, lambda row: f"frame {row + 1}", only_state=True)
    table.periods = dict.fromkeys(table.names, features.period) if features.period else {}
    table.notes.append(f"The state is {features.description} (system.features).")
    if _is_dcd(file):
        set_dcd_step(table, file)
    else:
        set_xtc_clock(table, file, np.concatenate(chunks_times), np.concatenate(chunks_steps))
    return [table]


def _is_dcd(file: DataFile) -> bool:
    return file.start[4:8] == b"CORD"


@contextmanager
def _silenced() -> Iterator[None]:
    """Discard what MDTraj's C code prints, which goes past ``sys.stdout``, and its warnings."""
    _flush_c_streams()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        with open(os.devnull, "wb") as nowhere, warnings.catch_warnings(action="ignore"):
            for stream in saved:
                os.dup2(nowhere.fileno(), stream)
            yield
    finally:
        _flush_c_streams()
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)


def _flush_c_streams() -> None:
    with suppress(OSError, TypeError):  # Windows does not offer its C library in this way
        ctypes.CDLL(None).fflush(None)


def _topology_path(file: DataFile) -> Path:
    if not _is_dcd(file) and not file.start.startswith(XTC_MAGIC):
        raise InputError(
            f"system.topology is set, but {file.name} is neither a DCD nor an XTC trajectory. "
            "Convert it to one, as with MDTraj's mdconvert, or set topology=null."
        )
    if file.options.topology is None:
        raise InputError(
            f"{file.name} is {'a DCD' if _is_dcd(file) else 'an XTC'} molecular trajectory, which does not name its "
            "atoms. Give a file that does in system.topology, as in topology=protein.pdb."
        )
    path = Path(file.options.topology).expanduser().absolute()
    if not path.is_file():
        raise InputError(f"The topology {path} does not exist, or is not a file. Check system.topology.")
    if not path.name.endswith(TOPOLOGY_ENDINGS):
        raise InputError(f"{path.name} is not a known kind of topology. Give one of: {listed(TOPOLOGY_ENDINGS)}.")
    return path


@lru_cache(maxsize=1)  # the files of a glob share it, and a large one takes seconds
def _topology(path: Path, modified: int) -> Any:
    try:
        return import_mdtraj().load_topology(str(path))
    except Exception as error:  # each parser has errors of its own
        raise InputError(
            f"The topology {path} cannot be read ({error!r}). Save the simulated system again, as .pdb or .gro."
        ) from error


def _opened(file: DataFile) -> Any:
    formats = import_mdtraj().formats
    return (formats.DCDTrajectoryFile if _is_dcd(file) else formats.XTCTrajectoryFile)(str(file.path))


def _next_frames(file: DataFile, reader: Any, count: int, atoms: ndarray | None = None) -> Frames:
    mdtraj = import_mdtraj()
    if _is_dcd(file):
        angstroms, lengths, angles = reader.read(count, atom_indices=atoms)
        trajectory = mdtraj.Trajectory(angstroms / 10, None)
        if lengths is not None and (lengths / 10 > SMALLEST_BOX).all():
            trajectory.unitcell_lengths, trajectory.unitcell_angles = lengths / 10, angles
        return Frames(trajectory)
    positions, times, steps, boxes = reader.read(count, atom_indices=atoms)
    trajectory = mdtraj.Trajectory(positions, None)
    if boxes is not None and (np.linalg.norm(boxes, axis=2) > SMALLEST_BOX).all():
        trajectory.unitcell_vectors = boxes
    return Frames(trajectory, times, steps)


def _first_frame(file: DataFile, topology: Any) -> Any:
    with _opened(file) as reader:
        if not len(reader):
            raise _cut_short(file, "it has no whole frame")
        first = _next_frames(file, reader, 1).trajectory
    if first.n_atoms != topology.n_atoms:
        raise InputError(
            f"{file.name} has {first.n_atoms:,} atoms, but the topology {file.options.topology} has "
            f"{topology.n_atoms:,}. Give a topology of just the atoms that were saved, with or without the solvent."
        )
    return first


def _measured(file: DataFile, features: Torsions | Distances, all_atoms: int) -> tuple[ndarray, list, list]:
    """Return the (frames, features) values, and the times and the steps of each chunk."""
    width, times, steps = len(features.names), [], []
    size = max(1, CHUNK_VALUES // max(3 * all_atoms, width))
    with _opened(file) as reader:
        count = len(reader)
        if _is_dcd(file) and count < (stated := dcd_header(file)[0]):
            raise _cut_short(file, f"its header states {stated:,} frames, but it holds {count:,}")
        remedy = "Save fewer frames, or take the torsions."
        require_memory(4 * count * width, f"Reading {width:,} features of {count:,} frames", remedy)
        values = np.empty((count, width), dtype=np.float32)
        for start in range(0, count, size):
            wanted = min(size, count - start)
            frames = _next_frames(file, reader, wanted, features.atoms)
            if len(frames.trajectory) < wanted:
                raise _cut_short(file, f"frame {start + len(frames.trajectory) + 1:,} cannot be read")
            values[start : start + wanted] = features.values(frames.trajectory)
            times.append(frames.times)
            steps.append(frames.steps)
    return values, times, steps


def _cut_short(file: DataFile, cause: str) -> InputError:
    tool = "mdconvert" if _is_dcd(file) else "gmx trjconv"
    return InputError(
        f"{file.name} is cut short or damaged ({cause}). Copy it again, or save its whole frames, as with {tool}."
    )
