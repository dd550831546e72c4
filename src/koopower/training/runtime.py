"""A quiet Lightning Trainer, its processes, and the threads that it may use."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from threadpoolctl import threadpool_limits
from torch import Tensor

from koopower.errors import InputError
from koopower.training.settings import Settings


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def contained(settings: Settings) -> Iterator[None]:
    """Silence Lightning and share out the cores, and afterwards leave everything as it was found."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric", "lightning")]
    levels, environment = [logger.level for logger in loggers], dict(os.environ)
    deterministic = torch.are_deterministic_algorithms_enabled()
    threads = torch.get_num_threads()
    threads = settings.threads or (threads if "OMP_NUM_THREADS" in os.environ else max(1, threads // settings.devices))
    # NumPy's matrices here are small, and its idle threads would spin against torch's.
    with (
        warnings.catch_warnings(),
        torch_threads(threads),
        threadpool_limits({"libscipy_openblas": 1, "libopenblas": 1}),
    ):
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        os.environ["OMP_NUM_THREADS"] = str(threads)  # for the processes that DDP starts
        os.environ.pop("PL_GLOBAL_SEED", None)  # or each fit would reseed the caller's generators
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
            for name in set(os.environ) - set(environment):
                del os.environ[name]
            os.environ.update(environment)
            torch.use_deterministic_algorithms(deterministic)


def start_trainer(settings: Settings, checkpoint_io: CheckpointIO) -> pl.Trainer:
    """Return a Trainer whose processes are up, since the first Ritz step needs them before the first fit."""
    several = settings.devices * settings.num_nodes > 1
    # Naming the environment keeps Lightning from taking over a SLURM job's signals and tasks.
    cluster = TorchElasticEnvironment() if several and TorchElasticEnvironment.detect() else LightningEnvironment()
    try:
        trainer = pl.Trainer(
            accelerator=settings.accelerator,
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy=DDPStrategy(broadcast_buffers=False) if several else "auto",
            plugins=[cluster, checkpoint_io],
            max_epochs=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"trainer.accelerator={settings.accelerator} cannot be used: {error} Try cpu.") from None
    # Lightning's own SIGTERM handler exits with status 0, saves nothing, and under DDP communicates mid-step.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    if trainer.strategy.launcher is not None:
        trainer.strategy.launcher.launch(lambda: None, trainer=trainer)
        trainer.strategy.setup_environment()
    return trainer


def sum_over_processes(tensor: Tensor) -> Tensor:
    torch.distributed.all_reduce(tensor)
    return tensor
