"""The families that are scored by their eigenvalues: each is a kind of dynamics and a way of recording it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from benchmarks.scoreboard import deterministic, scales, stochastic
from benchmarks.scoreboard.observation import (
    curved,
    drifting,
    hidden,
    in_units,
    partial,
    sensor_noise,
    trending,
    unattended,
    wide,
)
from benchmarks.scoreboard.problem import Problem
from benchmarks.scoreboard.rivals import markov_model, periodogram_lines, polynomial_edmd, subspace_identification


@dataclass(frozen=True)
class Family:
    dynamics: Callable[[Generator], Problem]
    observations: tuple[Callable[[Problem, Generator], Problem], ...] = ()
    rival: Callable[[ndarray], ndarray] = subspace_identification


FAMILIES = {
    "sink": Family(deterministic.sink, (curved,), polynomial_edmd),
    "spiral": Family(deterministic.spiral, (curved,), polynomial_edmd),
    "cycle": Family(deterministic.cycle, (curved,), polynomial_edmd),
    "torus": Family(deterministic.torus, (curved,), periodogram_lines),
    "basins": Family(deterministic.basins, (curved,), polynomial_edmd),
    "diffusion": Family(stochastic.diffusion, (curved,), polynomial_edmd),
    "wells": Family(stochastic.wells, (curved,), markov_model),
    "jumps": Family(stochastic.jumps, (curved,), markov_model),
    "non_normal": Family(stochastic.non_normal, (curved,)),
    "hidden_wells": Family(stochastic.wells, (curved, hidden)),
    "hidden_jumps": Family(stochastic.jumps, (curved, hidden)),
    "hidden_non_normal": Family(stochastic.non_normal, (curved, hidden)),
    "partial_torus": Family(deterministic.torus, (curved, partial), periodogram_lines),
    "partial_resonance": Family(stochastic.resonance),
    "trend": Family(deterministic.oscillation, (curved, partial, trending), periodogram_lines),
    "oversampled": Family(deterministic.slow_oscillation, (curved,), periodogram_lines),
    "wide": Family(deterministic.torus, (wide,), periodogram_lines),
    "white_noise": Family(stochastic.white_noise),
    "random_walk": Family(stochastic.random_walk),
    "red_noise": Family(stochastic.red_noise),
    "delayed_red_noise": Family(stochastic.delayed_red_noise),
    "noisy_ring_down": Family(deterministic.ring_down, (curved, sensor_noise)),
    "noisy_torus": Family(deterministic.torus, (curved, sensor_noise), periodogram_lines),
    "noisy_wells": Family(stochastic.wells, (curved, sensor_noise), markov_model),
    "noisy_partial": Family(deterministic.oscillation, (curved, partial, sensor_noise), periodogram_lines),
    "noisy_trend": Family(deterministic.oscillation, (curved, partial, trending, sensor_noise), periodogram_lines),
    "noisy_oversampled": Family(deterministic.slow_oscillation, (curved, sensor_noise), periodogram_lines),
    "noisy_wide": Family(deterministic.torus, (wide, sensor_noise), periodogram_lines),
    "noisy_non_normal": Family(stochastic.non_normal, (curved, sensor_noise)),
    "auto_tones": Family(deterministic.tones, (sensor_noise, unattended)),
    "auto_resonance": Family(stochastic.resonance, (sensor_noise, unattended)),
    "auto_drift": Family(
        deterministic.oscillation, (curved, partial, sensor_noise, drifting, unattended), periodogram_lines
    ),
}
SCALES = {
    "seasons": Family(scales.seasons, (sensor_noise,), periodogram_lines),
    "close_lines": Family(scales.close_lines, (sensor_noise,), periodogram_lines),
    "pulse_train": Family(scales.pulse_train, (sensor_noise,), periodogram_lines),
    "stiff_ring_down": Family(scales.stiff_ring_down),
    "fast_and_slow": Family(scales.fast_and_slow),
}


def generator(name: str, seed: int) -> Generator:
    """Each family has its own stream, so that its problems do not change when others are added."""
    return np.random.default_rng([zlib.crc32(name.encode()), seed])


def draw(name: str, seed: int) -> Problem:
    rng = generator(name, seed)
    family = (FAMILIES | SCALES)[name]
    problem = family.dynamics(rng)
    for observe in (*family.observations, in_units):
        problem = observe(problem, rng)
    return problem
