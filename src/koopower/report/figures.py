"""The figures of a run: making their charts, and drawing those into files."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from koopower.errors import Failures
from koopower.files import write_atomically
from koopower.report.captions import figure_path
from koopower.report.charts.animation import gif
from koopower.report.charts.records import Chart
from koopower.report.charts.still import png
from koopower.report.pictures import curves, kinetics, spectrum
from koopower.report.result import Result

Maker = Callable[[], Chart | None]


def makers_of_result(result: Result) -> dict[str, Maker]:
    """Return the figures that ``result.json`` alone gives."""
    return {
        "eigenvalues": partial(spectrum.eigenvalues, result.modes),
        "pseudospectrum": partial(spectrum.pseudospectrum, result),
        "convergence": partial(curves.convergence, result),
        "timescales": partial(curves.timescales, result),
        "forecast": partial(curves.forecast_errors, result),
        "rates": partial(kinetics.rate_diagram, result),
        "chapman_kolmogorov": partial(kinetics.chapman_kolmogorov, result),
        "dependences": partial(kinetics.dependences, result),
    }


def made(makers: dict[str, Maker], failures: Failures) -> dict[str, Chart]:
    """Return the charts that have something to show. One that raises is left out, and noted in ``failures``."""
    charts = {name: failures.attempt(f"Making the figure {name!r}", make) for name, make in makers.items()}
    return {name: chart for name, chart in charts.items() if chart is not None}


def write_figures(folder: Path, charts: dict[str, Chart], failures: Failures) -> list[Path]:
    """Draw each chart into its file, and return the files that were written."""
    drawings: dict[str, Callable[[], bytes | None]] = {name: partial(png, chart) for name, chart in charts.items()}
    if "spatial_modes" in charts:
        drawings["animation"] = partial(gif, charts["spatial_modes"])
    written = [
        failures.attempt(f"Drawing the figure {name!r}", partial(_write, figure_path(folder, name), draw))
        for name, draw in drawings.items()
    ]
    return [path for path in written if path]


def _write(path: Path, draw: Callable[[], bytes | None]) -> Path | None:
    if (content := draw()) is None:
        return None
    write_atomically(path, content)
    return path
