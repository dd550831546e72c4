"""``report.html``: one page, with its figures and its scripts inside."""

import base64
import hashlib
import importlib.resources
from dataclasses import dataclass
from functools import cache
from operator import attrgetter
from pathlib import Path

import jinja2

from koopower.files import write_atomically
from koopower.model.modes import ModeTable
from koopower.report.background import background
from koopower.report.captions import DIAGNOSTICS, PICTURES, figure_path
from koopower.report.charts.interactive import plotted
from koopower.report.charts.records import Chart
from koopower.report.findings import doubts, findings
from koopower.report.result import Result
from koopower.systems.sampling import system_kind
from koopower.units import Unit, number, percent, time_unit_for

TEMPLATES = Path(__file__).parent / "templates"


@dataclass(frozen=True)
class NextStep:
    why: str
    command: str


@dataclass(frozen=True)
class _Figure:
    """``address`` holds the still picture, which is printed. On a screen, a ``chart`` takes its place."""

    name: str
    caption: str
    address: str
    chart: Chart | None

    @property
    def is_narrow(self) -> bool:
        """Whether it takes one of the page's two columns."""
        return self.chart is not None and len(self.chart.panels) == 1 and not self.chart.wide


@dataclass(frozen=True)
class _Script:
    """The page's policy allows only scripts with these digests, so no text of a user's can ever run."""

    text: str
    digest: str


def write_page(folder: Path, result: Result, charts: dict[str, Chart], steps: list[NextStep]) -> Path:
    """Write the page, with those figures that are in the folder."""
    pictures, diagnostics = (_figures(folder, captions, charts) for captions in (PICTURES, DIAGNOSTICS))
    lead = next((pictures.pop(name) for name in _leading(result) if name in pictures), None)
    page = _template().render(
        result=result,
        findings=findings(result),
        doubts=doubts(result) + result.warnings,
        background=background(result) + result.choices,
        steps=steps,
        table=ModeTable.of(result.modes, result.step, result.time_unit),
        lead=lead,
        pictures=_without_holes(pictures),
        diagnostics=_without_holes(diagnostics),
        scripts=_scripts() if charts else [],
        stay_unit=_stay_unit(result),
    )
    path = folder / "report.html"
    write_atomically(path, page)
    return path


def _leading(result: Result) -> list[str]:
    """Return the figures that could open the page, the most telling first."""
    sets = ["basins", "free_energy"] if len(result.columns) <= 2 else ["free_energy", "basins"]
    has_signal = system_kind(result.settings["system"]) == "file" or result.reference_input
    return ["spatial_modes", *sets, *(["free_run"] if has_signal else []), "eigenfunctions", "eigenvalues"]


def _figures(folder: Path, captions: dict[str, str], charts: dict[str, Chart]) -> dict[str, _Figure]:
    found = {}
    for name, caption in captions.items():
        if (path := figure_path(folder, name)).exists():
            address = f"data:image/{path.suffix[1:]};base64,{base64.b64encode(path.read_bytes()).decode()}"
            found[name] = _Figure(name, caption, address, charts.get(name))
    return found


def _without_holes(figures: dict[str, _Figure]) -> list[_Figure]:
    """Narrow figures come last, so that they share rows."""
    return sorted(figures.values(), key=attrgetter("is_narrow"))


def _stay_unit(result: Result) -> Unit:
    stays = result.answers.basins.residence_times if result.answers.basins else []
    return time_unit_for(min(filter(None, stays), default=result.step), result.time_unit)


@cache
def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(TEMPLATES)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"number": number, "percent": percent, "plotted": plotted}
    return environment.get_template("page.html")


@cache
def _scripts() -> list[_Script]:
    library = importlib.resources.files("plotly") / "package_data" / "plotly.min.js"
    texts = [source.read_text(encoding="utf-8") for source in (library, TEMPLATES / "page.js")]
    return [_Script(text, base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()) for text in texts]
