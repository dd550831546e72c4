"""Held-out forecast error against horizon, beside persistence, the mean and linear DMD."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray

from koopower.analysis.evidence import powers
from koopower.data.dataset import Dataset
from koopower.linalg.bases import leading_directions, least_squares
from koopower.model.forecast import to_linear
from koopower.model.koopman import KoopmanModel

STARTS = 500
DMD_RANK = 128
BASELINES = ("persistence", "mean", "linear DMD")


def forecast_scores(model: KoopmanModel, dataset: Dataset) -> dict[str, Any]:
    """Return the root-mean-square error of each method at each horizon, with each column in units of its spread."""
    schema, (states, successors) = dataset.schema, dataset.train.sample(10_000)
    rows = to_linear(successors, schema)
    used = np.isin(np.arange(rows.shape[1]), schema.kept) | (np.arange(rows.shape[1]) >= len(schema.columns))
    used &= rows.std(axis=0) > 0
    spread = rows.std(axis=0)[used]

    def encode(values: ndarray) -> ndarray:
        return model._functions.encoder(torch.from_numpy(values)).numpy()

    directions = leading_directions(encode(states[:: 1 + len(states) // 2000]), DMD_RANK)

    def linear(values: ndarray) -> ndarray:
        return np.column_stack([np.ones(len(values)), encode(values) @ directions])

    now = linear(states)
    operator, readout = (least_squares(now.T @ now, now.T @ target) for target in (linear(successors), rows))

    longest = np.clip(
        max((2 * mode.period / schema.step for mode in model.modes if mode.period and mode.trusted), default=0), 20, 512
    )
    scores: dict[str, Any] = {"steps": [], "koopower": []} | {name: [] for name in BASELINES}
    for steps in np.unique(np.geomspace(1, longest, 10).round().astype(int)).tolist():
        if len(pairs := dataset.paths.ahead(steps)) < max(1, len(dataset.paths) // 25):
            break
        start, end = pairs.sample(STARTS)
        with np.errstate(all="ignore"):
            forecasts = {
                "koopower": (
                    model._functions.values(start) * powers(model.eigenvalues, steps - 1) @ model._readout
                ).real,
                "persistence": to_linear(start, schema),
                "mean": rows.mean(axis=0),
                "linear DMD": linear(start) @ np.linalg.matrix_power(operator, steps - 1) @ readout,
            }
            for name, forecast in forecasts.items():
                errors = (forecast - to_linear(end, schema))[:, used] / spread
                scores[name].append(float(np.nan_to_num(np.sqrt(np.mean(errors**2)), nan=1e12).clip(max=1e12)))
        scores["steps"].append(steps)
    scores["not_better_than"] = [name for name in BASELINES if sum(scores["koopower"]) >= 0.99 * sum(scores[name])]
    return scores
