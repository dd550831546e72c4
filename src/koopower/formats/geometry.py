"""What is measured on each frame of a molecule: its backbone torsions, or distances between its atoms."""

import math
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.errors import InputError
from koopower.phrases import counted

# Lengths are in nm.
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
        return import_mdtraj().compute_dihedrals(trajectory, self.quartets)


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
        mdtraj, count = import_mdtraj(), len(self.atoms)
        links = mdtraj.compute_displacements(trajectory, list(pairwise(range(count))))
        whole = np.concatenate([np.zeros_like(links[:, :1]), links.cumsum(axis=1)], axis=1)
        pairs = np.column_stack(np.triu_indices(count, 1))
        distances = mdtraj.compute_distances(mdtraj.Trajectory(whole, None), pairs)
        apart = self.molecules[pairs[:, 0]] != self.molecules[pairs[:, 1]]
        if apart.any():
            distances[:, apart] = mdtraj.compute_distances(trajectory, pairs[apart])
        return distances


def import_mdtraj() -> Any:
    try:
        import mdtraj
    except ImportError:
        raise InputError(
            "Reading a molecular trajectory needs the molecules extra. "
            "In koopower's folder, run: pip install '.[molecules]'"
        ) from None
    return mdtraj


def find_torsions(topology: Any, first: Any, source: str) -> Torsions:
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


def find_distances(topology: Any, first: Any, source: str) -> Distances:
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
    return bool(import_mdtraj().compute_distances(frame, pairs).min() < reach)


def _labels(residues: list[Any]) -> dict[int, str]:
    """Name each residue as in ALA2, and as in ALA2.1 for the chain numbered 1, where peptides are in several."""
    several = len({residue.chain.index for residue in residues if _is_peptide(residue)}) > 1
    return {residue.index: f"{residue}.{residue.chain.index}" if several else str(residue) for residue in residues}
