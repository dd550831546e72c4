"""The outer loop: one Lightning ``fit`` for each power iteration, until the held-out score stops improving."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import torch

from koopower.aids import Aid
from koopower.checks import require_memory
from koopower.data.dataset import Dataset
from koopower.dynamics.attractors import Portrait
from koopower.errors import InputError, Status
from koopower.networks.architectures import KINDS, build_network
from koopower.networks.eigenfunctions import CHUNK, Eigenfunctions
from koopower.networks.features import Architecture, Encoder, Factory, Features, torch_threads
from koopower.training.checkpoints import Checkpoints
from koopower.training.datamodule import SnapshotPairs
from koopower.training.polishing import Eigenpairs, polish
from koopower.training.refit import Iterate, QRRefit
from koopower.training.regression import Halted, Regression, Schedule, build_optimizer
from koopower.training.schemes import build_scheme
from koopower.training.settings import Extensions, Settings
from koopower.training.steering import steered_to_cycle
from koopower.training.stopping import Record, Stopping
from koopower.training.trainer import fit_again, seeded, start_trainer

SMALL_STEP = 10**7  # multiplications, below which a second thread costs more than it saves
MAX_FEATURES = 5000
WEIGHT_COPIES = 12  # gradients, the optimiser's moments, and the frozen, best and rolled-back networks
MOMENT_COPIES = 48  # of a features × features matrix, in a Ritz step

# It is given the history, and a function that returns the best eigenfunctions and eigenvalues so far.
Observer = Callable[[list[Record], Callable[[], tuple[Eigenfunctions, np.ndarray]]], None]
Shared = TypeVar("Shared")


@dataclass(frozen=True)
class Session:
    """Where a run saves its ``checkpoint`` and continues from, who may ask it to stop, and who watches it.

    ``observe`` is called after each iteration, outside the time that counts as training.
    """

    checkpoint: Path | None = None
    stop_requested: Callable[[], bool] = bool
    observe: Observer = lambda *_: None


@dataclass(frozen=True)
class Outcome:
    functions: Eigenfunctions
    eigenvalues: np.ndarray
    status: Status
    score: float  # on the validation pairs; lower is better
    history: list[Record]
    returned_iteration: int
    aids: frozenset[Aid]  # those that acted
    seconds: float
    warnings: list[str]
    basins: int = 0  # the modes after the constant that were steered
    stalled: bool = False  # it did not converge for want of progress, rather than at a limit or on request


class PowerIteration:
    """Neural power iteration on the training and validation pairs of a dataset. Use it within ``contained``.

    Building it refuses what cannot be trained, and starts the processes. Every random draw comes from the seed, the
    iteration and the rank, so the number of the iteration is the whole random state.
    """

    refit: QRRefit

    def __init__(self, dataset: Dataset, settings: Settings, extensions: Extensions, session: Session) -> None:
        self.started = time.perf_counter()
        self.settings, self.session, self.extensions = settings, session, extensions
        self.scheme = build_scheme(settings, dataset.schema, extensions.network)
        self.stopping = Stopping(settings, bool(extensions.callbacks or extensions.optimizer))
        if not self.scheme.fits and (extensions.optimizer or extensions.callbacks):
            raise InputError(f"solver={settings.solver.name} makes no fits. Leave out the optimizer and the callbacks.")
        self.encoder = Encoder(dataset.schema)
        network = self._new_network(dataset, extensions.network)
        self.checkpoints = Checkpoints(session.checkpoint, dataset, settings.seed)
        with self._off_the_clock():  # the other processes' imports are not training
            self.trainer = start_trainer(settings.trainer, extensions, self.checkpoints)

        # The precision is that of the fits. A scheme without any has no reason to save digits.
        dtype = torch.float64 if settings.trainer.double or not self.scheme.fits else torch.float32
        self.like = torch.empty(0, dtype=dtype, device=self.trainer.strategy.root_device)
        self._connect(network)

    def shared(self, find: Callable[[], Shared]) -> Shared:
        """Have the first process find something for all."""
        return cast(Shared, self.trainer.strategy.broadcast(find() if self.trainer.is_global_zero else None))

    def run(self, autonomous: Dataset, portrait: Portrait) -> Outcome:
        """Iterate on pairs that no input acts on, looking ahead along the step, and steered by its attractors."""
        dynamics, destinations = portrait.dynamics, portrait.attractors.destinations
        may_steer = self.settings.solver.steering and self.checkpoints.steerable
        steering = destinations if may_steer and destinations and destinations.count > 1 else None
        if steering and self.settings.auto:
            self._make_room(steering.count, autonomous)
        width = max(self.module.network.architecture.widths, default=MAX_FEATURES)
        pairs = SnapshotPairs(autonomous, self.encoder, self.like, self.trainer, width)
        self.refit = QRRefit(self.module.network, self.scheme, pairs, dynamics)
        if steering:
            self.refit.steer(steering)
        self.trainer.callbacks.insert(0, self.refit)  # type: ignore[attr-defined]
        status = self._iterate_to_the_end()
        iterate = self.refit.best if status == Status.INTERRUPTED else self.refit.final()
        found = trained = Eigenpairs(self._functions(iterate), iterate.eigenvalues, iterate.record.residual)
        # Linear modes have nothing to gain, and a learned step has an error of its own.
        could_gain = self.settings.solver.polishing and not (
            iterate.record.linear or self.refit.pairs.ahead or steering
        )
        if could_gain and status != Status.INTERRUPTED and self.trainer.is_global_zero:
            found = polish(trained, autonomous)
        polished = found
        if may_steer and status != Status.INTERRUPTED and self.trainer.is_global_zero and found is trained:
            found = steered_to_cycle(trained, autonomous, portrait.attractors)
        acted = {
            Aid.LOOKAHEAD: self.refit.pairs.steps_ahead > 0,
            Aid.STEERING: steering or found is not polished,
            Aid.POLISHING: polished is not trained,
        }
        at_a_limit = self.trainer.should_stop or len(self.refit.history) > self.settings.iterations
        return Outcome(
            functions=found.functions,
            eigenvalues=found.eigenvalues,
            status=status,
            score=iterate.record.score,
            history=self.refit.history,
            returned_iteration=iterate.record.iteration,
            aids=frozenset(self.refit.aids | {aid for aid in acted if acted[aid]}),
            seconds=self._seconds(),
            warnings=self.checkpoints.warnings + self._warnings(status),
            basins=self.refit.basins,
            stalled=status == Status.NOT_CONVERGED and not at_a_limit,
        )

    def _connect(self, network: Features) -> None:
        groups, settings = network.to(self.like).parameter_groups(), self.settings
        optimizer = build_optimizer(groups, settings.solver, self.extensions.optimizer) if self.scheme.fits else None
        self.module = Regression(network, optimizer, settings.trainer, self.session.stop_requested)
        self.trainer.strategy.connect(self.module)
        self.trainer.strategy.optimizers = [optimizer] if optimizer else []

    def _make_room(self, basins: int, dataset: Dataset) -> None:
        """With ``m=auto`` there is a mode for each basin. No mode decays more slowly, so the gap comes after them.

        Modes that are ranked by their share are sought beside those.
        """
        m = basins + (self.settings.m - 1 if self.settings.which == "share" else 0)
        self.settings = replace(self.settings, m=m)
        self.scheme = build_scheme(self.settings, dataset.schema, self.extensions.network)
        self._connect(self._new_network(dataset, self.extensions.network))

    def _iterate_to_the_end(self) -> Status:
        refit, optimizer = self.refit, self.module.optimizer
        try:
            refit.choose_start()  # a resumed run too, which so knows the aids that it began with
            self.started -= self.checkpoints.restore(self.trainer, self.module)
            if not refit.history:
                refit.start(self.trainer.loggers)
                self._observe_and_save()
            while optimizer and not self.trainer.should_stop:
                if self.stopping.finished(refit.history, refit.best.record):
                    break
                self._iterate(optimizer)
                self._observe_and_save()
            settled = not optimizer or self.stopping.settled(refit.history, refit.best.record)
            status = Status.CONVERGED if settled else Status.NOT_CONVERGED
        except Halted as halt:
            status = halt.status
        if not refit.history:
            raise InputError(
                "The features overflow on these states. Lower solver.degree or solver.gain, or remove outliers."
            )
        self.checkpoints.save(self.trainer, len(refit.history), self._seconds())
        if len(refit.history) == 1:  # Lightning finalises the loggers only after a fit
            for logger in self.trainer.loggers:
                logger.finalize("success")
        return status

    def _observe_and_save(self) -> None:
        best = self.refit.best
        with self._off_the_clock():
            self.session.observe(self.refit.history, lambda: (self._functions(best), best.eigenvalues))
        self.checkpoints.save_if_due(self.trainer, len(self.refit.history), self._seconds())

    def _new_network(self, dataset: Dataset, factory: Factory | str | None) -> Features:
        settings = self.settings
        _require_enough_pairs(dataset, settings)
        with seeded(settings.seed):
            architecture = self.scheme.architecture(self.encoder.outputs)
            setting = "your network's outputs" if callable(factory) else self.scheme.size_setting
            _require_fitting_size(architecture, setting, len(dataset.train), settings)
            network = build_network(architecture, factory if callable(factory) else None)
        self.encoder.calibrate(dataset.train, dataset.schema.units)
        generator = torch.Generator().manual_seed(settings.seed)
        network.initialize(settings.solver.gain, generator, dataset, self.encoder)
        return network

    def _iterate(self, optimizer: torch.optim.Optimizer) -> None:
        """Make all of an iteration or none of it, so that a checkpoint always lies between two."""
        weights, moments = copy.deepcopy((self.module.state_dict(), optimizer.state_dict()))
        try:
            for fit in range(self.scheme.fits):
                self._fit(fit, optimizer)
        except Halted:
            self.module.load_state_dict(weights)
            optimizer.load_state_dict(moments)
            raise

    def _fit(self, fit: int, optimizer: torch.optim.Optimizer) -> None:
        solver, iteration = self.settings.solver, len(self.refit.history)
        entropy = self.settings.seed, iteration, self.trainer.global_rank
        # Early targets are far from any eigenfunction, so there is no point in fitting them closely.
        steps = int(np.ceil(self.settings.epochs * min(1, iteration / solver.ramp)))
        batches = self.refit.pairs.plan_fit(
            self.refit.targets(fit), steps, solver.batch_size, np.random.default_rng(entropy)
        )
        warm_up = self.refit.scheme.prepare_optimizer(optimizer, iteration)
        self.module.prepare(Schedule(solver, iteration, steps, warm_up), batches.rows)

        network = self.module.network
        small = batches.rows * network.count_weights(network.architecture) < SMALL_STEP
        with seeded(*entropy), torch_threads(1 if small else torch.get_num_threads()):
            try:
                fit_again(self.trainer, self.module, self.refit.pairs, batches.epochs, self.refit.ends_iteration)
            finally:
                self.module.to(self.like.device).eval()  # Lightning moves it to the CPU after each fit
        if self.trainer.should_stop and len(self.refit.history) == iteration:  # a callback ended it midway
            raise Halted(Status.NOT_CONVERGED)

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
        used_all_pairs = self.refit.pairs.train.total == len(self.refit.pairs.dataset.train)
        return [self.stopping.diagnosis(history, self.refit.best.record, used_all_pairs)]

    def _functions(self, iterate: Iterate) -> Eigenfunctions:
        network = copy.deepcopy(iterate.network).cpu().double()
        network.zero_grad()
        network.architecture = replace(network.architecture, ahead=self.refit.pairs.steps_ahead)
        return Eigenfunctions(self.encoder, network, iterate.coefficients, self.refit.pairs.ahead)

    def _seconds(self) -> float:
        return time.perf_counter() - self.started

    @contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        paused = time.perf_counter()
        yield
        self.started += time.perf_counter() - paused


def _require_enough_pairs(dataset: Dataset, settings: Settings) -> None:
    pairs, processes = len(dataset.train), settings.trainer.processes
    if settings.m > pairs and not settings.auto:
        raise InputError(f"m={settings.m} modes cannot be found from {pairs} training pairs. Lower m, or raise N.")
    if processes > min(pairs, len(dataset.validation)):
        raise InputError(f"There are too few pairs to share among {processes} processes. Lower trainer.devices.")


def _require_fitting_size(architecture: Architecture, setting: str, pairs: int, settings: Settings) -> None:
    """``setting`` names what sets the size of the network."""
    kind = KINDS[architecture.kind]
    features = kind.count_features(architecture)
    if features > MAX_FEATURES:
        raise InputError(
            f"{setting} gives {features:,} features, over the limit of {MAX_FEATURES:,}. Lower it. "
            "If the state has delays, setting fewer may do as well."
        )
    if settings.m > features + 1 and not settings.auto:
        raise InputError(
            f"m={settings.m} is more than the {features + 1} functions that {setting}="
            f"{architecture.degree or architecture.widths} can span, the constant included. "
            f"Lower m, or raise {setting}."
        )

    weights = WEIGHT_COPIES * kind.count_weights(architecture)
    network_bytes = 8 * (weights + 2 * CHUNK * sum(architecture.widths) + MOMENT_COPIES * features**2)
    held_pairs = 0 if settings.solver.batch_size else pairs // settings.trainer.processes
    target_bytes = held_pairs * 2 * architecture.outputs * (8 if settings.trainer.double else 4)
    remedy = f"Lower {setting} or m" + (", or use solver=fast." if target_bytes > network_bytes else ".")
    require_memory(network_bytes + target_bytes, "Training", remedy)
