"""The figures that a run can have: their captions, their files, and what makes each.

Only making a model's figures imports torch, and only drawing imports matplotlib.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from koopower.data.dataset import Dataset
from koopower.errors import Failures
from koopower.files import write_atomically
from koopower.report import curves
from koopower.report.chart import Chart
from koopower.report.result import Result
from koopower.systems.system import System

if TYPE_CHECKING:
    from koopower.model.parts import ModelParts

# What the system does, in the order of the page.
PICTURES = {
    "spatial_modes": (
        "The shapes of the modes that carry most of the variance, in the units of the data. "
        "Each has its root-mean-square strength over the recording."
    ),
    "basins": (
        "The basin or set that the model gives each state. Any grey is the uncertain band between sets, and where "
        "there are no data the map is blank. A slice shows a cycle or chaos by its shadow."
    ),
    "isochrons": (
        "States of one colour join the cycle in step with each other. The phase response says how far a small kick "
        "to each column advances the cycle."
    ),
    "free_run": "A typical forecast from a held-out start. The model is given no state after time 0.",
    "eigenfunctions": "The leading eigenfunctions. One step of the dynamics multiplies each by its eigenvalue.",
    "animation": "Each oscillation over one of its own periods, without its decay.",
    "amplitudes": "Where each oscillation is strong.",
    "free_energy": "The free energy, −ln of the density, is low where the system stays. Each set has its number.",
    "rates": "Each set with its population, and the rates of the main jumps between them.",
    "shares": "The part of the variance that each mode carries, against its frequency.",
    "eigenvalues": "Modes on the circle persist, those inside it decay, and those off the real axis oscillate.",
    "dependences": "How much of each mode a function of one column alone explains.",
    "over_time": "The leading eigenfunctions along a stretch of the data.",
}
# How far to trust that.
DIAGNOSTICS = {
    "forecast": (
        "The root-mean-square error of forecasts, with each column in units of its own spread. "
        "Persistence repeats the last row, and DMD is the linear model of least squares."
    ),
    "timescales": (
        "A true mode has the same timescale at every lag, which is the model's dotted line. "
        "Decays in the grey area are too quick for the lag to measure."
    ),
    "pseudospectrum": (
        "A small dark spot is an isolated eigenvalue. In a wide dark region, many values fit one step as well. "
        "Delays and noise widen it even around a true mode, so the verdicts do not rest on it."
    ),
    "equation": "Held-out pairs lie on the line if an eigenfunction is exact. Noise scatters them about it.",
    "chapman_kolmogorov": "The Chapman–Kolmogorov test: if the rates are right, the line lies within the interval.",
    "convergence": (
        "These are all the modes that were trained, also those that m=auto dropped, which need not settle. The modes "
        "of the best iterate are then chosen and measured again, so those in the table can differ from these."
    ),
}

Maker = Callable[[], Chart | None]


def figure_path(folder: Path, name: str) -> Path:
    return folder / "figures" / f"{name}.{'gif' if name == 'animation' else 'png'}"


FIGURE_FILES = tuple(figure_path(Path(), name).as_posix() for name in PICTURES | DIAGNOSTICS)


def makers_of_result(result: Result) -> dict[str, Maker]:
    """Return the figures that ``result.json`` alone gives."""
    return {
        "eigenvalues": partial(curves.eigenvalues, result.eigenvalues, result.modes),
        "pseudospectrum": partial(curves.pseudospectrum, result),
        "convergence": partial(curves.convergence, result),
        "timescales": partial(curves.timescales, result),
        "forecast": partial(curves.forecast_errors, result),
        "rates": partial(curves.rate_diagram, result),
        "chapman_kolmogorov": partial(curves.chapman_kolmogorov, result),
        "dependences": partial(curves.dependences, result),
    }


def makers_of_model(
    parts: "ModelParts", autonomous: Dataset | None = None, system: System | None = None
) -> dict[str, Maker]:
    """Draw over the held-out states of the pairs without inputs, or else over the stand-ins that the model keeps."""
    from koopower.report import basins, fields, portraits

    @cache
    def scene() -> portraits.Scene:
        return portraits.Scene.held_out(parts, autonomous, system) if autonomous else portraits.Scene.of(parts)

    of_field = {"spatial_modes": fields.spatial_modes, "amplitudes": fields.amplitudes, "shares": fields.shares}
    return {name: partial(make, parts) for name, make in of_field.items() if fields.is_field(parts.schema)} | {
        "basins": lambda: basins.basins(parts, scene(), system),
        "isochrons": lambda: basins.isochrons(parts, scene()),
        "free_energy": lambda: portraits.free_energy(parts, autonomous),
        "eigenfunctions": lambda: portraits.eigenfunctions(scene()),
        "over_time": lambda: portraits.over_time(scene()),
        "equation": lambda: portraits.equation(scene()),
    }


def made(makers: dict[str, Maker], failures: Failures) -> dict[str, Chart]:
    """Return the charts that have something to show. One that raises is left out, and noted in ``failures``."""
    charts = {name: failures.attempt(f"Making the figure {name!r}", make) for name, make in makers.items()}
    return {name: chart for name, chart in charts.items() if chart is not None}


def write_figures(folder: Path, charts: dict[str, Chart], failures: Failures) -> list[Path]:
    """Draw each chart into its file, and return the files that were written."""
    from koopower.report.drawing import gif, png

    written = []

    def write(path: Path, draw: Callable[[Chart], bytes | None], chart: Chart) -> None:
        if content := draw(chart):
            write_atomically(path, content)
            written.append(path)

    animated = {"animation": charts["spatial_modes"]} if "spatial_modes" in charts else {}
    for name, chart in (charts | animated).items():
        draw = gif if name in animated else png
        failures.attempt(f"Drawing the figure {name!r}", partial(write, figure_path(folder, name), draw, chart))
    return written
