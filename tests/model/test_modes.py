import numpy as np
import pytest

from koopower.spectrum.modes import Mode, Verdict, oscillations, partners, periods


def modes_of(eigenvalues, residual):
    """Return trusted modes, a step of 1 apart, that have no sampling error."""
    eigenvalues = np.array(eigenvalues, dtype=complex)
    found = periods(eigenvalues, np.full(len(eigenvalues), residual), step=1.0)
    return [
        Mode(value, period, None, residual, residual, residual, Verdict.RESOLVED, "", {"imag": (value.imag,) * 2})
        for value, period in zip(eigenvalues.tolist(), found, strict=True)
    ]


def test_an_unpaired_angle_within_the_residual_is_neither_a_period_nor_an_oscillation():
    _, mode = modes_of([1, 0.81 + 0.002j], residual=0.005)
    assert mode.period is None and not mode.oscillates


@pytest.mark.parametrize(("eigenvalue", "period"), [(0.9j, 4), (-0.9j, 4), (-0.5, 2)])
def test_a_lone_mode_that_clearly_turns_is_an_oscillation(eigenvalue, period):
    modes = modes_of([1, eigenvalue], residual=0.005)
    assert modes[1].oscillation_period == pytest.approx(period) and oscillations(modes) == [1]


def test_an_exact_or_a_near_pair_is_one_oscillation_counted_above_the_axis():
    assert oscillations(modes_of([1, 0.9j, -0.9j, 0.5 - 0.501j, 0.5 + 0.5j], residual=0.005)) == [1, 4]


def test_only_the_exact_conjugate_of_the_mode_before_is_a_partner():
    eigenvalues = [1, 1, 0.9j, -0.9j, 0.9j, 0.5 + 0.5j, 0.5 - 0.501j]
    assert np.flatnonzero(partners(eigenvalues)).tolist() == [3]
