"""What follows training: the model file, the result, the figures, and the page with what to try next.

``koopower report`` makes the last two again, from the run folder alone and without importing torch.
"""

from __future__ import annotations

import shlex
import sys
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from koopower.answers.records import Answers
from koopower.cli.folder import REPORT_FILES, RunFolder
from koopower.cli.job import Job
from koopower.cli.overrides import key_of, quoted, shell
from koopower.cli.ownership import existing, locked
from koopower.cli.running import print_failures
from koopower.cli.user_code import factory_names, simulator_names
from koopower.errors import Failures, InputError, Status
from koopower.report.chart import Chart, read_charts, write_charts
from koopower.report.figures import (
    FIGURE_FILES,
    Maker,
    figure_path,
    made,
    makers_of_model,
    makers_of_result,
    write_figures,
)
from koopower.report.page import NextStep, write_page
from koopower.report.result import FailedJob, HistoryEntry, Result
from koopower.spectrum.modes import Verdict

if TYPE_CHECKING:
    from koopower.cli.sources import Source
    from koopower.model.assessment import Assessment
    from koopower.training.loop import Outcome

MOST_NEXT_STEPS = 4
FAR_AHEAD = 32  # steps
MORE_PAIRS, MORE_MODES = 4, 2  # a factor, and a number that leaves room for a conjugate pair


def conclude(job: Job, source: Source, outcome: Outcome, assessment: Assessment, failures: Failures) -> Result:
    """Save the model and its report, and return the result.

    A step of analysis or drawing that raises is left out, and named among the result's ``failures``.
    """
    from koopower.model.assessment import answers  # these import torch
    from koopower.report import fields, runs

    assessment.model.save(job.folder.model_file)
    if fields.is_field(source.dataset.schema):
        failures.attempt("Writing modes.nc", lambda: assessment.model.save_modes(job.folder.path / "modes.nc"))
    result = _result(job, source, outcome, assessment, answers(assessment, source.dataset, failures))
    result = result.with_failures(assessment.failures)

    makers = makers_of_model(assessment.parts, assessment.unforced, source.system)
    makers["free_run"] = partial(runs.free_run, assessment.parts, source.dataset)
    charts = draw_figures(job.folder, makers, result, failures)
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
    inputs = dataset.schema.inputs
    history = [
        HistoryEntry(record.iteration, record.loss, record.residual, record.change, list(record.eigenvalues))
        for record in outcome.history
    ]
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


def report(folder: Path) -> int:
    failures = Failures()
    with locked(folder):
        print(_redrawn_page(RunFolder(folder), failures))
    return print_failures(failures.messages)


def _redrawn_page(run: RunFolder, failures: Failures) -> Path:
    folder, result = run.path, run.result()
    if isinstance(result, FailedJob):
        raise InputError(f"The run in {folder} failed before it had modes: {result.error}")
    run.require_own(REPORT_FILES)
    charts = _stored_charts(run, failures) | made(makers_of_result(result), failures)
    write_figures(folder, charts, failures)
    return write_page(folder, result, charts, next_steps(result, run))


def _stored_charts(run: RunFolder, failures: Failures) -> dict[str, Chart]:
    """Without readable charts, draw from the model. A figure that the run still has shows held-out data, and stays."""
    if run.charts_file.exists():
        try:
            return read_charts(run.charts_file)
        except InputError as error:
            print(f"Warning: {error}", file=sys.stderr)

    from koopower.model.file import read_parts  # this imports torch

    try:
        makers = makers_of_model(read_parts(run.model_file, None))
    except InputError as error:  # it is gone, or has a network of the user's
        print(f"Warning: The model's own figures are left out. {error}", file=sys.stderr)
        return {}
    return made({name: make for name, make in makers.items() if not figure_path(run.path, name).exists()}, failures)


@dataclass(frozen=True)
class _Run:
    result: Result
    folder: RunFolder

    @property
    def has_doubtful_modes(self) -> bool:
        return any(mode.verdict != Verdict.RESOLVED for mode in self.result.modes[1:])

    @property
    def leading_resolved(self) -> int:
        """The number of modes before the first that is not resolved."""
        return len([*takewhile(lambda mode: mode.verdict == Verdict.RESOLVED, self.result.modes)])

    @property
    def has_only_linear_modes(self) -> bool:
        estimation = self.result.answers.estimation
        return (
            self.result.is_recording and estimation is not None and bool(estimation.linear) and not estimation.network
        )

    @property
    def model_words(self) -> list[str]:
        """Those with which a command loads the run's model."""
        return [str(self.folder), *(f"{key}={name}" for key, name in factory_names(self.result.settings).items())]

    def again(self, why: str, *settings: str) -> NextStep:
        """Return the run's own command, with some settings replaced."""
        replaced = {key_of(setting) for setting in settings}
        kept = [word for word in shlex.split(self.result.command) if key_of(word) not in replaced]
        return NextStep(why, shell([*kept, *settings]))


def next_steps(result: Result, folder: RunFolder) -> list[NextStep]:
    """Return the few that help most: other readings of the data, remedies for doubts, uses, and then checks."""
    run = _Run(result, folder)
    remedies = _of_recording(run) if result.is_recording else _of_simulator(run)
    readings = [run.again(f"{other.condition}, say so:", other.setting) for other in result.other_readings]
    steps = [*readings, *_of_status(run), *remedies, *_forecast(run), *_control(run), *_checks(run)]
    return steps[:MOST_NEXT_STEPS]


def _of_status(run: _Run) -> list[NextStep]:
    result, resume = run.result, run.folder.resume_command()
    if result.status == Status.INTERRUPTED:
        return [NextStep("The run was stopped early. Continue it:", resume)]
    if result.failures:
        return [NextStep("A step after training failed. Once its cause is mended, redo it:", resume)]
    if result.status == Status.NOT_CONVERGED and result.iterations >= result.settings["iterations"]:
        return [NextStep("The modes had not settled. Iterate further:", f"{resume} iterations={2 * result.iterations}")]
    if result.status == Status.NOT_CONVERGED and result.settings["m"] == "auto" and run.leading_resolved > 1:
        why = "The later modes did not settle. Learn only the first ones, which are resolved:"
        return [run.again(why, f"m={run.leading_resolved}")]
    if result.status == Status.NOT_CONVERGED and result.settings["which"] != "slowest":
        return [run.again("The modes did not settle. Those nearest to 1 may stand out better:", "which=slowest")]
    return []


def _of_simulator(run: _Run) -> list[NextStep]:
    if not run.has_doubtful_modes:
        return []
    if run.result.settings["solver"]["name"] != "fast":
        plain = [word for word in shlex.split(run.result.command) if not key_of(word).startswith("solver")]
        return [NextStep("The fast solver is usually sharper as well as quicker:", shell([*plain, "solver=fast"]))]
    if ahead := run.result.steps_ahead:  # more pairs would not be used
        further = run.again("Looking further ahead can settle slow states:", f"solver.lookahead={FAR_AHEAD}")
        return [further] if ahead < FAR_AHEAD else []
    return [run.again("More pairs make the modes sharper:", f"N={MORE_PAIRS * run.result.pairs}")]


def _of_recording(run: _Run) -> list[NextStep]:
    settings, answers, steps = run.result.settings, run.result.answers, []
    system = settings["system"]
    if system["successors_path"] is not None:  # ready-made pairs have no window or lag to change
        return []
    if answers.estimation and answers.estimation.looks_reversible and not run.result.reference_input:
        why = "If the system obeys detailed balance, as a molecule does, say so for steadier timescales:"
        steps.append(run.again(why, "reversible=true"))
    if run.has_doubtful_modes and system["delays"] == 1 and not settings.get("reversible"):
        why = "If the columns are not the whole state, earlier rows can stand in for the rest:"
        steps.append(run.again(why, "system.delays=auto"))
    if not any(mode.trusted for mode in run.result.modes[1:]) and system["lag"] > 1:
        steps.append(run.again("The data may forget themselves within a step. Shorten it:", "system.lag=1"))
    if answers.basins and any(answers.basins.residence_times):
        steps.append(run.again("The timescales should hold at twice the lag:", f"system.lag={2 * system['lag']}"))
    return steps


def _forecast(run: _Run) -> list[NextStep]:
    result = run.result
    is_forecast = result.is_recording and result.settings["system"]["successors_path"] is None
    if not is_forecast or result.reference_input or not any(mode.trusted for mode in result.modes[1:]):
        return []
    command = f"koopower forecast {shell(run.model_words)} --steps 20"
    return [NextStep("Continue the recording by 20 steps, as CSV:", command)]


def _control(run: _Run) -> list[NextStep]:
    """Start halfway from the middle of a simulator's box to its corner, where the model has seen all around it."""
    system = run.result.settings["system"]
    if not system.get("input_box") or not system.get("box") or system.get("sampler"):
        return []
    low, high = np.array(system["box"], dtype=float).T
    middle = (low + high) / 2
    start, target = (",".join(f"{value:.8g}" for value in state) for state in ((middle + high) / 2, middle))
    code = [quoted(key, name) for key, name in simulator_names(run.result.settings).items()]
    command = f"koopower control {shell([*run.model_words, *code])} --start {start} --target {target}"
    runs_code = ", which runs the code that it names" if code else ""
    return [NextStep(f"Steer the simulator to the middle of its sampled states with this command{runs_code}:", command)]


def _checks(run: _Run) -> list[NextStep]:
    result, steps = run.result, []
    if result.settings["m"] != "auto" and not run.has_doubtful_modes:
        steps.append(run.again("Ask for more modes, to see if one was missed:", f"m={len(result.modes) + MORE_MODES}"))
    if not run.has_only_linear_modes:  # no seed changes those
        why = "Another seed shows what is due to the chances of training:"
        steps.append(run.again(why, f"seed={result.settings['seed'] + 1}"))
    return steps
