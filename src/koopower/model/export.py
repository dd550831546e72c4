"""Eigenfunctions as a TorchScript file, for programs that link LibTorch, such as PLUMED."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from koopower.data.schema import Schema
from koopower.errors import InputError, KoopowerWarning
from koopower.files import write_atomically
from koopower.spectrum.modes import partners

MOST_EXAMPLES = 256
TRACED_ROWS = 2
AGREEMENT = 1e-6  # of a column's size; both sides compute in double precision, but may sum in another order


class RealColumns(nn.Module):
    """Re g of each mode, but for the second of a conjugate pair, which gives Im g of the first."""

    columns: Tensor
    signs: Tensor

    def __init__(self, functions: Any, eigenvalues: ndarray) -> None:
        super().__init__()
        second = partners(eigenvalues)
        self.functions = functions
        self.register_buffer("columns", torch.from_numpy(2 * np.arange(len(second)) + second))
        self.register_buffer("signs", torch.from_numpy(np.where(second, -1.0, 1.0)))

    def forward(self, states: Tensor) -> Tensor:
        return self.functions.real_parts(states).index_select(1, self.columns) * self.signs


class Exported(nn.Module):
    """What a trace cannot record: checks of the input, its precision, and the loop for a trace of one row."""

    def __init__(self, traced: nn.Module, width: int, modes: int, by_rows: bool) -> None:
        super().__init__()
        self.traced, self.width, self.modes, self.by_rows = traced, width, modes, by_rows

    def forward(self, states: Tensor) -> Tensor:
        if states.dim() != 2 or states.size(1) != self.width or not states.is_floating_point():
            raise ValueError(f"This model takes floating-point states of shape (n, {self.width}).")
        if states.size(0) == 0:
            return states.new_zeros([0, self.modes])
        precise = states.to(torch.float64)
        if self.by_rows:
            return torch.cat([self.traced(row) for row in precise.split(1)]).to(states.dtype)
        return self.traced(precise).to(states.dtype)


def require_exportable(schema: Schema) -> None:
    if schema.trend is not None:
        raise InputError(
            "This model takes a trend out of a whole trajectory, which an exported function of one state cannot "
            "do. Train with trend=none."
        )
    if schema.stride > 1:
        raise InputError(
            f"The states of this model are means of {schema.stride} rows, which an exported function of "
            "one state cannot make. Train with stride=1, and a longer lag if need be."
        )


def write_torchscript(functions: nn.Module, eigenvalues: ndarray, examples: ndarray, path: Path) -> None:
    """Write a module from (n, d) states to the (n, m) real columns of ``transform``, in the precision of its input.

    ``functions`` is what ``KoopmanModel.to_torch`` returns. The file is written only if, once loaded again, it gives
    the values and the gradients of ``functions`` at the (k, d) ``examples``. It is not frozen, as PLUMED does that.
    """
    columns = RealColumns(functions, eigenvalues).eval()
    chosen = np.linspace(0, len(examples) - 1, min(max(len(examples), TRACED_ROWS + 1), MOST_EXAMPLES)).astype(int)
    states = torch.from_numpy(np.array(examples[chosen], dtype=float))
    with warnings.catch_warnings(record=True, action="always") as caught:  # torch warns of much that is harmless
        content = _verified(columns, states)
    try:
        write_atomically(path, content)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Give the path of a file.") from error
    if any("Python boolean" in str(warning.message) for warning in caught):
        message = (
            f"The network branches on a tensor, and {path.name} holds only the branch taken. It is right at the "
            f"{len(states)} states that were tried; to be right everywhere, use torch.where in the network."
        )
        warnings.warn(message, KoopowerWarning, stacklevel=3)


def _verified(columns: RealColumns, states: Tensor) -> bytes:
    """Return the file's content. Code that calls ``len`` on a batch fixes its size in a trace, so that goes by rows."""
    for by_rows in (False, True):
        try:
            content = _serialized(columns, states, by_rows)
            loaded = torch.jit.load(io.BytesIO(content))
            if all(_agree(loaded, columns, batch) for batch in (states, states[-1:])):
                return content
            cause = "its trace gives other values or gradients"
        except Exception as error:  # a user's network may raise anything
            cause = str(error).strip().partition("\n")[0][:200]
    raise InputError(
        f"The network cannot be exported to TorchScript ({cause}). Write it in torch's own operations, without "
        "NumPy, .item(), a custom autograd.Function or an `if` on its values, or use model.to_torch() from Python."
    )


def _serialized(columns: RealColumns, states: Tensor, by_rows: bool) -> bytes:
    traced = torch.jit.trace(columns, states[: 1 if by_rows else TRACED_ROWS], check_trace=False)
    exported = Exported(traced, states.shape[1], len(columns.signs), by_rows).eval()
    buffer = io.BytesIO()
    torch.jit.save(torch.jit.script(exported), buffer)
    return _without_debug_records(buffer)


def _without_debug_records(archive: io.BytesIO) -> bytes:
    """Those hold the call stack of the trace and the text of its sources, with the paths of this machine."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(archive) as whole, zipfile.ZipFile(buffer, "w") as stripped:
        for name in whole.namelist():
            if not name.endswith(".debug_pkl"):
                stripped.writestr(zipfile.ZipInfo(name), whole.read(name))  # a bare name would get the time of day
    return buffer.getvalue()


def _agree(loaded: nn.Module, columns: RealColumns, states: Tensor) -> bool:
    found, expected = _values_and_gradients(loaded, states), _values_and_gradients(columns, states)
    return all(_close(one, other) for one, other in zip(found, expected, strict=True))


def _close(found: Tensor, expected: Tensor) -> bool:
    allowed = AGREEMENT * (1 + expected.abs().amax(dim=0))
    return found.shape == expected.shape and bool(((found - expected).abs() <= allowed).all())


def _values_and_gradients(module: nn.Module, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (n, m) values, and the (n, d) gradients of their sum."""
    with torch.enable_grad():
        states = states.clone().requires_grad_()
        values = module(states)
        (gradients,) = torch.autograd.grad(values.sum(), states)
    return values.detach(), gradients
