"""What the output of PLUMED, LAMMPS, OpenFOAM and GROMACS says of itself."""

import numpy as np
import pytest
from helpers import read_file, rows_of
from numpy.testing import assert_allclose

from koopower import InputError

VALUES = np.round(np.random.default_rng(0).standard_normal((24, 2)), 4)


def lines(pattern, rows=range(24)):
    return "".join(pattern.format(i=i, t=i / 2, a=VALUES[i, 0], b=VALUES[i, 1]) + "\n" for i in rows)


@pytest.mark.parametrize(
    ("least", "most", "period"),
    [
        ("-0.5", "+0.5", 1),
        ("0", "2*pi", 2 * np.pi),
        ("-pi/2", "pi/2", np.pi),
        ("0", "pi", np.pi),
        ("-180", "1.8e2", 360),
    ],
)
def test_plumed_states_the_period_of_a_variable(least, most, period):
    header = f"#! FIELDS time p.a b\n#! SET min_p.a {least}\n#! SET max_p.a {most}\n"
    assert read_file(header + lines("{t} {a} {b}")).schema.periods == pytest.approx([period, 0])
    with pytest.raises(InputError, match=r"no period for 'p\.a'"):
        read_file(header.replace(most + "\n", "L\n") + lines("{t} {a} {b}"))


@pytest.mark.parametrize(
    "bias",
    [
        *("m.bias m.rbias m.rct m.work m.acc m.maxbias", "o.zed o.neff o.nker", "pb.bias", "uwall.bias uwall_force2"),
        *("steer.a_cntr steer.a_work steer.a_kappa", "ab.a_min", "eds.a_coupling", "opt.gradrms", "pot.ene_bias"),
        *("ex.a_fict ex.a_vfict", "maze.bias maze.tdist", "@3.bias", "rw", "logweights"),
    ],
)
def test_whatever_a_bias_of_plumed_writes_stays_out_of_the_state(bias):
    row = "{t} {a} {b}" + " {b}{i}" * len(bias.split())
    recording = read_file(f"#! FIELDS time d.min network.node-0 {bias}\n" + lines(row))
    assert recording.schema.columns == ["d.min", "network.node-0"] and "biased run" in recording.notes[0]


def test_a_wall_that_was_never_touched_biases_nothing():
    recording = read_file("#! FIELDS time a b wall.bias\n" + lines("{t} {a} {b} 0"))
    assert recording.notes[0] == "Left out as the bias: wall.bias."


def lammps_log(script, names="Step"):
    return f"LAMMPS (2 Aug 2023)\n{script}\nrun 2300\n{names} Temp Press\n" + lines("{i}00 {a} {b}")


@pytest.mark.parametrize(
    ("script", "dt", "unit"),
    [
        ("", 0.5, "τ"),
        ("read_restart eq.restart", 100, "timesteps"),
        ("units real\ntimestep 2\nread_restart eq.restart", 100, "timesteps"),
        ("read_restart eq.restart\ntimestep 2", 200, "time units"),
        ("units real\nread_restart eq.restart\ntimestep 2", 200, "fs"),
        ("units real\nclear\nread_restart eq.restart\ntimestep 2", 200, "time units"),
        ("units real\ntimestep 2\nclear", 0.5, "τ"),
        ("units ${u}\nunits metal\ntimestep $(2*dt)\ntimestep 0.002", 0.2, "ps"),
        ("Reading restart file ...\n  Unit style    : real\n  Time step     : 0.5", 50, "fs"),
        ("minimize 0 0 99 99\nStep Temp Press\n" + "1 2 3\n" * 99 + "Loop time of 1", 0.5, "τ"),
    ],
)
def test_a_lammps_log_gives_only_the_time_that_it_knows(script, dt, unit):
    schema = read_file(lammps_log(script)).schema
    assert (schema.dt, schema.time_unit) == (pytest.approx(dt), unit)


def test_after_read_restart_dt_or_a_column_gives_the_time_and_no_unit_is_made_up():
    given = read_file(lammps_log("read_restart eq.restart"), dt=0.2).schema
    timed = read_file(lammps_log("read_restart eq.restart", "Time")).schema
    assert (given.dt, given.time_unit, timed.dt, timed.time_unit) == (0.2, "time units", 100, "time units")


def test_a_varying_timestep_needs_a_column_of_time():
    with pytest.raises(InputError, match="dt/reset"):
        read_file(lammps_log("fix 5 all dt/reset 1 NULL NULL 0.1"))


@pytest.mark.parametrize("outside", ["-1e+300", "-1.79769e+307", "-1e+37"])
def test_probes_are_named_and_one_outside_the_mesh_is_left_out(outside):
    header = "# Probe 0 (2 0 0)\n# Probe 1 (9 9 9)  # Not Found\n#  Probe 0 1\n#  Time\n"
    recording = read_file(header + lines(f"{{t}} ({{a}} {{b}} 0) ({outside} {outside} {outside})"))
    assert recording.schema.columns == ["probe0.x", "probe0.y", "probe0.z"] and len(recording.pairs) == 23
    assert_allclose(rows_of(read_file(header + lines(f"{{t}} {{a}} {outside}"))), VALUES[:, :1])


@pytest.mark.parametrize("header", ['@ xaxis label "Phi"\n@ yaxis label "Psi"\n', ""])
def test_gmx_rama_gives_two_angles_for_each_residue(header):
    recording = read_file(header + lines("{a} {b} ALA-2\n{b} 1{i} GLY-3"))
    assert recording.schema.columns == ["phi ALA-2", "psi ALA-2", "phi GLY-3", "psi GLY-3"]
    assert recording.schema.periods == [360] * 4 and np.array_equal(rows_of(recording)[:, :2], VALUES)


@pytest.mark.parametrize(
    "content",
    [
        "@TYPE xy\n" + lines("{t} {a}") + "&\n" + lines("1{t} {b}"),
        "#! FIELDS time a\n" + lines("{t} {a}") + "#! FIELDS time a\n" + lines("{t} {b}"),
    ],
    ids=["GROMACS", "PLUMED"],
)
def test_a_fault_in_a_later_part_is_given_with_its_line_in_the_file(content):
    with pytest.raises(InputError, match=r"line 30\b.*'oops'"):
        read_file(content.replace(f"1.5 {VALUES[3, 1]}", "1.5 oops"))
