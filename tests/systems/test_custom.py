"""A user's maps and differential equations, against their exact solutions."""

from itertools import count
from pathlib import Path

import numpy as np
import pytest
from helpers import koopower, result_of
from numpy.testing import assert_allclose
from scipy.linalg import expm

from koopower import InputError
from koopower.defaults import defaults
from koopower.systems.sampling import build_system, simulate

ROTATION = np.array([[-0.1, 100], [-100, -0.1]])
SQUARE = [[-1, 1], [-1, 1]]
FILES = count()


def simulator(code, key="vector_field", box=SQUARE, **keys):
    """``code`` defines f, and any other function that a key names."""
    path = Path(f"mine{next(FILES)}.py")
    path.write_text(f"import math\nimport numpy as np\n{code}\n")
    keys = {name: f"{path}:g" if value == "g" else value for name, value in keys.items()}
    return build_system(defaults("system", "custom") | {key: f"{path}:f", "box": box} | keys)


def pairs(*arguments, n=60, **keys):
    system, rng = simulator(*arguments, **keys), np.random.default_rng(1)
    states = system.draw(n, rng)
    return states, system.checked_advance(states, rng)


def linear(matrix):
    return f"def f(x): return x @ np.array({np.asarray(matrix).tolist()}).T"


def planar(slopes):
    return f"def f(states):\n    x, v = states.T\n    return np.column_stack([{slopes}])"


def test_a_fast_rotation_keeps_its_slow_decay(without_figures):
    Path("mine.py").write_text(f"import numpy as np\n{linear(ROTATION)}")
    words = "system=custom solver=fast system.vector_field=mine.py:f system.dt=0.01 system.box=[[-1,1],[-1,1]]"
    assert koopower("train", *words.split(), "N=500", "hydra.run.dir=run") == 0
    assert result_of("run")["modes"][1]["timescale"] == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    ("matrix", "dt"),
    [(ROTATION, 0.01), (ROTATION, 2), ([[-1, 0], [1e3, -1e3]], 0.5), ([[-1, 0], [1e9, -1e9]], 0.5)],
    ids=["fast", "many turns", "stiff", "very stiff"],
)
def test_a_linear_field_gives_its_exponential(matrix, dt, vectorized):
    states, successors = pairs(linear(matrix), dt=dt, vectorized=vectorized, n=5)
    assert_allclose(successors, states @ expm(np.array(matrix) * dt).T, atol=1e-5)


@pytest.mark.parametrize(
    ("units", "origin", "time"), [([1e-15, 1e-12], 0, 1e-9), ([1e12, 1e-9], 0, 1e9), ([1, 1], 1e7, 1e-3)]
)
def test_units_do_not_matter(units, origin, time):
    code = f"def f(x): return (x - {origin}) / {units} @ np.array({ROTATION.tolist()}).T * {units} / {time}"
    box = (origin + np.outer(units, [-1, 1])).tolist()
    states, successors = (np.array(pairs(code, box=box, dt=0.01 * time)) - origin) / units
    assert_allclose(successors, states @ expm(0.01 * ROTATION).T, atol=1e-5)


def test_a_coordinate_that_always_starts_at_zero_is_integrated():
    code = f"{linear(ROTATION)}\ndef g(n, rng): return rng.uniform(-1, 1, (n, 2)) * [1e-9, 0]"
    states, successors = pairs(code, box=None, sampler="g", dt=0.01)
    assert_allclose(successors, states @ expm(0.01 * ROTATION).T, atol=1e-16)


@pytest.mark.parametrize("rate", [300, 1e6])
def test_each_orbit_keeps_its_own_inputs(rate):
    code = f"def f(x, u): return np.column_stack([{rate} * (u[:, 0] - x[:, 0]), -x[:, 1] * u[:, 0] ** 2])"
    states, successors = pairs(code, dt=0.01, input_box=[[-9, 9]])
    x, y, u = states.T
    exact = [u + (x - u) * np.exp(-0.01 * rate), y * np.exp(-0.01 * u**2), u]
    assert_allclose(successors.T, exact, atol=1e-7)


def test_a_relay_switches_at_the_right_time():
    states, successors = pairs("def f(x): return np.where(x < 0, 100.0, 30.0)", box=[[-1, 0]], dt=0.01)
    assert_allclose(successors, 30 * (0.01 + states / 100), atol=1e-6)


def test_dry_friction_stops_a_body_and_holds_it():
    states, successors = pairs(planar("100 * v, -100 * np.sign(v)"), dt=0.005)
    x, v = states.T
    lost = np.sign(v) * np.minimum(np.abs(v), 0.5)
    assert_allclose(successors.T, [x + np.abs(lost) * (v - lost / 2), v - lost], atol=2e-4)


def test_friction_holds_a_spring_that_is_too_weak_for_it():
    states, successors = pairs(planar("v, -x - 0.3 * np.sign(v)"), box=[[-0.25, 0.25], [-0.3, 0.3]], dt=1.6)
    x, v = states.T
    side = np.sign(v)
    rest = side * (np.hypot(x + 0.3 * side, v) - 0.3)
    held = np.abs(rest) < 0.3
    assert_allclose(successors[held], np.column_stack([rest, 0 * rest])[held], atol=1e-3)


def test_a_thin_wall_is_not_stepped_over():
    code = "def f(x): return np.where(np.abs(x - 2) < 0.1, 100.0, 400.0)"
    states, successors = pairs(code, box=[[-1, 1]], dt=0.01)
    assert_allclose(successors, states + 4 - 0.6, atol=1e-6)


def test_a_trial_step_may_leave_the_domain_of_the_field():
    code = "def f(x): return [-1e4 * x[0] * math.log(x[0])]"
    _, successors = pairs(code, box=[[1 - 1e-6, 1 + 1e-6]], dt=1, vectorized=False, n=3)
    assert_allclose(successors, 1, atol=1e-12)
    states, successors = pairs("def f(x): return [-math.sqrt(x[0]) ** 2]", box=[[0, 1]], dt=30, vectorized=False, n=3)
    assert_allclose(successors, states * np.exp(-30), atol=1e-9)


@pytest.mark.parametrize(
    ("slopes", "keys", "words"),
    [
        ("x * x, -v", {"dt": 2}, "blew up: .* huge or not finite"),
        ("-1 / x, -v", {"dt": 1}, "blew up"),
        ("1e6 * v, -1e6 * x", {"dt": 1}, "too stiff or too fast"),
        ("v, np.random.normal(-x)", {"dt": 1}, "other values each time.*system.diffusion"),
        ("-x, -1e8 * v", {"dt": 1, "key": "drift", "diffusion": 1.0}, "too stiff"),
    ],
)
def test_what_cannot_be_integrated_is_refused_by_name(slopes, keys, words, monkeypatch):
    monkeypatch.setattr("koopower.systems.integrators.BUDGETS", (1024, 4096))
    with pytest.raises(InputError, match=words):
        pairs(planar(slopes), **keys)


def test_a_step_that_the_user_sets_is_kept():
    states, successors = simulate(simulator("def f(x): return -x", dt=0.5, integration_step=0.25), 100, 0).train
    assert_allclose(successors, states * np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -0.25) ** 2, rtol=1e-13)


@pytest.mark.parametrize(
    "keys",
    [
        {"dt": 0.01, "integration_step": 0.01},
        {"dt": 0.01, "integration_step": 0.005},
        {"dt": 20, "integration_step": 0.025},  # this and its half both damp the rotation away
        {"dt": 0.01, "integration_step": 0.002, "key": "drift", "diffusion": 0.1},
    ],
)
def test_a_step_that_is_too_long_is_refused(keys):
    with pytest.raises(InputError, match=r"off by .* Lower system\.integration_step"):
        simulate(simulator(linear(ROTATION), **keys), 100, 0)


def test_a_resumed_run_goes_on_with_its_step_however_long():
    states, successors = pairs(linear(ROTATION), dt=0.01, integration_step=0.01)
    factor = np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -0.001 - 1j)
    assert_allclose(successors @ [1, 1j], factor * states @ [1, 1j])


def test_a_stochastic_rotation_keeps_its_slow_decay():
    states, successors = pairs(linear(ROTATION), "drift", diffusion=1e-3, dt=0.01, n=4000)
    assert_allclose(np.linalg.lstsq(states, successors)[0].T, expm(0.01 * ROTATION), atol=3e-5)


def test_a_fast_coordinate_gets_its_variance():
    _, successors = pairs("def f(x): return -x * [1, 400]", "drift", diffusion=1.0, dt=0.05, n=20_000)
    assert successors[:, 1].var() == pytest.approx(1 / 800, rel=0.05)


def test_noise_that_grows_with_the_state_gives_the_log_normal():
    code = "def f(x): return -100 * x\ndef g(x): return 8 * x"
    states, successors = pairs(code, "drift", box=[[1, 2]], diffusion="g", dt=0.005, n=20_000)
    growth = np.log(successors / states)
    assert (growth.mean(), growth.var()) == pytest.approx((-0.66, 0.32), abs=0.02)


REUSING = """
kept = {}
def reused(values):
    array = kept.setdefault(values.shape, np.empty(values.shape))
    array[...] = values
    return array
def in_place(x, values):
    x[...] = values
    return x
"""


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("returned", ["reused({})", "in_place(x, {})"])
@pytest.mark.parametrize(
    "keys",
    [
        {"key": "map"},
        {"dt": 0.1},
        {"dt": 0.1, "integration_step": 0.05},
        {"dt": 0.1, "integration_step": 0.05, "key": "drift", "diffusion": "g"},
    ],
)
def test_a_function_may_reuse_its_arrays(keys, returned, vectorized):
    def two_steps(returned):
        f, g = returned.format("-np.sin(x)"), returned.format("np.cos(x)")
        system = simulator(f"{REUSING}\ndef f(x): return {f}\ndef g(x): return {g}", vectorized=vectorized, **keys)
        rng = np.random.default_rng(0)
        states = system.draw(5, rng)
        successors = system.advance(states, rng)
        return states, successors, system.advance(successors, rng)

    assert np.array_equal(two_steps(returned), two_steps("{}"))


def test_a_sampler_may_reuse_its_array():
    def simulated(returned):
        code = f"{REUSING}\ndef f(x): return x / 2\ndef g(n, rng): return {returned}(rng.random((n, 2)))"
        system, rng = simulator(code, "map", sampler="g"), np.random.default_rng(0)
        return system.draw(5, rng), system.draw(5, rng)

    assert np.array_equal(simulated("reused"), simulated(""))


@pytest.mark.parametrize(
    ("dt", "keys"),
    [
        (2 * np.pi / 3, {}),
        (4 * np.pi / 3, {}),
        (2.0944, {"integration_step": 0.02}),
        (2.0944, {"key": "drift", "diffusion": 0.0, "integration_step": 0.02}),
    ],
)
def test_a_period_of_the_forcing_gives_the_stroboscopic_map(dt, keys):
    states, successors = pairs("def f(t, x): return -x + 10 * math.cos(3 * t)", box=[[-1, 1]], dt=dt, n=5, **keys)
    exact = np.cos(3 * dt) + 3 * np.sin(3 * dt) + (states - 1) * np.exp(-dt)
    assert_allclose(successors, exact, atol=2e-3 if "diffusion" in keys else 1e-6)


def test_a_brief_pulse_is_not_stepped_over():
    code = "def f(t, x, u): return u * 500 * (0.37 < t % 1 < 0.372)"
    states, successors = pairs(code, box=[[-1, 1]], dt=1, input_box=[[1, 2]], n=2)
    assert_allclose(successors[:, 0], states.sum(axis=1), atol=1e-5)


@pytest.mark.parametrize(
    ("forcing", "keys"),
    [
        ("math.cos(t)", {"dt": 0.5}),
        ("math.cos(t)", {"dt": np.pi}),
        ("math.sin(1e-3 * t)", {"dt": 0.01, "integration_step": 0.01}),
        ("1e-6 * t", {"dt": 1}),
        ("(t > 50)", {"dt": 0.1}),
        ("(t % 7 >= 5)", {"dt": 1}),
        ("(2 <= t < 4)", {"dt": 1}),
        ("math.cos(t) + math.cos(2**0.5 * t)", {"dt": 2 * np.pi}),
        ("math.cos(t)", {"dt": 1, "key": "drift", "diffusion": 1.0}),
        ("math.cos(t)", {"key": "map"}),
    ],
)
def test_a_step_that_is_no_period_of_the_forcing_is_refused(forcing, keys):
    with pytest.raises(InputError, match=r"depends on t.*not a period"):
        simulator(f"def f(t, x): return -x + {forcing}", **keys)


@pytest.mark.parametrize("noise", ["rng.normal()", "np.random.normal()"])
def test_the_noise_of_a_map_is_not_taken_for_a_forcing(noise):
    states, successors = pairs(f"def f(t, x, rng): return x / 2 + 1e-3 * {noise}", "map")
    assert_allclose(successors, states / 2, atol=0.01)


@pytest.mark.parametrize("parameters", ["x, t=0.0", "x, t"])
def test_a_time_that_is_not_the_first_parameter_is_refused_and_not_held_at_zero(parameters):
    with pytest.raises(InputError, match="first parameter must be named t"):
        simulator(f"def f({parameters}): return -(0.5 + 0.4 * math.cos(2 * math.pi * t)) * x", dt=1)
    states, successors = pairs("def f(x, t=None): return -x", dt=1)
    assert_allclose(successors, states / np.e, atol=1e-8)


def custom(code, **keys):
    Path("mine.py").write_text(f"import numpy as np\n{code}\n")
    return simulate(build_system(defaults("system", "custom") | {"box": SQUARE} | keys), 4000, 0).train


def test_custom_maps_fields_and_diffusions_follow_their_exact_solutions():
    states, successors = custom("def f(x):\n    x *= 0.5\n    return x", map="mine.py:f")
    assert_allclose(successors, states / 2)
    states, successors = custom("def field(t, x): return [-x[0], -x[1]]", vector_field="mine.py:field", dt=0.01)
    assert_allclose(successors, states * np.exp(-0.01))
    states, successors = custom("def drift(x): return -x", drift="mine.py:drift", diffusion=2.0, dt=0.5)
    assert np.var(successors - states * np.exp(-0.5)) == pytest.approx(2 * (1 - np.exp(-1)), rel=0.05)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("def f(x): return np.array([x[1], -x[0]])", r"returned shape \(2, 2\).*vectorized=false"),
        ("def f(x): return np.exp(1e4 + x)", "blew up"),
        ("def f(x): return np.sqrt(x)", "gives NaN .* return infinity"),
        ("def f(x): raise KeyError('k')", "raised KeyError"),
        ("def g(x): return x", "no function 'f'.*: g"),
        ("def f(x:", "cannot be imported"),
    ],
)
def test_a_faulty_simulator_gets_a_clear_message(code, words):
    with pytest.raises(InputError, match=words):
        custom(code, map="mine.py:f")
