"""Warnings about a result: growth, frequencies near the sampling limit, and an incomplete state."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset, Schema
from koopower.data.pairs import Pairs
from koopower.linalg.bases import leading_directions, least_squares
from koopower.model.forecast import to_linear
from koopower.model.modes import Mode, partners

NYQUIST_SHARE = 0.8


def spectral_doubts(modes: list[Mode], step: float) -> list[str]:
    found, repeated = [], partners([mode.eigenvalue for mode in modes])
    for j, mode in enumerate(modes):
        if not j or repeated[j]:
            continue
        if (mode.intervals["modulus"][0] or 0) > 1 + 1e-6:
            found.append(
                f"Mode {j} grows: |λ| = {abs(mode.eigenvalue):.6g} is above 1 beyond its interval. Unless the system "
                "is unstable or the data have a trend, that is an error of the fit, and long forecasts will drift."
            )
        if mode.trusted and mode.period and mode.period < 2 * step / NYQUIST_SHARE:
            found.append(
                f"Mode {j} has a period of {mode.period / step:.3g} steps, near the sampling limit of 2: "
                "it may be a faster oscillation, aliased. Use a shorter lag or dt to find out."
            )
    return found


def incomplete_state(dataset: Dataset) -> list[str]:
    """Warn if the change to the successor is largely unknown given the state, but known given the one before too."""
    # Over one short step, measurement noise can drown the change, so longer steps are tried while it is small.
    for steps in (1, 4, 16, 64):
        if (shares := _unexplained_shares(dataset.train.ahead(steps), dataset.schema)) is None:
            break
        alone, informed, moved = shares
        if alone > 0.2 and informed < 0.4 * alone:
            return [
                f"The state looks incomplete: earlier rows explain {1 - informed / alone:.0%} of what it leaves "
                "unexplained. Add the missing variables, or use delays, "
                f"such as delays={max(10, 2 * steps, 2 * dataset.schema.delays)}."
            ]
        if moved > 0.3:
            break
    return []


def _unexplained_shares(pairs: Pairs, schema: Schema) -> tuple[float, float, float] | None:
    """Return the share of the change left unexplained without and with history, and its size against the state's."""
    if not pairs.shift or len(longer := pairs.ahead(2)) < 40:
        return None
    indices = longer.spread(min(2000, 2**21 // pairs.dimension))
    before, after = longer.take(indices)
    now = replace(longer, shift=pairs.shift).take(indices)[1]
    change = _standardized(to_linear(after, schema) - to_linear(now, schema))
    state = _standardized(now)
    if state.shape[1] > 32:
        state = state @ leading_directions(state, 32)
    history = _standardized(to_linear(now, schema) - to_linear(before, schema))
    if (
        not change.size
        or not state.size
        or history.shape[1] > 32
        or 10 * (state.shape[1] + history.shape[1]) > len(state)
    ):
        return None

    unexplained = _unexplained(state, change)
    distances = (state**2).sum(axis=1) - 2 * state @ state.T
    # The nearest states in time would give the answer away.
    distances[np.abs(indices[:, None] - indices) <= 2 * pairs.shift + pairs.delays] = np.inf
    neighbours = np.argpartition(distances, 4, axis=1)[:, :4]
    alone = min(np.mean(unexplained**2), np.mean((change - change[neighbours].mean(axis=1)) ** 2))
    informed = np.mean(_unexplained(np.hstack([state, history]), change) ** 2)
    start, end = np.split(_standardized(to_linear(np.vstack([now, after]), schema)), 2)
    return float(alone), float(informed), float(np.mean((end - start) ** 2))


def _standardized(values: ndarray) -> ndarray:
    spread = values.std(axis=0)
    varying = spread > 1e-12 * np.abs(values).max(axis=0)
    return (values - values.mean(axis=0))[:, varying] / spread[varying]


def _unexplained(inputs: ndarray, targets: ndarray) -> ndarray:
    return targets - inputs @ least_squares(inputs.T @ inputs, inputs.T @ targets)
