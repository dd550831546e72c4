"""The outer-loop callback: after each fit, the QR refit, and the targets of the next fit."""

import copy
import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from numpy import ndarray

from koopower.errors import Status
from koopower.linalg.bases import subspace_distance
from koopower.linalg.moments import Moments, residuals
from koopower.networks.features import Features
from koopower.training import starts
from koopower.training.datamodule import SnapshotPairs
from koopower.training.regression import Halted, Regression
from koopower.training.runtime import share_buffers
from koopower.training.schemes.base import MOSTLY_NOISE, RitzStep, Scheme, Targets
from koopower.training.stopping import Record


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

    def __init__(self, network: Features, scheme: Scheme, pairs: SnapshotPairs) -> None:
        self.network, self.scheme, self.pairs = network, scheme, pairs
        self.rows = scheme.ritz_rows if scheme.settings.solver.batch_size else None
        self.history: list[Record] = []
        self.fit = 0  # within the iteration
        self.probe_values = np.empty(0)

    @property
    def ends_iteration(self) -> bool:
        """Whether the current fit is the last of its iteration. Only that one is validated."""
        return self.fit == self.scheme.fits - 1

    def start(self) -> None:
        """Make iteration 0, the Ritz step on the untrained network, or on a copy that starts better."""
        self.step = self._ritz_step(self.network, self.rows)
        linear = self.step.is_sharp_and_linear(self.network.linear_count)
        measure = partial(self._ritz_step, rows=self.rows)
        if not linear:
            self.step = starts.smoother(self.network, self.step, measure, self.scheme.settings.solver.tolerance)
        self.step = starts.focused(self.network, self.step, measure)
        if starts.may_gain_from_a_flow(self.step, linear):
            self._try_looking_ahead()
        self._record(math.nan)

    def targets(self, fit: int) -> Targets:
        """Make the network ready for fit number ``fit`` of an iteration, and return its targets."""
        self.fit = fit
        if self._held_by is not self.step:  # the pairs are those of a network that was only tried
            self.pairs.hold_inputs(self.network, self.rows)
        return self.scheme.aim(self.network, self.step, len(self.history), fit, self.pairs.probe)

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
        self._look_ahead_again(state_dict.get("steps_ahead", 0))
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

    def _try_looking_ahead(self) -> None:
        lesser, lookahead = self.step.overshadowed, self.scheme.settings.solver.lookahead
        for advanced in self._advanced_pairs():
            plain, self.pairs = self.pairs, advanced
            step = self._ritz_step(self.network, self.rows)
            if starts.is_worth_looking_ahead(step, self.step, lookahead, lesser):
                self.step = step
            else:
                self.pairs = plain

    def _advanced_pairs(self) -> list[SnapshotPairs]:
        settings = self.scheme.settings
        allowed = settings.solver.lookahead > 0 and self.network.may_look_ahead
        return self.pairs.looking_ahead(settings.solver.lookahead, settings.seed) if allowed else []

    def _look_ahead_again(self, steps: int) -> None:
        """The flow follows from the pairs and the seed, so a checkpoint holds only the number of its steps."""
        if not steps:
            return
        for advanced in self._advanced_pairs():
            if advanced.steps_ahead == steps:
                self.pairs = advanced

    def _rescore(self, iteration: int, step: RitzStep) -> Record:
        """Give a stored record today's scores, which a checkpoint of an earlier format lacks."""
        scores: dict[str, Any] = {"score": step.score, "doubt": step.doubt, "search_doubt": step.search_doubt}
        self.history[iteration] = replace(self.history[iteration], **scores)
        return self.history[iteration]

    def _ritz_step(self, network: Features, rows: int | None) -> RitzStep:
        """With inputs, the error of the learned step counts in the score beside that of the modes."""
        step_error = self.pairs.hold_inputs(network, rows)
        train, validation = plain = self._moments(network, rows)
        weights = self.scheme.weights(train)
        step = self.scheme.ritz_step(network, *(plain if weights is None else self._moments(network, rows, weights)))
        self._held_by = replace(step, train=train, validation=validation, score=step.score + step_error)
        return self._held_by

    def _moments(self, network: Features, rows: int | None, weights: ndarray | None = None) -> tuple[Moments, Moments]:
        train = self.pairs.train.moments(network, rows, weights)
        validation = self.pairs.validation.moments(network, rows and rows // 2, weights)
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
            linear=step.is_sharp_and_linear(self.network.linear_count),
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
