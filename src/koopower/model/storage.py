"""The model file: safetensors, with plain JSON metadata, a format version and a checksum."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch
from numpy import ndarray

from koopower.data.dataset import Schema
from koopower.errors import InputError
from koopower.files import check_version, damaged, plain, write_atomically
from koopower.limits import require_memory
from koopower.model.koopman import KoopmanModel
from koopower.model.modes import Mode, Sets
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.networks.encoder import Encoder
from koopower.networks.features import Architecture

FORMAT_VERSION = 1
MODEL_FILE = "model.safetensors"


def save(model: KoopmanModel, path: Path) -> None:
    arrays = {f"functions.{name}": tensor.numpy() for name, tensor in model._functions.state_dict().items()}
    arrays |= {
        "readout": np.ascontiguousarray(model._readout).view(float),
        "samples": model._samples,
        "bounds": model._bounds,
    }
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    description = {
        "schema": asdict(model._schema),
        "architecture": asdict(model._functions.network.architecture),
        "modes": [mode.to_json() for mode in model.modes],
        "sets": model._sets and asdict(model._sets),
    }
    text = json.dumps(plain(description), allow_nan=False)
    metadata = {"format_version": str(FORMAT_VERSION), "koopower": text, "sha256": _checksum(text, arrays)}
    write_atomically(path / MODEL_FILE if path.is_dir() else path, safetensors.numpy.save(arrays, metadata))


def load(path: str | Path) -> KoopmanModel:
    """Read a model from a run folder or a model file. No code from the file is run."""
    path = Path(path).expanduser()
    if path.is_dir():
        path = path / MODEL_FILE
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give a run folder that has a result, or a model file.")
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            if "koopower" not in metadata:
                raise damaged(path, "it has no koopower metadata")
            check_version(path, {"format_version": int(metadata["format_version"])}, FORMAT_VERSION)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if _checksum(metadata["koopower"], arrays) != metadata["sha256"]:
            raise damaged(path, "its checksum does not match")
        return _rebuild(json.loads(metadata["koopower"]), arrays)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise damaged(path, error) from error


def _rebuild(description: dict[str, Any], arrays: dict[str, ndarray]) -> KoopmanModel:
    schema, architecture = Schema(**description["schema"]), Architecture(**description["architecture"])
    require_memory(8 * architecture.parameters, "This model", "Load it on a larger machine.")
    functions = Eigenfunctions(Encoder(schema), architecture.build(), arrays["functions.weights"].view(complex))
    prefix = "functions."
    functions.load_state_dict(
        {name.removeprefix(prefix): torch.from_numpy(a) for name, a in arrays.items() if name.startswith(prefix)}
    )
    modes = tuple(Mode.from_json(mode) for mode in description["modes"])
    sets = description["sets"] and Sets(**description["sets"])
    return KoopmanModel(
        modes, schema, functions, arrays["readout"].view(complex), arrays["samples"], arrays["bounds"], sets
    )


def _checksum(text: str, arrays: dict[str, ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}{arrays[name].dtype}".encode() + arrays[name].tobytes())
    return digest.hexdigest()
