"""The LightningDataModule: each process's share of the pairs, and the batches of one fit."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema
from koopower.networks.ahead import Advance
from koopower.networks.encoder import Encoder
from koopower.networks.features import Features
from koopower.training.driving import InputEffect
from koopower.training.lookahead import Advanced, advanced_pairs
from koopower.training.runtime import sum_over_processes
from koopower.training.schemes.base import Targets
from koopower.training.shard import Shard

Step = Callable[[], Iterator[tuple[Tensor, Tensor]]]  # yields the (inputs, targets) whose gradients make one step
STEPS_PER_BATCH = 25  # each batch that passes through Lightning has a cost, so minibatch steps go in groups
PROBE_STATES = 2000


@dataclass(frozen=True)
class Batches:
    """The sized iterable that one Lightning epoch runs over. Each batch is a list of optimiser steps.

    The fit has ``epochs`` such epochs, and each step is on ``rows`` pairs over all processes.
    """

    draw: Callable[[], Iterator[list[Step]]]
    length: int
    epochs: int
    rows: int

    def __iter__(self) -> Iterator[list[Step]]:
        return self.draw()

    def __len__(self) -> int:
        return self.length


class SnapshotPairs(pl.LightningDataModule):
    """The training and validation pairs, encoded. It never reads the test pairs.

    ``probe`` is a sample of the encoded training states, the same in every process. With an ``advance``, each
    state comes after what that gives for it.
    """

    batches: Batches

    def __init__(self, dataset: Dataset, encoder: Encoder, dtype: torch.dtype, trainer: pl.Trainer) -> None:
        super().__init__()
        like = torch.empty(0, dtype=dtype, device=trainer.strategy.root_device)
        self.train = _shard(dataset.train, encoder, like, trainer)
        self.validation = _shard(dataset.validation, encoder, like, trainer)
        self.probe = probe_states(dataset, encoder).to(like)
        self.advance: Advance | None = None
        self.dataset, self._encoder, self._trainer = dataset, encoder, trainer
        self._schema, self._as_recorded = dataset.schema, (self.train, self.validation)

    @property
    def steps_ahead(self) -> int:
        return self.advance.steps if self.advance else 0

    def looking_ahead(self, most_steps: int, seed: int) -> list[Self]:
        """Return these pairs at some numbers of steps ahead, if a flow fits them. The first process finds it."""
        found = advanced_pairs(self.dataset, self._encoder, most_steps, seed) if self._trainer.is_global_zero else []
        return [self._replaced_by(advanced) for advanced in self._trainer.strategy.broadcast(found)]

    def _replaced_by(self, advanced: Advanced) -> Self:
        pairs, encoder = copy.copy(self), _unchanged(advanced.train.shape[2])
        train, validation = Pairs.of(*advanced.train), Pairs.of(*advanced.validation)
        pairs.train = _shard(train, encoder, self.probe, self._trainer)
        pairs.validation = _shard(validation, encoder, self.probe, self._trainer)
        pairs.probe = torch.from_numpy(train.sample(PROBE_STATES)[0]).to(self.probe)
        pairs.advance = advanced.advance
        return pairs

    def hold_inputs(self, network: Features, rows: int | None) -> float:
        """Take the effect of any inputs out of the pairs, as ``network`` gives it, and return the log of its error."""
        if self._schema.inputs is None:
            return 0.0
        effect = InputEffect.of(network, self._schema, *self._as_recorded, rows)
        self.train, self.validation = map(effect.removed, self._as_recorded)
        return effect.log_error

    def plan_fit(self, targets: Targets, steps: int, batch_size: int | None, rng: np.random.Generator) -> Batches:
        """Set the batches of the next fit. Without a ``batch_size``, each epoch is one step on all pairs."""
        if batch_size and batch_size < self.train.total:
            self.batches = _minibatches(self.train, targets, steps, batch_size, rng)
        else:
            self.batches = _full_batch(self.train, targets, steps)
        return self.batches

    def train_dataloader(self) -> Batches:
        return self.batches

    def val_dataloader(self) -> Batches:
        """One empty batch: the QR callback reads the validation pairs itself, through their moments."""
        return Batches(lambda: iter([[]]), length=1, epochs=1, rows=0)

    def transfer_batch_to_device(self, batch: list[Step], device: torch.device, dataloader_idx: int) -> list[Step]:
        return batch  # a shard makes its tensors on the device


def probe_states(dataset: Dataset, encoder: Encoder) -> Tensor:
    return encoder(torch.from_numpy(dataset.train.sample(PROBE_STATES)[0]))


def _unchanged(width: int) -> Encoder:
    """Return the encoder of states that are encoded already."""
    return Encoder(Schema(columns=[""] * width, periods=[0.0] * width, kept=list(range(width))))


def _shard(pairs: Pairs, encoder: Encoder, like: Tensor, trainer: pl.Trainer) -> Shard:
    mine = pairs.blocks(trainer.world_size)[trainer.global_rank]
    # Only the first process goes on to the analysis, so the others can let go of the rest of the pairs.
    kept = mine if trainer.is_global_zero else mine.detached()
    return Shard(kept, len(pairs), encoder, like, partial(sum_over_processes, trainer=trainer))


@torch.no_grad()
def _full_batch(shard: Shard, targets: Targets, epochs: int) -> Batches:
    known = [targets(states, successors) for states, successors in shard.chunks()]

    def step() -> Iterator[tuple[Tensor, Tensor]]:
        return zip(shard.states(), known, strict=True)

    return Batches(lambda: iter([[step]]), length=1, epochs=epochs, rows=shard.total)


@torch.no_grad()
def _minibatches(shard: Shard, targets: Targets, steps: int, size: int, rng: np.random.Generator) -> Batches:
    own_size = max(1, size * len(shard) // shard.total)
    revisited = len(shard) < steps * own_size
    known = torch.cat([targets(*chunk) for chunk in shard.chunks()]) if revisited else None

    @torch.no_grad()
    def draw_step() -> Step:
        indices = rng.integers(len(shard), size=own_size)
        states, successors = shard.take(indices)
        values = targets(states, successors) if known is None else known[torch.from_numpy(indices)]
        return lambda: iter([(states, values)])

    def draw() -> Iterator[list[Step]]:
        for done in range(0, steps, STEPS_PER_BATCH):
            yield [draw_step() for _ in range(min(STEPS_PER_BATCH, steps - done))]

    return Batches(draw, length=math.ceil(steps / STEPS_PER_BATCH), epochs=1, rows=size)
