"""The outer-loop callback: the start, and after each fit the QR refit and the targets of the next fit."""

import copy
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from numpy import ndarray
from pytorch_lightning.loggers import Logger

from koopower.aids import Aid
from koopower.dynamics.orbits import Destinations
from koopower.dynamics.step import Dynamics
from koopower.errors import Status
from koopower.linalg.bases import subspace_distance
from koopower.linalg.moments import Moments, residuals
from koopower.networks.architectures import PerceptronTrunk
from koopower.networks.features import Features
from koopower.training.datamodule import ADVANCED_PAIRS, Sample, SnapshotPairs
from koopower.training.polishing import NEARLY_EXACT
from koopower.training.regression import Halted, Regression
from koopower.training.schemes import RitzStep, Scheme, SharedTrunk, Targets
from koopower.training.steering import SteeredTrunk, indicators
from koopower.training.stopping import NEGLIGIBLE_RESIDUAL, Record
from koopower.training.trainer import share_buffers

HOPEFUL_START = 0.3  # from a larger residual a smoother start never fits, and trying would only cost time
SHRINKS = (0.25, 0.18, 0.35, 0.1)  # the likeliest first; below 0.1, single precision loses the higher powers
CLEAR_GAIN = 1 / 3  # of the doubt, which goes with the root of the residual: so that must about halve
FOCUSED_FROM = 8  # inputs
MOSTLY_NOISE = 2.0  # a mode with a larger residual never settles, and must not hide that the others have


@dataclass(frozen=True)
class Iterate:
    """A frozen copy of the network, with the eigenpairs found on it and the record of its iteration."""

    network: Features
    eigenvalues: ndarray
    coefficients: ndarray
    record: Record


class QRRefit(pl.Callback):
    """At the validation that ends an iteration, have the scheme find the dominant subspace and orthonormalise it.

    It keeps the history and the best iterate, and logs each iteration's figures.
    """

    best: Iterate
    step: RitzStep  # the newest

    def __init__(self, network: Features, scheme: Scheme, pairs: SnapshotPairs, dynamics: Dynamics | None) -> None:
        self.network, self.scheme, self.pairs, self.dynamics = network, scheme, pairs, dynamics
        self.steered: list[SnapshotPairs] = []  # the pairs with their indicators, as far ahead as they may look
        self.solver = scheme.settings.solver
        self.rows = scheme.ritz_rows if self.solver.batch_size else None
        self.aids: set[Aid] = set()  # those that have acted
        self.history: list[Record] = []
        self.fit = 0  # within the iteration
        self.probe_values = np.empty(0)

    @property
    def ends_iteration(self) -> bool:
        """Whether the current fit is the last of its iteration. Only that one is validated."""
        return self.fit == self.scheme.fits - 1

    def steer(self, destinations: Destinations) -> None:
        """From now on, aim the first functions at the indicators of the basins. Only the default network can be."""
        if not isinstance(self.network, PerceptronTrunk):
            return
        assert isinstance(self.scheme, SharedTrunk)
        sample = Sample.of(self.pairs.dataset, min(ADVANCED_PAIRS, destinations.traps.affordable))
        columns = indicators(destinations.labels(sample.pairs[0]), sample.training, self.scheme.settings.m - 1)
        if columns.size:
            sample = sample._replace(indicators=columns)
            self.steered = [*self.pairs.looking_ahead(destinations.dynamics, self.solver.lookahead, sample)]
            self.scheme, self.pairs = SteeredTrunk(self.scheme, columns.shape[1]), self.steered[0]

    @property
    def basins(self) -> int:
        """How many modes are steered."""
        return self.scheme.basins if isinstance(self.scheme, SteeredTrunk) else 0

    def choose_start(self) -> None:
        """Take the Ritz step on the untrained network. An aid may first change the default network's first layer."""
        self.step = self._ritz_step(self.network, self.rows)
        if isinstance(self.network, PerceptronTrunk) and not self.steered:
            if self.solver.smooth_start and not self._is_linear():
                self._try_smoother_starts(self.network)
            if self.solver.focused_start:
                self._try_a_focused_start(self.network)

    def start(self, loggers: Iterable[Logger]) -> None:
        """Make iteration 0 from the chosen start, and look ahead from now on if that pays."""
        is_rough = self.step.residuals.max() > NEGLIGIBLE_RESIDUAL and not self._is_linear()
        if self.solver.lookahead and isinstance(self.network, PerceptronTrunk) and (self.step.overshadowed or is_rough):
            self._try_looking_ahead()
        record = self._record(math.nan)
        for logger in loggers:  # no fit is under way, so the LightningModule cannot log
            logger.log_metrics(record.metrics(), step=0)

    def targets(self, fit: int) -> Targets:
        """Make the network ready for fit number ``fit`` of an iteration, and return its targets."""
        self.fit = fit
        return self.scheme.aim(self.network, self.step, len(self.history), fit)

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Give other callbacks the newest figures, which Lightning lacks after iteration 0 and after a resume."""
        trainer.callback_metrics.update({tag: torch.tensor(value) for tag, value in self.history[-1].metrics().items()})

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, Regression)
        if pl_module.fit_is_whole and self.ends_iteration:
            self._measure(trainer)
            record = self._record(pl_module.loss)
            # Lightning takes the entry "step" for the horizontal axis.
            for tag, figure in (record.metrics() | {"step": float(record.iteration)}).items():
                pl_module.log(tag, figure, rank_zero_only=True)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not self.ends_iteration:
            self._measure(trainer)

    def final(self) -> Iterate:
        """Return the best iterate, with its Ritz step taken again over every pair if it saw only a sample."""
        if self.rows is None or self.pairs.train.total <= self.rows:
            return self.best
        step = self._ritz_step(self.best.network, None)
        return Iterate(self.best.network, step.eigenvalues, step.coefficients, self.best.record)

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": [asdict(record) for record in self.history],
            "best_iteration": self.best.record.iteration,
            "best_network": self.best.network.state_dict(),
            "steps_ahead": self.pairs.steps_ahead,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the history, and take the Ritz steps of the best and the newest network again."""
        self.history = [Record(**record) for record in state_dict["history"]]
        if steps := state_dict["steps_ahead"]:
            self.pairs = {pairs.steps_ahead: pairs for pairs in self._advanced_pairs()}[steps]
        network = copy.deepcopy(self.network)
        network.load_state_dict(state_dict["best_network"])
        best_step, self.step = self._ritz_step(network, self.rows), self._ritz_step(self.network, self.rows)
        self._rescore(-1, self.step)
        record = self._rescore(state_dict["best_iteration"], best_step)
        self.best = Iterate(network, best_step.eigenvalues, best_step.coefficients, record)
        self.probe_values = self._values_at_probe()

    def _measure(self, trainer: pl.Trainer) -> None:
        share_buffers(self.network.eval(), trainer)
        self.step = self._ritz_step(self.network, self.rows)

    def _is_linear(self) -> bool:
        """Whether a linear model may stand in for the network, and leaves it nothing to learn."""
        return self.solver.linear_model and self.step.is_sharp_and_linear(self.network.linear_count)

    def _try_smoother_starts(self, network: PerceptronTrunk) -> None:
        """Take smaller first weights if those fit at once. Otherwise they would train worse on sharp edges."""
        if not self.step.residuals.max() < HOPEFUL_START:
            return
        for smoother in [network.rescaled(shrink) for shrink in SHRINKS]:
            if self.step.residuals.max() <= self.solver.tolerance:
                break
            tried = self._ritz_step(smoother, self.rows)
            if tried.score < self.step.score and tried.residuals.max() < NEARLY_EXACT and not tried.overshadowed:
                self.step = tried
                network.load_state_dict(smoother.state_dict())
                self.aids.add(Aid.SMOOTH_START)

    def _try_a_focused_start(self, network: PerceptronTrunk) -> None:
        """In many dimensions, random units miss the few directions that matter, which the linear model has found."""
        if network.linear_count < FOCUSED_FROM or self.step.residuals.max() < NEARLY_EXACT:
            return
        focused = network.focused(self.step.linear_part(self.step.iterated, network.linear_count))
        tried = self._ritz_step(focused, self.rows)
        if tried.score < self.step.score:
            self.step = tried
            network.load_state_dict(focused.state_dict())
            self.aids.add(Aid.FOCUSED_START)

    def _try_looking_ahead(self) -> None:
        """Looking ahead makes a model slower to evaluate, so it must lower the score by much of its doubt.

        Where all states draw together, it gives any eigenvalue a small residual. So some mode must outlast it, unless
        the modes without it are known to be lesser ones.
        """
        lesser, lookahead = self.step.overshadowed, self.solver.lookahead
        for advanced in self._advanced_pairs():
            earlier, self.pairs = self.pairs, advanced
            tried = self._ritz_step(self.network, self.rows)
            outlasts = (np.abs(tried.eigenvalues[1:]) > math.exp(-1 / lookahead)).any()
            gain = 0 if self.steered else CLEAR_GAIN * self.step.doubt
            if (outlasts or lesser) and tried.score < self.step.score - gain:
                self.step = tried
            else:
                self.pairs = earlier

    def _advanced_pairs(self) -> Iterable[SnapshotPairs]:
        """What a linear step could show, the linear features hold already."""
        if self.steered or self.dynamics is None or self.dynamics.linear:
            return self.steered[1:]
        return self.pairs.looking_ahead(self.dynamics, self.solver.lookahead, Sample.of(self.pairs.dataset))

    def _rescore(self, iteration: int, step: RitzStep) -> Record:
        """Give a stored record today's scores, which a checkpoint of an earlier format lacks."""
        scores: dict[str, Any] = {"score": step.score, "doubt": step.doubt, "search_doubt": step.search_doubt}
        self.history[iteration] = replace(self.history[iteration], **scores)
        return self.history[iteration]

    def _ritz_step(self, network: Features, rows: int | None) -> RitzStep:
        train, validation = self._moments(network, rows)
        if (weights := self.scheme.weights(train)) is None:
            return self.scheme.ritz_step(network, train, validation)
        step = self.scheme.ritz_step(network, *self._moments(network, rows, weights))
        return replace(step, train=train, validation=validation)

    def _moments(self, network: Features, rows: int | None, weights: ndarray | None = None) -> tuple[Moments, Moments]:
        train = self.pairs.train.moments(self.scheme.measured(network), rows, weights)
        validation = self.pairs.validation.moments(self.scheme.measured(network), rows and rows // 2, weights)
        if not np.isfinite([train.xx, train.yy, validation.xx, validation.yy]).all():
            raise Halted(Status.FAILED)
        return train, validation

    def _record(self, loss: float) -> Record:
        step, earlier_values = self.step, self.probe_values
        self.probe_values = self._values_at_probe()
        gram = step.train.project(step.iterated).xx
        record = Record(
            iteration=len(self.history),
            loss=loss,
            eigenvalues=step.eigenvalues.tolist(),
            residuals=step.residuals.tolist(),
            train_residuals=residuals(step.train, step.eigenvalues, step.coefficients).tolist(),
            score=step.score,
            doubt=step.doubt,
            search_doubt=step.search_doubt,
            noise=step.noise,
            change=subspace_distance(earlier_values, self.probe_values) if self.history else math.nan,
            orthonormality=float(np.abs(gram - np.eye(len(gram))).max(initial=0)),
            linear=self._is_linear(),
        )
        if not self.history or self.scheme.prefers(record.score, self.best.record.score):
            self.best = Iterate(copy.deepcopy(self.network), step.eigenvalues, step.coefficients, record)
        self.history.append(record)
        return record

    @torch.no_grad()
    def _values_at_probe(self) -> ndarray:
        """Return the values of the newest eigenfunctions, without those that are mostly noise if others remain."""
        step = self.step
        clear = step.residuals < MOSTLY_NOISE
        functions = step.coefficients[:, clear] if clear.sum() > 1 else step.coefficients
        return functions[0] + self.network(self.pairs.probe).double().cpu().numpy() @ functions[1:]
