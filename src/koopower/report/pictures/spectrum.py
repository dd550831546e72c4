"""Eigenvalues in the complex plane."""

from collections.abc import Sequence

import numpy as np

from koopower.report.charts.palette import BLUE, GREY, ORANGE, VERMILION, Ramp
from koopower.report.charts.records import Axis, Chart, Panel, Scale, Series, Shading, Style
from koopower.report.result import Result
from koopower.spectrum.modes import Mode, Verdict

# Shape tells the verdicts apart as well as colour.
VERDICT_MARKS = {
    Verdict.RESOLVED: (Style.DISCS, BLUE),
    Verdict.APPROXIMATE: (Style.DIAMONDS, ORANGE),
    Verdict.UNRESOLVED: (Style.CROSSES, VERMILION),
}
TITLE = "Eigenvalues and the unit circle"


def eigenvalues(modes: Sequence[Mode]) -> Chart:
    return _in_the_plane(TITLE, _by_verdict(modes))


def unjudged_eigenvalues(values: Sequence[complex]) -> Chart:
    """Those of a run that is still training."""
    return _in_the_plane(TITLE, [Series(np.real(values), np.imag(values), Style.DISCS)])


def pseudospectrum(result: Result) -> Chart | None:
    grid = result.answers.pseudospectrum
    if grid is None:
        return None
    # Only the upper half plane is stored.
    imag, residual = np.array(grid.imag), np.array(grid.residual)
    imag = np.concatenate([-imag[:0:-1], imag])
    residual = np.vstack([residual[:0:-1], residual])
    shading = Shading(np.array(grid.real), imag, residual, Scale(0, 1, Ramp.RESIDUAL, "residual"))
    return _in_the_plane("Least held-out residual at each λ", _by_verdict(result.modes), shading)


def _by_verdict(modes: Sequence[Mode]) -> list[Series]:
    found = []
    for verdict, (style, colour) in VERDICT_MARKS.items():
        if values := [mode.eigenvalue for mode in modes if mode.verdict == verdict]:
            found.append(Series(np.real(values), np.imag(values), style, colour, str(verdict)))
    return found


def _in_the_plane(title: str, points: list[Series], shading: Shading | None = None) -> Chart:
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 181))
    circle = Series(turn.real, turn.imag, Style.THIN, GREY)
    return Chart([Panel(title, Axis("Re λ"), Axis("Im λ"), shading, series=[circle, *points], square=True)])
