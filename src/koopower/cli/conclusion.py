"""What follows training: the model file, the answers, the figures and the page."""

from koopower.analysis.answers import answers
from koopower.analysis.assess import Assessment
from koopower.analysis.failures import Failures
from koopower.analysis.records import Answers
from koopower.cli.job import Job
from koopower.cli.sources import Source
from koopower.report import fields, landscape, portraits
from koopower.report.page import Drawing, curve_drawings, write_figures, write_page
from koopower.report.result import HistoryEntry, Result
from koopower.report.runs import free_run
from koopower.training.loop import Outcome


def conclude(job: Job, source: Source, outcome: Outcome, assessment: Assessment, failures: Failures) -> Result:
    """Save the model and its report, and return the result.

    A step of analysis or drawing that raises is left out, and named among the result's warnings.
    """
    assessment.model.save(job.folder.model_file)
    if fields.is_field(source.dataset.schema):
        failures.attempt("Writing modes.nc", lambda: assessment.model.save_modes(job.folder.path / "modes.nc"))
    result = _result(job, source, outcome, assessment, answers(assessment, source.dataset, failures))

    drawings = _portrait_drawings(assessment, source) | curve_drawings(result)
    write_figures(job.folder.path, drawings, failures)
    failures.attempt(
        "Writing report.html", lambda: write_page(job.folder.path, result.with_warnings(failures.messages))
    )
    return result.with_warnings(failures.messages)


def _result(job: Job, source: Source, outcome: Outcome, assessment: Assessment, found: Answers) -> Result:
    dataset, history, inputs = source.dataset, _history(outcome), source.dataset.schema.inputs
    simulation = source.simulation
    return Result(
        status=outcome.status,
        score=float(outcome.score),
        iterations=history[-1].iteration,
        seconds=outcome.seconds + (float(simulation.seconds) if simulation else 0),
        pairs=dataset.count,
        simulator_calls=int(simulation.calls) or None if simulation else None,
        rounds=simulation.rounds.tolist() if simulation else [],
        steps_ahead=outcome.functions.network.architecture.ahead,
        warnings=[*dataset.notes, *outcome.warnings, *assessment.warnings],
        modes=list(assessment.parts.modes),
        step=dataset.schema.step,
        time_unit=dataset.schema.time_unit,
        columns=dataset.schema.given.columns,
        reference_input=dict(zip(inputs.names, inputs.reference, strict=True)) if inputs else {},
        delays=dataset.schema.delays,
        stride=dataset.schema.stride,
        choices=list(dataset.choices),
        history=history,
        name=source.name,
        command=job.recipe.command,
        overrides=job.recipe.overrides,
        settings=job.config,
        answers=found,
    )


def _history(outcome: Outcome) -> list[HistoryEntry]:
    return [
        HistoryEntry(record.iteration, record.loss, record.residual, record.change, list(record.eigenvalues))
        for record in outcome.history
    ]


def _portrait_drawings(assessment: Assessment, source: Source) -> dict[str, Drawing]:
    parts, unforced = assessment.parts, assessment.unforced
    return {
        "spatial_modes": lambda: fields.spatial_modes(parts),
        "animation": lambda: fields.animation(parts),
        "shares": lambda: fields.shares(parts),
        "free_energy": lambda: landscape.free_energy(parts, unforced.whole or unforced.train),
        "free_run": lambda: free_run(parts, source.dataset),
        "eigenfunctions": lambda: portraits.eigenfunctions(parts.functions, parts.eigenvalues, unforced),
        "basins": lambda: portraits.basins(parts, unforced, source.system),
    }
