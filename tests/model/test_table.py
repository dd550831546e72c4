import cmath
import math
import subprocess
import sys

from helpers import FIXTURES

from koopower.model.modes import ModeTable
from koopower.spectrum.modes import Mode, Verdict

STEP = 0.001


def vibration(natural_hertz, ratio):
    """Return the pair of modes of x'' + 2ζωx' + ω²x = 0, with their times known to 1%."""
    omega = 2 * math.pi * natural_hertz
    rate = complex(-ratio * omega, omega * math.sqrt(1 - ratio**2))
    period, timescale, value = 2 * math.pi / rate.imag, -1 / rate.real, cmath.exp(rate * STEP)
    known = {"period": period, "timescale": timescale, "imag": value.imag, "real": value.real, "modulus": abs(value)}
    intervals = {name: (0.99 * number, 1.01 * number) for name, number in known.items()}
    return [
        Mode(one, period, timescale, 0, 0, 0, Verdict.RESOLVED, "", intervals) for one in (value, value.conjugate())
    ]


def cells(modes, unit):
    table = ModeTable.of(modes, STEP, unit)
    (row,) = table.rows
    return dict(zip(table.headings, map(str, row), strict=True))


def test_a_vibration_in_seconds_has_its_damped_frequency_and_its_damping_ratio():
    shown = cells(vibration(50, 0.6), "s")
    assert shown["frequency"] == "40 Hz (39.6 to 40.4)" and shown["period"] == "25 ms (24.75 to 25.25)"
    assert shown["damping"] == "60% (59.62 to 60.39)"


def test_a_mode_that_may_not_decay_shows_only_bounds():
    shown = cells(vibration(50, 0.001), "s")
    assert (shown["timescale"], shown["damping"]) == ("over 3.15 s", "under 0.101%")


def test_other_units_have_no_hertz_and_stay_text():
    assert "frequency" not in cells(vibration(50, 0.6), "steps")
    assert "<b>" not in ModeTable.of(vibration(50, 0.6), STEP, "<b>").as_html()


def test_a_model_shows_as_a_table_and_loads_no_plotting_library():
    code = (
        f"import sys, koopower; model = koopower.load({str(FIXTURES / 'run_v1')!r}); model.predict([[1.0, 0]], 2);"
        "print(ascii(model._repr_html_()), {'matplotlib', 'plotly', 'PIL'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert r"<td>1,2</td><td>0.6 \xb1 0.5i</td>" in printed and printed.endswith("set()\n")
