"""What follows training: the model file, the answers, the figures and the page."""

from functools import partial
from pathlib import Path

from koopower.analysis.assess import Assessment
from koopower.answers.answers import answers
from koopower.answers.records import Answers
from koopower.cli.advice import next_steps
from koopower.cli.folder import RunFolder
from koopower.cli.job import Job
from koopower.cli.ownership import existing
from koopower.cli.sources import Source
from koopower.errors import Failures
from koopower.report.captions import FIGURE_FILES
from koopower.report.charts.records import Chart
from koopower.report.charts.storage import write_charts
from koopower.report.figures import Maker, made, makers_of_result, write_figures
from koopower.report.makers import makers_of_run
from koopower.report.page import write_page
from koopower.report.pictures import fields
from koopower.report.result import HistoryEntry, Result
from koopower.training.loop import Outcome


def conclude(job: Job, source: Source, outcome: Outcome, assessment: Assessment, failures: Failures) -> Result:
    """Save the model and its report, and return the result.

    A step of analysis or drawing that raises is left out, and named among the result's ``failures``.
    """
    assessment.model.save(job.folder.model_file)
    if fields.is_field(source.dataset.schema):
        failures.attempt("Writing modes.nc", lambda: assessment.model.save_modes(job.folder.path / "modes.nc"))
    result = _result(job, source, outcome, assessment, answers(assessment, source.dataset, failures))
    result = result.with_failures(assessment.failures)

    charts = draw_figures(job.folder, makers_of_run(assessment, source.dataset, source.system), result, failures)
    result = result.with_failures(failures.messages)
    page = partial(write_page, job.folder.path, result, charts)
    failures.attempt("Writing report.html", lambda: page(next_steps(result, job.folder)))
    return result.with_failures(failures.messages)


def draw_figures(folder: RunFolder, makers: dict[str, Maker], result: Result, failures: Failures) -> dict[str, Chart]:
    """Return all the charts, and store those that the result alone could not give again."""
    charts = made(makers, failures)

    def store_charts() -> Path:
        write_charts(folder.charts_file, charts)
        return folder.charts_file

    written = [failures.attempt("Storing the charts", store_charts)]
    charts = charts | made(makers_of_result(result), failures)
    written += write_figures(folder.path, charts, failures)
    # Those of an earlier result must not stand in for this one's. The others were replaced, and keep their permissions.
    for path in existing(folder.path, [folder.charts_file.name, *FIGURE_FILES]):
        if path not in written:
            path.unlink()
    return charts


def _result(job: Job, source: Source, outcome: Outcome, assessment: Assessment, found: Answers) -> Result:
    dataset, simulation = source.dataset, source.simulation
    history, inputs = _history(outcome), dataset.schema.inputs
    calls = int(simulation.calls) if simulation else 0  # the stored pairs of release 0.1 have no count
    return Result(
        status=outcome.status,
        score=float(outcome.score),
        iterations=history[-1].iteration,
        seconds=outcome.seconds + (float(simulation.seconds) if simulation else 0),
        pairs=dataset.count,
        simulator_calls=calls or None,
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
        detrended=dataset.schema.trend is not None,
        choices=list(dataset.choices),
        other_readings=list(dataset.other_readings),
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
