"""From the ``system`` of a job to its pairs."""

import random
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopower.checks import whole_number
from koopower.cli.job import Job
from koopower.data.dataset import Dataset
from koopower.errors import InputError
from koopower.systems.sampling import Simulation, build_system, replayed, round_sizes, simulate, system_kind
from koopower.systems.system import System

LARGEST_SEED = 2**32 - 1  # of NumPy's global generator


@dataclass(frozen=True)
class Source:
    """Pairs, a name for them, the simulator behind them if any, and those notes that the user has been shown."""

    dataset: Dataset
    name: str
    system: System | None = None
    shown_notes: tuple[str, ...] = ()
    simulation: Simulation | None = None
    rounds_left: tuple[int, ...] = ()  # the pairs that each is to add


def load_source(job: Job, leading: bool) -> Source:
    """Read or simulate the pairs. Of several processes, only the ``leading`` one prints and writes."""
    kind = system_kind(job.config["system"])
    if kind == "file":
        return _recorded(job, leading)
    if _sampling(job) == "adaptive":
        _require_adaptable(job.config)
        return _stored(job, _simulator(job)) if job.folder.pairs_file.exists() else _simulated(job, keep=True)
    # A user's simulator is code, which a stored run must not be able to name and have run. Its pairs are kept instead.
    if kind == "custom" and job.resumes:
        return _stored(job, None)
    return _simulated(job, keep=kind == "custom" and leading)


def simulated_source(job: Job, simulation: Simulation, system: System | None) -> Source:
    keys = job.config["system"]
    left = round_sizes(_count(job), _sampling(job))[max(len(simulation.rounds), 1) :]
    return Source(simulation.dataset(keys.get("reference_input")), keys["name"], system, (), simulation, tuple(left))


def seed_global_generators(seed: int) -> None:
    """A user's simulator may draw from them."""
    random.seed(seed)
    np.random.seed(seed)


def _recorded(job: Job, leading: bool) -> Source:
    from koopower.cli.inspection import describe  # these import pandas, which a simulator does without
    from koopower.recording.reading import read_recording

    if job.config["N"] is not None:
        raise InputError("N is for simulators; a file has the pairs that it has. To use fewer, set system.time_range.")
    keys = _reading_keys(job.config)
    recording = read_recording(keys)
    if leading:
        print(describe(recording), file=sys.stderr)
    dataset = recording.dataset()
    if job.folder.checkpoint.exists():
        dataset = _split_as_before(job, dataset, recording.first_release_dataset())
    name = recording.name if keys["name"] == "file" else keys["name"]
    return Source(dataset, name, shown_notes=dataset.notes)


def _reading_keys(config: dict[str, Any]) -> dict[str, Any]:
    """Settings from before there was a rank or a trend have none. What is automatic yields to other settings."""
    keys = {"rank": "none", "trend": "none"} | config["system"]
    if config["network"].get("factory") and keys["rank"] == "auto":  # it was built for the user's own columns
        keys["rank"] = "none"
    if config.get("reversible") and keys.get("delays") in ("auto", None):
        keys["delays"] = 1
    return keys


def _split_as_before(job: Job, dataset: Dataset, earlier: Dataset) -> Dataset:
    """A run that an earlier release began goes on with the pairs that that release held out."""
    from koopower.training.checkpoints import trained_on  # this imports torch

    return earlier if trained_on(job.folder.checkpoint, earlier) else dataset


def _stored(job: Job, system: System | None) -> Source:
    if not job.folder.pairs_file.exists():
        raise InputError(f"The run in {job.folder} stopped before it had sampled its pairs. Start it anew.")
    simulation = Simulation.load(job.folder.pairs_file)
    return simulated_source(job, replayed(simulation, system) if system else simulation, system)


def _simulated(job: Job, keep: bool) -> Source:
    system = _simulator(job)
    simulation = simulate(system, _count(job), job.config["seed"], job.config["system"]["rollout"], _sampling(job))
    if keep:
        simulation.save(job.folder.pairs_file)
    return simulated_source(job, simulation, system)


def _simulator(job: Job) -> System:
    seed_global_generators(whole_number("seed", job.config["seed"], least=0, most=LARGEST_SEED))
    return build_system(job.config["system"])


def _count(job: Job) -> int:
    return whole_number("N", job.config["system"]["N"] if job.config["N"] is None else job.config["N"])


def _sampling(job: Job) -> str:
    return str(job.config["system"].get("sampling", "uniform"))


def _require_adaptable(config: dict[str, Any]) -> None:
    trainer, refusal = config["trainer"], "system.sampling=adaptive cannot be used"
    if trainer["devices"] not in (1, "auto") or trainer["num_nodes"] != 1:
        raise InputError(f"{refusal} with several processes, since each round trains anew. Set trainer.devices=1.")
    if config["system"].get("input_box"):
        raise InputError(f"{refusal} with inputs: no mode tells which inputs to try. Leave out one of the two.")
    if config.get("reversible"):
        raise InputError(f"{refusal} with reversible=true, whose states must be drawn alike. Leave out one of the two.")
