"""The checked settings of a training run, and the user's own objects that take part in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from koopower.aids import Aid
from koopower.checks import MAX_LAYERS, MAX_MODES, MAX_WIDTH, one_of, positive_number, whole_number
from koopower.defaults import setting_in_force
from koopower.errors import InputError
from koopower.networks.features import Factory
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
    default_widths: Sequence[int] = (64, 64)
    activations: tuple[str, ...] = ("tanh",)
    gain: float | None = None
    ridge: float | None = None
    search_ridge: float = 1e-3
    guards: int = 0
    guard_decay: float = 0.7
    qr_refit: bool = True
    smooth_start: bool = False
    focused_start: bool = False
    lookahead: int = 0
    steering: bool = False
    polishing: bool = False
    linear_model: bool = False
    jacobian: bool = False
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
        if config.get("network") == "trunk":  # it has each aid that its file does not turn off, but for looking ahead
            config = {aid: True for aid in Aid if aid != Aid.LOOKAHEAD} | config
        given = [key for key in CHECKS if config.get(key) is not None]
        required = ["name", "network", "degree" if config.get("network") == "polynomial" else "optimizer"]
        return cls(**{key: CHECKS[key](f"solver.{key}", config.get(key)) for key in (*required, *given)})

    @property
    def aids(self) -> frozenset[Aid]:
        """Those that are switched on. Each acts only where it does better than the iteration."""
        return frozenset(aid for aid in Aid if getattr(self, aid))

    def activations_for(self, widths: list[int]) -> list[str]:
        """Stretch the activations over the layers: [silu, tanh] on four layers gives two of each."""
        depth, kinds = len(widths), len(self.activations)
        from_the_end = [self.activations[-1 - layer * kinds // depth] for layer in range(depth)]
        return from_the_end[::-1]


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name}={value!r} cannot be used. Give true or false.")
    return value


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


def _widths(name: str, given: Any) -> list[int]:
    widths = list(given) if isinstance(given, list | tuple) else [given]
    if not 1 <= len(widths) <= MAX_LAYERS:
        raise InputError(f"{name} has {len(widths)} layers. Give 1 to {MAX_LAYERS}, as in '{name}=[64,64]'.")
    return [whole_number(name, width, most=MAX_WIDTH) for width in widths]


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
    "default_widths": _widths,
    "activations": _activations,
    "gain": positive_number,
    "ridge": _ridge,
    "search_ridge": positive_number,
    "guards": partial(whole_number, least=0, most=MAX_GUARDS),
    "guard_decay": positive_number,
    "qr_refit": _switch,
    **dict.fromkeys(Aid, _switch),
    "lookahead": partial(whole_number, least=0, most=MAX_LOOKAHEAD),
    "patience": whole_number,
    "persistence": partial(whole_number, least=0),
    "progress": positive_number,
    "tolerance": _at_least_zero,
    "degree": partial(whole_number, most=MAX_DEGREE),
}


AUTO_MODES = 8
MAX_DEVICES = 256
MAX_THREADS = 1024
AUTO_WIDTHS = (64, 64, 64, 64)
ONE_VARIABLE_WIDTHS = (16, 56)
# Detailed balance implies noise, and a smaller network that learns more gently fits less of it.
REVERSIBLE_WIDTHS, REVERSIBLE_RATE = (32, 32), 0.25


@dataclass(frozen=True)
class TrainerSettings:
    """The keys under ``trainer``. ``arguments`` are those that the user added, which go to Lightning's Trainer.

    Under manual optimisation that refuses to clip gradients, so the LightningModule is given the ``clip`` instead.
    """

    accelerator: str
    devices: int
    num_nodes: int
    double: bool
    threads: int | None
    clip: float
    clip_by: str
    arguments: dict[str, Any]

    @classmethod
    def of(cls, config: dict[str, Any]) -> "TrainerSettings":
        keys = dict(config)
        precision = one_of("trainer.precision", str(keys.pop("precision")), ("32", "32-true", "64", "64-true"))
        devices, threads = keys.pop("devices"), keys.pop("threads")
        clip, clip_by = keys.pop("gradient_clip_val", None), keys.pop("gradient_clip_algorithm", None)
        return cls(
            accelerator=str(keys.pop("accelerator")),
            devices=1 if devices == "auto" else whole_number("trainer.devices", devices, most=MAX_DEVICES),
            num_nodes=whole_number("trainer.num_nodes", keys.pop("num_nodes")),
            double=precision.startswith("64"),
            threads=None if threads is None else whole_number("trainer.threads", threads, most=MAX_THREADS),
            clip=_at_least_zero("trainer.gradient_clip_val", clip or 0),
            clip_by=one_of("trainer.gradient_clip_algorithm", clip_by or "norm", ("norm", "value")),
            arguments=keys,
        )

    @property
    def processes(self) -> int:
        return self.devices * self.num_nodes


@dataclass(frozen=True)
class Settings:
    """With ``auto``, ``m`` is the most modes to look for a gap among. ``widths`` is None for "auto"."""

    solver: Solver
    trainer: TrainerSettings
    m: int
    auto: bool
    widths: list[int] | None
    seed: int
    iterations: int
    epochs: int
    which: str
    reversible: bool = False

    @classmethod
    def of(cls, config: dict[str, Any]) -> "Settings":
        """Check the keys of ``train.yaml``."""
        solver, reversible = Solver.of(config["solver"]), _switch("reversible", config.get("reversible", False))
        if reversible:
            rate = REVERSIBLE_RATE * solver.learning_rate
            solver = replace(solver, guards=0, lookahead=0, steering=False, polishing=False, learning_rate=rate)
        m, widths = (setting_in_force(config, key) for key in ("m", "widths"))
        widths = solver.default_widths if widths is None else widths
        return cls(
            solver=solver,
            trainer=TrainerSettings.of(config["trainer"]),
            m=AUTO_MODES if m == "auto" else whole_number("m", m, most=MAX_MODES),
            auto=m == "auto",
            widths=None if widths in ("auto", ["auto"]) else _widths("widths", widths),
            seed=whole_number("seed", config["seed"], least=0, most=2**32 - 1),
            iterations=whole_number("iterations", config["iterations"], least=0),
            epochs=whole_number("epochs", setting_in_force(config, "epochs")) if solver.optimizer else 0,
            which=one_of("which", config["which"], ("largest", "slowest", "share")),
            reversible=reversible,
        )

    def widths_for(self, inputs: int) -> list[int]:
        """Return the widths that were given, or else a default. Functions of one variable need no depth."""
        several = REVERSIBLE_WIDTHS if self.reversible else AUTO_WIDTHS
        return self.widths or list(ONE_VARIABLE_WIDTHS if inputs == 1 else several)


@dataclass(frozen=True)
class Extensions:
    """``network`` builds the trunk, and ``optimizer`` is an optimiser's class, with any arguments bound to it.

    ``callbacks`` and ``loggers`` are Lightning's, and write into ``folder`` unless they are told otherwise.
    """

    network: Factory | str | None = None
    optimizer: Callable[..., torch.optim.Optimizer] | None = None
    callbacks: Sequence[Any] = ()
    loggers: Sequence[Any] = ()
    folder: Path | None = None
