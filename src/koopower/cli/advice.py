"""What to try after a run, as commands that can be pasted."""

import shlex
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from koopower.cli.folder import RunFolder
from koopower.cli.overrides import key_of, quoted, shell
from koopower.cli.user_code import FACTORY_KEY, FUNCTION_KEYS, code_names
from koopower.errors import Status
from koopower.report.page import NextStep
from koopower.report.result import Result
from koopower.spectrum.modes import Verdict
from koopower.systems.sampling import system_kind

MOST_STEPS = 4
FAR_AHEAD = 32  # steps
MORE_PAIRS, MORE_MODES = 4, 2  # a factor, and a number that leaves room for a conjugate pair


@dataclass(frozen=True)
class _Run:
    result: Result
    folder: RunFolder

    @property
    def is_recording(self) -> bool:
        return system_kind(self.result.settings["system"]) == "file"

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
        return self.is_recording and estimation is not None and bool(estimation.linear) and not estimation.network

    @property
    def model_words(self) -> list[str]:
        """Those with which a command loads the run's model."""
        factory = code_names({"network": {}} | self.result.settings).get(FACTORY_KEY)
        return [str(self.folder), *([f"{FACTORY_KEY}={factory}"] if factory else [])]

    def again(self, why: str, *settings: str) -> NextStep:
        """Return the run's own command, with some settings replaced."""
        replaced = {key_of(setting) for setting in settings}
        kept = [word for word in shlex.split(self.result.command) if key_of(word) not in replaced]
        return NextStep(why, shell([*kept, *settings]))


def next_steps(result: Result, folder: RunFolder) -> list[NextStep]:
    """Return the few that help most: other readings of the data, remedies for doubts, uses, and then checks."""
    run = _Run(result, folder)
    remedies = _of_simulator(run) if not run.is_recording else _of_recording(run)
    steps = [*_other_readings(run), *_of_status(run), *remedies, *_forecast(run), *_control(run), *_checks(run)]
    return steps[:MOST_STEPS]


def _other_readings(run: _Run) -> list[NextStep]:
    return [run.again(f"{other.condition}, say so:", other.setting) for other in run.result.other_readings]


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
    is_forecast = run.is_recording and result.settings["system"]["successors_path"] is None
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
    code = [quoted(f"system.{key}", system[key]) for key in FUNCTION_KEYS if isinstance(system.get(key), str)]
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
