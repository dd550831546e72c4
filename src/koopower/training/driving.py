"""The loop on data with inputs: it iterates on the pairs as they would have been at the reference."""

import copy
from dataclasses import dataclass, fields

import numpy as np
import torch
from numpy import ndarray

from koopower.data.pairs import Pairs
from koopower.data.schema import Schema
from koopower.forecast.regressors import Regressors
from koopower.forecast.stepping import Stepping
from koopower.forecast.steps import StepMoments, StepRegression
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.features import Features
from koopower.training.shard import Shard


@dataclass(frozen=True)
class UnforcedPairs(Pairs):
    """Pairs from whose successors the effect of the inputs, as ``dynamics`` has it, is taken out as they are read."""

    dynamics: Stepping | None = None

    def take(self, indices: ndarray) -> tuple[ndarray, ndarray]:
        assert self.dynamics is not None
        states, successors = super().take(indices)
        return states, self.dynamics.unforced(states, successors, self.inputs(indices))


@dataclass(frozen=True)
class InputEffect:
    """The step as a network's features give it. ``log_error`` is that of its root-mean-square error, held out."""

    dynamics: Stepping
    log_error: float

    @classmethod
    def of(cls, network: Features, schema: Schema, train: Shard, validation: Shard, rows: int | None) -> "InputEffect":
        """Regress on all pairs of all processes, or on so many ``rows``."""
        frozen = copy.deepcopy(network).cpu().double().eval()
        regressors = Regressors(Eigenfunctions(train.encoder, frozen, np.zeros((1, 1))), schema)
        regression = StepRegression(regressors, *(_moments(regressors, shard, rows) for shard in (train, validation)))
        ridges = regression.best_ridges
        dynamics = regression.stepping(regression.weights(ridges))
        return cls(dynamics, regression.log_error(ridges) / 2)

    def removed(self, shard: Shard) -> Shard:
        recorded = {field.name: getattr(shard.pairs, field.name) for field in fields(Pairs)}
        pairs = UnforcedPairs(**recorded, dynamics=self.dynamics)
        return Shard(pairs, shard.total, shard.encoder, shard.like, shard.reduce)


def _moments(regressors: Regressors, shard: Shard, rows: int | None) -> StepMoments:
    def reduce(sums: ndarray) -> ndarray:
        return shard.reduce(torch.as_tensor(sums, device=shard.like.device)).cpu().numpy()

    own = len(shard) if rows is None else max(1, rows * len(shard) // shard.total)
    return StepMoments.of(regressors, shard.pairs, own, reduce)
