"""Whatever eigenvalues training hands over, analysis and the report get through them."""

import cmath
import json
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, assessed_as_given, inputs_as_features
from hypothesis import example, given, settings
from hypothesis import strategies as st

from koopower.data.dataset import split
from koopower.data.pairs import Pairs
from koopower.data.schema import Schema
from koopower.errors import Failures
from koopower.model.assessment import answers
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.features import Encoder
from koopower.report.drawing import drawn
from koopower.report.figures import made, makers_of_model, makers_of_result
from koopower.report.findings import findings
from koopower.report.page import plotted, write_page
from koopower.report.result import read_result, write_result
from koopower.report.tables import mode_table

moduli = st.sampled_from([0.0, 1.0, 1.01]) | st.floats(0.3, 1)
tiny_angles = st.builds(lambda sign, power: sign * 10**power, st.sampled_from([-1, 1]), st.floats(-12, -1))
angles = tiny_angles | st.floats(-np.pi, np.pi)
reals = st.builds(lambda sign, modulus: [complex(sign * modulus)], st.sampled_from([1, -1]), moduli)
lone = st.builds(lambda modulus, angle: [cmath.rect(modulus, angle)], moduli, angles)
pairs = st.builds(lambda r, angle: [cmath.rect(r, abs(angle)), cmath.rect(r, -abs(angle))], moduli, angles)
spectra = st.lists(reals | lone | pairs, max_size=3).map(lambda groups: [one for group in groups for one in group])


@cache
def released_result():
    return read_result(FIXTURES / "run_v1" / "result.json")


def planted(spectrum, error, simulated):
    """Return pairs of z⁺ = λz + error, for each λ, and the coordinates z as eigenfunctions after the constant."""
    count, m = 400, max(len(spectrum), 1)
    rng = np.random.default_rng(0)
    states = rng.standard_normal((count, 2 * m))
    exact = (states.view(complex) * (spectrum or [0.5])).view(float)
    successors = exact + error * rng.standard_normal(exact.shape)
    schema = Schema([f"x{i}" for i in range(2 * m)], [0.0] * 2 * m, list(range(2 * m)))
    dataset = split(Pairs.of(states, successors), schema)
    dataset = replace(dataset, whole=None) if simulated else dataset

    coefficients = np.zeros((1 + 2 * m, 1 + len(spectrum)), dtype=complex)
    coefficients[0, 0] = 1
    for j in range(len(spectrum)):
        coefficients[1 + 2 * j : 3 + 2 * j, 1 + j] = np.array([1, 1j]) / np.sqrt(2)
    return Eigenfunctions(Encoder(schema), inputs_as_features(2 * m), coefficients), dataset


def analysed(spectrum, error, simulated, auto):
    eigenvalues = np.array([1, *spectrum], dtype=complex)
    functions, dataset = planted(spectrum, error, simulated)
    assessment = assessed_as_given(functions, eigenvalues, dataset, auto)
    failures = Failures()
    found = answers(assessment, dataset, failures)
    assert not failures.messages
    return replace(released_result(), modes=list(assessment.parts.modes), answers=found), assessment.parts, dataset


@given(spectra, st.sampled_from([1e-12, 1e-5, 0.003, 0.1]), st.booleans(), st.booleans())
@example([0.81 + 0.002j], 0.003, True, False)  # resolved, and turns by less than its residual
def test_any_spectrum_gives_a_result_in_which_each_oscillation_has_its_period(spectrum, error, simulated, auto):
    result, _, _ = analysed(spectrum, error, simulated, auto)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "result.json"
        write_result(path, result)
        assert read_result(path).modes == result.modes
        page = write_page(path.parent, result, {}, []).read_text(encoding="utf-8")

    for mode in result.modes:
        assert not mode.oscillates or mode.period == 2 * np.pi / abs(np.angle(mode.eigenvalue))
        assert f"{mode.eigenvalue.real:.6g}" in mode_table(result) and f"{mode.eigenvalue.real:.6g}" in page
    assert all(result.modes[j].oscillates for j in result.answers.oscillations)
    assert sum("period of" in sentence for sentence in findings(result)) == min(len(result.answers.oscillations), 4)


@pytest.mark.parametrize("spectrum", [[2**0.1], [cmath.rect(2**0.1, 1), cmath.rect(2**0.1, -1)]])
def test_growth_is_a_finding(spectrum):
    result, _, _ = analysed(spectrum, error=1e-9, simulated=True, auto=False)
    assert "grows, doubling in 10 steps." in findings(replace(result, step=1, time_unit="steps"))[0]


def test_a_mode_that_may_not_decay_is_not_called_a_decay():
    result, _, _ = analysed([0.9], error=1e-5, simulated=True, auto=False)
    assert findings(result)[0].startswith("The slowest resolved decay")
    constant, mode = result.modes
    lasting = replace(mode, intervals=mode.intervals | {"modulus": (0.8, 1.0), "timescale": (4.5, None)})
    assert "may not decay at all: its timescale is over 4.5" in findings(replace(result, modes=[constant, lasting]))[0]


@settings(max_examples=8)
@given(spectra)
def test_any_spectrum_can_be_drawn(spectrum):
    result, parts, _ = analysed(spectrum, error=0.003, simulated=True, auto=False)
    failures = Failures()
    charts = made(makers_of_result(result) | makers_of_model(parts), failures)
    assert not failures.messages
    json.dumps([plotted(panel) for chart in charts.values() for panel in chart.panels], allow_nan=False)
    figures = {name: drawn(chart) for name, chart in charts.items()}
    _, *marks = figures["eigenvalues"].axes[0].lines
    assert sum(len(points.get_xdata()) for points in marks) == 1 + len(spectrum)
