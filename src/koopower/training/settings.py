"""The checked settings of a training run."""

from dataclasses import dataclass, replace
from typing import Any

from koopower.checks import one_of, whole_number
from koopower.defaults import setting_in_force
from koopower.errors import InputError
from koopower.limits import MAX_LAYERS, MAX_MODES, MAX_WIDTH
from koopower.training.solver import Solver

AUTO_MODES = 8
MAX_DEVICES = 256
MAX_THREADS = 1024
AUTO_WIDTHS = (64, 64, 64, 64)
ONE_VARIABLE_WIDTHS = (16, 56)
# Detailed balance implies noise, and a smaller network that learns more gently fits less of it.
REVERSIBLE_WIDTHS, REVERSIBLE_RATE = (32, 32), 0.25


@dataclass(frozen=True)
class TrainerSettings:
    """The keys under ``trainer``. ``arguments`` are those that the user added, which go to Lightning's Trainer."""

    accelerator: str
    devices: int
    num_nodes: int
    double: bool
    threads: int | None
    arguments: dict[str, Any]

    @classmethod
    def of(cls, config: dict[str, Any]) -> "TrainerSettings":
        keys = dict(config)
        precision = one_of("trainer.precision", str(keys.pop("precision")), ("32", "32-true", "64", "64-true"))
        devices, threads = keys.pop("devices"), keys.pop("threads")
        return cls(
            accelerator=str(keys.pop("accelerator")),
            devices=1 if devices == "auto" else whole_number("trainer.devices", devices, most=MAX_DEVICES),
            num_nodes=whole_number("trainer.num_nodes", keys.pop("num_nodes")),
            double=precision.startswith("64"),
            threads=None if threads is None else whole_number("trainer.threads", threads, most=MAX_THREADS),
            arguments=keys,
        )

    @property
    def processes(self) -> int:
        return self.devices * self.num_nodes


@dataclass(frozen=True)
class Settings:
    """With ``auto``, ``m`` is the most modes to look for a gap among. ``widths`` is None for the default."""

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
            solver = replace(solver, guards=0, lookahead=0, learning_rate=REVERSIBLE_RATE * solver.learning_rate)
        m = setting_in_force(config, "m")
        return cls(
            solver=solver,
            trainer=TrainerSettings.of(config["trainer"]),
            m=AUTO_MODES if m == "auto" else whole_number("m", m, most=MAX_MODES),
            auto=m == "auto",
            widths=_widths(setting_in_force(config, "widths")),
            seed=whole_number("seed", config["seed"], least=0, most=2**32 - 1),
            iterations=whole_number("iterations", config["iterations"]),
            epochs=whole_number("epochs", setting_in_force(config, "epochs")) if solver.optimizer else 0,
            which=one_of("which", config["which"], ("largest", "slowest", "share")),
            reversible=reversible,
        )

    def widths_for(self, inputs: int) -> list[int]:
        """Return the widths that were given, or else a default. Functions of one variable need no depth."""
        several = REVERSIBLE_WIDTHS if self.reversible else AUTO_WIDTHS
        return self.widths or list(ONE_VARIABLE_WIDTHS if inputs == 1 else several)


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name}={value!r} cannot be used. Give true or false.")
    return value


def _widths(given: Any) -> list[int] | None:
    widths = list(given) if isinstance(given, list | tuple) else [given]
    if widths == ["auto"]:
        return None
    if not 1 <= len(widths) <= MAX_LAYERS:
        raise InputError(f"widths has {len(widths)} layers. Give 1 to {MAX_LAYERS}, as in 'widths=[64,64]'.")
    return [whole_number("widths", width, most=MAX_WIDTH) for width in widths]
