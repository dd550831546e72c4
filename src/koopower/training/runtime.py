"""The threads, random state and quiet in which training runs, and what crosses between its processes."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import rank_zero_only
from threadpoolctl import ThreadpoolController
from torch import Tensor

from koopower.networks.features import torch_threads
from koopower.training.settings import Settings

LOG_LEVELS = {
    **dict.fromkeys(["pytorch_lightning", "lightning_fabric", "lightning"], logging.ERROR),
    "pytorch_lightning.profilers": logging.INFO,  # which speak only when a user asks for one
}


@contextmanager
def contained(settings: Settings) -> Iterator[None]:
    """Silence Lightning and share out the cores, and afterwards leave everything as it was found."""
    threads = settings.trainer.threads or _own_share_of_threads(settings.trainer.devices)
    # NumPy's matrices here are small, and its idle threads would spin against torch's.
    one_for_numpy = _thread_pools().limit(limits={"libscipy_openblas": 1, "libopenblas": 1})
    rank = as_first_process() if settings.trainer.processes == 1 else nullcontext()  # of several, DDP sets each
    with one_for_numpy, torch_threads(threads), rank, _quiet_lightning(), _restored_environment():
        os.environ["OMP_NUM_THREADS"] = str(threads)  # for the processes that DDP starts
        os.environ.pop("PL_GLOBAL_SEED", None)  # or each fit would reseed the caller's generators
        yield


@contextmanager
def seeded(*entropy: int) -> Iterator[None]:
    """Seed torch's global generators, which a user's layers draw from, and afterwards put their states back.

    Of the GPUs, only one that is in use is seeded, since asking for its state would initialise CUDA.
    """
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(gpus, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed(seed)
        yield


@contextmanager
def as_first_process() -> Iterator[None]:
    """Lightning's loggers write only at rank 0, and it takes the rank from variables such as SLURM_PROCID."""
    lightning: Any = rank_zero_only
    rank, lightning.rank = lightning.rank, 0
    try:
        yield
    finally:
        lightning.rank = rank


def sum_over_processes(tensor: Tensor, trainer: pl.Trainer) -> Tensor:
    if trainer.world_size > 1:
        torch.distributed.all_reduce(tensor)
    return tensor


def share_buffers(network: torch.nn.Module, trainer: pl.Trainer) -> None:
    """Give every process the first one's buffers, such as the running means of a normalisation layer."""
    if trainer.world_size > 1:
        for buffer in network.buffers():
            torch.distributed.broadcast(buffer, 0)


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding them means reading the list of all loaded libraries, so it is done once, when SciPy's is among them."""
    import_module("scipy.linalg")
    return ThreadpoolController()


def _own_share_of_threads(processes: int) -> int:
    threads = torch.get_num_threads()
    return threads if "OMP_NUM_THREADS" in os.environ else max(1, threads // processes)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    levels = {name: logging.getLogger(name).level for name in LOG_LEVELS}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for name, level in LOG_LEVELS.items():
            logging.getLogger(name).setLevel(level)
        try:
            yield
        finally:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)


@contextmanager
def _restored_environment() -> Iterator[None]:
    """A Trainer sets environment variables and torch's choice of algorithms for the whole process."""
    environment = dict(os.environ)
    deterministic = torch.are_deterministic_algorithms_enabled()
    try:
        yield
    finally:
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)
        torch.use_deterministic_algorithms(deterministic)
