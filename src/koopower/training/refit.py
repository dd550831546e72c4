"""The outer-loop callback: after each fit, the QR refit, and the targets of the next fit."""

import copy
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from numpy import ndarray
from torch import Tensor

from koopower.linalg.bases import leading_directions, least_squares, subspace_distance
from koopower.linalg.moments import residuals
from koopower.networks.features import Network, SharedTrunk
from koopower.training.history import Record, best_of
from koopower.training.regression import Halted, Regression, Targets
from koopower.training.settings import Settings
from koopower.training.shard import Shard
from koopower.training.subspace import Survey, survey_features, survey_outputs

RITZ_ROWS = 16384


@dataclass(frozen=True)
class Iterate:
    """A frozen copy of the network, with the eigenpairs found on it."""

    network: Network
    eigenvalues: ndarray
    coefficients: ndarray


class QRRefit(pl.Callback):
    """Orthonormalise the functions after each fit, and keep the history and the best iterate.

    With a shared trunk the refit is exact: the new basis is written into the linear head. Separate networks have no
    shared head, so for them every second fit is the refit, by gradient descent onto the columns of Q.
    """

    best: Iterate
    basis: Tensor  # of the newest subspace, in terms of [1, features]

    def __init__(self, network: Network, settings: Settings, train: Shard, validation: Shard, probe: Tensor) -> None:
        self.network, self.settings, self.train, self.validation, self.probe = (
            network,
            settings,
            train,
            validation,
            probe,
        )
        self.history: list[Record] = []
        self.refitting = False
        self.probe_values = np.empty(0)
        # Minibatch solvers see a bounded sample of the pairs between fits, and all of them once, at the end.
        self.rows = RITZ_ROWS if settings.solver.batch_size else None
        extra = (
            network.architecture.outputs - settings.m - settings.solver.guards
            if isinstance(network, SharedTrunk)
            else 0
        )
        directions = leading_directions(probe.double().cpu().numpy(), extra) if extra else np.empty((probe.shape[1], 0))
        directions /= np.sqrt(probe.shape[1] / max(extra, 1))
        self.state_map = torch.from_numpy(settings.solver.state_weight * directions).to(probe)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, Regression)
        if self.network.architecture.kind == "separate" and not self.refitting:
            self.basis = self._real_columns(self.survey(self.network, self.rows).basis)
            self.refitting = True
        else:
            self.refit(self.survey(self.network, self.rows, self.history[-1].rung), pl_module.loss)
            self.refitting = False

    def survey(self, network: Network, rows: int | None, near: int | None = None) -> Survey:
        """Measure a network's features on ``rows`` pairs, or on all, and find their dominant subspace."""
        train, held_out = self.train.moments(network, rows), self.validation.moments(network, rows and rows // 2)
        if not all(np.isfinite(moments.yy).all() and np.isfinite(moments.xx).all() for moments in (train, held_out)):
            raise Halted("failed")
        if network.architecture.kind == "separate":
            return survey_outputs(train, held_out, self.settings)
        return survey_features(train, held_out, network.architecture, self.settings, near)

    def refit(self, found: Survey, loss: float) -> None:
        """Record what was found on the network as it stands, and make it the next fit's starting point."""
        with torch.no_grad():
            features = self.network(self.probe).double().cpu().numpy()
        # Modes that are nearly all noise never settle, and must not hide that the others have.
        clear = found.residuals < 2
        functions = found.coefficients[:, clear | (clear.sum() < 2)]
        values = functions[0] + features @ functions[1:]
        record = Record(
            iteration=len(self.history),
            loss=loss,
            eigenvalues=found.eigenvalues.tolist(),
            residuals=found.residuals.tolist(),
            train_residuals=residuals(found.train, found.eigenvalues, found.coefficients).tolist(),
            merit=found.merit,
            search_merit=found.search_merit,
            state_error=found.state_error,
            rung=found.rung,
            penalty=found.penalty,
            change=subspace_distance(self.probe_values, values) if self.history else math.nan,
            orthonormality=float(
                np.abs(found.train.project(found.searched).xx - np.eye(found.searched.shape[1])).max()
            ),
        )
        self.probe_values = values
        self.history.append(record)
        self._start_next_fit(found)
        if best_of(self.history, self.settings) is record:
            self.best = Iterate(copy.deepcopy(self.network), found.eigenvalues, found.coefficients)

    def final(self) -> Iterate:
        """Return the best iterate, with its Ritz step taken again over every pair if it saw only a sample."""
        if self.rows is None or self.train.total <= self.rows:
            return self.best
        found = self.survey(self.best.network, None)
        return Iterate(self.best.network, found.eigenvalues, found.coefficients)

    def targets(self) -> Targets:
        """Return the frozen function that gives the next fit's targets from encoded states and successors."""
        frozen, basis, refitting, state_map = (
            copy.deepcopy(self.network),
            self.basis,
            self.refitting,
            self._side_weight() * self.state_map,
        )

        def targets(states: Tensor, successors: Tensor) -> Tensor:
            values = torch.addmm(basis[0], frozen(states if refitting else successors).double(), basis[1:])
            return torch.cat([values.to(states.dtype), successors @ state_map], dim=1)

        return targets

    def _side_weight(self) -> float:
        """Where training cannot improve the prediction of the successor, the side tasks add mostly gradient noise."""
        first, last = self.history[0].state_error, self.history[-1].state_error
        return 0.2 if len(self.history) > 2 and last > max(0.9 * first, 0.1) else 1.0

    def _start_next_fit(self, found: Survey) -> None:
        network, solver, m = self.network, self.settings.solver, self.settings.m
        if not isinstance(network, SharedTrunk):
            self.basis = self._real_columns(found.searched)
            return
        # The constant is deflated. Guard vectors keep the search wide at first, then fade to free the network.
        basis = np.zeros((len(found.searched), m + solver.guards))
        basis[:, : found.searched.shape[1] - 1] = found.searched[:, 1:]
        basis[:, m - 1 :] *= self._side_weight() * solver.guard_decay ** (len(self.history) - 1)
        self.basis = torch.from_numpy(basis).to(self.probe.device)
        states = np.zeros((len(basis), self.state_map.shape[1]))
        skipped = self.state_map if network.components is None else network.components.T @ self.state_map
        states[-len(skipped) :] = self._side_weight() * skipped.cpu().numpy()
        # The fit starts from the exact last layer: the ridge regression of its targets on the features.
        gram = found.train.xx + np.diag([0] + [found.search_ridge] * (len(basis) - 1))
        head = least_squares(gram, found.train.xy @ np.hstack([basis, states]))
        with torch.no_grad():
            network.perceptron.layers[-1].copy_(torch.from_numpy(np.roll(head, -1, axis=0)))

    def _real_columns(self, basis: ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(basis, dtype=complex).view(float)).to(self.probe.device)

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": [asdict(record) for record in self.history],
            "basis": self.basis,
            "probe_values": torch.from_numpy(self.probe_values),
            "best_network": self.best.network.state_dict(),
            "best_eigenvalues": torch.from_numpy(self.best.eigenvalues),
            "best_coefficients": torch.from_numpy(self.best.coefficients),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = [Record(**record) for record in state_dict["history"]]
        self.basis, self.probe_values = state_dict["basis"].to(self.probe.device), state_dict["probe_values"].numpy()
        network = copy.deepcopy(self.network)
        network.load_state_dict(state_dict["best_network"])
        self.best = Iterate(network, state_dict["best_eigenvalues"].numpy(), state_dict["best_coefficients"].numpy())
        self.refitting = False
