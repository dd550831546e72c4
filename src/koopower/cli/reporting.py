"""A run's figures and its page, with what to try next.

``koopower report`` makes them again, from the run folder alone and without importing torch.
"""

import shlex
import sys
from collections.abc import Iterator
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np

from koopower.cli.folder import REPORT_FILES, RunFolder, existing, locked
from koopower.cli.job import print_failures
from koopower.cli.overrides import key_of, quoted, shell
from koopower.cli.recipe import factory_names, simulator_names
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
from koopower.report.result import FailedJob, Result
from koopower.spectrum.modes import Verdict

MOST_NEXT_STEPS = 4
FAR_AHEAD = 32  # steps
MORE_PAIRS, MORE_MODES = 4, 2  # a factor, and a number that leaves room for a conjugate pair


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


def write_report(folder: RunFolder, result: Result, charts: dict[str, Chart]) -> Path:
    return write_page(folder.path, result, charts, next_steps(result, folder))


def report(folder: Path) -> int:
    run, failures = RunFolder(folder), Failures()
    with locked(folder):
        result = run.result()
        if isinstance(result, FailedJob):
            raise InputError(f"The run in {folder} failed before it had modes: {result.error}")
        run.require_own(REPORT_FILES)
        charts = _stored_charts(run, failures) | made(makers_of_result(result), failures)
        write_figures(folder, charts, failures)
        print(write_report(run, result, charts))
    return print_failures(failures.messages)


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


def next_steps(result: Result, folder: RunFolder) -> list[NextStep]:
    """Return the few that help most: other readings of the data, remedies for doubts, uses, and then checks."""
    readings = (_again(result, f"{other.condition}, say so:", other.setting) for other in result.other_readings)
    remedies = _of_recording(result, folder) if result.is_recording else _of_simulator(result, folder)
    steps = chain(readings, _of_status(result, folder), _of_solver(result), remedies, _checks(result))
    return list(islice(steps, MOST_NEXT_STEPS))


def _again(result: Result, why: str, setting: str) -> NextStep:
    """Return the run's own command, with one setting replaced, and without the keys under that."""
    key = key_of(setting)
    kept = [word for word in shlex.split(result.command) if not f"{key_of(word)}.".startswith(f"{key}.")]
    return NextStep(why, shell([*kept, setting]))


def _with_model(command: str, result: Result, folder: RunFolder, code: dict[str, str]) -> str:
    """Return a command that loads the run's model, with the names of its network and of other ``code``."""
    names = [quoted(key, name) for key, name in (factory_names(result.settings) | code).items()]
    return shell(["koopower", command, str(folder), *names])


def _has_doubts(result: Result) -> bool:
    return any(mode.verdict != Verdict.RESOLVED for mode in result.modes[1:])


def _of_status(result: Result, folder: RunFolder) -> Iterator[NextStep]:
    resume, settings = folder.resume_command(), result.settings
    resolved = len([*takewhile(lambda mode: mode.verdict == Verdict.RESOLVED, result.modes)])
    if result.status == Status.INTERRUPTED:
        yield NextStep("The run was stopped early. Continue it:", resume)
    elif result.failures:
        yield NextStep("A step after training failed. Once its cause is mended, redo it:", resume)
    elif result.status != Status.NOT_CONVERGED:
        return
    elif result.iterations >= settings["iterations"]:
        yield NextStep("The modes had not settled. Iterate further:", f"{resume} iterations={2 * result.iterations}")
    elif settings["m"] == "auto" and resolved > 1:
        why = "The later modes did not settle. Learn only the first ones, which are resolved:"
        yield _again(result, why, f"m={resolved}")
    elif settings["which"] != "slowest":
        yield _again(result, "The modes did not settle. Those nearest to 1 may stand out better:", "which=slowest")


def _of_solver(result: Result) -> Iterator[NextStep]:
    if _has_doubts(result) and result.settings["solver"]["name"] != "fast":
        yield _again(result, "The fast solver has every aid, and is usually sharper as well as quicker:", "solver=fast")


def _of_simulator(result: Result, folder: RunFolder) -> Iterator[NextStep]:
    if _has_doubts(result):
        if not result.steps_ahead:  # a run that looks ahead would not use more pairs
            yield _again(result, "More pairs make the modes sharper:", f"N={MORE_PAIRS * result.pairs}")
        elif result.steps_ahead < FAR_AHEAD:
            yield _again(result, "Looking further ahead can settle slow states:", f"solver.lookahead={FAR_AHEAD}")

    system = result.settings["system"]
    if system.get("input_box") and system.get("box") and not system.get("sampler"):
        # Start halfway from the middle of the box to its corner, where the model has seen all around it.
        low, high = np.array(system["box"], dtype=float).T
        middle, code = (low + high) / 2, simulator_names(result.settings)
        start, target = (",".join(f"{value:.8g}" for value in state) for state in ((middle + high) / 2, middle))
        runs_code = ", which runs the code that it names" if code else ""
        why = f"Steer the simulator to the middle of its sampled states with this command{runs_code}:"
        yield NextStep(why, f"{_with_model('control', result, folder, code)} --start {start} --target {target}")


def _of_recording(result: Result, folder: RunFolder) -> Iterator[NextStep]:
    system, answers = result.settings["system"], result.answers
    trusted = any(mode.trusted for mode in result.modes[1:])
    if system["successors_path"] is not None:  # ready-made pairs have no window or lag to change, nor an end
        return
    if answers.estimation and answers.estimation.looks_reversible and not result.reference_input:
        why = "If the system obeys detailed balance, as a molecule does, say so for steadier timescales:"
        yield _again(result, why, "reversible=true")
    if _has_doubts(result) and system["delays"] == 1 and not result.settings.get("reversible"):
        why = "If the columns are not the whole state, earlier rows can stand in for the rest:"
        yield _again(result, why, "system.delays=auto")
    if not trusted and system["lag"] > 1:
        yield _again(result, "The data may forget themselves within a step. Shorten it:", "system.lag=1")
    if answers.basins and any(answers.basins.residence_times):
        yield _again(result, "The timescales should hold at twice the lag:", f"system.lag={2 * system['lag']}")
    if trusted and not result.reference_input:
        command = _with_model("forecast", result, folder, {})
        yield NextStep("Continue the recording by 20 steps, as CSV:", f"{command} --steps 20")


def _checks(result: Result) -> Iterator[NextStep]:
    if result.settings["m"] != "auto" and not _has_doubts(result):
        yield _again(result, "Ask for more modes, to see if one was missed:", f"m={len(result.modes) + MORE_MODES}")
    estimation = result.answers.estimation
    if not (result.is_recording and estimation and estimation.linear and not estimation.network):  # no seed moves those
        why = "Another seed shows what is due to the chances of training:"
        yield _again(result, why, f"seed={result.settings['seed'] + 1}")
