"""``report.html``: one page with its figures inside, written from ``result.json`` and ``figures/``."""

import base64
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from koopower.analysis.failures import Failures
from koopower.files import write_atomically
from koopower.report.canvas import png
from koopower.report.curves import CURVES
from koopower.report.findings import findings
from koopower.report.kinetics import chapman_kolmogorov, dependences, rate_diagram
from koopower.report.result import Result
from koopower.report.tables import number, percent, shown_modes, with_interval

Drawing = Callable[[], Figure | bytes | None]  # an animation comes as a GIF
TEMPLATE = Path(__file__).parent / "page.html"
CAPTIONS = {
    "spatial_modes": "The Koopman modes that carry most of the variance, in the units of the data. Grey is masked.",
    "animation": "Each oscillation over one of its own periods, without its decay.",
    "shares": "The part of the variance that each mode carries, against its frequency.",
    "basins": "Basins or metastable sets, from the modes near 1. Black marks the uncertain band between them.",
    "free_energy": "−ln of the density over the leading eigenfunctions. The numbers are those of the sets.",
    "rates": "Each set with its population, and the rates of the main jumps between them.",
    "chapman_kolmogorov": "The Chapman–Kolmogorov test: if the rates are right, the line lies within the 90% bars.",
    "dependences": "How much of each mode a function of one column alone explains.",
    "free_run": "A typical forecast from a held-out start. It is given no state after time 0. Any trend is taken out.",
    "eigenfunctions": "Eigenfunctions on held-out states. For an exact eigenfunction, g and λ⁻¹Kg coincide.",
    "eigenvalues": "Modes on the circle persist; those inside decay; those off the real axis oscillate.",
    "pseudospectrum": (
        "Small dark spots are isolated eigenvalues. A wide dark region means that many values fit as well."
    ),
    "timescales": "A true mode has the same timescale at every lag. Grey: faster than the lag can measure.",
    "forecast": "Root-mean-square error, with each column in units of its own spread.",
    "convergence": "The model is the best iterate on validation pairs, which need not be the last.",
}


def curve_drawings(result: Result) -> dict[str, Drawing]:
    """Return, by name, the figures that the result alone gives."""
    of_sets = {"rates": rate_diagram, "chapman_kolmogorov": chapman_kolmogorov, "dependences": dependences}
    return {name: partial(draw, result) for name, draw in (CURVES | of_sets).items()}


def figure_path(folder: Path, name: str) -> Path:
    return folder / "figures" / f"{name}.{'gif' if name == 'animation' else 'png'}"


def write_figures(folder: Path, drawings: dict[str, Drawing], failures: Failures) -> None:
    """Draw each figure into the run's folder. One that raises is left out, and noted in ``failures``."""
    for name, draw in drawings.items():
        failures.attempt(f"Drawing the figure {name!r}", partial(_write_figure, figure_path(folder, name), draw))


def write_page(folder: Path, result: Result) -> Path:
    """Write the page, with those figures that are in the folder."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(TEMPLATE.read_text(encoding="utf-8"))
    page = template.render(
        result=result,
        findings=findings(result),
        rows=shown_modes(result.modes),
        figures=_embedded_figures(folder),
        number=number,
        percent=percent,
        with_interval=with_interval,
    )
    path = folder / "report.html"
    write_atomically(path, page)
    return path


def _write_figure(path: Path, draw: Drawing) -> None:
    path.unlink(missing_ok=True)  # that of an earlier, interrupted result must not stand in for this one
    figure = draw()
    if figure is not None:
        write_atomically(path, figure if isinstance(figure, bytes) else png(figure))


def _embedded_figures(folder: Path) -> dict[str, str]:
    """Return each figure's type and content, as a data address has them, by its caption."""
    paths = {caption: figure_path(folder, name) for name, caption in CAPTIONS.items()}
    return {
        caption: f"image/{path.suffix[1:]};base64,{base64.b64encode(path.read_bytes()).decode()}"
        for caption, path in paths.items()
        if path.exists()
    }
