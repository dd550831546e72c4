"""From the inputs that a user passes to a model, to checked rows of numbers."""

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.schema import Inputs
from koopower.errors import InputError
from koopower.formats.arrays import as_array
from koopower.formats.frames import as_table
from koopower.phrases import counted, listed


def as_inputs(given: Any, inputs: Inputs, name: str = "inputs", spared: int = 0) -> ndarray:
    """Return (T, p) numbers, finite but for the first ``spared`` rows. Labels are matched, where there are any."""
    if given is None:
        raise InputError(f"The model was trained with inputs ({listed(inputs.names)}). Give them, as in {name}=U.")
    values = _input_values(given, inputs, name)
    count = len(inputs.names)
    if values.ndim < 2 and (count == 1 or values.size in (0, count)):
        values = values.reshape(-1, count)
    if values.shape[1:] != (count,):
        raise InputError(
            f"{name} has shape {values.shape}, but the model has {counted(count, 'input')} ({listed(inputs.names)}). "
            f"Give an array of shape (rows, {count})."
        )
    faulty = ~np.isfinite(values) & (np.arange(len(values)) >= spared)[:, None]
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        raise InputError(
            f"Row {row + 1} of {name} has {values[row, column]} for {inputs.names[column]!r}. Give a number there."
        )
    return values


def _input_values(given: Any, inputs: Inputs, name: str) -> ndarray:
    if isinstance(given, pd.Series) and given.index.inferred_type == "string" and set(inputs.names) <= set(given.index):
        given = given.to_frame().T.reset_index(drop=True)
    if isinstance(given, pd.DataFrame) and len(given) and (table := as_table(given, name)).named:
        known = {column.casefold() for column in table.names}
        if inputs.named or any(column.casefold() in known for column in inputs.names):
            return np.column_stack([table.numbers(table.find(one, "its columns")) for one in inputs.names])
    try:
        return as_array(given, name).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not all real numbers. Give a numeric array.") from None
