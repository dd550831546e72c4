"""The LightningDataModule: each process's share of the pairs, and the batches of one fit."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pytorch_lightning as pl
import torch
from numpy import ndarray
from torch import Tensor

from koopower.data.dataset import Dataset
from koopower.data.pairs import CHUNK_VALUES, Pairs
from koopower.dynamics.step import Dynamics
from koopower.linalg.moments import Moments
from koopower.networks.eigenfunctions import Ahead
from koopower.networks.features import Encoder
from koopower.spectrum.balance import root_weights
from koopower.training.schemes import Targets
from koopower.training.trainer import sum_over_processes

CACHE_BYTES = 2**27
DELAYED_CACHE_SHARE = 0.25  # delays repeat the data, so less of them is kept
# For each of up to two threads: few enough that the activations of a layer so wide stay in a core's own cache.
CHUNK_ROWS, CHUNK_WIDTH = 2500, 64


class Shard:
    """This process's share of a ``total`` of pairs, encoded.

    They are kept if they take less than CACHE_BYTES, and are otherwise read anew on every pass, so many ``rows`` at a
    time.
    """

    def __init__(self, pairs: Pairs, encoder: torch.nn.Module, like: Tensor, trainer: pl.Trainer, rows: int) -> None:
        self.pairs, self.total = pairs.blocks(trainer.world_size)[trainer.global_rank], len(pairs)
        self.encoder, self.like, self.trainer = encoder, like, trainer
        self.rows = min(rows, max(1, CHUNK_VALUES // pairs.dimension))
        self._cache: Tensor | None = None
        shape = 2, len(self), self.take(np.arange(1))[0].shape[1]
        if math.prod(shape) * like.element_size() <= CACHE_BYTES * (DELAYED_CACHE_SHARE if pairs.delays > 1 else 1):
            cache = like.new_empty(shape)
            for part, chunk in zip(cache.split(self.rows, dim=1), self.chunks(), strict=True):
                part[0], part[1] = chunk
            self._cache = cache

    def __len__(self) -> int:
        return len(self.pairs)

    def take(self, indices: ndarray) -> tuple[Tensor, ...]:
        """Return the encoded states and successors of the given pairs."""
        if self._cache is not None:
            return self._cache.index_select(1, torch.as_tensor(indices, device=self.like.device)).unbind()
        return tuple(self.encoder(torch.from_numpy(side)).to(self.like) for side in self.pairs.take(indices))

    def chunks(self, most: int | None = None) -> Iterator[tuple[Tensor, ...]]:
        """Yield all pairs, or this process's part of ``most`` pairs spread over all of them."""
        count = (most or self.total) * len(self) // self.total
        if self._cache is not None and count >= len(self):
            return map(torch.unbind, self._cache.split(self.rows, dim=1))
        return map(self.take, self.pairs.chunked_indices(self.rows, count))

    @torch.no_grad()
    def moments(
        self, features: Callable[[Tensor], Tensor], most: int | None = None, weights: ndarray | None = None
    ) -> Moments:
        """Return the moments of the constant and the ``features`` over the pairs of all processes, in float64.

        With ``weights``, each pair counts by that combination of them at its state.
        """
        sums: ndarray | float = 0.0
        for states, successors in self.chunks(most):
            ones = self.like.new_ones(len(states), 1)
            both = torch.cat([ones, features(states), ones, features(successors)], dim=1).cpu().double().numpy()
            if weights is not None:
                both *= root_weights(both[:, : len(weights)], weights)
            with np.errstate(all="ignore"):  # the caller refuses moments that overflow
                sums = sums + both.T @ both  # NumPy uses the symmetry of this product, and torch does not
        overall = sum_over_processes(torch.as_tensor(sums, device=self.like.device), self.trainer)
        return Moments.of_sums(overall.cpu().numpy())


Step = Callable[[], Iterator[tuple[Tensor, Tensor]]]  # yields the (inputs, targets) whose gradients make one step
STEPS_PER_BATCH = 25  # each batch that passes through Lightning has a cost, so minibatch steps go in groups
ADVANCED_PAIRS = 4096  # the most that look ahead, and half as many to validate; the functions that remain are simple
SHORTER = 4  # looking ahead is also tried at this part of its length, over which faster modes last
LEAST_SPREAD = 1e-3  # of states that have drawn together; any less, and what tells them apart is rounding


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


class Sample(NamedTuple):
    """(2, n, d) ``pairs``, of which so many are for ``training``, and any (n, ·) ``indicators`` of their basins."""

    pairs: ndarray
    training: int
    indicators: ndarray | None = None

    @classmethod
    def of(cls, dataset: Dataset, most: int = ADVANCED_PAIRS) -> "Sample":
        train = np.array(dataset.train.sample(most))
        return cls(np.hstack([train, dataset.validation.sample(most // 2)]), train.shape[1])


class SnapshotPairs(pl.LightningDataModule):
    """The training and validation pairs, encoded. It never reads the test pairs.

    ``probe`` is a sample of the encoded training states, the same in every process. If the pairs look ``ahead``, they
    are the rows that this gives a network.
    """

    batches: Batches

    def __init__(self, dataset: Dataset, encoder: Encoder, like: Tensor, trainer: pl.Trainer, width: int) -> None:
        """``width`` is that of the network's widest layer."""
        super().__init__()
        self._rows = CHUNK_ROWS * min(torch.get_num_threads(), 2) * max(CHUNK_WIDTH // width, 1)
        self.dataset, self._encoder, self._trainer = dataset, encoder, trainer
        self.probe = encoder.probe(dataset.train).to(like)
        self.train, self.validation = self._shard(dataset.train, encoder), self._shard(dataset.validation, encoder)
        self.ahead: Ahead | None = None

    @property
    def steps_ahead(self) -> int:
        return self.ahead.steps if self.ahead else 0

    def looking_ahead(self, dynamics: Dynamics, most_steps: int, sample: Sample) -> Iterator[Self]:
        """Yield a ``sample`` of these pairs as they look ahead by a part of ``most_steps``, and then by all.

        Each successor starts from where it was recorded, so an error of the learned step shows in the residuals.
        If the sample has indicators, they stand in the middle of each row, and the first pairs look no step ahead.
        """
        recorded, training, indicators = sample
        states = recorded.reshape(-1, recorded.shape[2])
        now = self._encoder(torch.from_numpy(states))
        between = now[:, :0] if indicators is None else torch.from_numpy(np.vstack([indicators, indicators]))
        if indicators is not None:
            yield self._replaced_by(torch.cat([now, between, now], dim=1), training, None)
        for steps in range(1, most_steps + 1):
            states = dynamics.advance(states)
            if steps not in (most_steps // SHORTER, most_steps):
                continue
            later = self._encoder(torch.from_numpy(states))
            ahead = Ahead(dynamics.module(), steps, self._encoder.outputs)
            ahead.center[:] = later[:training].mean(dim=0)
            ahead.scale[:] = later[:training].var(dim=0).mean().sqrt()
            rows = ahead.inputs(later, torch.cat([between, now], dim=1))
            if ahead.scale > LEAST_SPREAD and rows.isfinite().all():
                yield self._replaced_by(rows, training, ahead)

    def _replaced_by(self, rows: Tensor, training: int, ahead: Ahead | None) -> Self:
        """The ``rows`` are those of all states and then of all successors, of which the first are for ``training``."""
        train, validation = (Pairs.of(*part) for part in np.hsplit(rows.unflatten(0, (2, -1)).numpy(), [training]))
        pairs, as_they_are = copy.copy(self), torch.nn.Identity()
        pairs.train, pairs.validation = self._shard(train, as_they_are), self._shard(validation, as_they_are)
        pairs.probe = torch.from_numpy(train.sample(len(self.probe))[0]).to(self.probe)
        pairs.ahead = ahead
        return pairs

    def _shard(self, pairs: Pairs, encoder: torch.nn.Module) -> Shard:
        return Shard(pairs, encoder, self.probe, self._trainer, self._rows)

    def plan_fit(self, targets: Targets, steps: int, batch_size: int | None, rng: np.random.Generator) -> Batches:
        """Set the batches of the next fit. Without a ``batch_size``, each epoch is one step on all pairs."""
        if batch_size and batch_size < self.train.total:
            self.batches = _minibatches(self.train, targets, steps, batch_size, rng)
        else:
            self.batches = _full_batch(self.train, targets, steps)
        return self.batches

    def train_dataloader(self) -> Batches:
        return self.batches

    def val_dataloader(self) -> range:
        """One batch without data: the QR callback reads the validation pairs itself, through their moments."""
        return range(1)

    def transfer_batch_to_device(self, batch: list[Step], device: torch.device, dataloader_idx: int) -> list[Step]:
        return batch  # a shard makes its tensors on the device


@torch.no_grad()
def _full_batch(shard: Shard, targets: Targets, epochs: int) -> Batches:
    known = [targets(states, successors) for states, successors in shard.chunks()]

    def step() -> Iterator[tuple[Tensor, Tensor]]:
        return ((states, values) for (states, _), values in zip(shard.chunks(), known, strict=True))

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
