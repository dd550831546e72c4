"""The settings that name a user's code. They take effect only from a command line, never from a stored run."""

from collections.abc import Iterator
from typing import Any

FACTORY_KEY = "network.factory"
TARGET = "_target_"
FUNCTION_KEYS = ("map", "vector_field", "drift", "diffusion", "sampler")
INSTANTIATED = ("callbacks", "logger", "optimizer")


def code_names(config: dict[str, Any]) -> dict[str, str]:
    """Return each setting that names code to import for training, by its dotted key."""
    factory = config["network"].get("factory")
    names = {FACTORY_KEY: str(factory)} if factory else {}
    for group in INSTANTIATED:
        names |= dict(_targets(group, config.get(group)))
    if config["system"].get("sampling") == "adaptive":  # otherwise the stored pairs stand in for the simulator
        names |= simulator_names(config)
    return names


def simulator_names(config: dict[str, Any]) -> dict[str, str]:
    """Return each setting that names a function of a user's simulator, by its dotted key."""
    system = config["system"]
    return {f"system.{key}": system[key] for key in FUNCTION_KEYS if isinstance(system.get(key), str)}


def with_value(config: Any, key: str, value: object) -> Any:
    """Return a copy of nested dicts and lists, with the entry at the dotted ``key`` replaced."""
    if not key:
        return value
    first, _, rest = key.partition(".")
    if isinstance(config, list):
        return [with_value(item, rest, value) if str(index) == first else item for index, item in enumerate(config)]
    config = config or {}
    return config | {first: with_value(config.get(first), rest, value)}


def _targets(key: str, node: object) -> Iterator[tuple[str, str]]:
    if not isinstance(node, dict | list):
        return
    for name, child in node.items() if isinstance(node, dict) else enumerate(node):
        if name == TARGET:
            yield f"{key}.{name}", str(child)
        else:
            yield from _targets(f"{key}.{name}", child)
