"""The families of the scoreboard: each is a kind of dynamics and the ways in which it is recorded."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from benchmarks.scoreboard import deterministic, stochastic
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


@dataclass(frozen=True)
class Family:
    dynamics: Callable[[Generator], Problem]
    observations: tuple[Callable[[Problem, Generator], Problem], ...] = ()

    @property
    def has_sensor_noise(self) -> bool:
        return sensor_noise in self.observations


FAMILIES = {
    "sink": Family(deterministic.sink, (curved,)),
    "spiral": Family(deterministic.spiral, (curved,)),
    "cycle": Family(deterministic.cycle, (curved,)),
    "torus": Family(deterministic.torus, (curved,)),
    "basins": Family(deterministic.basins, (curved,)),
    "diffusion": Family(stochastic.diffusion, (curved,)),
    "wells": Family(stochastic.wells, (curved,)),
    "jumps": Family(stochastic.jumps, (curved,)),
    "non_normal": Family(stochastic.non_normal, (curved,)),
    "hidden_wells": Family(stochastic.wells, (curved, hidden)),
    "hidden_jumps": Family(stochastic.jumps, (curved, hidden)),
    "hidden_non_normal": Family(stochastic.non_normal, (curved, hidden)),
    "partial_torus": Family(deterministic.torus, (curved, partial)),
    "partial_resonance": Family(stochastic.resonance),
    "trend": Family(deterministic.oscillation, (curved, partial, trending)),
    "oversampled": Family(deterministic.slow_oscillation, (curved,)),
    "wide": Family(deterministic.torus, (wide,)),
    "white_noise": Family(stochastic.white_noise),
    "random_walk": Family(stochastic.random_walk),
    "red_noise": Family(stochastic.red_noise),
    "delayed_red_noise": Family(stochastic.delayed_red_noise),
    "noisy_ring_down": Family(deterministic.ring_down, (curved, sensor_noise)),
    "noisy_torus": Family(deterministic.torus, (curved, sensor_noise)),
    "noisy_wells": Family(stochastic.wells, (curved, sensor_noise)),
    "noisy_partial": Family(deterministic.oscillation, (curved, partial, sensor_noise)),
    "noisy_trend": Family(deterministic.oscillation, (curved, partial, trending, sensor_noise)),
    "noisy_oversampled": Family(deterministic.slow_oscillation, (curved, sensor_noise)),
    "noisy_wide": Family(deterministic.torus, (wide, sensor_noise)),
    "noisy_non_normal": Family(stochastic.non_normal, (curved, sensor_noise)),
    "auto_tones": Family(deterministic.tones, (sensor_noise, unattended)),
    "auto_resonance": Family(stochastic.resonance, (sensor_noise, unattended)),
    "auto_drift": Family(deterministic.oscillation, (curved, partial, sensor_noise, drifting, unattended)),
}


def draw(name: str, seed: int) -> Problem:
    """Return one problem of a family. It does not change when other families are added."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    family = FAMILIES[name]
    problem = family.dynamics(rng)
    for observe in (*family.observations, in_units):
        problem = observe(problem, rng)
    return problem
