"""The call of the pipeline, with the user's own objects and any rounds of sampling, and the result that it gives."""

import inspect
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf.errors import OmegaConfBaseException

from koopower import pipeline
from koopower.aids import Aid
from koopower.checks import one_of
from koopower.cli import reporting
from koopower.cli.job import Job, Source, keeping, seed_global_generators, stop, store
from koopower.cli.overrides import without_interpolations
from koopower.cli.recipe import FACTORY_KEY, TARGET, dotted
from koopower.dynamics.attractors import Portrait
from koopower.errors import Failures, InputError, Status
from koopower.imports import import_callable
from koopower.model.assessment import Assessment, answers
from koopower.networks.features import Factory
from koopower.report import exact, fields, trajectories
from koopower.report.figures import makers_of_model
from koopower.report.monitor import Monitor
from koopower.report.result import HistoryEntry, Result, typed_values
from koopower.systems.plan import Plan
from koopower.systems.system import System
from koopower.training.loggers import LOGGERS, Callback, Logger
from koopower.training.loop import Outcome, Session
from koopower.training.settings import Extensions, Settings
from koopower.training.trainer import as_first_process, contained


@as_first_process()
def train(job: Job, source: Source, settings: Settings) -> Result:
    """Train, save the model and its report, and return the result."""
    failures = Failures()
    extensions = _extensions(job.config, job.folder.path)
    # This waits until the checkpoint has been accepted, so that a refused command changes nothing.
    store_once = cache(lambda: _store_raised_iterations(job))
    with contained(settings):
        source, portrait = _sampled_further(job, source, settings.seed)
        unfinished = stop() and source.calls is not None and not (portrait or job.folder.checkpoint.exists())
        with closing(Monitor(source.dataset, settings.iterations, extensions.loggers, not job.of_sweep)) as monitor:

            def observe(*progress: Any) -> None:
                store_once()
                failures.attempt("Showing progress", lambda: monitor(*progress))

            session = Session(None if unfinished else job.folder.checkpoint, stop, observe)
            outcome, assessment = pipeline.learn(source.dataset, settings, extensions, session, portrait)
            if unfinished:
                outcome = replace(outcome, status=Status.INTERRUPTED)
            store_once()
            monitor.close_bar()
            result = _conclude(job, source, outcome, assessment, failures)
            parameters = _hyperparameters(result, settings, outcome)
            failures.attempt("Logging the result", lambda: monitor.finish(job.folder.path, result, parameters))
    return result.with_failures(failures.messages)


def train_shard(job: Job, source: Source) -> None:
    """Make the same fits as ``train``, in a process other than the first."""
    extensions = _extensions(job.config, job.folder.path)
    pipeline.train(source.dataset, Settings.of(job.config), extensions, Session(job.folder.checkpoint, stop))


def _sampled_further(job: Job, source: Source, seed: int) -> tuple[Source, Portrait | None]:
    """Return all the pairs, and their portrait if that was learned; or, if asked to stop, the pairs so far."""
    simulation, calls, portrait = source.simulation, source.calls, None
    if simulation is None or calls is None or simulation.finished or source.dataset.schema.inputs:
        return source, None
    plan = Plan.of(job.config)
    if job.folder.checkpoint.exists():  # whose weights were fitted to these pairs
        plan = replace(plan, rounds=())
    rounds = pipeline.sample_further(simulation, calls, plan, seed)
    with keeping(calls, job):
        while not (simulation.finished or stop()):
            seed_global_generators(int(np.random.SeedSequence([seed, *simulation.rounds]).generate_state(1)[0]))
            simulation, portrait = next(rounds)
            store(simulation, calls, job)
            if not simulation.finished:
                print(f"There are now {simulation.train.shape[1]:,} training pairs.", file=sys.stderr)
    return Source.simulated(job, simulation, calls), portrait


def _store_raised_iterations(job: Job) -> None:
    """Of what a resumed run may change, only ``iterations`` stays: the processes belong to this launch."""
    if job.config["resume"]:
        settings = job.folder.recipe().settings | {"iterations": job.config["iterations"]}
        job.folder.store_recipe(replace(job.recipe, settings=settings))


def _conclude(job: Job, source: Source, outcome: Outcome, assessment: Assessment, failures: Failures) -> Result:
    """Save the model and its report, and return the result.

    A step of analysis or drawing that raises is left out, and named among the result's ``failures``.
    """
    assessment.model.save(job.folder.model_file)
    if fields.is_field(source.dataset.schema):
        failures.attempt("Writing modes.nc", lambda: assessment.model.save_modes(job.folder.path / "modes.nc"))
    result = _result(job, source, outcome, assessment, failures).with_failures(assessment.failures)
    if system := source.system:
        compared = failures.attempt("Comparing with the exact answer", lambda: _compared(result, assessment, system))
        result = compared or result

    makers = makers_of_model(assessment.parts, assessment.unforced, source.system)
    makers["free_run"] = partial(trajectories.free_run, assessment.parts, source.dataset)
    charts = reporting.draw_figures(job.folder, makers, result, failures)
    result = result.with_failures(failures.messages)
    if not job.of_sweep or (job.folder.path / "report.html").exists():  # which must not show an earlier result
        failures.attempt("Writing report.html", lambda: reporting.write_report(job.folder, result, charts))
    return result.with_failures(failures.messages)


def _result(job: Job, source: Source, outcome: Outcome, assessment: Assessment, failures: Failures) -> Result:
    dataset, simulation, schema = source.dataset, source.simulation, source.dataset.schema
    inputs = schema.inputs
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
        returned_iteration=outcome.returned_iteration,
        aids=[aid for aid in Aid if aid in outcome.aids],
        steps_ahead=outcome.functions.network.architecture.ahead,
        warnings=[*dataset.notes, *outcome.warnings, *assessment.warnings],
        modes=list(assessment.parts.modes),
        step=schema.step,
        time_unit=schema.time_unit,
        columns=schema.given.columns,
        reference_input=dict(zip(inputs.names, inputs.reference, strict=True)) if inputs else {},
        delays=schema.delays,
        stride=schema.stride,
        detrended=schema.trend is not None,
        choices=list(dataset.choices),
        other_readings=list(dataset.other_readings),
        history=history,
        name=source.name,
        command=job.recipe.command,
        overrides=job.recipe.overrides,
        settings=job.config,
        answers=answers(assessment, dataset, failures),
    )


def _compared(result: Result, assessment: Assessment, system: System) -> Result:
    """Add the errors against what is known of a built-in system. Each mode that was asked for counts."""
    settings, found = Settings.of(result.settings), np.array(result.eigenvalues[1:])
    count = len(found) if settings.auto else settings.m - 1
    return replace(
        result,
        eigenvalue_error=exact.eigenvalue_error(system, found, count, settings.which),
        wrong_labels=exact.wrong_labels(system, assessment.parts, settings.seed),
    )


def _hyperparameters(result: Result, settings: Settings, outcome: Outcome) -> dict[str, Any]:
    """Return a run's row in TensorBoard's HParams: the main settings, the solver's, and all that the command names."""
    stored = {key: value for key, value in dotted(result.settings).items() if not isinstance(value, dict)}
    parameters = {key: stored.get(key, typed) for key, typed in typed_values(result.overrides).items()}
    parameters |= {key: value for key, value in stored.items() if key.startswith("solver.")}
    parameters |= {
        "system": result.name,
        "solver": settings.solver.name,
        "m": len(result.modes) if settings.auto else settings.m,
        "N": result.pairs,
        "widths": outcome.functions.network.architecture.widths,
        "seed": settings.seed,
        "epochs": settings.epochs,
        "which": settings.which,
        "overrides": " ".join(result.overrides),
    }
    # One word among numbers would make the whole column sort as text, so a value that is left to the run stays empty.
    return {key: _sortable(value) for key, value in parameters.items() if value not in (None, "auto")}


def _sortable(value: Any) -> bool | float | str:
    """A list can only be text, in which whole numbers sort rightly if they have the same width."""
    if isinstance(value, list):
        return f"[{','.join(f'{item:5}' if isinstance(item, int) else str(item) for item in value)}]"
    return value if isinstance(value, int | float) else str(value)


def _extensions(config: dict[str, Any], folder: Path) -> Extensions:
    """Build the objects that the config groups ``network``, ``optimizer``, ``callbacks`` and ``logger`` name."""
    optimizer = config.get("optimizer")
    callbacks = {f"callbacks.{name}": keys for name, keys in config["callbacks"].items() if keys is not None}
    return Extensions(
        network=_network_factory(config["network"]),
        optimizer=None if optimizer is None else _bound("optimizer", optimizer),
        callbacks=[_built(key, _bound(key, keys), Callback) for key, keys in callbacks.items()],
        loggers=_loggers(config["logger"], folder),
        folder=folder,
    )


def _network_factory(keys: dict[str, Any]) -> Factory | str | None:
    if keys.get("factory"):
        return import_callable(FACTORY_KEY, keys["factory"])
    if keys.get("name") == "conv":
        return "conv"
    if keys.get("name") != "default":
        raise InputError(
            f"network={keys.get('name')} needs the function that builds it. Give it as {FACTORY_KEY}=nets.py:build."
        )
    return None


def _loggers(keys: dict[str, Any], folder: Path) -> list[Logger]:
    """A user's logger that takes a ``save_dir`` gets the run folder, unless it is given one."""
    arguments = {name: value for name, value in keys.items() if name != "kind"}
    if not arguments:
        return LOGGERS[one_of("logger", keys.get("kind"), LOGGERS)](folder)
    build = _bound("logger", arguments)
    if "save_dir" in inspect.signature(build).parameters and "save_dir" not in arguments:
        build = partial(build, save_dir=str(folder))
    return [_built("logger", build, Logger)]


def _bound(key: str, keys: object) -> Callable[..., Any]:
    """Return the class that ``_target_`` names, with the other keys bound to it as arguments."""
    if not isinstance(keys, dict) or TARGET not in keys:
        raise InputError(f"{key} names no class. Give one as +{key}.{TARGET}=my_package.MyClass.")
    target = import_callable(f"{key}.{TARGET}", keys[TARGET])
    given = {name: _literal(value) for name, value in keys.items() if name not in (TARGET, "_partial_", "_convert_")}
    try:
        arguments = instantiate(given, _convert_="all")
    except (InstantiationException, OmegaConfBaseException) as error:
        raise InputError(f"An argument under {key} cannot be built: {error} Check its {TARGET}.") from error
    return partial(target, *arguments.pop("_args_", ()), **arguments)


def _built(key: str, build: Callable[[], Any], kind: type) -> Any:
    try:
        built = build()
    except Exception as error:
        raise InputError(f"{key} cannot be built: {error!r}. Give each argument as +{key}.NAME=VALUE.") from error
    if not isinstance(built, kind):
        raise InputError(
            f"{key}.{TARGET} gave a {type(built).__name__}. Name a subclass of pytorch_lightning's {kind.__name__}."
        )
    return built


def _literal(value: Any) -> Any:
    """Escape what looks like an interpolation: the settings are resolved already, and may come from a stored run."""
    if isinstance(value, dict):
        return {name: _literal(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return without_interpolations(value) if isinstance(value, str) else value
