"""From the config groups ``network``, ``optimizer``, ``callbacks`` and ``logger`` to the objects that they name."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from koopower.checks import one_of
from koopower.cli.overrides import without_interpolations
from koopower.cli.user_code import FACTORY_KEY, TARGET
from koopower.errors import InputError
from koopower.imports import import_callable
from koopower.networks.features import Factory
from koopower.training.loggers import LOGGERS, Callback, Logger
from koopower.training.settings import Extensions


def build_extensions(config: dict[str, Any], folder: Path) -> Extensions:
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
    except InstantiationException as error:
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
