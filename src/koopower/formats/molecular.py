"""Molecular trajectories, DCD and XTC, as backbone torsions or as distances. MDTraj reads the coordinates."""

import ctypes
import math
import os
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import combinations, groupby, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.checks import require_memory
from koopower.errors import InputError
from koopower.formats.arrays import BLOCK_VALUES
from koopower.formats.base import DataFile
from koopower.formats.table import Clock, Table
from koopower.phrases import counted, listed

XTC_MAGIC = struct.pack(">i", 1995)
TOPOLOGY_ENDINGS = (".pdb", ".pdb.gz", ".gro", ".psf", ".prmtop", ".parm7")  # plain text, none of which is evaluated
AKMA_FEMTOSECONDS = 48.88821  # CHARMM's unit of time, in which a DCD header gives the integrator's step
LONGEST_INTEGRATOR_STEP = 50.0  # fs; coarse-grained models take up to 40

# Lengths are in nm.
SMALLEST_BOX = 0.5  # programs write 0 or 1 Å for a system without a box
LONGEST_BOND = 0.22  # a disulfide has 0.205, and heavy atoms that only touch are 0.25 or more apart
LONGEST_ALPHA_LINK = 0.45  # the alpha carbons of neighbouring residues are 0.38 apart

FEWEST_ALPHA_CARBONS = 5  # fewer have at most 3 distances that are not fixed by the bonds
MOST_ATOMS = 200  # which have 19,900 distances


@dataclass(frozen=True)
class Features:
    """``measure`` takes an MDTraj trajectory of just the ``atoms`` to (frames, names) values."""

    names: list[str]
    atoms: ndarray
    measure: Callable[[Any], ndarray]
    description: str
    period: float = 0.0


def recognizes(file: DataFile) -> bool:
    """With a topology every file comes here, so that no other format takes raw coordinates for the state."""
    return _is_dcd(file) or file.start.startswith(XTC_MAGIC) or file.options.topology is not None


def read(file: DataFile) -> list[Table]:
    path = _topology_path(file)
    with _silenced():
        topology = _topology(path, path.stat().st_mtime_ns)
        try:
            features, values, ticks = _measured(file, topology, path.name)
        except (OSError, RuntimeError) as error:
            raise _cut_short(file, str(error)) from error

    table = Table(file.name, values, features.names, lambda row: f"frame {row + 1}", only_state=True)
    table.periods = dict.fromkeys(table.names, features.period) if features.period else {}
    table.notes.append(f"The state is {features.description} (system.features).")
    _set_time(table, file, ticks)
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
    import mdtraj

    try:
        return mdtraj.load_topology(str(path))
    except Exception as error:  # each parser has errors of its own
        raise InputError(
            f"The topology {path} cannot be read ({error!r}). Save the simulated system again, as .pdb or .gro."
        ) from error


def _measured(file: DataFile, topology: Any, source: str) -> tuple[Features, ndarray, ndarray]:
    """Return the features, their (frames, features) values, and the (2, frames) times and steps of an XTC file."""
    from mdtraj.formats import DCDTrajectoryFile, XTCTrajectoryFile

    with (DCDTrajectoryFile if _is_dcd(file) else XTCTrajectoryFile)(str(file.path)) as reader:
        count = len(reader)  # of a DCD file, from its size
        if not count:
            raise _cut_short(file, "it has no whole frame")
        first, _ = _next_frames(file, reader, 1)
        if first.n_atoms != topology.n_atoms:
            raise InputError(
                f"{file.name} has {first.n_atoms:,} atoms, but the topology {file.options.topology} has "
                f"{topology.n_atoms:,}. Give a topology of just the atoms that were saved, with or without the solvent."
            )
        choose = _find_distances if file.options.features == "distances" else _find_torsions
        features = choose(topology, first, source)

        width, remedy = len(features.names), "Save fewer frames, or take the torsions."
        require_memory(4 * count * width, f"Reading {width:,} features of {count:,} frames", remedy)
        values, ticks = np.empty((count, width), dtype=np.float32), np.empty((2, count))
        size = max(1, BLOCK_VALUES // max(3 * topology.n_atoms, width))
        reader.seek(0)
        for start in range(0, count, size):
            stop = min(start + size, count)
            frames, times = _next_frames(file, reader, stop - start, features.atoms)
            if start + len(frames) < stop:
                raise _cut_short(file, f"frame {start + len(frames) + 1:,} cannot be read")
            values[start:stop], ticks[:, start:stop] = features.measure(frames), times
    return features, values, ticks


def _next_frames(file: DataFile, reader: Any, count: int, atoms: ndarray | None = None) -> tuple[Any, Any]:
    """Return an MDTraj trajectory, and its times and the integrator's steps, which are 0 in a DCD file."""
    from mdtraj import Trajectory

    if _is_dcd(file):
        angstroms, lengths, angles = reader.read(count, atom_indices=atoms)
        frames = Trajectory(angstroms / 10, None)
        if lengths is not None and (lengths / 10 > SMALLEST_BOX).all():
            frames.unitcell_lengths, frames.unitcell_angles = lengths / 10, angles
        return frames, 0
    positions, times, steps, boxes = reader.read(count, atom_indices=atoms)
    frames = Trajectory(positions, None)
    if boxes is not None and (np.linalg.norm(boxes, axis=2) > SMALLEST_BOX).all():
        frames.unitcell_vectors = boxes
    return frames, (times, steps)


def _cut_short(file: DataFile, cause: str) -> InputError:
    tool = "mdconvert" if _is_dcd(file) else "gmx trjconv"
    return InputError(
        f"{file.name} is cut short or damaged ({cause}). Copy it again, or save its whole frames, as with {tool}."
    )


# The time between frames, as far as the file can be believed


def _dcd_header(file: DataFile) -> tuple[int, float | None]:
    """Return the number of frames and the ps between two, which MDTraj ignores.

    The integrator's step must be what a simulation would have: a round and small number of fs. Converters write a
    placeholder such as 1, and LAMMPS uses other units. Neither comes out round.
    """
    order = ">" if file.start[0] == 0 else "<"
    frames, _, interval, *_, charmm_version = struct.unpack_from(f"{order}20i", file.start, 8)
    (akma,) = struct.unpack_from(order + ("f" if charmm_version else "d"), file.start, 44)  # X-PLOR's is a double
    step = akma * AKMA_FEMTOSECONDS
    rounded = float(f"{step:.3g}")
    believable = interval > 0 and 0 < step <= LONGEST_INTEGRATOR_STEP and math.isclose(step, rounded, rel_tol=1e-5)
    return frames, float(f"{interval * rounded / 1000:.12g}") if believable else None


def _set_time(table: Table, file: DataFile, ticks: ndarray) -> None:
    """A converter that knows no times writes zeros, or counts the frames as if the integrator stepped by 1 ps."""
    (times, steps), given = ticks, file.options.dt
    count, stated = _dcd_header(file) if _is_dcd(file) else (0, None)
    counts_frames = (np.diff(times) == 1).all() and (np.diff(steps) <= 1).all()
    if given:
        table.time_unit = "ps"
    if count > len(table):
        table.notes.append(f"{file.name} states {count:,} frames, but holds {len(table):,}, which were read.")
    if file.options.ignores_time:
        return
    if np.ptp(times) and not counts_frames:
        table.clock = Clock("time", pd.Series(times), "ps")
    elif stated and math.isclose(given or stated, stated):
        table.dt, table.time_unit = stated, "ps"
    elif stated:  # a tool that drops frames may leave the header as it was
        table.notes.append(f"dt={given:g} was taken in place of the {stated:g} ps that {file.name} states.")
    elif not given:
        table.notes.append(
            f"{file.name} states no believable time step, so time is counted in frames. "
            "Set system.dt to the ps between two frames."
        )


# What is measured on each frame


def _find_torsions(topology: Any, first: Any, source: str) -> Features:
    """Return φ = C′–N–Cα–C and ψ = N–Cα–C–N′ of each residue that has the neighbour, in the order of the chain.

    Whether two residues are bonded is read from the ``first`` frame, as a .gro file does not tell where a chain ends.
    """
    from mdtraj import compute_dihedrals

    residues = list(topology.residues)
    named = [{atom.name: atom.index for atom in residue.atoms} for residue in residues]
    labels, quartets = _labels(residues), {}
    for residue, before, own, after in zip(residues, [{}, *named], named, [*named[1:], {}], strict=False):
        if not {"N", "CA", "C"} <= own.keys():
            continue
        backbone = [own["N"], own["CA"], own["C"]]
        if not all(_within(first, [pair], LONGEST_BOND) for pair in pairwise(backbone)):
            raise InputError(
                f"In the first frame, the atoms that {source} calls N, CA and C of {residue} are not bonded. "
                "Give a topology that lists the atoms in the order of the trajectory."
            )
        if "C" in before and _within(first, [(before["C"], own["N"])], LONGEST_BOND):
            quartets[before["C"], *backbone] = f"phi_{labels[residue.index]}"
        if "N" in after and _within(first, [(own["C"], after["N"])], LONGEST_BOND):
            quartets[*backbone, after["N"]] = f"psi_{labels[residue.index]}"
    if not quartets:
        raise InputError(
            f"{source} has no protein backbone: no bonded residues with atoms named N, CA and C. "
            "Set system.features=distances."
        )
    atoms, positions = np.unique(list(quartets), return_inverse=True)
    measure = partial(compute_dihedrals, indices=positions.reshape(-1, 4))
    return Features(list(quartets.values()), atoms, measure, "backbone torsions, in radians", 2 * math.pi)


def _find_distances(topology: Any, first: Any, source: str) -> Features:
    """Only a peptide counts, if there is one, and else all but water and lone ions."""
    peptide = list(filter(_is_peptide, topology.residues))
    solute = peptide or [residue for residue in topology.residues if not residue.is_water and residue.n_atoms > 1]
    heavy = [atom for residue in solute for atom in residue.atoms if atom.element.atomic_number > 1]
    alphas = [atom for residue in peptide for atom in residue.atoms if atom.name == "CA"]
    by_alphas = len(alphas) >= FEWEST_ALPHA_CARBONS
    atoms, kind = (alphas, "alpha carbon") if by_alphas else (heavy, "heavy atom")
    if not 2 <= len(atoms) <= MOST_ATOMS:
        raise InputError(
            f"{source} has {counted(len(atoms), kind)} beside water and ions, but distances need 2 to {MOST_ATOMS}. "
            "Save a trajectory and a topology of the part that matters, or take system.features=torsions."
        )
    labels = _labels(solute)
    short = [labels[atom.residue.index] + ("" if by_alphas else f".{atom.name}") for atom in atoms]
    return Features(
        names=[f"d_{one}_{other}" for one, other in combinations(short, 2)],
        atoms=np.array([atom.index for atom in atoms]),
        measure=partial(_distances, _molecules(atoms, first, LONGEST_ALPHA_LINK if by_alphas else LONGEST_BOND)),
        description=f"the distances between {len(atoms)} {kind}s, in nm",
    )


def _distances(molecules: ndarray, frames: Any) -> ndarray:
    """Return (frames, pairs) distances: within a molecule made whole, and between two to the nearest image.

    The nearest image would be wrong within a molecule that is longer than half the box.
    """
    import mdtraj

    links = mdtraj.compute_displacements(frames, list(pairwise(range(frames.n_atoms))))
    whole = np.insert(links, 0, 0, axis=1).cumsum(axis=1)
    pairs = np.column_stack(np.triu_indices(frames.n_atoms, 1))
    distances = mdtraj.compute_distances(mdtraj.Trajectory(whole, None), pairs)
    apart = np.ptp(molecules[pairs], axis=1) > 0
    distances[:, apart] = mdtraj.compute_distances(frames, pairs[apart])
    return distances


def _is_peptide(residue: Any) -> bool:
    return residue.is_protein or {"N", "CA", "C"} <= {atom.name for atom in residue.atoms}


def _molecules(atoms: list[Any], first: Any, reach: float) -> ndarray:
    """Number the molecule of each atom. A residue continues the one before if two of their atoms are within reach."""
    groups = [[atom.index for atom in group] for _, group in groupby(atoms, lambda atom: atom.residue.index)]
    starts = [not _within(first, list(product(one, other)), reach) for one, other in pairwise(groups)]
    return np.repeat(np.cumsum([0, *starts]), [len(group) for group in groups])


def _within(frame: Any, pairs: list[Any], reach: float) -> bool:
    from mdtraj import compute_distances

    return bool(compute_distances(frame, pairs).min() < reach)


def _labels(residues: list[Any]) -> dict[int, str]:
    """Name each residue as in ALA2, and as in ALA2.1 for the chain numbered 1, where peptides are in several."""
    several = len({residue.chain.index for residue in residues if _is_peptide(residue)}) > 1
    return {residue.index: f"{residue}.{residue.chain.index}" if several else str(residue) for residue in residues}
