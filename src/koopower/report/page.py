"""``report.html``: one page with its figures inside, written from ``result.json`` and ``figures/``."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from koopower.files import write_atomically
from koopower.report.canvas import png
from koopower.report.curves import CURVES
from koopower.report.findings import findings, with_interval
from koopower.report.tables import mode_cells, number, shown_modes

CAPTIONS = {
    "basins": "Basins or metastable sets, from the modes near 1.",
    "eigenfunctions": "Eigenfunctions on held-out states. For an exact eigenfunction, g and λ⁻¹Kg coincide.",
    "eigenvalues": "Modes on the circle persist; those inside decay; those off the real axis oscillate.",
    "pseudospectrum": (
        "Small dark spots are isolated eigenvalues. A wide dark region means that many values fit as well."
    ),
    "timescales": "A true mode has the same timescale at every lag. Grey: faster than the lag can measure.",
    "forecast": "Root-mean-square error, with each column in units of its own spread.",
    "convergence": "The model is the best iterate on validation pairs, which need not be the last.",
}


def write_report(folder: Path, result: dict[str, Any], redraw: bool) -> Path:
    """Write the page. Figures that the result alone gives are drawn if they are missing, or all with ``redraw``."""
    for name, draw in CURVES.items():
        path = folder / "figures" / f"{name}.png"
        if (redraw or not path.exists()) and (figure := draw(result)) is not None:
            write_atomically(path, png(figure))
    paths = {caption: folder / "figures" / f"{name}.png" for name, caption in CAPTIONS.items()}
    template = (Path(__file__).parent / "page.html").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
        .from_string(template)
        .render(
            result=result,
            findings=findings(result),
            modes=[(mode_cells(numbers, mode), mode) for numbers, mode in shown_modes(result["modes"])],
            figures={
                caption: base64.b64encode(path.read_bytes()).decode()
                for caption, path in paths.items()
                if path.exists()
            },
            number=number,
            with_interval=with_interval,
        )
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"
