"""The outer loop: one Lightning ``fit`` for each power iteration, until the subspace and the residuals settle."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from koopower.data.dataset import Dataset
from koopower.errors import InputError
from koopower.files import damaged
from koopower.linalg.bases import leading_directions
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.encoder import Encoder
from koopower.networks.features import MAX_SKIP, Network, SharedTrunk
from koopower.networks.perceptron import Perceptron
from koopower.status import Status
from koopower.training.checkpoints import AtomicCheckpointIO, read_checkpoint
from koopower.training.history import Record, best_of, diagnose, finished, settled
from koopower.training.refit import Iterate, QRRefit
from koopower.training.regression import Halted, Regression, full_batch, minibatches
from koopower.training.runtime import start_trainer, sum_over_processes, torch_threads
from koopower.training.settings import Settings
from koopower.training.shard import Shard
from koopower.training.subspace import ACCURATE

CHECKPOINT_SHARE = 0.03
POLISH = 0.1
SHRINKS = (0.5, 0.25, 0.1)
PROBE_STATES = 2000
SMALL_STEP = 10**7  # multiplications, below which a second thread costs more than it saves


@dataclass(frozen=True)
class Outcome:
    functions: Eigenfunctions
    eigenvalues: np.ndarray
    status: Status
    score: float  # on the validation pairs; lower is better
    history: list[Record]
    seconds: float
    warnings: list[str]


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
    ) -> None:
        self.started = time.perf_counter()
        settings = settings.for_pairs(dataset.train)
        self.settings, self.checkpoint = settings, checkpoint
        self.encoder = Encoder(dataset.schema)
        architecture = settings.architecture(dataset, self.encoder.outputs)
        self.encoder.calibrate(dataset.train)
        self.io = AtomicCheckpointIO()
        self.io.extra = {"seed": settings.seed, "data": dataset.fingerprint() if checkpoint else None, "seconds": 0.0}
        stored = self._stored()
        probe = self.encoder(torch.from_numpy(dataset.train.sample(PROBE_STATES)[0]))
        network = _initialized(architecture.build(), settings, probe)

        paused = time.perf_counter()
        self.trainer = start_trainer(settings, self.io)
        self.started += time.perf_counter() - paused  # the other processes' imports are not training
        like = torch.empty(
            0, dtype=torch.float64 if settings.double else torch.float32, device=self.trainer.strategy.root_device
        )
        rank, ranks = self.trainer.global_rank, self.trainer.world_size
        self.train, validation = (
            Shard(
                pairs.blocks(ranks)[rank].detached() if rank else pairs.blocks(ranks)[0],
                len(pairs),
                self.encoder,
                like,
                sum_over_processes if ranks > 1 else lambda tensor: tensor,
            )
            for pairs in (dataset.train, dataset.validation)
        )
        self.module = Regression(network.to(like), settings.solver, stop_requested)
        self.refit = QRRefit(network, settings, self.train, validation, probe.to(like))
        self.trainer.callbacks.append(self.refit)  # type: ignore[attr-defined]
        self.trainer.strategy.connect(self.module)
        self.trainer.strategy.optimizers = [self.module.optimizer] if self.module.optimizer else []
        self.next_save, self.saved_iterations = 0.0, 0
        if stored is not None:
            self._resume(stored)

    def run(
        self, observe: Callable[[list[Record], Callable[[], tuple[Eigenfunctions, np.ndarray]]], None] = lambda *_: None
    ) -> Outcome:
        """Iterate, and call ``observe`` after each iteration, outside the time that counts as training."""
        status, warnings, refit = "", [], self.refit
        try:
            while not refit.history or not finished(refit.history, self.settings):
                self._iterate()
                paused = time.perf_counter()
                observe(refit.history, lambda: (self._functions(refit.best), refit.best.eigenvalues))
                self.started += time.perf_counter() - paused
                self._save(when_due=True)
        except Halted as halt:
            if not refit.history:
                raise InputError(
                    "The features overflow on these states. Lower solver.degree or solver.gain, or remove outliers."
                ) from None
            status = halt.status
        self._save(when_due=False)
        if status == "failed":
            warnings.append(
                f"The loss became non-finite in iteration {len(refit.history)}, and the best earlier iterate was kept. "
                "Lower solver.learning_rate, or remove outliers from the data."
            )
        elif not status:
            status = "converged" if settled(refit.history, self.settings) else "not_converged"
            warnings += [diagnose(refit.history, self.settings)] if status == "not_converged" else []
        iterate = refit.best if status == "interrupted" else refit.final()
        seconds = time.perf_counter() - self.started
        functions, score = self._functions(iterate), 1 - best_of(refit.history, self.settings).merit
        return Outcome(functions, iterate.eigenvalues, Status(status), score, refit.history, seconds, warnings)

    def _iterate(self) -> None:
        """Make one power iteration, or none of it: a fit that halts is rolled back."""
        if not self.refit.history:
            self._start()
            return
        module, refit = self.module, self.refit
        assert module.optimizer is not None
        before = copy.deepcopy((module.state_dict(), module.optimizer.state_dict(), refit.basis))
        try:
            self._fit()
            if refit.refitting:
                self._fit()
        except Halted:
            module.to(refit.probe.device).load_state_dict(before[0])
            module.optimizer.load_state_dict(before[1])
            refit.basis = before[2]
            raise

    def _start(self) -> None:
        """Iteration 0: the Ritz step on random features.

        Smaller weights give nearly polynomial features. They are taken if they make the modes accurate at once,
        which shows that the eigenfunctions are smooth.
        """
        network, refit = self.module.network, self.refit
        found = refit.survey(network, refit.rows)
        if isinstance(network, SharedTrunk) and self.settings.solver.tolerance < found.residuals.max() < 0.3:
            rough = copy.deepcopy(network)
            for shrink in SHRINKS:
                smooth = copy.deepcopy(rough)
                smooth.perceptron.layers[0].data[:-1] *= shrink
                other = refit.survey(smooth, refit.rows)
                if abs(other.merit - found.merit) < 1e-9 or other.merit < found.merit - 0.05:
                    break  # the hidden features play no part, or smoothness harms
                if other.residuals.max() < 10 * ACCURATE and other.merit > found.merit:
                    found = other
                    network.load_state_dict(smooth.state_dict())
                if found.residuals.max() < self.settings.solver.tolerance:
                    break
        refit.refit(found, math.nan)

    def _fit(self) -> None:
        solver, iteration = self.settings.solver, len(self.refit.history)
        self.module.to(self.refit.probe.device)  # Lightning moves it to the CPU after each fit
        # Early targets are far from any eigenfunction, so there is no point in fitting them closely.
        epochs = math.ceil(self.settings.epochs * min(1, iteration / solver.ramp))
        if solver.batch_size and solver.batch_size < self.train.total:
            rng = np.random.default_rng([self.settings.seed, iteration, self.trainer.global_rank])
            lesson = minibatches(self.train, self.refit.targets(), epochs, solver.batch_size, rng)
        else:
            lesson = full_batch(self.train, self.refit.targets(), epochs)
        printed = solver.network == "separate"
        if self.module.optimizer is not None and printed:
            self.module.optimizer.state.clear()  # the paper's regressions are independent of each other
        rate = solver.learning_rate * max(solver.decay ** (iteration - 1), 0.01)
        if not printed and self.refit.history[-1].residual < ACCURATE:
            rate = min(rate, solver.learning_rate * POLISH)
        # A finished Trainer fits again only if it is allowed more epochs.
        self.trainer.fit_loop.max_epochs = self.trainer.current_epoch + lesson.epochs
        self.module.prepare(self.train, lesson, rate, warm_up=not printed and (solver.anneal > 0 or iteration == 1))
        small = lesson.rows * self.module.network.architecture.parameters < SMALL_STEP
        with torch_threads(1 if small else torch.get_num_threads()):
            self.trainer.fit(self.module, lesson)

    def _functions(self, iterate: Iterate) -> Eigenfunctions:
        network = copy.deepcopy(iterate.network).cpu().double()
        network.zero_grad()
        return Eigenfunctions(self.encoder, network, iterate.coefficients)

    def _save(self, when_due: bool) -> None:
        """Write a checkpoint; ``when_due``, only if that keeps checkpoints within their share of the time."""
        if self.checkpoint is None or self.saved_iterations == len(self.refit.history):
            return
        now = time.perf_counter()
        if not self.trainer.strategy.broadcast(now >= self.next_save or not when_due):
            return
        self.io.extra["seconds"] = now - self.started
        self.trainer.save_checkpoint(self.checkpoint, weights_only=False)
        self.next_save = now + (time.perf_counter() - now) / CHECKPOINT_SHARE
        self.saved_iterations = len(self.refit.history)

    def _stored(self) -> dict[str, Any] | None:
        if self.checkpoint is None or not self.checkpoint.exists():
            return None
        stored = read_checkpoint(self.checkpoint)
        if stored["koopower"].get("data") != self.io.extra["data"]:
            raise InputError(
                "The data have changed since this run began: its pairs differ. Restore the files, or start a new run."
            )
        return stored

    def _resume(self, stored: dict[str, Any]) -> None:
        assert self.checkpoint is not None
        try:
            self.module.load_state_dict(stored["state_dict"])
            if self.module.optimizer is not None:
                self.module.optimizer.load_state_dict(stored["optimizer_states"][0])
            self.refit.load_state_dict(stored["callbacks"][self.refit.state_key])
            self.started -= stored["koopower"]["seconds"]
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
            raise damaged(self.checkpoint, f"it does not fit this run's settings: {error}") from error
        self.saved_iterations = len(self.refit.history)


def _initialized(network: Network, settings: Settings, probe: torch.Tensor) -> Network:
    generator = torch.Generator().manual_seed(settings.seed)
    for module in network.modules():
        if isinstance(module, Perceptron):
            module.initialize(settings.solver.gain, generator)
    if isinstance(network, SharedTrunk) and network.components is not None:
        network.components.copy_(torch.from_numpy(leading_directions(probe.numpy(), MAX_SKIP).copy()))
    return network
