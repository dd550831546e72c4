"""From the inputs that a user passes to a model, to checked rows of numbers."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from koopower.data.schema import Inputs
from koopower.errors import InputError
from koopower.formats.arrays import as_array
from koopower.formats.frames import as_table, has_labels
from koopower.phrases import counted, listed
from koopower.recording.matching import columns_by_name
from koopower.recording.missing import without_marks


def as_inputs(
    given: Any, inputs: Inputs, name: str = "inputs", spared: int = 0, marks: Collection[str] = ()
) -> ndarray:
    """Return (T, p) numbers, finite but for the first ``spared`` rows. Labels are matched, where there are any."""
    if given is None:
        raise InputError(f"The model was trained with inputs ({listed(inputs.names)}). Give them, as in {name}=U.")
    values = without_marks(_input_values(given, inputs, name), marks)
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
    if has_labels(given) and getattr(given, "ndim", 2) > 1 and not getattr(given, "empty", False):
        table = as_table(given, name)
        columns = columns_by_name(table, inputs.names, inputs.named)
        columns = columns or [j for j in range(len(table.names)) if j not in table.index_columns]
        return np.column_stack([*map(table.numbers, columns)])
    try:
        return as_array(given, name).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not all real numbers. Give a numeric array.") from None
