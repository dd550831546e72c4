"""``koopower control``: close the loop on a run's simulator."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.checks import whole_number
from koopower.cli.folder import CONTROL_FILES, RunFolder, locked, require_own_table
from koopower.cli.forecasting import load_named, printed_warnings
from koopower.cli.overrides import parsed, quoted, shell
from koopower.cli.recipe import simulator_names
from koopower.control.controller import ClosedLoop, Controller, default_costs
from koopower.errors import InputError
from koopower.files import write_atomically
from koopower.model.koopman import KoopmanModel, parts_of
from koopower.model.prediction import Plant
from koopower.phrases import counted, listed, number
from koopower.report.drawing import png
from koopower.report.tables import as_csv
from koopower.report.trajectories import closed_loop
from koopower.systems.sampling import build_system, system_kind
from koopower.systems.system import System

MOST_STEPS = 10**6


def control(
    run: Path,
    words: list[str],
    start: list[float],
    target: list[float],
    steps: int,
    horizon: int,
    state_cost: list[float] | None,
    input_cost: list[float] | None,
) -> int:
    """Write ``control.csv`` and ``figures/control.png`` into the run's folder."""
    model, others = load_named(run, words)
    system = _simulator(RunFolder(run), parsed(others))
    assert system.input_box is not None
    first, goal = _checked("--start", start, model.columns), _checked("--target", target, model.columns)
    of_state = _for_each("--state-cost", state_cost, model.columns)
    weights = default_costs(Plant.of(parts_of(model)), of_state, _for_each("--input-cost", input_cost, model.inputs))
    controller = Controller(model, goal, horizon, *weights, bounds=system.input_box.T)
    table, picture = (run / name for name in CONTROL_FILES)
    with locked(run):
        require_own_table(run, CONTROL_FILES)
        with printed_warnings():
            loop = ClosedLoop.of(system, controller.act, first, whole_number("--steps", steps, most=MOST_STEPS))
        costs = loop.costs(goal, *weights, model.reference_input)
        write_atomically(table, _as_table(model, loop, costs))
        write_atomically(picture, png(closed_loop(loop, goal, costs, parts_of(model).schema)))
    errors = listed(
        f"{name} {number(error, 3)}" for name, error in zip(model.columns, loop.errors(goal)[-1], strict=True)
    )
    print(f"After {counted(steps, 'step')} the state less the target is: {errors}.")
    print(f"The total cost is {number(costs.sum())}.")
    print(f"Table: {table}\nFigure: {picture}")
    return 0


def _simulator(folder: RunFolder, given: dict[str, Any]) -> System:
    """A user's simulator is code, so its name counts only from the command line."""
    keys = folder.recipe().settings["system"] if folder.settings_file.exists() else {"path": None}
    if system_kind(keys) == "file" or keys.get("input_box") is None:
        raise InputError(
            f"{folder} is not the folder of a run on a simulator with inputs. Train one, as with system=pendulum, "
            "or control your own plant from Python with koopower.Controller."
        )
    code = simulator_names({"system": keys})
    if others := [key for key in given if key not in code]:
        raise InputError(f"The simulator is that of the run, and {listed(others)} cannot be set. Leave it out.")
    if set(given) != set(code):
        needed = shell([quoted(key, value) for key, value in code.items()])
        raise InputError(f"A stored name of code is never imported. If you trust these, add them: {needed}")
    return build_system(keys | {key.removeprefix("system."): value for key, value in given.items()})


def _checked(option: str, values: list[float], names: list[str]) -> ndarray:
    if len(values) != len(names) or not np.isfinite(values).all():
        raise InputError(f"{option} is {listed(values)}. Give a finite number for each of: {listed(names)}.")
    return np.array(values)


def _for_each(option: str, values: list[float] | None, names: list[str]) -> ndarray | None:
    return None if values is None else _checked(option, values * len(names) if len(values) == 1 else values, names)


def _as_table(model: KoopmanModel, loop: ClosedLoop, costs: ndarray) -> str:
    """Each row has the input that acts from it to the next, and the cost of that step."""
    following = [*np.column_stack([loop.inputs, costs]).tolist(), [""] * (len(model.inputs) + 1)]
    times = np.round(model.step * np.arange(len(loop.states)), 12).tolist()
    rows = ([time, *state, *rest] for time, state, rest in zip(times, loop.states.tolist(), following, strict=True))
    return as_csv([["time", *model.columns, *model.inputs, "cost"], *rows])
