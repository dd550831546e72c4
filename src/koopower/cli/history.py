"""The history of ``koopower forecast``, read from its files."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.data.schema import Schema
from koopower.formats.options import Options
from koopower.formats.readers import read_tables
from koopower.model.prediction import useful_rows
from koopower.recording.axes import along_trajectories
from koopower.recording.matching import history_span, model_roles, model_series
from koopower.recording.series import Series


@dataclass(frozen=True)
class RecordedHistory:
    """The model's columns in the last table of some files, and the (rows, p) ``inputs`` beside them, if it has any.

    A forecast starts from the rows at the ``end``. The files hold so many ``trajectories``.
    """

    series: Series
    end: slice
    trajectories: int
    time_name: str
    inputs: ndarray | None

    @classmethod
    def of(cls, keys: dict[str, Any], schema: Schema) -> "RecordedHistory":
        options = Options.of(**keys)
        *earlier, table = read_tables(keys["path"], options)
        table = along_trajectories(table, options)
        roles = model_roles(table, schema, options)
        series = model_series(table, roles, schema, options)
        start, stop = history_span(table.name, series, schema, options)
        # The last row need have no input, so the inputs are read apart.
        inputs = np.column_stack([*map(table.numbers, roles.inputs)]) if roles.inputs else None
        return cls(
            series=series,
            end=slice(start if schema.trend else max(start, stop - useful_rows(schema)), stop),
            trajectories=len(earlier) + series.trajectories,
            time_name="time" if roles.time is None else table.names[roles.time],
            inputs=inputs if inputs is None or series.line.rows is None else inputs[series.line.rows],
        )

    @property
    def rows(self) -> ndarray:
        return self.series.rows(self.end.start, self.end.stop)

    def own_inputs(self, count: int) -> ndarray:
        """Return the ``count`` inputs at each of the ``rows``, with NaN where the file has none."""
        return np.full((len(self.rows), count), np.nan) if self.inputs is None else self.inputs[self.end]
