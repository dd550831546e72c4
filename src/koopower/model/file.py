"""The model file: safetensors, with a description in plain JSON, a format version and a checksum."""

import hashlib
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch
from numpy import ndarray

from koopower.answers.records import Attractor
from koopower.answers.sets import Sets
from koopower.checks import require_memory
from koopower.data.schema import ARRAYS, Basis, Schema
from koopower.dynamics.orbits import Destinations
from koopower.dynamics.step import Dynamics
from koopower.errors import InputError
from koopower.files import check_version, damaged, decoded, plain, write_atomically
from koopower.forecast.forecaster import Forecaster
from koopower.forecast.predictors import FreeRun, Modal, Persistence, Predictor
from koopower.model.earlier import AlongFlow, FeatureRun, with_rounded_limits
from koopower.model.parts import ModelParts, without_recorded_rows
from koopower.model.privacy import PointMass
from koopower.networks.architectures import KINDS, build_network
from koopower.networks.eigenfunctions import Ahead, Eigenfunctions
from koopower.networks.features import Architecture, Encoder, Factory, Features
from koopower.spectrum.eigenpairs import Duals
from koopower.spectrum.modes import Mode

# Version 4 has no attractors. Versions 2 and 3 have the step of earlier.py in place of a Dynamics,
# and keep it when they are saved again.
# Versions 1 and 2 have recorded rows for samples, and their description in the header.
# Version 1 has no stride, trend, grid, inputs, shares or duals, and one readout for its forecasts.
FORMAT_VERSION = 5
MODEL_FILE = "model.safetensors"
DESCRIPTION = "description"  # a tensor of bytes, since the names of a field's points can exceed a header's 100 MB
FUNCTIONS = "functions."  # starts the name of each tensor of the eigenfunctions
FORECASTER, DUALS, BASIS, TRAPS, STEP = "forecaster.", "duals.", "basis.", "traps.", "step."
PREDICTORS: dict[str, type[Predictor]] = {one.kind: one for one in (Modal, FreeRun, Persistence, FeatureRun)}


def write_parts(parts: ModelParts, path: Path) -> None:
    """Write a model to a file, or into a folder under its usual name."""
    if parts.holds_recorded_rows:
        parts = without_recorded_rows(with_rounded_limits(parts))
    text = json.dumps(plain(_description(parts)), allow_nan=False)
    arrays = _arrays(parts) | {DESCRIPTION: np.frombuffer(text.encode(), np.uint8)}
    # An earlier release looks for the key "koopower" before it sees that the version is too new for it.
    metadata = {"format_version": str(FORMAT_VERSION), "koopower": "", "sha256": _checksum("", arrays)}
    write_atomically(_model_file(path), safetensors.numpy.save(arrays, metadata))


def read_parts(path: Path, factory: Factory | None = None) -> ModelParts:
    """Read a model from a file or a run folder. ``factory`` builds the network, if it is the user's own."""
    path = _model_file(path)
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give a run folder that has a result, or a model file.")
    try:
        metadata, arrays = _verified_content(path)
        is_earlier = int(metadata["format_version"]) <= 2
        description = json.loads(metadata["koopower"] if is_earlier else arrays[DESCRIPTION].tobytes())
        return replace(_parts(description, arrays, factory), holds_recorded_rows=is_earlier)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise damaged(path, error) from error


def _rebuild_network(architecture: Architecture, factory: Factory | None) -> Features:
    """Return the network, still without its weights."""
    weights = KINDS[architecture.kind].count_weights(architecture)
    require_memory(8 * weights, "This model", "Load it on a larger machine.")
    if architecture.flow_units:
        return AlongFlow(build_network(replace(architecture, ahead=0, flow_units=0), factory), architecture).eval()
    return build_network(architecture, factory)


def _model_file(path: Path) -> Path:
    return path / MODEL_FILE if path.is_dir() else path


def _arrays(parts: ModelParts) -> dict[str, ndarray]:
    arrays = {FUNCTIONS + name: tensor.numpy() for name, tensor in parts.functions.state_dict().items()}
    arrays |= {FORECASTER + name: one for name, one in vars(parts.forecaster).items() if isinstance(one, ndarray)}
    for number, predictor in enumerate(parts.forecaster.predictors):
        arrays |= {f"{FORECASTER}{number}.{name}": array for name, array in predictor.arrays().items()}
    duals = vars(parts.duals) if parts.duals else {}
    arrays |= {DUALS + name: np.ascontiguousarray(array, dtype=complex).view(float) for name, array in duals.items()}
    arrays |= {BASIS + name: getattr(parts.schema.basis, name) for name in ARRAYS if parts.schema.basis}
    if destinations := parts.destinations:
        arrays |= {TRAPS + name: array for name, array in destinations.arrays().items()}
        arrays |= {STEP + name: array for name, array in destinations.dynamics.arrays().items()}
    arrays["samples"] = parts.samples
    arrays["bounds"] = parts.bounds
    return {name: np.ascontiguousarray(array) for name, array in arrays.items()}


def _description(parts: ModelParts) -> dict[str, Any]:
    basis = parts.schema.basis
    return {
        "schema": asdict(replace(parts.schema, basis=None)),
        "basis": {"columns": basis.columns, "share": basis.share} if basis else None,
        "architecture": asdict(parts.functions.network.architecture),
        "modes": [asdict(mode) for mode in parts.modes],
        "predictors": [predictor.kind for predictor in parts.forecaster.predictors],
        "sets": asdict(parts.sets) if parts.sets else None,
        "attractors": [asdict(attractor) for attractor in parts.attractors],
        "whole_columns": parts.whole_columns,
        "point_masses": [asdict(mass) for mass in parts.point_masses],
    }


def _verified_content(path: Path) -> tuple[dict[str, str], dict[str, ndarray]]:
    """Return the metadata and the arrays of a whole file of a known version."""
    with safetensors.safe_open(path, framework="numpy") as file:
        metadata = file.metadata() or {}
        if "koopower" not in metadata:
            raise damaged(path, "it has no koopower metadata")
        check_version(path, {"format_version": int(metadata["format_version"])}, FORMAT_VERSION)
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    if _checksum(metadata["koopower"], arrays) != metadata["sha256"]:
        raise damaged(path, "its checksum does not match")
    return metadata, arrays


def _parts(description: dict[str, Any], arrays: dict[str, ndarray], factory: Factory | None) -> ModelParts:
    schema = decoded(Schema, description["schema"])
    if basis := description.get("basis"):
        schema = replace(schema, basis=Basis(basis["columns"], basis["share"], **prefixed(arrays, BASIS)))
    network = _rebuild_network(Architecture(**description["architecture"]), factory)
    modes = tuple(decoded(Mode, mode) for mode in description["modes"])
    functions = _functions(schema, network, arrays)
    duals = {name: array.view(complex) for name, array in prefixed(arrays, DUALS).items()}
    if "predictors" in description:
        forecaster = _forecaster(description["predictors"], prefixed(arrays, FORECASTER), functions, schema)
    else:
        eigenvalues = np.array([mode.eigenvalue for mode in modes])
        forecaster = Forecaster.of(Modal(functions, eigenvalues, arrays["readout"].view(complex)))
    traps, attractors = prefixed(arrays, TRAPS), (decoded(Attractor, one) for one in description.get("attractors", ()))
    return ModelParts(
        attractors=tuple(replace(one, states=one.states.reshape(-1, len(schema.columns))) for one in attractors),
        destinations=Destinations.restored(traps, Dynamics.restored(prefixed(arrays, STEP), schema)) if traps else None,
        modes=modes,
        schema=schema,
        functions=functions,
        forecaster=forecaster,
        duals=Duals(**duals) if duals else None,
        samples=arrays["samples"],
        bounds=arrays["bounds"],
        sets=decoded(Sets, description["sets"]) if description["sets"] else None,
        whole_columns=tuple(map(int, description.get("whole_columns", ()))),
        point_masses=tuple(decoded(PointMass, mass) for mass in description.get("point_masses", ())),
    )


def _functions(schema: Schema, network: Features, arrays: dict[str, ndarray]) -> Eigenfunctions:
    own, encoder, ahead = prefixed(arrays, FUNCTIONS), Encoder(schema), None
    if step := prefixed(own, "ahead.step."):
        ahead = Ahead(Dynamics.restored(step, schema).module(), network.architecture.ahead, encoder.outputs)
    functions = Eigenfunctions(encoder, network, own["weights"].view(complex), ahead)
    try:
        functions.load_state_dict({name: torch.from_numpy(array) for name, array in own.items()})
    except RuntimeError as error:  # the checksum has shown that the file is whole
        raise InputError(
            f"The stored weights do not fit the network: {' '.join(str(error).split())} "
            "Give the function that built it, as it was when the model was trained."
        ) from error
    return functions


def _forecaster(kinds: list[str], arrays: dict[str, ndarray], functions: Eigenfunctions, schema: Schema) -> Forecaster:
    """A predictor is given the forecaster's arrays beside its own."""
    shared = {name: array for name, array in arrays.items() if "." not in name}
    predictors = (
        PREDICTORS[kind].restored(shared | prefixed(arrays, f"{number}."), functions, schema)
        for number, kind in enumerate(kinds)
    )
    return Forecaster(tuple(predictors), **shared)


def prefixed(arrays: dict[str, ndarray], prefix: str) -> dict[str, ndarray]:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}


def _checksum(text: str, arrays: dict[str, ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}{array.dtype}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
