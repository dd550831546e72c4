"""Steering the power iteration to the eigenfunctions that never decay, which the attractors of the learned step give.

Power steps take any function towards one that is constant on each basin, but slowly, and the Ritz step may prefer a
smooth mode that decays. The learned step gives that limit at once: the indicators of the basins. So they are the
targets of the first functions, which the Ritz step then always keeps. The other functions iterate as ever.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from koopower.data.dataset import Dataset
from koopower.dynamics.attractors import Attractors
from koopower.dynamics.orbits import advanced
from koopower.linalg.bases import least_squares, orthonormalizing_map, with_constant
from koopower.linalg.moments import Moments, quadratic
from koopower.linalg.selection import Candidates
from koopower.networks.architectures import Trunk
from koopower.networks.features import Features
from koopower.spectrum.modes import SHARP, partners
from koopower.training.polishing import Eigenpairs
from koopower.training.schemes import RitzStep, SharedTrunk, Targets

RIDGE = 1e-6  # an indicator has no digits to resolve, and needs no large weights
PHASE_RIDGE, REWEIGHTINGS = 1e-11, 5


def indicators(labels: ndarray, training: int, most: int) -> ndarray:
    """Return orthonormal (n, ·) combinations of at ``most`` so many indicators, those of the largest basins.

    The first so many labels are for ``training``. One basin is always left over, since all add up to the constant.
    """
    sizes = np.bincount(labels[:training])
    largest = np.argsort(-sizes, kind="stable")[: min(most, np.count_nonzero(sizes) - 1)]
    columns = (labels[:, None] == largest) - sizes[largest] / training
    return columns @ orthonormalizing_map(columns[:training].T @ columns[:training] / training)


class SteeredTrunk(SharedTrunk):
    """Each row of the pairs has the indicators of so many ``basins`` after what the hidden layers see."""

    def __init__(self, unsteered: SharedTrunk, basins: int) -> None:
        super().__init__(unsteered.settings, unsteered.schema, unsteered.network)
        self.basins = basins

    def measured(self, network: Features) -> Callable[[Tensor], Tensor]:
        return lambda rows: torch.cat([network(rows), self._indicators(network, rows)], dim=1)

    def ritz_step(self, network: Features, train: Moments, validation: Moments) -> RitzStep:
        """The first modes are the regressions of the indicators on the features. Their doubt is what those miss."""
        features, limits = np.hsplit(np.eye(len(train.xx)), [-self.basins])
        own, centering = train.project(features), train.project(features).centering()
        gram, basis = own.project(centering).xx, features @ centering
        functions = least_squares(gram + RIDGE * np.eye(len(gram)), basis.T @ train.xx @ limits)
        misses = np.sqrt(np.abs(quadratic(validation.xx, basis @ functions - limits))).clip(max=1)
        functions = functions @ orthonormalizing_map(functions.T @ gram @ functions)

        ones, right = np.ones(self.basins), functions.astype(complex)
        known = Candidates(ones + 0j, right, right, misses, misses, ones, -ones.astype(int), 0 * ones)
        step = self._step_with(known, network, own, validation.project(features))
        iterated = np.hstack([centering @ functions, step.iterated[:, self.basins :]])  # with the indicators' signs
        return replace(step, iterated=iterated, overshadowed=False)

    def aim(self, network: Features, step: RitzStep, iteration: int, fit: int) -> Targets:
        assert isinstance(network, Trunk)
        power_step = super().aim(network, step, iteration, fit)
        with torch.no_grad():
            network.head[:, : self.basins] = torch.from_numpy(np.roll(step.iterated[:, : self.basins], -1, axis=0))

        def targets(states: Tensor, successors: Tensor) -> Tensor:
            others = power_step(states, successors)[:, self.basins :]
            return torch.cat([self._indicators(network, states), others], dim=1)

        return targets

    def _indicators(self, network: Features, rows: Tensor) -> Tensor:
        return rows[:, network.architecture.inputs :][:, : self.basins]


def steered_to_cycle(trained: Eigenpairs, dataset: Dataset, attractors: Attractors) -> Eigenpairs:
    """Where all orbits end on one closed curve, regress the modes that turn with it on the phase that the step gives.

    The eigenvalue equation hardly sees a ripple along the curve that a step nearly maps onto itself, but a gradient
    does. The regression is of least absolute error, since a few states are still on their way. A mode is replaced only
    if the recorded validation pairs prefer that.
    """
    cycle, destinations = attractors.sets[0] if attractors.count == 1 else None, attractors.destinations
    if not (cycle and cycle.is_curve and cycle.turn and destinations and cycle.dynamics.is_determined):
        return trained
    states, functions = dataset.train.sample(destinations.traps.affordable // 2)[0], trained.functions
    points, steps = cycle.dynamics.chart.encoded(states), destinations.traps.long
    for _ in range(steps):
        points = advanced(cycle.dynamics, destinations.traps, points)
    phases = np.exp(2j * np.pi * (cycle.phases(points) - steps * cycle.turn))
    features, held_out = with_constant(functions.feature_values(states)), dataset.validation.sample(len(states) // 2)
    now, later = (with_constant(functions.feature_values(side)) for side in held_out)

    def miss(value: complex, function: ndarray) -> float:
        return float(np.median(np.abs(later @ function - value * now @ function)))

    values, coefficients = trained.eigenvalues.copy(), functions.coefficients.copy()
    for j in np.flatnonzero(partners(values)) - 1:
        harmonics = np.r_[1 : len(values), -len(values) + 1 : 0]  # a higher one may be aliased
        harmonic = harmonics[
            np.abs(np.mean(phases[:, None] ** -harmonics * (features @ coefficients[:, [j]]), axis=0)).argmax()
        ]
        value, function = np.exp(2j * np.pi * harmonic * cycle.turn), _least_absolute(features, phases**harmonic)
        if (
            value.imag > 0
            and abs(value - values[j]) < SHARP
            and miss(value, function) < miss(values[j], coefficients[:, j])
        ):
            values[j : j + 2], coefficients[:, j : j + 2] = (value, value.conjugate()), np.c_[function, function.conj()]
    if np.array_equal(values, trained.eigenvalues):
        return trained
    return trained._replace(functions=functions.recombined(coefficients), eigenvalues=values)


def _least_absolute(features: ndarray, targets: ndarray) -> ndarray:
    """Iteratively reweighted least squares, for a function that is then given unit norm."""
    weights = np.ones(len(targets))
    for _ in range(REWEIGHTINGS):
        weighted = features.T * weights / weights.sum()
        function = np.linalg.solve(weighted @ features + PHASE_RIDGE * np.eye(len(weighted)), weighted @ targets)
        misses = np.abs(features @ function - targets)
        weights = 1 / (misses + np.median(misses))
    return function / np.sqrt(np.mean(np.abs(features @ function) ** 2))
