"""Public recordings with known answers. Each is scored if its file is in the folder that ``--data`` names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import scipy.io
from numpy import ndarray

from benchmarks.scoreboard import rivals
from benchmarks.scoreboard.plants import FreeRun, Record
from benchmarks.scoreboard.scoring import Answer, Figures, Fit, Task, eigenvalues_of, score_wanted


@dataclass(frozen=True)
class KnownTimes:
    """Find ``periods`` and ``timescales``, in rows, each to within the share ``tolerance``.

    The rest of the spectrum is unknown, so no mode counts as false. ``angles`` are the columns that are angles.
    """

    runs: ndarray
    periods: Sequence[float] = ()
    timescales: Sequence[float] = ()
    tolerance: float = 0.01
    rival: Callable[[ndarray], ndarray] = rivals.periodogram_lines
    angles: list[int] = field(default_factory=list)

    def by_koopower(self, fit: Fit) -> Answer:
        modes = 1 + 2 * len(self.periods) + len(self.timescales)
        return Answer.of_model(fit(self.runs, modes=modes, periodic=self.angles or None))

    def by_rival(self) -> Answer:
        runs = np.concatenate([np.cos(self.runs), np.sin(self.runs)], axis=2) if self.angles else self.runs
        return Answer.of_eigenvalues(self.rival(runs))

    def score(self, answer: Answer) -> Figures:
        values = eigenvalues_of(answer.claims)
        with np.errstate(divide="ignore"):
            periods = np.where(values.imag > 0, 2 * np.pi / np.angle(values), np.inf)
            timescales = np.where(values.imag == 0, -1 / np.log(np.abs(values)), np.inf)
        ratios = [periods / known for known in self.periods] + [timescales / known for known in self.timescales]
        return score_wanted(np.abs(np.array(ratios) - 1), answer.claims, self.tolerance)


def wake(path: Path) -> Task:
    return KnownTimes(_run(np.loadtxt(path)[:, 1:]), [2 * np.pi / 1.125 / 0.1], tolerance=0.005)


def wake_field(path: Path) -> Task:
    return KnownTimes(_varying(np.load(path)["v"]), [2 * np.pi / 1.125 / 0.2], tolerance=0.005)


def sea_temperature(path: Path) -> Task:
    with h5py.File(path) as file:
        return KnownTimes(_varying(file["surface_temperature"][:].astype(float)), [12], tolerance=0.02)


def sunspots(path: Path) -> Task:
    return KnownTimes(_run(pd.read_csv(path)["SUNACTIVITY"]), [11], tolerance=0.05)


def co2(path: Path) -> Task:
    return KnownTimes(_run(pd.read_csv(path)["co2"]), [365.25 / 7, 365.25 / 14])


def pendulum(path: Path) -> Task:
    runs = [run.T for run in scipy.io.loadmat(path)["Y_vad"].ravel()]
    shortest = min(map(len, runs))
    return KnownTimes(np.array([run[:shortest] for run in runs]), [2 * np.pi / 7.925 / 0.001])


def tide(path: Path) -> Task:
    return KnownTimes(_run(np.loadtxt(path)[:, 5]), [12.4206, 12, 25.8193, 12.6583, 23.9345], tolerance=0.005)


def taxis(path: Path) -> Task:
    return KnownTimes(_run(pd.read_csv(path)["value"]), [48, 24, 336])


def heartbeat(path: Path) -> Task:
    return KnownTimes(_run(np.loadtxt(path)), [991], tolerance=0.05)


def slab(path: Path) -> Task:
    """The phone's clock is uneven, so its vertical acceleration is put on an even grid."""
    times, vertical = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 3), unpack=True)
    dt = np.median(np.diff(times))
    run = _run(np.interp(np.arange(4.7, 43.25, dt), times, vertical))
    return KnownTimes(run, [1 / 17.6 / dt], tolerance=0.02, rival=rivals.subspace_identification)


def el_nino(path: Path) -> Task:
    return KnownTimes(_run(pd.read_csv(path)[["Nino12", "Nino3", "Nino4", "Nino34"]]), [12])


def sea_ice(path: Path) -> Task:
    return KnownTimes(_run(np.loadtxt(path, skiprows=1)[:, 2]), [365])  # its years have no leap day


def power_grid(path: Path) -> Task:
    return KnownTimes(_varying(scipy.io.loadmat(path)["num"][:, 1:]), [30 / 1.137], tolerance=0.02)


def alanine(path: Path) -> Task:
    runs = np.load(path)["phi_psi"].astype(float)
    return KnownTimes(runs, timescales=[238], tolerance=0.2, rival=rivals.markov_model, angles=[0, 1])


def tanks(path: Path) -> Task:
    table = pd.read_csv(path)
    return _free_run(*(Record(_run(table[f"y{part}"]), _run(table[f"u{part}"])) for part in ("Est", "Val")), 50)


def buck(path: Path) -> Task:
    tables = pd.read_csv(path), pd.read_csv(path.with_name("buck_valid.csv"))
    return _free_run(*(Record(_run(table["y"]), _run(table["input"])) for table in tables), 50)


def silverbox(path: Path) -> Task:
    file = scipy.io.loadmat(path)
    parts = slice(40650, 105712), slice(105712, 127400)
    return _free_run(*(Record(_run(file["V2"][0, rows]), _run(file["V1"][0, rows])) for rows in parts), 50)


def mirror(path: Path) -> Task:
    file = np.load(path)
    records = (Record(file[f"y_{part}"].astype(float), file[f"u_{part}"].astype(float)) for part in ("train", "test"))
    return _free_run(*records, 100)


def drive(path: Path) -> Task:
    files = scipy.io.loadmat(path), scipy.io.loadmat(path.with_name("DATA_EMPS_PULSES.mat"))
    return _free_run(*(Record(_run(file["qm"]), _run(file["vir"])) for file in files), 20)


def _free_run(train: Record, test: Record, history: int) -> FreeRun:
    return FreeRun(train, test, history, test.outputs)


def _run(rows: ndarray | pd.Series | pd.DataFrame) -> ndarray:
    return np.asarray(rows, dtype=float).reshape(1, len(rows), -1)


def _varying(rows: ndarray) -> ndarray:
    """Keep the columns that have every value and that move, which leaves out land and dead channels."""
    run = _run(rows)
    return run[..., np.ptp(run[0], axis=0) > 0]


RECORDINGS: dict[str, Callable[[Path], Task]] = {
    "vonKarman_a.dat": wake,
    "cylinder_v.npz": wake_field,
    "ostia_monthly.nc": sea_temperature,
    "sunspots.csv": sunspots,
    "co2.csv": co2,
    "pendulum.mat": pendulum,
    "can1998.dtf": tide,
    "nyc_taxi.csv": taxis,
    "ecg.txt": heartbeat,
    "slab_phone.csv": slab,
    "enso_data.csv": el_nino,
    "piomas_daily.dat": sea_ice,
    "grid_pmu.mat": power_grid,
    "ala2_torsions.npz": alanine,
    "cascaded_tanks.csv": tanks,
    "buck_id.csv": buck,
    "SNLS80mV.mat": silverbox,
    "steering_mirror.npz": mirror,
    "DATA_EMPS.mat": drive,
}
