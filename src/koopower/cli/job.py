"""One job: settings → snapshot pairs → power iteration → model → analysis → report."""

import random
import sys
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np

from koopower.cli.folder import RunFolder
from koopower.cli.overrides import shell
from koopower.cli.signals import stop
from koopower.errors import InputError, whole_number
from koopower.files import discard_partial_files, plain, write_atomically
from koopower.report.findings import findings
from koopower.report.tables import mode_table

if TYPE_CHECKING:
    from koopower.analysis.assess import Assessment
    from koopower.data.dataset import Dataset
    from koopower.systems.system import System
    from koopower.training.loop import Outcome


def run_job(config: dict[str, Any], folder: RunFolder, overrides: list[str], quiet: bool = False) -> int:
    """Train into ``folder``, continuing from its checkpoint if it has one, and return the exit status."""
    if folder.finished() and config["iterations"] <= (result := folder.result())["settings"]["iterations"]:
        print(f"The run in {folder} is already finished.", file=sys.stderr)
    else:
        discard_partial_files(folder.path)
        try:
            result = _train(config, folder, overrides)
        except InputError:
            raise
        except Exception as error:
            folder.write_failure(error, overrides)
            raise
    if not quiet:
        print(mode_table(result), "", *findings(result), "", sep="\n")
        status = result["status"].replace("_", " ").capitalize()
        print(f"{status} after {result['iterations']} iterations and {result['seconds']:.1f} s. Run folder: {folder}")
    if result["status"] == "interrupted":
        print(f"To continue: {folder.resume_command()}", file=sys.stderr)
        return stop.status or 143  # the signal may have gone to another process
    return stop.status or int(result["status"] == "failed")


def assist(config: dict[str, Any], folder: RunFolder) -> int:
    """Be a process other than the first: train on a shard, and write nothing."""
    from koopower.training.loop import PowerIteration
    from koopower.training.runtime import contained
    from koopower.training.settings import Settings

    settings = Settings.of(config)
    with contained(settings):
        PowerIteration(_load(config, folder, leading=False)[0], settings, folder.checkpoint, stop).run()
    return 0


def _load(config: dict[str, Any], folder: RunFolder, leading: bool) -> tuple["Dataset", "System | None", str]:
    """Return the pairs, the simulator behind them if any, and a name for them."""
    from koopower.cli.inspection import describe
    from koopower.data.recording import read_recording
    from koopower.systems.sampling import Simulation, build_system, simulate

    keys, seed = config["system"], whole_number("seed", config["seed"], least=0, most=2**32 - 1)
    if keys["name"] == "file":
        if config["N"] is not None:
            raise InputError(
                "N is for simulators; a file has the pairs that it has. To use fewer, set system.time_range."
            )
        recording = read_recording(keys)
        if leading:
            print(describe(recording), file=sys.stderr)
        return recording.dataset(), None, recording.name
    # A user's simulator is code, which a stored run must not be able to name and have run. Its pairs are kept instead.
    if keys["name"] == "custom" and config["resume"]:
        if not folder.pairs_file.exists():
            raise InputError(f"The run in {folder} stopped before it had sampled its pairs. Start it anew.")
        return Simulation.load(folder.pairs_file).dataset(), None, keys["name"]
    random.seed(seed)
    np.random.seed(seed)  # for a simulator that draws from the global generators
    system = build_system(keys)
    simulation = simulate(system, keys["N"] if config["N"] is None else config["N"], seed, keys["rollout"])
    if keys["name"] == "custom" and leading:
        simulation.save(folder.pairs_file)
    return simulation.dataset(), system, keys["name"]


def _train(config: dict[str, Any], folder: RunFolder, overrides: list[str]) -> dict[str, Any]:
    from koopower.training.settings import Settings

    settings = Settings.of(config)
    dataset, system, name = _load(config, folder, leading=True)

    from koopower.analysis.assess import answers, assess
    from koopower.report.monitor import Monitor
    from koopower.training.loop import PowerIteration
    from koopower.training.runtime import contained

    with contained(settings):
        loop = PowerIteration(dataset, settings, folder.checkpoint, stop)
        if config["resume"]:  # the processes belong to this launch, not to the run
            folder.store_settings(folder.settings()[0] | {"iterations": config["iterations"]}, overrides)
        with closing(Monitor(folder.path, dataset, settings.iterations, loop.refit.history)) as monitor:
            outcome = loop.run(monitor)
            monitor.bar.close()
            assessment = assess(outcome.functions, outcome.eigenvalues, dataset, None if settings.auto else settings.m)
            assessment.model.save(folder.model_file)
            about = {
                "name": name,
                "command": "koopower train " + shell(overrides),
                "overrides": overrides,
                "settings": config,
            }
            result = plain(_result(outcome, assessment, dataset) | about | answers(assessment, dataset))
            _draw(folder, result, assessment, dataset, system)
            parameters = {
                "system": name,
                "solver": settings.solver.name,
                "m": len(result["modes"]) if settings.auto else settings.m,
                "N": dataset.count,
            }
            parameters |= {
                "widths": str(loop.settings.widths),
                "seed": settings.seed,
                "epochs": settings.epochs,
                "which": settings.which,
            }
            monitor.finish(folder.path, result, parameters | {"overrides": " ".join(overrides)})
    folder.write_result(result)  # last, since it is what marks a run as finished
    for warning in result["warnings"][len(dataset.notes) if config["system"]["name"] == "file" else 0 :]:
        print(f"Warning: {warning}", file=sys.stderr)
    return result


def _result(outcome: "Outcome", assessment: "Assessment", dataset: "Dataset") -> dict[str, Any]:
    return {
        "status": outcome.status,
        "iterations": outcome.history[-1].iteration,
        "seconds": outcome.seconds,
        "pairs": dataset.count,
        "warnings": [*dataset.notes, *outcome.warnings, *assessment.warnings],
        "modes": [mode.to_json() for mode in assessment.model.modes],
        "step": dataset.schema.step,
        "time_unit": dataset.schema.time_unit,
        "columns": dataset.schema.columns,
        "history": [
            {key: getattr(record, key) for key in ("iteration", "loss", "residual", "change", "eigenvalues")}
            for record in outcome.history
        ],
    }


def _draw(
    folder: RunFolder, result: dict[str, Any], assessment: "Assessment", dataset: "Dataset", system: "System | None"
) -> None:
    from koopower.report import portraits
    from koopower.report.canvas import png
    from koopower.report.page import write_report

    model = assessment.model
    figures = {
        "eigenfunctions": portraits.eigenfunctions(model._functions, model.eigenvalues, dataset),
        "basins": portraits.basins(model, dataset, system),
    }
    for name, figure in figures.items():
        path = folder.path / "figures" / f"{name}.png"
        if figure is None:
            path.unlink(missing_ok=True)  # an earlier, interrupted result may have had one
        else:
            write_atomically(path, png(figure))
    write_report(folder.path, result, redraw=True)
