"""The trend in the rows that a model is given. A model does not know their time, so it finds the trend in them."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.polynomial import legendre

from koopower.data.schema import Schema, Trend
from koopower.errors import InputError
from koopower.spectrum.modes import Mode, oscillations

FEWEST_ROWS = 12
ROWS_PER_CYCLE = 6  # for each oscillation that is fitted beside the trend
LARGEST_EXPONENT = 50


@dataclass(frozen=True)
class Drift:
    """A polynomial through so many ``rows``, with Legendre ``coefficients`` for each column of the ``trend``."""

    trend: Trend
    rows: int
    coefficients: ndarray

    @classmethod
    def of(cls, rows: ndarray, trend: Trend, schema: Schema, modes: tuple[Mode, ...]) -> "Drift":
        """Fit (T, d) ``rows``, which may have gaps. A short stretch shows less of a bend, and gets a lower degree."""
        present = np.isfinite(rows[:, trend.columns]).all(axis=1)
        needed = max(FEWEST_ROWS, schema.span)
        if present.sum() < needed:
            raise InputError(
                f"The model was trained with trend=auto, and finds the trend in the rows that it is given. "
                f"That takes {needed} rows, but there are {present.sum()}. Give a longer history."
            )
        degree = min(trend.degree, 1 + trend.degree * len(rows) // trend.rows)
        polynomials = legendre.legvander(np.linspace(-1, 1, len(rows)), degree)
        design = np.hstack([polynomials, _cycles(len(rows), schema, modes)])
        weights = np.linalg.lstsq(design[present], rows[present][:, trend.columns])[0]
        return cls(trend, len(rows), weights[: degree + 1])

    def removed(self, rows: ndarray) -> ndarray:
        """Return the rows at the level on which the model was trained."""
        flat = rows.copy()
        curve = legendre.legval(np.linspace(-1, 1, self.rows), self.coefficients).T
        flat[:, self.trend.columns] += self.trend.levels - curve
        return flat

    def continued(self, forecast: ndarray, rows_ahead: ndarray) -> ndarray:
        """Add the trend to a forecast. It goes on along its last tangent, since a polynomial soon runs away."""
        slope = legendre.legval(1, legendre.legder(self.coefficients)) * 2 / (self.rows - 1)
        line = legendre.legval(1, self.coefficients) + np.outer(rows_ahead, slope)
        drifting = forecast.copy()
        drifting[:, self.trend.columns] += line - self.trend.levels
        return drifting


def _cycles(rows: int, schema: Schema, modes: tuple[Mode, ...]) -> ndarray:
    """Return the model's oscillations over so many rows, as real columns, so that none is taken for the trend."""
    chosen = oscillations(modes)[: rows // ROWS_PER_CYCLE - 1]
    rates = np.log(np.array([modes[j].eigenvalue for j in chosen], dtype=complex)) / schema.rows_per_step
    rates.real = rates.real.clip(max=LARGEST_EXPONENT / rows)
    return np.exp(np.outer(np.arange(rows), rates)).view(float)
