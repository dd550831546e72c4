"""The keys of a file in ``conf/solver/``, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from koopower.checks import one_of, positive_number, whole_number
from koopower.errors import InputError
from koopower.networks.perceptron import ACTIVATIONS
from koopower.phrases import listed

MAX_DEGREE = 30
MAX_GUARDS = 64
MAX_LOOKAHEAD = 256


@dataclass(frozen=True)
class Solver:
    """The defaults are for keys that a solver's file lacks. ``ridge`` is None where it is to be chosen."""

    name: str
    network: str
    optimizer: str | None = None
    learning_rate: float = 1.0
    betas: tuple[float, float] = (0.9, 0.999)
    decay: float = 1.0
    anneal: float = 0.0
    ramp: int = 1
    batch_size: int | None = None
    activations: tuple[str, ...] = ("tanh",)
    gain: float | None = None
    ridge: float | None = None
    search_ridge: float = 1e-3
    guards: int = 0
    guard_decay: float = 0.7
    state_weight: float = 0.0
    lookahead: int = 0
    patience: int | None = None
    persistence: int = 5
    progress: float = 0.025
    tolerance: float = 0.0
    degree: int = 0

    @classmethod
    def of(cls, config: dict[str, Any]) -> "Solver":
        unknown = set(config) - {*CHECKS, "widths", "epochs"}
        if unknown:
            raise InputError(f"solver has no key {listed(sorted(unknown))}. Its keys are {listed(CHECKS, most=30)}.")
        given = [key for key in CHECKS if config.get(key) is not None]
        required = ["name", "network", "degree" if config.get("network") == "polynomial" else "optimizer"]
        return cls(**{key: CHECKS[key](f"solver.{key}", config.get(key)) for key in (*required, *given)})

    def activations_for(self, widths: list[int]) -> list[str]:
        """Stretch the activations over the layers: [silu, tanh] on four layers gives two of each."""
        depth, kinds = len(widths), len(self.activations)
        from_the_end = [self.activations[-1 - layer * kinds // depth] for layer in range(depth)]
        return from_the_end[::-1]


def _ridge(name: str, value: Any) -> float | None:
    return None if value == "auto" else positive_number(name, value, or_zero=True)


def _activations(name: str, value: Any) -> tuple[str, ...]:
    names = value if isinstance(value, list) and value else [value]
    return tuple(one_of(name, activation, ACTIVATIONS) for activation in names)


def _betas(name: str, value: Any) -> tuple[float, ...]:
    betas = tuple(positive_number(name, beta) for beta in value) if isinstance(value, list) else ()
    if len(betas) != 2 or max(betas) >= 1:
        raise InputError(f"{name}={value} cannot be used. Give two numbers between 0 and 1.")
    return betas


_at_least_zero = partial(positive_number, or_zero=True)
CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "name": lambda name, value: str(value),
    "network": lambda name, value: str(value),
    "optimizer": lambda name, value: str(value),
    "learning_rate": positive_number,
    "betas": _betas,
    "decay": positive_number,
    "anneal": _at_least_zero,
    "ramp": whole_number,
    "batch_size": whole_number,
    "activations": _activations,
    "gain": positive_number,
    "ridge": _ridge,
    "search_ridge": positive_number,
    "guards": partial(whole_number, least=0, most=MAX_GUARDS),
    "guard_decay": positive_number,
    "state_weight": _at_least_zero,
    "lookahead": partial(whole_number, least=0, most=MAX_LOOKAHEAD),
    "patience": whole_number,
    "persistence": partial(whole_number, least=0),
    "progress": positive_number,
    "tolerance": _at_least_zero,
    "degree": partial(whole_number, most=MAX_DEGREE),
}
