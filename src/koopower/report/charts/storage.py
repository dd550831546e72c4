"""``charts.npz``: the charts that took the data or the model to make, so that the run folder alone can redraw them."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from koopower.files import check_version, damaged, decoded, write_atomically
from koopower.report.charts.records import Chart

FORMAT_VERSION = 1
OUTLINE = "outline"  # the entry that has all but the arrays, as JSON, with {"array": name} in the place of each


def write_charts(path: Path, charts: dict[str, Chart]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(values: ndarray | np.generic) -> Any:
        if isinstance(values, np.generic):
            return values.item()
        arrays[name := f"array_{len(arrays)}"] = values
        return {"array": name}

    outline = {"format_version": FORMAT_VERSION, "charts": {name: asdict(chart) for name, chart in charts.items()}}
    arrays[OUTLINE] = np.frombuffer(json.dumps(outline, default=set_aside).encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def read_charts(path: Path) -> dict[str, Chart]:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            text = arrays[OUTLINE].tobytes()
            outline = json.loads(text, object_hook=lambda one: arrays[one["array"]] if "array" in one else one)
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
        raise damaged(path, "its arrays cannot be read") from None
    check_version(path, outline, FORMAT_VERSION)
    try:
        return {name: decoded(Chart, chart) for name, chart in dict(outline["charts"]).items()}
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
