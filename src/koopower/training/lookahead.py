"""The pairs as they will be several steps on, by a step map that is learned from them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.networks.ahead import Advance
from koopower.networks.encoder import Encoder
from koopower.networks.flow import Flow
from koopower.training.stepmap import learn_flow

MOST_COORDINATES = 6  # a fit of the flow costs the cube of their number
FEWEST_PAIRS = 256
TRAIN_PAIRS, VALIDATION_PAIRS = 8192, 4096  # the most that are advanced; the functions that remain are simple ones
LARGEST_ERROR = 0.003  # of a step, against the states' spread; with more, a network alone does as well
SHORTER = 4  # the lookahead is also tried at this part of its length, over which faster modes last
LEAST_SPREAD = 1e-3  # of states that have drawn together; any less, and what tells them apart is rounding


@dataclass(frozen=True)
class Advanced:
    """Training and validation pairs, each (2, n, 2d): what ``advance`` gives for a state, and then the state."""

    advance: Advance
    train: ndarray
    validation: ndarray


def advanced_pairs(dataset: Dataset, encoder: Encoder, most_steps: int, seed: int) -> list[Advanced]:
    """Return the pairs after a part of ``most_steps`` and after all, or nothing unless a flow predicts them closely."""
    determined = not dataset.noisy and dataset.schema.inputs is None
    if not determined or encoder.outputs > MOST_COORDINATES or len(dataset.train) < FEWEST_PAIRS:
        return []
    train = _encoded(dataset.train, encoder, TRAIN_PAIRS)
    validation = _encoded(dataset.validation, encoder, VALIDATION_PAIRS)
    flow, error = learn_flow(train, validation, np.random.default_rng(seed))
    if error > LARGEST_ERROR:
        return []
    with np.errstate(all="ignore"):  # an unstable system may overflow
        return list(_followed(flow, np.concatenate([train, validation], axis=1), train.shape[1], most_steps))


def _followed(flow: Flow, recorded: ndarray, training: int, most_steps: int) -> Iterator[Advanced]:
    """The first so many of the (2, n, d) ``recorded`` pairs are for ``training``."""
    pairs = recorded
    for steps in range(1, most_steps + 1):
        pairs = flow(pairs.reshape(-1, pairs.shape[2])).reshape(pairs.shape)
        if steps not in (most_steps // SHORTER, most_steps):
            continue
        states = pairs[0, :training].astype(float)
        center, scale = states.mean(axis=0), float(np.sqrt(states.var(axis=0).mean()))
        if scale > LEAST_SPREAD and np.isfinite(pairs).all():
            rows = np.concatenate([(pairs - center) / scale, recorded], axis=2)
            yield Advanced(Advance.of(flow, steps, center, scale), rows[:, :training], rows[:, training:])


def _encoded(pairs: Pairs, encoder: Encoder, most: int) -> ndarray:
    return np.array([encoder(torch.from_numpy(side)).float().numpy() for side in pairs.sample(most)])
