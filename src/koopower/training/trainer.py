"""The one Lightning Trainer of a run: its arguments and fits, and the threads and processes in which it runs."""

import inspect
import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import Checkpoint, ModelSummary, ProgressBar, Timer
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.trainer.states import RunningStage
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from threadpoolctl import ThreadpoolController
from torch import Tensor

from koopower.errors import InputError
from koopower.networks.features import torch_threads
from koopower.phrases import suggestion
from koopower.training.settings import Extensions, Settings, TrainerSettings

_LENGTH = "Set epochs and iterations instead."
_BATCHES = "Set N or solver.batch_size instead."
_VALIDATION = "The validation pairs are measured once after each fit."
_PROCESSES = "Set trainer.devices and trainer.num_nodes instead."
OWNED_ARGUMENTS = {
    **dict.fromkeys(["max_epochs", "min_epochs", "max_steps", "min_steps", "fast_dev_run"], _LENGTH),
    **dict.fromkeys(["limit_train_batches", "overfit_batches", "accumulate_grad_batches"], _BATCHES),
    **dict.fromkeys(["val_check_interval", "check_val_every_n_epoch", "limit_val_batches"], _VALIDATION),
    **dict.fromkeys(["num_sanity_val_steps", "inference_mode"], _VALIDATION),
    **dict.fromkeys(["strategy", "plugins", "use_distributed_sampler", "sync_batchnorm"], _PROCESSES),
    "reload_dataloaders_every_n_epochs": "The targets are renewed for each fit.",
    "barebones": "The loop needs its callback.",
    "logger": "Choose one with logger=csv, or give logger._target_.",
    "callbacks": "Add one with +callbacks.mine._target_=my_package.MyCallback.",
    "enable_checkpointing": "The loop writes its own checkpoints. For more, add a ModelCheckpoint under callbacks.",
}


class OwnReduction(DDPStrategy):
    """Lightning's processes without torch's wrapper, since the LightningModule sums its own gradients."""

    def configure_ddp(self) -> None:
        pass


class Trainer(pl.Trainer):
    """Lightning's, but a fit on the CPU leaves CUDA alone."""

    def _run_stage(self) -> Any:
        """Leave out the sanity check, for which Lightning saves the random state of every GPU even if it is off."""
        if not self.training:
            return super()._run_stage()
        if self.strategy.root_device.type == "cpu":
            for optimizer in self.optimizers:  # at each step, torch would ask the GPU whether it is recording a graph
                optimizer._accelerator_graph_capture_health_check = lambda: None  # type: ignore[method-assign]
        self.strategy.barrier("run-stage")
        self.lightning_module.zero_grad()
        with torch.autograd.set_detect_anomaly(self._detect_anomaly):
            return self.fit_loop.run()


def start_trainer(settings: TrainerSettings, extensions: Extensions, checkpoint_io: CheckpointIO) -> pl.Trainer:
    """Return a Trainer whose processes are up, since the first Ritz step needs them before the first fit."""
    _require_free(settings.arguments)
    several = settings.processes > 1
    # Naming the environment keeps Lightning from taking over a SLURM job's signals and tasks.
    cluster = TorchElasticEnvironment() if several and TorchElasticEnvironment.detect() else LightningEnvironment()
    kinds = {
        "enable_checkpointing": Checkpoint,
        "enable_progress_bar": ProgressBar,
        "enable_model_summary": ModelSummary,
    }
    switches = {name: any(isinstance(one, kind) for one in extensions.callbacks) for name, kind in kinds.items()}
    arguments: dict[str, Any] = switches | {"default_root_dir": extensions.folder} | settings.arguments
    accelerator = _accelerator(settings.accelerator)
    try:
        trainer = Trainer(
            accelerator=accelerator,
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy=OwnReduction() if several else "auto",
            plugins=[cluster, checkpoint_io],
            max_epochs=0,
            check_val_every_n_epoch=2,  # any but 1 makes callbacks act at validation, and each fit sets its own
            num_sanity_val_steps=0,
            inference_mode=False,  # the callback copies networks that are later differentiated
            logger=list(extensions.loggers) or False,
            callbacks=list(extensions.callbacks),
            use_distributed_sampler=False,
            **arguments,
        )
    except (MisconfigurationException, ValueError, TypeError, AttributeError) as error:
        given = " ".join(f"trainer.{key}={value}" for key, value in settings.arguments.items())
        raise InputError(
            f"Lightning cannot use trainer.accelerator={settings.accelerator} {given}: {str(error).rstrip('.')}. "
            "Change that setting; Lightning's manual gives the form of each, and the accelerator cpu always works."
        ) from None
    # Lightning's own SIGTERM handler exits with status 0, saves nothing, and under DDP communicates mid-step.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    if trainer.strategy.launcher is not None:
        trainer.strategy.launcher.launch(lambda: None, trainer=trainer)
        trainer.strategy.setup_environment()
    return trainer


def fit_again(
    trainer: pl.Trainer, module: pl.LightningModule, pairs: pl.LightningDataModule, epochs: int, validate: bool
) -> None:
    """Run one more fit, and if asked ``validate`` after its last epoch.

    On Ctrl-C Lightning exits and leaves SIGINT ignored; this raises KeyboardInterrupt instead.
    """
    last_epoch = trainer.fit_loop.max_epochs = trainer.current_epoch + epochs
    trainer.check_val_every_n_epoch = last_epoch if validate else last_epoch + 1
    handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, datamodule=pairs)
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses these settings: {error} Change the callbacks or the logger.") from error
    except SystemExit as ending:
        if not isinstance(ending.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, signal.default_int_handler if handler is None else handler)
        raise KeyboardInterrupt from None
    _carry_timers_over(trainer)


def _carry_timers_over(trainer: pl.Trainer) -> None:
    """A Timer, which is also what ``max_time`` makes, would otherwise start from zero in each fit."""
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer):
            timer.load_state_dict(timer.state_dict())
            timer._start_time[RunningStage.TRAINING] = timer._end_time[RunningStage.TRAINING] = None


def _require_free(arguments: dict[str, Any]) -> None:
    """Refuse the user's arguments that the Trainer lacks or the loop owns."""
    known = [*inspect.signature(pl.Trainer).parameters, "threads"]
    for key in arguments:
        if key in OWNED_ARGUMENTS:
            raise InputError(f"trainer.{key} belongs to the power iteration, and cannot be set. {OWNED_ARGUMENTS[key]}")
        if key not in known:
            raise InputError(f"There is no setting 'trainer.{key}'.{suggestion(key, known)} Leave it out.")


def _accelerator(name: str) -> str:
    """Apple's GPUs have no float64, which the moments need, so ``auto`` passes them over."""
    if name == "mps" or (name == "gpu" and MPSAccelerator.is_available()):
        raise InputError(
            f"trainer.accelerator={name} is Apple's GPU, which has no float64, and the eigenvalues need it. "
            "Use trainer.accelerator=cpu."
        )
    return "cpu" if name == "auto" and MPSAccelerator.is_available() else name


LOG_LEVELS = {
    **dict.fromkeys(["pytorch_lightning", "lightning_fabric", "lightning"], logging.ERROR),
    "pytorch_lightning.profilers": logging.INFO,  # which speak only when a user asks for one
}


@contextmanager
def contained(settings: Settings) -> Iterator[None]:
    """Silence Lightning and share out the cores, and afterwards leave everything as it was found."""
    processes_here = 1 if "OMP_NUM_THREADS" in os.environ else settings.trainer.devices
    threads = settings.trainer.threads or max(1, torch.get_num_threads() // processes_here)
    with ExitStack() as restored, torch_threads(threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for name, level in LOG_LEVELS.items():
            logger = logging.getLogger(name)
            restored.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        if settings.trainer.processes == 1:  # of several, DDP sets the rank of each
            restored.enter_context(as_first_process())
        # NumPy's matrices here are small, and its idle threads would spin against torch's.
        restored.enter_context(_thread_pools().limit(limits={"libscipy_openblas": 1, "libopenblas": 1}))
        # A Trainer sets torch's choice of algorithms, and environment variables, for the whole process.
        restored.callback(torch.use_deterministic_algorithms, torch.are_deterministic_algorithms_enabled())
        restored.callback(_set_environment, dict(os.environ))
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


def _set_environment(variables: dict[str, str]) -> None:
    for name in os.environ.keys() - variables:
        del os.environ[name]
    os.environ.update(variables)
