"""From learned eigenpairs to a model that knows how far to trust them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from koopower.analysis.doubts import incomplete_state, spectral_doubts
from koopower.analysis.evidence import Horizon, horizons, mode_moments
from koopower.analysis.forecasts import forecast_scores
from koopower.analysis.gap import modes_before_gap
from koopower.analysis.intervals import intervals, resampled_eigenvalues
from koopower.analysis.pseudospectrum import pseudospectrum
from koopower.analysis.sets import find_sets
from koopower.analysis.verdicts import tempered, verdicts
from koopower.data.dataset import Dataset
from koopower.linalg.moments import misfits, quadratic, residuals
from koopower.linalg.ritz import canonical_phases
from koopower.model.forecast import to_linear
from koopower.model.koopman import KoopmanModel
from koopower.model.modes import Mode, period, timescale
from koopower.networks.eigenfunctions import Eigenfunctions

SAMPLE = 20_000
KEPT_VALUES = 2**18


@dataclass(frozen=True)
class Assessment:
    model: KoopmanModel
    warnings: list[str]
    gap: str | None
    horizons: list[Horizon]


def assess(functions: Eigenfunctions, eigenvalues: ndarray, dataset: Dataset, asked: int | None) -> Assessment:
    """Judge each mode and build the model. ``asked`` is the m that the user gave, or None to look for a gap."""
    schema, (states, successors) = dataset.schema, dataset.train.sample(SAMPLE)
    inputs = functions.encoder(torch.from_numpy(states)).numpy()
    now, later = functions.values(states), functions.values(successors)
    phases = _phases(inputs, now)
    functions = functions.recombined(functions.coefficients * phases)
    measured = horizons(functions, eigenvalues, dataset.paths)
    modes, warnings, gap = _modes(functions, eigenvalues, dataset, measured), [], None

    if asked is None:
        count, gap = modes_before_gap(modes)
        modes, functions = modes[:count], functions.recombined(functions.coefficients[:, :count])
        warnings += [gap] * ("no spectral gap" in gap)
    elif len(modes) < asked:
        distinct = len(np.unique(states, axis=0))
        cause = (
            f"they have only {distinct} distinct states"
            if distinct < asked
            else "no further independent function carries over to the successors"
        )
        warnings.append(f"The data support only {len(modes)} of the m={asked} modes asked for: {cause}.")
    now, later = ((values * phases)[:, : len(modes)] for values in (now, later))
    model = KoopmanModel(
        modes=tuple(modes),
        _schema=schema,
        _functions=functions,
        _readout=np.linalg.lstsq(now, to_linear(successors, schema).astype(complex), rcond=None)[0],
        _samples=dataset.train.sample(int(np.clip(KEPT_VALUES // states.shape[1], 4 * len(modes), 2000)))[0],
        _bounds=np.array([inputs.min(axis=0), inputs.max(axis=0)]),
        _sets=find_sets(modes, states, now, later, dataset.noisy, schema.step),
    )
    return Assessment(model, warnings + spectral_doubts(modes, schema.step) + incomplete_state(dataset), gap, measured)


def answers(assessment: Assessment, dataset: Dataset) -> dict[str, Any]:
    """Return what ``result.json`` holds beyond the modes: sets, stability, forecast scores and curves to plot."""
    model, step = assessment.model, dataset.schema.step
    sets, stability = model._sets, None
    if model._decaying:
        now, later = (
            np.linalg.norm(model._functions.values(side)[:, model._decaying], axis=1)
            for side in dataset.test.sample(SAMPLE)
        )
        stability = {"modes": model._decaying, "decreasing_share": float(np.mean(later < now)), "states": len(now)}
    return {
        "gap": assessment.gap,
        "basins": sets
        and {
            "kind": sets.kind,
            "count": model.n_basins,
            "shares": sets.shares,
            "residence_times": sets.residence_times,
        },
        "oscillations": [
            j for j, mode in enumerate(model.modes) if mode.trusted and mode.oscillates and mode.eigenvalue.imag >= 0
        ],
        "stability": stability,
        "forecast": forecast_scores(model, dataset),
        "implied_timescales": [
            {
                "lag": one.steps * step,
                "timescales": [
                    timescale(abs(value), one.steps * step) if abs(value) > 2 * error else None
                    for value, error in zip(one.quotient[1 : len(model.modes)], one.error[1:], strict=False)
                ],
            }
            for one in assessment.horizons
        ],
        "pseudospectrum": pseudospectrum(model._functions, dataset.test),
    }


def _phases(inputs: ndarray, values: ndarray) -> ndarray:
    """Make each mode's first clear correlation with a low-order polynomial of the state real and positive."""
    first = inputs[:, :16]
    probes = np.hstack([first, first**2, first[:, :1] * first[:, 1:], first**3, first**4])
    probes = (probes - probes.mean(axis=0)) / (probes.std(axis=0) + 1e-12)
    overlaps = probes.T @ values
    overlaps[:, 0] = values[:, 0].mean()
    return canonical_phases(overlaps)


def _modes(functions: Eigenfunctions, eigenvalues: ndarray, dataset: Dataset, measured: list[Horizon]) -> list[Mode]:
    step, each = dataset.schema.step, np.eye(len(eigenvalues) + 1)[:, 1:]
    train, test = (
        mode_moments(functions, [dataset.train.sample(SAMPLE)]),
        mode_moments(functions, dataset.test.chunks()),
    )
    # One or two held-out states have no spread to speak of, so the quotient is capped.
    held_out, trained = (residuals(moments, eigenvalues, each).clip(max=1e12) for moments in (test, train))
    plain = misfits(test, eigenvalues, each) / np.maximum(
        np.abs(eigenvalues) * np.sqrt(quadratic(test.xx, each).real), 1e-12
    )
    resampled, conditions = resampled_eigenvalues(functions, eigenvalues, dataset.train)
    # Complex-valued networks give even a real eigenvalue a small imaginary part, which is error and not a period.
    turns = np.isin(eigenvalues.conj(), eigenvalues) | (np.abs(np.angle(eigenvalues)) > held_out.clip(max=0.1))
    judged = verdicts(functions, eigenvalues, held_out, dataset, measured)
    judged = [tempered(*parts) for parts in zip(judged, eigenvalues, resampled.std(axis=0), conditions, strict=True)]
    return [
        Mode(
            complex(value),
            period(float(np.angle(value)), step) if j and turns[j] else None,
            timescale(abs(value), step) if j else None,
            float(held_out[j]),
            float(trained[j]),
            float(plain[j]),
            *judged[j],
            intervals(complex(value), resampled[:, j], step),
        )
        for j, value in enumerate(eigenvalues)
    ]
