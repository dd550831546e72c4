"""Molecular trajectories, built here from known torsions."""

import struct
import subprocess
import sys
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from helpers import public_recording, read_file
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from koopower import InputError

FRAMES = 40
BOND = 0.145  # nm


def chain(torsions):
    """Return the (frames, 3 + k, 3) positions of a chain of atoms with these (frames, k) torsions."""
    start = BOND * np.array([[-0.5, 0.75**0.5, 0], [0, 0, 0], [1, 0, 0]])
    atoms = [np.tile(position, (len(torsions), 1)) for position in start]
    for angle in torsions.T[..., None]:
        first, second, third = atoms[-3:]
        along = (third - second) / BOND
        normal = np.cross(second - first, along)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        across = np.cos(angle) * np.cross(normal, along) + np.sin(angle) * normal
        atoms.append(third + BOND * (0.5 * along + 0.75**0.5 * across))
    return np.stack(atoms, axis=1)


def peptide(residues, spread=3.0):
    """Return the positions of N, CA and C of each residue, and the torsions ψ₁, φ₂, ψ₂, …, φₙ."""
    torsions = np.pi + np.random.default_rng(0).uniform(-spread, spread, (FRAMES, 3 * residues - 3))
    torsions[:, 1::3] = np.pi  # the peptide bonds
    return chain(torsions), np.delete(torsions, np.s_[1::3], axis=1)


def save(path, positions, residues=None, box=None, times=None, topology="top.pdb"):
    """Write a trajectory and its topology, with a water and a calcium ion after the ``residues``."""
    residues = residues or [("ALA", ["N", "CA", "C"])] * (positions.shape[1] // 3)
    top = mdtraj.Topology()
    only_chain = top.add_chain()
    for number, (name, atoms) in enumerate([*residues, ("HOH", ["O", "H1", "H2"]), ("CA", ["CA"])], start=1):
        residue = top.add_residue(name, only_chain, number)
        for atom in atoms:
            top.add_atom(atom, mdtraj.element.get_by_symbol("Ca" if name == "CA" else atom[0]), residue)
    positions = np.hstack([positions, np.random.default_rng(1).uniform(3, 4, (len(positions), 4, 3))])
    if box is not None:
        positions = (positions @ np.linalg.inv(box) % 1) @ box
    trajectory = mdtraj.Trajectory(positions, top, time=times)
    if box is not None:
        trajectory.unitcell_vectors = np.tile(box, (len(positions), 1, 1))
    trajectory.save(path)
    trajectory[0].save(topology)


def state_step(path, interval, step):
    content = bytearray(Path(path).read_bytes())
    struct.pack_into("i", content, 16, interval)
    struct.pack_into("f", content, 44, step)
    Path(path).write_bytes(content)


def read(path, **keys):
    return read_file(path=path, **{"topology": "top.pdb"} | keys)


def values_of(recording):
    return recording.series[0].values


CUBE = 2.0 * np.eye(3)
SKEWED = np.array([[2.0, 0, 0], [0.6, 2, 0], [0.5, -0.7, 2]])


@pytest.mark.parametrize("box", [None, CUBE, SKEWED])
@pytest.mark.parametrize(("path", "tolerance"), [("run.dcd", 1e-4), ("run.xtc", 0.04)])  # XTC rounds to 0.001 nm
def test_torsions_are_those_that_the_chain_was_built_from(path, tolerance, box, monkeypatch):
    monkeypatch.setattr("koopower.formats.molecular.BLOCK_VALUES", 7 * 3 * 13)  # seven frames
    positions, torsions = peptide(3)
    save(path, positions, box=box)
    recording = read(path)
    assert recording.schema.columns == ["psi_ALA1", "phi_ALA2", "psi_ALA2", "phi_ALA3"]
    assert recording.schema.periods == [2 * np.pi] * 4
    assert_allclose(np.exp(1j * values_of(recording)), np.exp(1j * torsions), atol=tolerance)


@pytest.mark.parametrize("box", [None, CUBE, SKEWED])
def test_distances_of_alpha_carbons_are_right_in_a_chain_longer_than_half_the_box(box):
    positions, _ = peptide(6, spread=0.5)
    save("run.dcd", positions, box=box)
    recording, expected = read("run.dcd", features="distances"), [pdist(frame[1::3]) for frame in positions]
    assert np.max(expected) > 1.5 and recording.schema.columns[:2] == ["d_ALA1_ALA2", "d_ALA1_ALA3"]
    assert_allclose(values_of(recording), expected, atol=1e-5)
    assert not any(recording.schema.periods)


def test_a_tiny_molecule_gives_its_heavy_atoms_without_the_solvent():
    positions = chain(np.random.default_rng(0).uniform(-3, 3, (FRAMES, 2)))
    save("run.dcd", positions, [("BUT", ["C1", "C2", "C3", "C4", "H1"])], box=CUBE)
    recording = read("run.dcd", features="distances")
    assert recording.schema.columns[2] == "d_BUT1.C1_BUT1.C4"
    assert_allclose(values_of(recording), [pdist(frame[:4]) for frame in positions], atol=1e-5)
    with pytest.raises(InputError, match=r"no protein backbone.*features=distances"):
        read("run.dcd")


def test_two_molecules_share_no_torsion_and_are_measured_to_the_nearest_image():
    positions, _ = peptide(3, spread=0.5)
    shift = np.array([0, 0, 1.0])
    save("run.dcd", np.hstack([positions, positions - shift]), box=6 * np.eye(3), topology="top.gro")
    columns = read("run.dcd", topology="top.gro").schema.columns
    assert len(columns) == 8 and not {"psi_ALA3", "phi_ALA4"} & set(columns)
    recording = read("run.dcd", topology="top.gro", features="distances")
    assert_allclose(values_of(recording)[:, recording.schema.columns.index("d_ALA1_ALA4")], 1, atol=1e-5)


def test_a_dcd_header_gives_the_step_in_ps_unless_dt_overrules_it():
    save("run.dcd", peptide(3)[0])
    state_step("run.dcd", 250, 2 / 48.88821)
    schema, overruled = read("run.dcd").schema, read("run.dcd", dt=5)
    assert (schema.dt, schema.time_unit) == (0.5, "ps")
    assert overruled.schema.dt == 5 and "in place of the 0.5 ps" in " ".join(overruled.notes)


@pytest.mark.parametrize(("interval", "step"), [(1, 1.0), (1, 0.001), (100, 0.5), (1, 20.45483), (0, 0.0409097)])
def test_a_placeholder_in_a_dcd_header_is_not_taken_for_a_step(interval, step):
    save("run.dcd", peptide(3)[0])
    state_step("run.dcd", interval, step)
    recording, given = read("run.dcd"), read("run.dcd", dt=4)
    assert recording.schema.time_unit == "steps" and "no believable time step" in " ".join(recording.notes)
    assert (given.schema.dt, given.schema.time_unit) == (4, "ps") and "believable" not in " ".join(given.notes)


def test_the_times_of_an_xtc_file_give_the_step_and_the_gaps():
    save("run.xtc", peptide(3)[0], times=5000 + 0.2 * np.r_[:20, 30:50])
    recording = read("run.xtc")
    assert recording.schema.dt == pytest.approx(0.2, rel=1e-4) and recording.schema.time_unit == "ps"
    assert len(recording.pairs) == FRAMES - 2
    assert read("run.xtc", time_column="none", dt=3).schema.dt == 3


@pytest.mark.parametrize("times", [np.arange(FRAMES), np.zeros(FRAMES)])
def test_an_xtc_file_that_only_counts_frames_takes_dt(times):
    save("run.xtc", peptide(3)[0], times=times)
    assert "no believable time step" in " ".join(read("run.xtc").notes)
    assert read("run.xtc", dt=10).schema.dt == 10


def test_an_xtc_file_with_the_steps_of_an_integrator_may_have_frames_1_ps_apart():
    save("run.xtc", peptide(3)[0])
    positions = mdtraj.load("run.xtc", top="top.pdb").xyz
    with mdtraj.formats.XTCTrajectoryFile("run.xtc", "w") as file:
        file.write(positions, time=np.arange(FRAMES), step=500 * np.arange(FRAMES))
    schema = read("run.xtc").schema
    assert (schema.dt, schema.time_unit) == (1, "ps")


def test_each_file_of_a_glob_is_a_trajectory():
    for path in ("run1.dcd", "run2.dcd"):
        save(path, peptide(3)[0])
    assert len(read("run*.dcd").pairs) == 2 * (FRAMES - 1)


@pytest.mark.parametrize(("stated", "cut"), [(500, 0), (0, 0), (7, 0), (FRAMES, 30)])
def test_a_dcd_file_gives_its_whole_frames_whatever_its_header_counts(stated, cut):
    positions, torsions = peptide(3)
    save("run.dcd", positions)
    content = bytearray(Path("run.dcd").read_bytes())
    struct.pack_into("i", content, 8, stated)
    Path("run.dcd").write_bytes(content[: len(content) - cut])
    recording, whole = read("run.dcd"), FRAMES - bool(cut)
    assert_allclose(np.exp(1j * values_of(recording)), np.exp(1j * torsions[:whole]), atol=1e-4)
    assert (f"but holds {whole}" in " ".join(recording.notes)) == (stated > whole)


@pytest.mark.parametrize(
    ("path", "kept"), [("run.dcd", 20), ("run.dcd", 280), ("run.xtc", 20), ("run.xtc", 280), ("run.xtc", -30)]
)
def test_a_truncated_file_is_refused(path, kept):
    save(path, peptide(3)[0])
    Path(path).write_bytes(Path(path).read_bytes()[:kept])
    with pytest.raises(InputError, match="cut short or damaged"):
        read(path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"topology": None}, "a DCD molecular trajectory.*system.topology"),
        ({"topology": "lost.pdb"}, "lost.pdb does not exist"),
        ({"topology": "run.dcd"}, "not a known kind of topology"),
        ({"topology": "empty.pdb"}, "empty.pdb cannot be read"),
        ({"topology": "longer.pdb"}, "has 13 atoms, but the topology longer.pdb has 16"),
        ({"topology": "shuffled.pdb"}, "are not bonded"),
        ({"topology": ["top.pdb", "longer.pdb"]}, "names 2 files"),
        ({"features": "distance"}, "Did you mean 'distances'"),
        ({"features": "distances", "topology": None}, "Set system.topology too"),
        ({"path": "top.pdb"}, "neither a DCD nor an XTC"),
    ],
)
def test_a_wrong_setting_is_named(keys, message):
    save("run.dcd", peptide(3)[0])
    save("other.dcd", peptide(4)[0], topology="longer.pdb")
    save("other.dcd", peptide(3)[0], [("ALA", ["CA", "C", "N"])] * 3, topology="shuffled.pdb")
    Path("empty.pdb").touch()
    with pytest.raises(InputError, match=message):
        read(**{"path": "run.dcd"} | keys)


def test_too_many_atoms_for_distances_are_refused():
    save("run.dcd", peptide(201)[0])
    with pytest.raises(InputError, match=r"201 alpha carbons.*2 to 200"):
        read("run.dcd", features="distances")


def test_the_missing_extra_is_named(monkeypatch):
    save("run.dcd", peptide(3)[0])
    monkeypatch.setitem(sys.modules, "mdtraj", None)
    with pytest.raises(InputError, match=r"pip install '\.\[molecules\]'"):
        read("run.dcd")


def test_the_library_prints_nothing():
    """C's buffers are emptied only as a process ends, so this needs one of its own."""
    save("run.dcd", peptide(3)[0])
    code = (
        "from koopower.formats.readers import Options, read_tables; "
        "read_tables('run.dcd', Options.of(topology='top.pdb')); print('read')"
    )
    ended = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert (ended.stdout, ended.stderr) == ("read\n", "")


def test_alanine_dipeptide_gives_its_stored_torsions_1_ps_apart():
    recording = read(public_recording("ala2.dcd"), topology=public_recording("ala2.pdb"))
    assert (recording.schema.dt, recording.schema.time_unit) == (1, "ps")
    assert_allclose(values_of(recording), np.load(public_recording("ala2_torsions.npz"))["phi_psi"][0], atol=1e-5)
