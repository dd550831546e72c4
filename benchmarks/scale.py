"""``python -m benchmarks.scale``: kills, ranks and large files, through the real commands."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.signal

from koopower.recording.reading import read_recording

KILLS = 5  # of each solver
TRAIN = [sys.executable, str(Path(__file__).parents[1] / "train.py")]


def start(*words: str, command: list[str] = TRAIN) -> subprocess.Popen[bytes]:
    return subprocess.Popen([*command, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def finish(process: subprocess.Popen[bytes], folder: str) -> dict:
    """Wait for a run, and return its result with its eigenvalues, wall time and peak private memory."""
    began, peak = time.perf_counter(), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            memory = psutil.Process(process.pid).memory_info()
            peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(f"{process.args} ended with status {process.returncode}")
    result = json.loads(Path(folder, "result.json").read_text())
    values = np.array([complex(*mode["eigenvalue"]) for mode in result["modes"]])
    return result | {"values": values, "wall": time.perf_counter() - began, "GiB": peak / 2**30}


def run(folder: str, *words: str) -> dict:
    return finish(start(*words, f"hydra.run.dir={folder}"), folder)


def difference(first: dict, second: dict) -> float:
    """Return the largest between the eigenvalues of any iteration. The final ones of basins are exactly 1."""
    ours, theirs = ([record["eigenvalues"] for record in result["history"]] for result in (first, second))
    return float(np.abs(np.subtract(ours, theirs)).max())


def kills() -> None:
    """Kill each run at a random moment between the creation of its folder and its end, then resume it."""
    rng = np.random.default_rng(0)
    for solver, epochs in (("adamw", 300), ("fast", 150)):
        words = (
            "system=duffing",
            f"solver={solver}",
            "N=2000",
            "widths=[32,32]",
            "iterations=12",
            f"epochs={epochs}",
            "trainer.threads=1",
        )
        whole, gaps, checkpointed = run(solver, *words), [], 0
        for trial in range(KILLS):
            process = start(*words, f"hydra.run.dir={(folder := f'{solver}{trial}')}")
            while not Path(folder, "checkpoints", "settings.json").exists():
                time.sleep(0.02)
            time.sleep(rng.uniform(0, whole["wall"] - 1))
            process.kill()
            process.wait()
            checkpointed += Path(folder, "checkpoints", "last.ckpt").exists()
            gaps.append(difference(finish(start(f"resume={folder}"), folder), whole))
        print(f"{solver}: {KILLS} kills, {checkpointed} after a checkpoint; eigenvalues differ by {max(gaps):.1e}")


def agreement() -> None:
    words = ("system=duffing", "N=2001", "iterations=4", "epochs=50", "trainer.precision=64-true")
    one, two = run("one", *words), run("two", *words, "trainer.devices=2")
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--nproc-per-node=1",
        "--master-addr=127.0.0.1",
    ]
    nodes = [
        start(*words, "hydra.run.dir=nodes", command=[*torchrun, f"--node-rank={rank}", TRAIN[1]]) for rank in (0, 1)
    ]
    spread = finish(nodes[0], "nodes")
    nodes[1].wait()
    for name, other in (("two ranks", two), ("two nodes", spread)):
        print(f"{name} against one rank: eigenvalues differ by {difference(other, one):.1e}")


def speedup() -> None:
    """Alternate one rank and two, since the speed of a shared machine drifts."""
    words = ("system=tanh", "N=1000000", "widths=[64,64]", "iterations=1", "epochs=40", "trainer.threads=1")
    one, two = np.array(
        [[run(f"speed{i}_{n}", *words, f"trainer.devices={n}")["seconds"] for n in (1, 2)] for i in range(3)]
    ).T
    print(f"a million pairs: one rank {np.median(one):.1f} s, two ranks {np.median(two):.1f} s;", end=" ")
    print(f"median ratio {np.median(one / two):.2f} of {(one / two).round(2)}")


def large() -> None:
    """Ten AR(1) coordinates, the slowest at 0.99, mixed by a rotation and bent by sinh."""
    rng, results = np.random.default_rng(0), []
    rotation = np.linalg.qr(rng.standard_normal((10, 10)))[0].astype(np.float32)
    for rows in (10**6 + 1, 10**7 + 1):
        hidden = [
            scipy.signal.lfilter([np.sqrt(1 - a * a)], [1, -a], rng.standard_normal(rows)).astype(np.float32)
            for a in (0.99, *np.linspace(0.1, 0.7, 9))
        ]
        np.save("large.npy", np.sinh(np.column_stack(hidden) @ rotation / 2))
        results.append(result := run(f"large{rows}", "system=file", "system.path=large.npy", "solver=fast", "m=2"))
        print(
            f"{result['pairs']:,} pairs: λ {result['values'][1].real:.5f}, training {result['seconds']:.1f} s,", end=" "
        )
        print(f"whole run {result['wall']:.1f} s, private memory {result['GiB']:.2f} GiB")
    print("ratios:", {key: round(results[1][key] / results[0][key], 1) for key in ("seconds", "wall")})


def reading() -> None:
    rows = np.random.default_rng(0).standard_normal((10**6, 4))
    pd.DataFrame(rows, pd.Index(np.arange(10**6) / 100, name="time"), list("abcd")).to_csv(
        "big.csv", float_format="%.6f"
    )
    ratios = []
    for _ in range(5):
        began = time.perf_counter()
        pd.read_csv("big.csv")
        middle = time.perf_counter()
        read_recording({"path": "big.csv"}).dataset()
        ratios.append((time.perf_counter() - middle) / (middle - began))
    print(f"a million rows of CSV to pairs: {np.median(ratios):.2f} times pandas.read_csv")


TRIALS = {trial.__name__: trial for trial in (kills, agreement, speedup, large, reading)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--trials", nargs="+", choices=TRIALS, default=list(TRIALS))
    chosen = parser.parse_args().trials
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name in chosen:
            TRIALS[name]()


if __name__ == "__main__":
    main()
