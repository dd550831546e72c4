"""A damped pendulum, for ``system=custom``. docs/simulators.md has the command."""

import numpy as np


def field(states):
    """Return the time derivative of each row (angle, velocity)."""
    angle, velocity = states.T
    return np.column_stack([velocity, -np.sin(angle) - 0.2 * velocity])
