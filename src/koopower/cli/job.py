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
from koopower.cli.recipe import Recipe, simulator_names
from koopower.data.dataset import Dataset
from koopower.errors import Failures, InputError, Status
from koopower.files import discard_partial_files, write_atomically
from koopower.phrases import counted
from koopower.report.findings import background, doubts, findings
from koopower.report.result import Result, write_result
from koopower.report.tables import mode_table
from koopower.systems.calls import Calls
from koopower.systems.plan import TRIAL_STATES, Plan
from koopower.systems.sampling import REPLAYED, Simulation, build_system, require_unchanged, simulate, system_kind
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

    def begin(self) -> None:
        """Record the settings, from which moment the run can be resumed."""
        self.folder.store_recipe(self.recipe)
        for name, text in self.hydra_files.items():
            write_atomically(self.folder.path / ".hydra" / f"{name}.yaml", text)


@dataclass(frozen=True)
class Source:
    """Pairs, a name for them, and the simulation behind them if any, with the ``calls`` of a system that may be run."""

    dataset: Dataset
    name: str
    simulation: Simulation | None = None
    calls: Calls | None = None

    @classmethod
    def simulated(cls, job: Job, simulation: Simulation, calls: Calls | None) -> "Source":
        keys = job.config["system"]
        return cls(simulation.dataset(keys.get("reference_input")), keys["name"], simulation, calls)

    @property
    def system(self) -> System | None:
        return self.calls.system if self.calls else None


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
    keys, folder = job.config["system"], job.folder
    if system_kind(keys) == "file":
        return _recorded(job, leading)
    plan, stored = Plan.of(job.config), Simulation.load(folder.pairs_file) if folder.pairs_file.exists() else None
    if job.config["resume"] and simulator_names(job.config).keys() - folder.code_names(job.config).keys():
        if stored is None:  # a stored run must not be able to name code and have it run
            raise InputError(f"The run in {folder} stopped before it had sampled its pairs. Start it anew.")
        return Source.simulated(job, stored, None)

    seed_global_generators(whole_number("seed", job.config["seed"], least=0, most=LARGEST_SEED))
    system = build_system(keys)
    calls = Calls.load(system, folder.calls_file) if folder.calls_file.exists() else Calls(system)
    if stored and (job.config["resume"] or len(stored.rounds) > 1 or plan.needs_simulator):
        check = Calls(system)
        if not (stored.finished and job.config["resume"]) and plan.left(int(stored.calls)) > REPLAYED:
            require_unchanged(stored, check)
        calls.spent = max(calls.spent, int(stored.calls)) + check.spent
        return Source.simulated(job, stored, calls)
    with keeping(calls, job):
        simulation = simulate(calls, plan, job.config["seed"], keys["rollout"])
    if leading:
        store(simulation, calls, job)
    return Source.simulated(job, simulation, calls)


def store(simulation: Simulation, calls: Calls, job: Job) -> None:
    """Keep the pairs, unless the seed gives them again at little cost."""
    if calls.system.batch or len(simulation.rounds) > 1 or Plan.of(job.config).needs_simulator:
        simulation.save(job.folder.pairs_file)
    job.folder.calls_file.unlink(missing_ok=True)
    calls.made.clear()


@contextmanager
def keeping(calls: Calls, job: Job) -> Iterator[None]:
    """If a user's simulator fails, keep the calls that it has answered, beyond the two that look for noise."""
    try:
        yield
    except InputError as error:
        answered = sum(batch.pairs.shape[1] for batch in calls.made)
        if answered <= 4 * TRIAL_STATES:
            raise
        calls.save(job.folder.calls_file)
        raise InputError(
            f"{error}\nThe {answered:,} calls before that are kept. Once it is mended, continue with: "
            f"{job.folder.resume_command()}"
        ) from error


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
