"""Koopman modes: the part Σ gⱼ(x) vⱼ of the state, or of an observable, that evolves by the eigenfunctions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.pairs import CHUNK_VALUES
from koopower.errors import InputError
from koopower.forecast.forecaster import to_linear
from koopower.linalg.bases import with_constant
from koopower.model.parts import ModelParts

Observable = Callable[[ndarray], Any]
EXPANSION_TOLERANCE = 1e-7  # of the largest singular value of the features; smaller ones only amplify the misfit


def state_modes(parts: ModelParts, numbers: list[int] | None = None) -> ndarray:
    """Return the modes of the user's columns: all m, or those with some ``numbers``."""
    chosen, basis = np.arange(len(parts.modes)) if numbers is None else np.array(numbers), parts.schema.basis
    modes = parts.duals.state_modes if parts.duals else modes_of(to_linear(parts.samples, parts.schema), parts)
    if basis is None:
        return modes[chosen]
    patterns = basis.patterns(modes[chosen])
    patterns[chosen == 0] += basis.mean
    return patterns


def modes_of(values: ndarray, parts: ModelParts) -> ndarray:
    """Return the modes of an observable that has these ``values`` at the stored states."""
    if parts.duals is None:  # the first release projected orthogonally
        return np.linalg.lstsq(parts.functions.values(parts.samples), values)[0]
    features = with_constant(parts.functions.feature_values(parts.samples))
    return parts.duals.projection @ np.linalg.lstsq(features, values, rcond=EXPANSION_TOLERANCE)[0]


def observed(observable: Observable, parts: ModelParts) -> tuple[Observable, ndarray]:
    """Return a user's observable as a function of the model's own rows, and its values at the stored states."""
    basis = parts.schema.basis

    def checked(rows: ndarray) -> ndarray:
        values = np.asarray(observable(rows))
        if values.ndim not in (1, 2) or len(values) != len(rows):
            raise InputError(
                f"The observable gave shape {values.shape} for rows of shape {rows.shape}. It must give one row each."
            )
        return values

    def function(rows: ndarray) -> ndarray:
        if basis is None:
            return checked(rows)
        chunks = np.array_split(rows, min(len(rows), 1 + len(rows) * len(basis.mean) // CHUNK_VALUES))
        return np.concatenate([checked(basis.rows(chunk)) for chunk in chunks])

    rows, whole = parts.samples[:, -len(parts.schema.columns) :].copy(), list(parts.whole_columns)
    rows[:, whole] = rows[:, whole].round()  # an observable may compare a label, or look it up
    for mass in parts.point_masses:
        nearest = np.argsort(np.abs(rows[:, mass.column] - mass.value))[: round(mass.share * len(rows))]
        rows[nearest, mass.column] = mass.value
    values = function(rows)
    if not np.isfinite(values).all():
        raise InputError(
            "The observable gave NaN or infinity at states like those of the training data. It must give finite "
            "values between the recorded rows too."
        )
    return function, values
