"""Molecular trajectories, DCD and XTC, as backbone torsions or as distances. MDTraj reads the coordinates."""

import ctypes
import math
import os
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product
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
class Torsions:
    """The angle of each row of ``quartets``, which are positions in ``atoms``."""

    names: list[str]
    atoms: ndarray
    quartets: ndarray
    description: str = "backbone torsions, in radians"
    period: float = 2 * math.pi

    def values(self, trajectory: Any) -> ndarray:
        return _import_mdtraj().compute_dihedrals(trajectory, self.quartets)


@dataclass(frozen=True)
class Distances:
    """The distance of each pair of ``atoms``. ``molecules`` numbers the molecule of each atom."""

    names: list[str]
    atoms: ndarray
    molecules: ndarray
    description: str
    period: float = 0.0

    def values(self, trajectory: Any) -> ndarray:
        """Return (frames, pairs) distances: within a molecule made whole, and between two to the nearest image.

        The nearest image would be wrong within a molecule that is longer than half the box.
        """
        mdtraj, count = _import_mdtraj(), len(self.atoms)
        links = mdtraj.compute_displacements(trajectory, list(pairwise(range(count))))
        whole = np.concatenate([np.zeros_like(links[:, :1]), links.cumsum(axis=1)], axis=1)
        pairs = np.column_stack(np.triu_indices(count, 1))
        distances = mdtraj.compute_distances(mdtraj.Trajectory(whole, None), pairs)
        apart = self.molecules[pairs[:, 0]] != self.molecules[pairs[:, 1]]
        if apart.any():
            distances[:, apart] = mdtraj.compute_distances(trajectory, pairs[apart])
        return distances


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
    _import_mdtraj()
    with _silenced():
        topology = _topology(path, path.stat().st_mtime_ns)
        try:
            first = _first_frame(file, topology)
            choose = _find_distances if file.options.features == "distances" else _find_torsions
            features = choose(topology, first, path.name)
            values, chunks_times, chunks_steps = _measured(file, features, topology.n_atoms)
        except (OSError, RuntimeError) as error:
            raise _cut_short(file, str(error)) from error

    table = Table(file.name, values, features.names, lambda row: f"frame {row + 1}", only_state=True)
    table.periods = dict.fromkeys(table.names, features.period) if features.period else {}
    table.notes.append(f"The state is {features.description} (system.features).")
    if _is_dcd(file):
        _set_dcd_step(table, file)
        if (stated := _dcd_header(file)[0]) > len(table):
            table.notes.append(f"{file.name} states {stated:,} frames, but holds {len(table):,}, which were read.")
    else:
        _set_xtc_clock(table, file, np.concatenate(chunks_times), np.concatenate(chunks_steps))
    return [table]


def _import_mdtraj() -> Any:
    try:
        import mdtraj
    except ImportError:
        raise InputError(
            "Reading a molecular trajectory needs the molecules extra. "
            "In koopower's folder, run: pip install '.[molecules]'"
        ) from None
    return mdtraj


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
        return _import_mdtraj().load_topology(str(path))
    except Exception as error:  # each parser has errors of its own
        raise InputError(
            f"The topology {path} cannot be read ({error!r}). Save the simulated system again, as .pdb or .gro."
        ) from error


def _opened(file: DataFile) -> Any:
    formats = _import_mdtraj().formats
    return (formats.DCDTrajectoryFile if _is_dcd(file) else formats.XTCTrajectoryFile)(str(file.path))


def _next_frames(file: DataFile, reader: Any, count: int, atoms: ndarray | None = None) -> Frames:
    mdtraj = _import_mdtraj()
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
    size = max(1, BLOCK_VALUES // max(3 * all_atoms, width))
    with _opened(file) as reader:
        count = len(reader)  # of a DCD file, from its size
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


# The time between frames, as far as the file can be believed


def _dcd_header(file: DataFile) -> tuple[int, int, float]:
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
    _, interval, step = _dcd_header(file)
    rounded = float(f"{step:.3g}")
    believable = interval > 0 and 0 < step <= LONGEST_INTEGRATOR_STEP and math.isclose(step, rounded, rel_tol=1e-5)
    return float(f"{interval * rounded / 1000:.12g}") if believable else None


def _set_dcd_step(table: Table, file: DataFile) -> None:
    stated, given = _stated_dcd_step(file), file.options.dt
    if stated is None or file.options.ignores_time:
        _leave_untimed(table, file)
    elif given is None or math.isclose(given, stated):
        table.dt, table.time_unit = stated, "ps"
    else:  # a tool that drops frames may leave the header as it was
        table.time_unit = "ps"
        table.notes.append(f"dt={given:g} was taken in place of the {stated:g} ps that {file.name} states.")


def _set_xtc_clock(table: Table, file: DataFile, times: ndarray, steps: ndarray) -> None:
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


# What is measured on each frame


def _find_torsions(topology: Any, first: Any, source: str) -> Torsions:
    """Return φ = C′–N–Cα–C and ψ = N–Cα–C–N′ of each residue that has the neighbour, in the order of the chain.

    Whether two residues are bonded is read from the ``first`` frame, as a .gro file does not tell where a chain ends.
    """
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
    return Torsions(list(quartets.values()), atoms, positions.reshape(-1, 4))


def _find_distances(topology: Any, first: Any, source: str) -> Distances:
    solute = _solute(topology)
    heavy = [atom for residue in solute for atom in residue.atoms if _is_heavy(atom)]
    alphas = [atom for residue in solute if _is_peptide(residue) for atom in residue.atoms if atom.name == "CA"]
    by_alphas = len(alphas) >= FEWEST_ALPHA_CARBONS
    atoms, kind = (alphas, "alpha carbon") if by_alphas else (heavy, "heavy atom")
    if not 2 <= len(atoms) <= MOST_ATOMS:
        raise InputError(
            f"{source} has {counted(len(atoms), kind)} beside water and ions, but distances need 2 to {MOST_ATOMS}. "
            "Save a trajectory and a topology of the part that matters, or take system.features=torsions."
        )
    labels = _labels(solute)
    short = [labels[atom.residue.index] + ("" if by_alphas else f".{atom.name}") for atom in atoms]
    return Distances(
        names=[f"d_{short[i]}_{short[j]}" for i, j in zip(*np.triu_indices(len(atoms), 1), strict=True)],
        atoms=np.array([atom.index for atom in atoms]),
        molecules=_molecules(atoms, first, LONGEST_ALPHA_LINK if by_alphas else LONGEST_BOND),
        description=f"the distances between {len(atoms)} {kind}s, in nm",
    )


def _solute(topology: Any) -> list[Any]:
    """Return the residues of any peptide, or else all but water and lone ions."""
    residues = list(topology.residues)
    peptide = [residue for residue in residues if _is_peptide(residue)]
    return peptide or [residue for residue in residues if not residue.is_water and residue.n_atoms > 1]


def _is_peptide(residue: Any) -> bool:
    return residue.is_protein or {"N", "CA", "C"} <= {atom.name for atom in residue.atoms}


def _is_heavy(atom: Any) -> bool:
    return atom.element is not None and atom.element.atomic_number > 1


def _molecules(atoms: list[Any], first: Any, reach: float) -> ndarray:
    """Number the molecule of each atom. A residue continues the one before if two of their atoms are within reach."""
    residues: dict[int, list[int]] = {}
    for atom in atoms:
        residues.setdefault(atom.residue.index, []).append(atom.index)
    groups = list(residues.values())
    starts = [not _within(first, list(product(one, other)), reach) for one, other in pairwise(groups)]
    return np.repeat(np.cumsum([0, *starts]), [len(group) for group in groups])


def _within(frame: Any, pairs: list[Any], reach: float) -> bool:
    return bool(_import_mdtraj().compute_distances(frame, pairs).min() < reach)


def _labels(residues: list[Any]) -> dict[int, str]:
    """Name each residue as in ALA2, and as in ALA2.1 for the chain numbered 1, where peptides are in several."""
    several = len({residue.chain.index for residue in residues if _is_peptide(residue)}) > 1
    return {residue.index: f"{residue}.{residue.chain.index}" if several else str(residue) for residue in residues}
