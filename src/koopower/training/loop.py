"""The outer loop: one Lightning ``fit`` for each power iteration, until the held-out score stops improving."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from koopower.data.dataset import Dataset
from koopower.errors import InputError, Status
from koopower.networks.ahead import Ahead
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.encoder import Encoder
from koopower.networks.features import Factory, Features, torch_threads
from koopower.networks.kinds import build_network
from koopower.training.checkpoints import Checkpoints
from koopower.training.datamodule import SnapshotPairs, probe_states
from koopower.training.optimizers import Schedule, build_optimizer
from koopower.training.polishing import Eigenpairs, polish
from koopower.training.refit import Iterate, QRRefit
from koopower.training.regression import Halted, Regression
from koopower.training.runtime import seeded
from koopower.training.schemes import build_scheme
from koopower.training.settings import Extensions, Settings
from koopower.training.sizing import require_enough_pairs, require_fitting_size
from koopower.training.stopping import Record, Stopping, diagnosis
from koopower.training.trainer import fit_again, gradient_clip, start_trainer

SMALL_STEP = 10**7  # multiplications, below which a second thread costs more than it saves

# It is given the history, and a function that returns the best eigenfunctions and eigenvalues so far.
Observer = Callable[[list[Record], Callable[[], tuple[Eigenfunctions, np.ndarray]]], None]


@dataclass(frozen=True)
class Outcome:
    functions: Eigenfunctions
    eigenvalues: np.ndarray
    status: Status
    score: float  # on the validation pairs; lower is better
    history: list[Record]
    seconds: float
    warnings: list[str]
    stalled: bool = False  # it did not converge for want of progress, rather than at a limit or on request


class PowerIteration:
    """Neural power iteration on the training and validation pairs of a dataset. Use it within ``contained``.

    With a ``checkpoint`` path it saves there, and continues from what it finds there. Every random draw comes from
    the seed, the iteration and the rank, so the number of the iteration is the whole random state.
    """

    def __init__(
        self,
        dataset: Dataset,
        settings: Settings,
        checkpoint: Path | None = None,
        stop_requested: Callable[[], bool] = bool,
        extensions: Extensions | None = None,
    ) -> None:
        self.started = time.perf_counter()
        extensions = extensions or Extensions()
        self.settings = settings
        self.scheme = build_scheme(settings, dataset.schema)
        self.stopping = Stopping(settings, bool(dataset.schema.inputs or extensions.callbacks or extensions.optimizer))
        if not self.scheme.fits and (extensions.optimizer or extensions.callbacks):
            raise InputError(f"solver={settings.solver.name} makes no fits. Leave out the optimizer and the callbacks.")
        self.encoder = Encoder(dataset.schema)
        network = self._new_network(dataset, extensions.network)
        self.checkpoints = Checkpoints(checkpoint, dataset, settings.seed)
        clip = gradient_clip(settings.trainer)
        with self._off_the_clock():  # the other processes' imports are not training
            self.trainer = start_trainer(settings.trainer, extensions, self.checkpoints.io)

        # The precision is that of the fits. A scheme without any has no reason to save digits.
        dtype = torch.float64 if settings.trainer.double or not self.scheme.fits else torch.float32
        pairs = SnapshotPairs(dataset, self.encoder, dtype, self.trainer)
        network.to(pairs.probe)
        groups = network.parameter_groups()
        optimizer = build_optimizer(groups, settings.solver, extensions.optimizer) if self.scheme.fits else None
        self.module = Regression(network, optimizer, clip, stop_requested)
        self.refit = QRRefit(network, self.scheme, pairs)
        self.trainer.callbacks.insert(0, self.refit)  # type: ignore[attr-defined]
        self.trainer.strategy.connect(self.module)
        self.trainer.strategy.optimizers = [optimizer] if optimizer else []
        self.started -= self.checkpoints.restore(self.trainer, self.module)

    def run(self, observe: Observer = lambda *_: None) -> Outcome:
        """Iterate, and call ``observe`` after each iteration, outside the time that counts as training."""
        status = self._iterate_to_the_end(observe)
        iterate = self.refit.best if status == Status.INTERRUPTED else self.refit.final()
        found = Eigenpairs(self._functions(iterate), iterate.eigenvalues, iterate.record.residual)
        if status != Status.INTERRUPTED and self._polishes(iterate):
            found = polish(found, self.refit.pairs.dataset)
        at_a_limit = self.trainer.should_stop or len(self.refit.history) > self.settings.iterations
        return Outcome(
            functions=found.functions,
            eigenvalues=found.eigenvalues,
            status=status,
            score=iterate.record.score,
            history=self.refit.history,
            seconds=self._seconds(),
            warnings=self._warnings(status),
            stalled=status == Status.NOT_CONVERGED and not at_a_limit,
        )

    def _iterate_to_the_end(self, observe: Observer) -> Status:
        halted = None
        try:
            while not self._finished():
                self._iterate()
                with self._off_the_clock():
                    observe(self.refit.history, self._best_so_far)
                self.checkpoints.save_if_due(self.trainer, len(self.refit.history), self._seconds())
        except Halted as halt:
            halted = halt.status
        if not self.refit.history:
            raise InputError(
                "The features overflow on these states. Lower solver.degree or solver.gain, or remove outliers."
            )
        self.checkpoints.save(self.trainer, len(self.refit.history), self._seconds())
        if len(self.refit.history) == 1:  # Lightning finalises the loggers only after a fit
            for logger in self.trainer.loggers:
                logger.finalize("success")
        return halted or self._status()

    def _polishes(self, iterate: Iterate) -> bool:
        """Linear modes have nothing to gain, and a learned flow has an error of its own."""
        could_gain = not iterate.record.linear and self.refit.pairs.advance is None
        return could_gain and self.scheme.polishes and self.trainer.is_global_zero

    def _new_network(self, dataset: Dataset, factory: Factory | str | None) -> Features:
        settings, inputs = self.settings, self.encoder.outputs
        require_enough_pairs(dataset, settings)
        with seeded(settings.seed):
            architecture = (
                self.scheme.custom_architecture(inputs, factory) if factory else self.scheme.architecture(inputs)
            )
            setting = "your network's outputs" if callable(factory) else self.scheme.size_setting
            require_fitting_size(architecture, setting, len(dataset.train), settings)
            network = build_network(architecture, factory if callable(factory) else None)
        network.lay_out(dataset.schema, self.encoder.calibrate(dataset.train, dataset.schema.units))
        generator = torch.Generator().manual_seed(settings.seed)
        network.initialize(settings.solver.gain, generator, probe_states(dataset, self.encoder))
        return network

    def _finished(self) -> bool:
        if not self.refit.history:
            return False
        if not self.scheme.fits or self.trainer.should_stop:
            return True
        return self.stopping.finished(self.refit.history, self.refit.best.record)

    def _iterate(self) -> None:
        if not self.refit.history:
            self.refit.start()
            # No fit is under way, so the LightningModule cannot log.
            for logger in self.trainer.loggers:
                logger.log_metrics(self.refit.history[0].metrics(), step=0)
            return
        with self._rolled_back_if_halted():
            for fit in range(self.scheme.fits):
                self._fit(fit)

    def _fit(self, fit: int) -> None:
        solver, iteration = self.settings.solver, len(self.refit.history)
        entropy = self.settings.seed, iteration, self.trainer.global_rank
        # Early targets are far from any eigenfunction, so there is no point in fitting them closely.
        steps = int(np.ceil(self.settings.epochs * min(1, iteration / solver.ramp)))
        batches = self.refit.pairs.plan_fit(
            self.refit.targets(fit), steps, solver.batch_size, np.random.default_rng(entropy)
        )
        assert self.module.optimizer is not None
        warm_up = self.scheme.prepare_optimizer(self.module.optimizer, iteration)
        self.module.prepare(Schedule(solver, iteration, steps, warm_up), batches.rows)

        network = self.module.network
        small = batches.rows * network.count_weights(network.architecture) < SMALL_STEP
        with seeded(*entropy), torch_threads(1 if small else torch.get_num_threads()):
            try:
                fit_again(self.trainer, self.module, self.refit.pairs, batches.epochs, self.refit.ends_iteration)
            finally:
                self.module.to(self.refit.pairs.probe.device).eval()  # Lightning moves it to the CPU after each fit
        if self.trainer.should_stop and len(self.refit.history) == iteration:  # a callback ended it midway
            raise Halted(Status.NOT_CONVERGED)

    @contextmanager
    def _rolled_back_if_halted(self) -> Iterator[None]:
        """Make all of an iteration or none of it, so that a checkpoint always lies between two."""
        assert self.module.optimizer is not None
        weights, moments = copy.deepcopy((self.module.state_dict(), self.module.optimizer.state_dict()))
        try:
            yield
        except Halted:
            self.module.load_state_dict(weights)
            self.module.optimizer.load_state_dict(moments)
            raise

    def _status(self) -> Status:
        settled = not self.scheme.fits or self.stopping.settled(self.refit.history, self.refit.best.record)
        return Status.CONVERGED if settled else Status.NOT_CONVERGED

    def _warnings(self, status: Status) -> list[str]:
        history = self.refit.history
        if status == Status.FAILED:
            return [
                f"The loss became non-finite in iteration {len(history)}, and the best earlier iterate was kept. "
                "Lower solver.learning_rate, or remove outliers from the data."
            ]
        if self.trainer.should_stop:
            return [f"A callback or trainer.max_time stopped the run after iteration {history[-1].iteration}."]
        if status != Status.NOT_CONVERGED:
            return []
        pairs = self.refit.pairs
        used_all = pairs.train.total == len(pairs.dataset.train)
        may_improve = self.stopping.may_improve(history)
        newest, best = history[-1], self.refit.best.record
        return [diagnosis(newest, best, self.settings, may_improve=may_improve, used_all_pairs=used_all)]

    def _best_so_far(self) -> tuple[Eigenfunctions, np.ndarray]:
        return self._functions(self.refit.best), self.refit.best.eigenvalues

    def _functions(self, iterate: Iterate) -> Eigenfunctions:
        network = copy.deepcopy(iterate.network).cpu().double()
        network.zero_grad()
        advance = self.refit.pairs.advance
        return Eigenfunctions(self.encoder, Ahead(network, advance) if advance else network, iterate.coefficients)

    def _seconds(self) -> float:
        return time.perf_counter() - self.started

    @contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        paused = time.perf_counter()
        yield
        self.started += time.perf_counter() - paused
