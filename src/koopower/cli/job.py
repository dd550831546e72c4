"""One job, from its settings to its result: its pairs, the signals that stop it, and what the terminal is told.

torch and Lightning take seconds to import, so each comes in only when the steps before it have found no fault.
"""

import gc
import math
import multiprocessing
import os
import random
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from koopower.checks import whole_number
from koopower.cli.folder import RUN_FILES, RunFolder
from koopower.cli.recipe import Recipe
from koopower.data.dataset import Dataset
from koopower.errors import Failures, InputError, Status
from koopower.files import discard_partial_files, write_atomically
from koopower.phrases import counted
from koopower.report.findings import background, doubts, findings
from koopower.report.result import Result, write_result
from koopower.report.tables import mode_table
from koopower.systems.sampling import Simulation, build_system, replayed, round_sizes, simulate, system_kind
from koopower.systems.system import System

TERMINATED = 128 + signal.SIGTERM
LARGEST_SEED = 2**32 - 1  # of NumPy's global generator


@dataclass(frozen=True)
class Job:
    """``hydra_files`` has the text of each file that Hydra itself would write into ``.hydra/``.

    A job ``of_sweep`` makes no page and logs no figures, which would take five times the space of its other files.
    """

    recipe: Recipe
    folder: RunFolder
    hydra_files: dict[str, str] = field(default_factory=dict)
    of_sweep: bool = False

    @property
    def config(self) -> dict[str, Any]:
        """The settings, as plain values with the keys of ``conf/train.yaml``."""
        return self.recipe.settings

    @property
    def sampling(self) -> str:
        return str(self.config["system"].get("sampling", "uniform"))

    @property
    def count(self) -> int:
        """That of a simulator's training pairs."""
        return whole_number("N", self.config["system"]["N"] if self.config["N"] is None else self.config["N"])

    def begin(self) -> None:
        """Record the settings, from which moment the run can be resumed."""
        self.folder.store_recipe(self.recipe)
        for name, text in self.hydra_files.items():
            write_atomically(self.folder.path / ".hydra" / f"{name}.yaml", text)


@dataclass(frozen=True)
class Source:
    """Pairs, a name for them, and the simulation behind them if any, with its ``system`` if that may be run."""

    dataset: Dataset
    name: str
    simulation: Simulation | None = None
    system: System | None = None
    rounds_left: tuple[int, ...] = ()  # the pairs that each is to add

    @classmethod
    def simulated(cls, job: Job, simulation: Simulation, system: System | None) -> "Source":
        keys = job.config["system"]
        left = round_sizes(job.count, job.sampling)[max(len(simulation.rounds), 1) :]
        return cls(simulation.dataset(keys.get("reference_input")), keys["name"], simulation, system, tuple(left))


def run_job(job: Job) -> Result:
    """Train into the job's folder, continuing from its checkpoint if it has one."""
    earlier = job.folder.finished_result()
    if earlier is not None and job.config["iterations"] <= earlier.settings["iterations"]:
        print(f"The run in {job.folder} is already finished.", file=sys.stderr)
        return earlier
    job.folder.require_own(RUN_FILES)
    discard_partial_files(job.folder.path)
    try:
        with _uncollected():
            from koopower.training.settings import Settings

        settings, source = Settings.of(job.config), load_source(job, leading=True)
        with _uncollected():
            from koopower.cli.training import train

        result = train(job, source, settings)
        write_result(job.folder.result_file, result)  # last, since it is what marks a run as finished
    except InputError:
        raise
    except Exception as error:
        job.folder.write_failure(error, job.recipe.overrides)
        raise
    told = () if source.simulation else source.dataset.notes  # with the description of the recording
    for warning in result.warnings:
        if warning not in (*told, *result.failures):
            print(f"Warning: {warning}", file=sys.stderr)
    return result


def assist(job: Job) -> None:
    """Be a process other than the first: train on a shard, and write nothing."""
    from koopower.cli.training import train_shard

    train_shard(job, load_source(job, leading=False))


def score_of(result: Result | None) -> float:
    """Return what a sweeper minimises. A job without a score is worse than any other; NaN would end a search."""
    if result is None or result.score is None or math.isnan(result.score):
        return math.inf
    return result.score


@contextmanager
def _uncollected() -> Iterator[None]:
    """Libraries make a million objects that last. Searching those for garbage, then and at exit, takes seconds."""
    modules, enabled = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
        if enabled:
            gc.enable()


def load_source(job: Job, leading: bool) -> Source:
    """Read or simulate the pairs. Of several processes, only the ``leading`` one prints and writes."""
    keys, pairs_file = job.config["system"], job.folder.pairs_file
    kind, adaptive = system_kind(keys), job.sampling == "adaptive"
    if kind == "file":
        return _recorded(job, leading)
    if adaptive:
        _require_adaptable(job.config)
    elif kind == "custom" and job.config["resume"]:  # a stored run must not be able to name code and have it run
        if not pairs_file.exists():
            raise InputError(f"The run in {job.folder} stopped before it had sampled its pairs. Start it anew.")
        return Source.simulated(job, Simulation.load(pairs_file), None)

    seed_global_generators(whole_number("seed", job.config["seed"], least=0, most=LARGEST_SEED))
    system = build_system(keys)
    if adaptive and pairs_file.exists():
        return Source.simulated(job, replayed(Simulation.load(pairs_file), system), system)
    simulation = simulate(system, job.count, job.config["seed"], keys["rollout"], job.sampling)
    if leading and (adaptive or kind == "custom"):
        simulation.save(pairs_file)
    return Source.simulated(job, simulation, system)


def seed_global_generators(seed: int) -> None:
    """A user's simulator may draw from them."""
    random.seed(seed)
    np.random.seed(seed)


def _recorded(job: Job, leading: bool) -> Source:
    from koopower.cli.inspection import describe  # these import pandas, which a simulator does without
    from koopower.recording.reading import read_recording
    from koopower.training.checkpoints import trained_on  # and this torch

    if job.config["N"] is not None:
        raise InputError("N is for simulators; a file has the pairs that it has. To use fewer, set system.time_range.")
    keys = {"rank": "none", "trend": "none"} | job.config["system"]  # settings from before there were such keys
    if job.config["network"].get("factory") and keys["rank"] == "auto":  # it was built for the user's own columns
        keys["rank"] = "none"
    if job.config.get("reversible") and keys.get("delays") in ("auto", None):
        keys["delays"] = 1
    recording = read_recording(keys)
    if leading:
        print(describe(recording), file=sys.stderr)
    dataset = recording.dataset()
    # A run that an earlier release began goes on with the pairs that that release held out.
    if job.folder.checkpoint.exists() and trained_on(
        job.folder.checkpoint, earlier := recording.first_release_dataset()
    ):
        dataset = earlier
    return Source(dataset, recording.name if keys["name"] == "file" else keys["name"])


def _require_adaptable(config: dict[str, Any]) -> None:
    trainer, refusal = config["trainer"], "system.sampling=adaptive cannot be used"
    if trainer["devices"] not in (1, "auto") or trainer["num_nodes"] != 1:
        raise InputError(f"{refusal} with several processes, since each round trains anew. Set trainer.devices=1.")
    if config["system"].get("input_box"):
        raise InputError(f"{refusal} with inputs: no mode tells which inputs to try. Leave out one of the two.")
    if config.get("reversible"):
        raise InputError(f"{refusal} with reversible=true, whose states must be drawn alike. Leave out one of the two.")


def print_result(result: Result, folder: RunFolder) -> int:
    """Tell the result of a single run, and return its exit status."""
    failures = Failures()
    table = failures.attempt("Tabulating the modes", lambda: mode_table(result))
    wordings = findings, doubts, background
    paragraphs = failures.attempt("Wording the findings", lambda: [wording(result) for wording in wordings])
    for lines in [[table or ""], *filter(None, paragraphs or [])]:
        print(*lines, "", sep="\n")
    print_failures(failures.messages)
    if (folder.path / "report.html").exists():
        print(f"Report: {Path(str(folder)) / 'report.html'}")
    status = result.status.replace("_", " ").capitalize()
    print(f"{status} after {counted(result.iterations, 'iteration')} and {result.seconds:.1f} s. Run folder: {folder}")
    print_how_to_continue(result, folder)
    if stop() or result.status == Status.INTERRUPTED:
        return stop.status or TERMINATED  # the signal may have gone to another process
    return 1 if result.with_failures(failures.messages).status == Status.FAILED else 0


def print_how_to_continue(result: Result, folder: RunFolder) -> None:
    print_failures(result.failures)
    if result.status == Status.INTERRUPTED:
        print(f"To continue: {folder.resume_command()}", file=sys.stderr)
    elif result.failures:
        print(f"The model is saved. To redo what failed: {folder.resume_command()}", file=sys.stderr)


def print_failures(messages: list[str]) -> int:
    """Name the steps that raised, and return the exit status that they call for."""
    for message in messages:
        print(f"Error: {message}", file=sys.stderr)
    return 1 if messages else 0


class _Stop:
    """SIGINT and SIGTERM ask for a stop, which training makes at its next step."""

    status = 0  # 130 or 143, once a signal has come
    since = 0.0

    def listen(self) -> None:
        """Take each signal that has no handler. A launcher's own stays: submitit requeues a job that SLURM ends."""
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN, signal.default_int_handler):
                signal.signal(number, self._receive)

    def __call__(self) -> bool:
        return bool(self.status)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self.status and number == signal.SIGINT and time.monotonic() > self.since + 1:
            os._exit(self.status)  # a second Ctrl-C does not wait; the last checkpoint is whole
        if not self.status:
            self.status, self.since = 128 + number, time.monotonic()
            for worker in multiprocessing.active_children():  # the jobs of a parallel sweep
                with suppress(ProcessLookupError):
                    if worker.pid:
                        os.kill(worker.pid, number)


stop = _Stop()
