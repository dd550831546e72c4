"""Ritz pairs from several estimates of the operator, side by side, with the evidence on each."""

from dataclasses import dataclass, fields

import numpy as np
from numpy import ndarray

from koopower.linalg.moments import Moments, bilinear, quadratic
from koopower.linalg.ritz import RitzPairs

FLAT = 1e-30


@dataclass(frozen=True)
class Candidates:
    """Each array has one entry, or one column, for each candidate g.

    ``misfit`` is the sine of the angle from g to g∘F, at the worse of training and validation pairs. It includes the
    noise of the dynamics. ``error`` estimates ‖Kg − λg‖ / ‖g‖ without that noise, and ``condition`` is the
    factor by which an error can move the eigenvalue. ``source`` numbers the estimate that g came from.
    ``standard_error`` is that of the eigenvalue, from the sampling of the training pairs.
    """

    values: ndarray
    right: ndarray
    left: ndarray
    misfit: ndarray
    error: ndarray
    condition: ndarray
    source: ndarray
    standard_error: ndarray

    @classmethod
    def of(cls, estimates: list[RitzPairs], train: Moments, validation: Moments) -> "Candidates":
        """Pool the ``estimates``, which were made from the centred moments ``train``."""
        values = np.concatenate([estimate.values for estimate in estimates])
        right = np.hstack([estimate.right for estimate in estimates])
        left = np.hstack([estimate.left for estimate in estimates])
        source = np.repeat(np.arange(len(estimates)), [len(estimate.values) for estimate in estimates])
        misfit = np.maximum(sines(train, right), sines(validation, right))

        own_prediction = right * values
        own_prediction[0] = train.xy[0] @ right
        own_error = bilinear(own_prediction, validation.xx, own_prediction).real
        own_error -= 2 * bilinear(own_prediction, validation.xy, right).real
        least_error = np.min([_regression_errors(one.operator, validation, right) for one in estimates], axis=0)
        # By luck alone, each of the estimates gains about misfit² / n on n validation pairs.
        luck = len(estimates) * misfit**2 / validation.count
        squared_bias = (own_error - least_error - luck).clip(min=0)
        variance = misfit**2 * np.array([estimate.freedom for estimate in estimates])[source] / train.count

        condition = np.sqrt(np.abs(quadratic(train.xx, left)))
        standard_error = condition * misfit / np.sqrt(train.count)
        return cls(values, right, left, misfit, np.sqrt(squared_bias + variance), condition, source, standard_error)

    def subset(self, indices: ndarray) -> "Candidates":
        return Candidates(*(getattr(self, field.name)[..., indices] for field in fields(self)))

    @property
    def columns(self) -> ndarray:
        """The real functions that each candidate stands for: two for a conjugate pair, and otherwise one."""
        return np.where(self.values.imag > 0, 2, 1)


def _regression_errors(operator: ndarray, moments: Moments, functions: ndarray) -> ndarray:
    """Return the mean squared error with which ``operator`` predicts each g∘F, less the mean square of g∘F."""
    form = operator.T @ (moments.xx @ operator - 2 * moments.xy)
    parts = np.ascontiguousarray(functions).view(float)  # real products take a quarter of the time of complex ones
    return quadratic(form, parts).reshape(-1, 2).sum(axis=1)


def sines(moments: Moments, functions: ndarray) -> ndarray:
    """Return the sine of the angle between each function's deviations from its mean, at states and at successors."""
    mean, later_mean = moments.xx[0] @ functions, moments.xy[0] @ functions
    variance = quadratic(moments.xx, functions).real - np.abs(mean) ** 2
    later_variance = quadratic(moments.yy, functions).real - np.abs(later_mean) ** 2
    covariance = quadratic(moments.xy, functions) - mean.conj() * later_mean
    squared_cosine = np.abs(covariance) ** 2 / (variance.clip(min=FLAT) * later_variance.clip(min=FLAT))
    return np.sqrt(np.abs(1 - squared_cosine).clip(max=1))
