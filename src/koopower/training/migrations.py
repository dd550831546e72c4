"""Checkpoints of earlier formats, in today's terms."""

import math
from dataclasses import fields
from typing import Any

from koopower.training.stopping import Record


def from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """The weights and the optimiser's state carry over, but version 1 scored its iterates on another scale.

    Those scores become unknown. Loading measures the best and the newest network again, which is all that is needed.
    """
    refit = stored["callbacks"]["QRRefit"]
    history = refit["history"]
    unknown = {"score": math.inf, "doubt": math.inf, "search_doubt": math.inf, "noise": 0.0, "linear": False}
    names = [field.name for field in fields(Record)]
    best_eigenvalues = refit["best_eigenvalues"].tolist()
    state = {
        "history": [{name: (record | unknown)[name] for name in names} for record in history],
        "best_iteration": max(record["iteration"] for record in history if record["eigenvalues"] == best_eigenvalues),
        "best_network": refit["best_network"],
    }
    return stored | {"callbacks": {"QRRefit": state}}
