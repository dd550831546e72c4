"""Checked settings of a training run, and the network that they call for."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.defaults import setting_in_force
from koopower.errors import InputError, listed, one_of, positive_number, whole_number
from koopower.limits import MAX_LAYERS, MAX_MODES, MAX_WIDTH, require_memory
from koopower.networks.features import Architecture
from koopower.networks.perceptron import ACTIVATIONS

AUTO_MODES = 8
MAX_FEATURES = 5000
STATE_OUTPUTS = 8
MANY_PAIRS = 200_000
DEEP, NARROW = [64, 64, 64, 64], [32, 32]


@dataclass(frozen=True)
class Solver:
    """The keys of a file in ``conf/solver/``. Those that it lacks have no part in its method."""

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
    ridge: float | str = 0.0
    search_ridge: float = 1e-3
    guards: int = 0
    guard_decay: float = 0.7
    state_weight: float = 0.0
    patience: int | None = None
    progress: float = 0.025
    tolerance: float = 0.0
    degree: int = 0


@dataclass(frozen=True)
class Settings:
    solver: Solver
    m: int
    auto: bool
    widths: list[int]  # empty while they are still to be chosen from the pairs
    seed: int
    iterations: int
    epochs: int
    which: str
    accelerator: str
    devices: int
    num_nodes: int
    double: bool
    threads: int | None

    @classmethod
    def of(cls, config: dict[str, Any]) -> "Settings":
        """Check the keys of ``train.yaml``."""
        solver, trainer = _solver(config["solver"]), config["trainer"]
        chosen = {key: setting_in_force(config, key) for key in ("m", "widths", "epochs")}
        widths = chosen["widths"] if isinstance(chosen["widths"], list | tuple) else [chosen["widths"]]
        if not 1 <= len(widths) <= MAX_LAYERS:
            raise InputError(f"widths has {len(widths)} layers. Give 1 to {MAX_LAYERS}, as in 'widths=[64,64]'.")
        precision = one_of("trainer.precision", str(trainer["precision"]), ("32", "32-true", "64", "64-true"))
        auto = chosen["m"] == "auto"
        return cls(
            solver=solver,
            m=AUTO_MODES if auto else whole_number("m", chosen["m"], most=MAX_MODES),
            auto=auto,
            widths=[] if widths == ["auto"] else [whole_number("widths", width, most=MAX_WIDTH) for width in widths],
            seed=whole_number("seed", config["seed"], least=0, most=2**32 - 1),
            iterations=whole_number("iterations", config["iterations"]),
            epochs=whole_number("epochs", chosen["epochs"]) if solver.optimizer else 0,
            which=one_of("which", config["which"], ("largest", "slowest")),
            accelerator=str(trainer["accelerator"]),
            devices=whole_number(
                "trainer.devices", 1 if trainer["devices"] == "auto" else trainer["devices"], most=256
            ),
            num_nodes=whole_number("trainer.num_nodes", trainer["num_nodes"]),
            double=precision.startswith("64") or solver.optimizer is None,
            threads=None
            if trainer["threads"] is None
            else whole_number("trainer.threads", trainer["threads"], most=1024),
        )

    def for_pairs(self, pairs: Pairs) -> "Settings":
        """Fill in what depends on the size and the behaviour of the training pairs."""
        solver = self.solver
        # Very many pairs can show smaller gains, and make minibatch fits cheap beside the one pass over them all.
        if solver.batch_size and solver.patience and len(pairs) > MANY_PAIRS:
            solver = replace(solver, patience=3 * solver.patience, progress=solver.progress / 5)
        # Noise smooths the eigenfunctions, and smooth functions of one variable need few features.
        widths = self.widths or (NARROW if pairs.dimension == 1 and _is_noisy(pairs) else DEEP)
        return replace(self, solver=solver, widths=list(widths))

    def architecture(self, dataset: Dataset, inputs: int) -> Architecture:
        """Return the network for ``inputs`` encoded values, or refuse if it cannot span m modes or fit in memory."""
        solver, pairs = self.solver, len(dataset.train)
        if self.m > pairs and not self.auto:
            raise InputError(f"m={self.m} modes cannot be found from {pairs} training pairs. Lower m, or raise N.")
        if (ranks := self.devices * self.num_nodes) > min(pairs, len(dataset.validation)):
            raise InputError(f"There are too few pairs to share among {ranks} processes. Lower trainer.devices.")
        # A short list of activations is stretched over the layers: [silu, tanh] on four gives two of each.
        depth, kinds = len(self.widths), len(solver.activations)
        activations = [solver.activations[-1 - (depth - 1 - i) * kinds // depth] for i in range(depth)]
        # The head leaves out the constant, and has one spare column for the partner of a conjugate pair.
        outputs = (
            self.m + solver.guards + (min(inputs, STATE_OUTPUTS) if solver.state_weight else 0)
            if solver.network == "trunk"
            else self.m
        )
        if solver.network == "polynomial":
            found, setting = Architecture("polynomial", inputs, 0, degree=solver.degree), "solver.degree"
        else:
            found, setting = Architecture(solver.network, inputs, outputs, self.widths, activations), "widths"
        if found.features > MAX_FEATURES:
            raise InputError(
                f"{setting} gives {found.features:,} features, over the limit of {MAX_FEATURES:,}. Lower it."
            )
        if self.m > found.features + 1 and not self.auto:
            raise InputError(
                f"m={self.m} is more than the {found.features + 1} functions that {setting}="
                f"{solver.degree or self.widths} can span, the constant included. Lower m, or raise {setting}."
            )
        layers = 8 * (12 * found.parameters + 4 * 2048 * sum(found.widths) + 24 * found.features**2)
        targets = 0 if solver.batch_size else pairs // ranks * 2 * outputs * (8 if self.double else 4)
        require_memory(
            layers + targets,
            "Training",
            f"Lower {setting} or m" + (", or use solver=fast." if targets > layers else "."),
        )
        return found


def _is_noisy(pairs: Pairs) -> bool:
    """Whether neighbouring states of one variable have successors that lie far apart."""
    states, successors = (side[:, 0] for side in pairs.sample(2000))
    steps = np.diff(successors[np.argsort(states)])
    return bool(len(steps) and np.median(np.abs(steps)) > 0.02 * successors.std())


def _solver(config: dict[str, Any]) -> Solver:
    known = [field.name for field in fields(Solver)]
    if unknown := set(config) - {*known, "widths", "epochs"}:
        raise InputError(f"solver has no key {listed(sorted(unknown))}. Its keys are {listed(known)}.")
    values = {key: value for key, value in config.items() if key in known and value is not None}
    one_of("solver.network", values.get("network"), ("trunk", "separate", "polynomial"))
    if values["network"] == "polynomial":
        values["degree"] = whole_number("solver.degree", values.get("degree"), most=30)
    else:
        one_of("solver.optimizer", values.get("optimizer"), ("adamw", "soap"))
    for key in {
        "learning_rate",
        "decay",
        "gain",
        "state_weight",
        "tolerance",
        "ridge",
        "search_ridge",
        "guard_decay",
        "progress",
        "anneal",
    } & set(values):
        if (key, values[key]) != ("ridge", "auto"):
            values[key] = positive_number(
                f"solver.{key}", values[key], or_zero=key in ("state_weight", "tolerance", "ridge", "anneal")
            )
    for key in {"batch_size", "patience", "ramp", "guards"} & set(values):
        values[key] = whole_number(
            f"solver.{key}", values[key], least=int(key != "guards"), most=64 if key == "guards" else None
        )
    if "activations" in values:
        names = (
            values["activations"]
            if isinstance(values["activations"], list) and values["activations"]
            else [values["activations"]]
        )
        values["activations"] = tuple(one_of("solver.activations", name, ACTIVATIONS) for name in names)
    if "betas" in values:
        betas = values["betas"]
        if (
            not isinstance(betas, list)
            or len(betas) != 2
            or max(positive_number("solver.betas", beta) for beta in betas) >= 1
        ):
            raise InputError(f"solver.betas={betas} cannot be used. Give two numbers between 0 and 1.")
        values["betas"] = tuple(betas)
    return Solver(**values)
