"""Lightning checkpoints, written atomically and read without running code."""

import io
import math
import pickle
import time
import warnings
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from koopower.data.dataset import Dataset
from koopower.dynamics.step import Dynamics
from koopower.errors import InputError, KoopowerWarning
from koopower.files import check_version, damaged, write_atomically
from koopower.networks.features import Features
from koopower.training.regression import Regression
from koopower.training.stopping import Record

# Version 3 was never steered.
# Versions 1 and 2 have no learned step, and a last layer with more columns. Version 1 has scores on another scale.
FORMAT_VERSION = 4
REFIT_KEY = "QRRefit"  # under which the QR callback keeps its state
TIME_SHARE = 0.03  # of a run, that checkpoints may take


class Checkpoints(TorchCheckpointIO):
    """The checkpoint of one run, at ``path``. Without a path it neither saves nor restores.

    As the Trainer's plugin it writes every checkpoint, and adds ``own`` entries to what Lightning saves.
    """

    def __init__(self, path: Path | None, dataset: Dataset, seed: int) -> None:
        super().__init__()
        self.path, self.schema = path, dataset.schema
        fingerprint = dataset.fingerprint() if path else None
        self.own: dict[str, Any] = {"format_version": FORMAT_VERSION, "seed": seed, "data": fingerprint, "seconds": 0.0}
        self.stored = read_checkpoint(path) if path and path.exists() else None
        if self.stored and self.stored["koopower"].get("data") != fingerprint:
            raise InputError(
                "The data have changed since this run began: its pairs differ. Restore the files, or start a new run."
            )
        self.warnings = []
        if self.stored and _lacks_its_step(self.stored, dataset):
            self.stored = None
            self.warnings.append(
                "The run started over from its settings: an earlier release wrote its checkpoint, and left out the "
                "learned step that its weights were trained with."
            )
        # A run that began before there was steering goes on without it, however often it is resumed.
        self.own["steerable"] = self.steerable = not self.stored or bool(self.stored["koopower"].get("steerable"))
        self.due = 0.0
        self.saved_records = 0

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        states = {name: state for name, state in checkpoint.get("callbacks", {}).items() if _loads_safely(name, state)}
        write_atomically(Path(path), _serialized(checkpoint | {"callbacks": states, "koopower": self.own}))

    def stored_dynamics(self) -> Dynamics | None:
        """Return the step that the stored weights were trained with, if there is one."""
        tensors = self.stored["koopower"].get("dynamics") if self.stored else None
        if self.path is None or not tensors:
            return None
        try:
            return Dynamics.restored({name: tensor.numpy() for name, tensor in tensors.items()}, self.schema)
        except (KeyError, TypeError, AttributeError) as error:
            raise damaged(self.path, error) from error

    def keep(self, dynamics: Dynamics) -> None:
        """Store this step in every checkpoint from now on."""
        self.own["dynamics"] = {name: torch.tensor(values) for name, values in dynamics.arrays().items()}

    def restore(self, trainer: pl.Trainer, module: Regression) -> float:
        """Load what was stored into the module, its optimiser and the callbacks, and return the seconds it took."""
        if self.path is None or self.stored is None:
            return 0.0
        stored, self.stored = self.stored, None
        try:
            if stored["koopower"]["format_version"] == 1:
                _upgrade_version_1(stored["callbacks"][REFIT_KEY])
            if stored["koopower"]["format_version"] <= 2:
                _upgrade_version_2(stored, module.network)
            module.load_state_dict(stored["state_dict"])
            if module.optimizer is not None:
                module.optimizer.load_state_dict(stored["optimizer_states"][0])
            self.saved_records = len(stored["callbacks"][REFIT_KEY]["history"])
            for callback in trainer.callbacks:  # type: ignore[attr-defined]
                if callback.state_key in stored["callbacks"]:
                    callback.load_state_dict(stored["callbacks"][callback.state_key])
            return float(stored["koopower"]["seconds"])
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{self.path} does not fit this run's network or optimiser ({' '.join(repr(error).split())[:300]}). "
                "If they are your own, name those that it was trained with. Otherwise restore it from a copy."
            ) from error

    def save_if_due(self, trainer: pl.Trainer, records: int, seconds: float) -> None:
        """Save, if that keeps checkpoints within their share of the time. The first process decides for all."""
        if self.path and trainer.strategy.broadcast(time.perf_counter() >= self.due):
            self.save(trainer, records, seconds)

    def save(self, trainer: pl.Trainer, records: int, seconds: float) -> None:
        """Save a run that has ``records`` in its history, unless that is stored already."""
        if self.path is None or records == self.saved_records:
            return
        began = time.perf_counter()
        self.own["seconds"] = seconds
        trainer.save_checkpoint(self.path, weights_only=False)
        self.due = began + (time.perf_counter() - began) / TIME_SHARE
        self.saved_records = records


def trained_on(path: Path, dataset: Dataset) -> bool:
    return bool(read_checkpoint(path)["koopower"].get("data") == dataset.fingerprint())


def _serialized(content: object) -> bytes:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    return buffer.getvalue()


def _loads_safely(name: str, state: object) -> bool:
    """One callback's state that needs code to load must not make the whole checkpoint unreadable."""
    if name == REFIT_KEY:
        return True
    try:
        torch.load(io.BytesIO(_serialized(state)), weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError):
        advice = "Return only tensors, numbers, text, lists and dicts from its state_dict."
        warnings.warn(f"The state of {name} is left out of the checkpoint. {advice}", KoopowerWarning, stacklevel=1)
        return False
    return True


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise damaged(path, "a checksum does not match")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except Exception as error:
        raise damaged(path, "it holds more than weights" if "eights" in str(error) else error) from error
    check_version(path, checkpoint.get("koopower") if isinstance(checkpoint, dict) else None, FORMAT_VERSION)
    return dict(checkpoint)


def _upgrade_version_1(refit: dict[str, Any]) -> None:
    """The weights and the optimiser's state carry over, but version 1 scored its iterates on another scale.

    Those scores become unknown. Loading measures the best and the newest network again, which is all that is needed.
    """
    history, best_eigenvalues = refit["history"], refit["best_eigenvalues"].tolist()
    unknown = {"score": math.inf, "doubt": math.inf, "search_doubt": math.inf, "noise": 0.0, "linear": False}
    refit["history"] = [{field.name: (record | unknown)[field.name] for field in fields(Record)} for record in history]
    refit["best_iteration"] = max(one["iteration"] for one in history if one["eigenvalues"] == best_eigenvalues)


def _upgrade_version_2(stored: dict[str, Any], network: Features) -> None:
    """Drop the last columns of a shared head, which learned the step. The optimiser's moments have them too."""
    refit = stored["callbacks"][REFIT_KEY]
    refit.setdefault("steps_ahead", 0)
    for name, weights in network.named_parameters():
        if weights is getattr(network, "head", None) and refit["best_network"][name].shape != weights.shape:
            for state, key in ((refit["best_network"], name), (stored["state_dict"], f"network.{name}")):
                state[key] = state[key][:, : weights.shape[1]]
            stored["optimizer_states"][0]["state"].clear()


def _lacks_its_step(stored: dict[str, Any], dataset: Dataset) -> bool:
    """Earlier releases learned the step again as they resumed, and today's learner would give another."""
    looks_ahead = stored.get("callbacks", {}).get(REFIT_KEY, {}).get("steps_ahead")
    return stored["koopower"]["format_version"] <= 2 and bool(looks_ahead or dataset.schema.inputs)
