"""The figures that take a model: by itself, or with its held-out data."""

from functools import cache, partial

from koopower.analysis.assess import Assessment
from koopower.data.dataset import Dataset
from koopower.model.modes import shown_modes
from koopower.model.parts import ModelParts
from koopower.report.figures import Maker
from koopower.report.pictures import basins, fields, landscape, portraits, runs
from koopower.report.pictures.scene import POINTS, Scene
from koopower.systems.system import System


def makers_of_model(parts: ModelParts) -> dict[str, Maker]:
    """These are drawn over the stand-ins that a model keeps for its training states."""
    scene = Scene(parts.schema, parts.samples)
    of_field = {"spatial_modes": fields.spatial_modes, "amplitudes": fields.amplitudes, "shares": fields.shares}
    return {name: partial(make, parts) for name, make in of_field.items() if fields.is_field(parts.schema)} | {
        "basins": partial(basins.basins, parts, scene),
        "free_energy": partial(landscape.free_energy, parts, parts.samples),
        "eigenfunctions": partial(portraits.eigenfunctions, _portraits(parts), scene),
    }


def makers_of_run(assessment: Assessment, dataset: Dataset, system: System | None) -> dict[str, Maker]:
    parts, unforced, shown = assessment.parts, assessment.unforced, _portraits(assessment.parts)
    # A simulator can tell each label right or wrong, so more states are worth their time.
    count = basins.CHECKED_STATES if basins.knows_basins(system) else POINTS
    scene = cache(partial(Scene.held_out, unforced, count))
    every = unforced.whole or unforced.train
    return makers_of_model(parts) | {
        "basins": lambda: basins.basins(parts, scene(), system),
        "free_energy": lambda: landscape.free_energy(parts, every.sample(landscape.SAMPLE)[0]) if parts.sets else None,
        "free_run": partial(runs.free_run, parts, dataset),
        "eigenfunctions": lambda: portraits.eigenfunctions(shown, scene()),
        "over_time": lambda: portraits.over_time(shown, scene()),
        "equation": lambda: portraits.equation(shown, scene()),
    }


def _portraits(parts: ModelParts) -> portraits.Portraits:
    return portraits.Portraits(parts.functions, parts.eigenvalues, shown_modes(parts.modes, parts.schema.time_unit))
