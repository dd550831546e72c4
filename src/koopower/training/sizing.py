"""Refuse, before training, a network that cannot span the modes or fit in memory."""

from koopower.data.dataset import Dataset
from koopower.errors import InputError
from koopower.limits import require_memory
from koopower.networks.features import Architecture
from koopower.networks.kinds import KINDS
from koopower.training.settings import Settings

MAX_FEATURES = 5000
WEIGHT_COPIES = 12  # gradients, the optimiser's moments, and the frozen, best and rolled-back networks
ACTIVATION_ROWS = 8192
MOMENT_COPIES = 48  # of a features × features matrix, in a Ritz step


def require_enough_pairs(dataset: Dataset, settings: Settings) -> None:
    pairs, processes = len(dataset.train), settings.trainer.processes
    if settings.m > pairs and not settings.auto:
        raise InputError(f"m={settings.m} modes cannot be found from {pairs} training pairs. Lower m, or raise N.")
    if processes > min(pairs, len(dataset.validation)):
        raise InputError(f"There are too few pairs to share among {processes} processes. Lower trainer.devices.")


def require_fitting_size(architecture: Architecture, setting: str, pairs: int, settings: Settings) -> None:
    """``setting`` names what sets the size of the network."""
    kind = KINDS[architecture.kind]
    features = kind.count_features(architecture)
    if features > MAX_FEATURES:
        raise InputError(
            f"{setting} gives {features:,} features, over the limit of {MAX_FEATURES:,}. Lower it. "
            "If the state has delays, setting fewer may do as well."
        )
    if settings.m > features + 1 and not settings.auto:
        raise InputError(
            f"m={settings.m} is more than the {features + 1} functions that {setting}="
            f"{architecture.degree or architecture.widths} can span, the constant included. "
            f"Lower m, or raise {setting}."
        )

    weights = WEIGHT_COPIES * kind.count_weights(architecture)
    network_bytes = 8 * (weights + ACTIVATION_ROWS * sum(architecture.widths) + MOMENT_COPIES * features**2)
    held_pairs = 0 if settings.solver.batch_size else pairs // settings.trainer.processes
    target_bytes = held_pairs * 2 * architecture.outputs * (8 if settings.trainer.double else 4)
    remedy = f"Lower {setting} or m" + (", or use solver=fast." if target_bytes > network_bytes else ".")
    require_memory(network_bytes + target_bytes, "Training", remedy)
