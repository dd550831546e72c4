"""The size of a forecast's errors, from free runs on pairs that it did not fit."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
from numpy import ndarray

from koopower.data.dataset import Dataset
from koopower.data.schema import rolled, wrapped
from koopower.forecast.episodes import Episodes
from koopower.forecast.forecaster import LEVELS, NORMAL_WIDTHS, Forecaster

FEWEST_ERRORS = 10

Check = tuple[ndarray, Episodes]  # forecasts, and the episodes that they are for


def calibrated(forecaster: Forecaster, dataset: Dataset, checks: Sequence[Check]) -> Forecaster:
    """Add the quantiles of the errors of the ``checks``, whose episodes their forecasts have not seen."""
    errors = np.vstack([_errors(*check, dataset, len(forecaster.horizons)) for check in checks])
    known = [one[np.isfinite(one[:, 0])] for one in errors.swapaxes(0, 1)]
    measured = [np.quantile(one, LEVELS, axis=0) for one in takewhile(lambda one: len(one) >= FEWEST_ERRORS, known)]
    if not measured:
        return forecaster
    widths = np.stack(measured)
    if dataset.row_scatter is not None:
        widths = np.hypot(widths, np.outer(NORMAL_WIDTHS, dataset.row_scatter))
    return replace(forecaster, widths=widths)


def _errors(forecasts: ndarray, episodes: Episodes, dataset: Dataset, horizons: int) -> ndarray:
    """Return the (n, horizons, d) sizes of the errors in the user's units, with NaN where the truth is not known."""
    periods = dataset.schema.periods
    forecasts, truth = rolled(forecasts, periods), rolled(episodes.truth, periods)
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(wrapped(forecasts - truth, periods)), nan=1e300, posinf=1e300)
    errors = np.full((len(truth), horizons, len(periods)), np.nan)
    errors[:, : len(episodes.steps)] = np.where(np.isnan(truth), np.nan, sizes)
    return errors
