"""What a job found, as a record and as ``result.json``. Nothing here imports torch."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from koopower.answers.records import Answers
from koopower.data.dataset import OtherReading
from koopower.errors import Status
from koopower.files import damaged, decoded, read_json, write_json
from koopower.forecast.scores import BASELINES, OWN_FORECAST
from koopower.spectrum.modes import Mode
from koopower.systems.sampling import system_kind

FORMAT_VERSION = 2


@dataclass(frozen=True)
class HistoryEntry:
    """One power iteration, on the validation pairs. Iteration 0 has no fit, so its loss and change are NaN."""

    iteration: int
    loss: float
    residual: float
    change: float
    eigenvalues: list[complex]


@dataclass(frozen=True, kw_only=True)
class Result:
    """A job that gave a model. docs/results.md explains each field.

    ``score`` is on the validation pairs, and lower is better. A file that lacks it, or ``delays``, gives None.
    Version 1 has no ``failures`` or ``other_readings``. Its ``aids`` and ``returned_iteration`` are unknown, so None.
    """

    status: Status
    score: float | None = None
    iterations: int
    returned_iteration: int | None = None
    aids: list[str] | None = None
    seconds: float
    pairs: int
    simulator_calls: int | None = None
    rounds: list[int] = field(default_factory=list)
    steps_ahead: int = 0
    warnings: list[str]
    failures: list[str] = field(default_factory=list)
    modes: list[Mode]
    eigenvalue_error: float | None = None
    wrong_labels: float | None = None
    step: float
    time_unit: str
    columns: list[str]
    reference_input: dict[str, float] = field(default_factory=dict)
    delays: int | None = None
    stride: int = 1
    detrended: bool = False
    choices: list[str] = field(default_factory=list)
    other_readings: list[OtherReading] = field(default_factory=list)
    history: list[HistoryEntry]
    name: str
    command: str
    overrides: list[str]
    settings: dict[str, Any]
    answers: Answers

    @property
    def finished(self) -> bool:
        return self.status in (Status.CONVERGED, Status.NOT_CONVERGED)

    @property
    def eigenvalues(self) -> list[complex]:
        return [mode.eigenvalue for mode in self.modes]

    @property
    def is_recording(self) -> bool:
        return system_kind(self.settings["system"]) == "file"

    @property
    def worst_residual(self) -> float | None:
        """The largest held-out residual beyond the constant's, if there are such modes."""
        return max((mode.residual for mode in self.modes[1:]), default=None)

    def with_failures(self, messages: list[str]) -> "Result":
        """Return a copy in which these steps have failed too. The run is then unfinished, so ``resume`` redoes them."""
        return replace(
            self,
            status=Status.FAILED if messages and self.finished else self.status,
            warnings=list(dict.fromkeys(self.warnings + messages)),
            failures=list(dict.fromkeys(self.failures + messages)),
        )


@dataclass(frozen=True)
class FailedJob:
    """A job that ended before it had modes. ``bad_input`` says whether its data or settings were refused."""

    error: str
    bad_input: bool
    overrides: list[str]

    @property
    def status(self) -> Status:
        return Status.FAILED


def typed_values(overrides: list[str]) -> dict[str, str]:
    """Return the value of each key among words such as ``+key=value``, as it was typed."""
    parts = (override.lstrip("+").partition("=") for override in overrides)
    return {key: value for key, _, value in parts}


def write_result(path: Path, result: Result | FailedJob) -> None:
    content = _flattened(result) if isinstance(result, Result) else _padded(result)
    write_json(path, {"format_version": FORMAT_VERSION, **content})


def read_result(path: Path) -> Result | FailedJob:
    stored = read_json(path, FORMAT_VERSION)
    try:
        return decoded(Result, _nested(stored)) if stored["modes"] else decoded(FailedJob, stored)
    except KeyError as error:
        raise damaged(path, f"it has no {error.args[0]}") from None
    except (TypeError, ValueError) as error:
        raise damaged(path, error) from None


def _flattened(result: Result) -> dict[str, Any]:
    """In the file, the answers lie beside the other keys, and each method's errors beside the forecast's steps."""
    content = asdict(result)
    content |= content.pop("answers")
    content["forecast"] |= content["forecast"].pop("errors")
    return content


def _nested(stored: dict[str, Any]) -> dict[str, Any]:
    """Undo ``_flattened``."""
    forecast = stored["forecast"]
    errors = {name: forecast[name] for name in (OWN_FORECAST, *BASELINES)}
    answers = stored | {"forecast": forecast | {"errors": errors}}
    return stored | {"answers": answers}


def _padded(job: FailedJob) -> dict[str, Any]:
    """Add the keys that a script can count on in every job of a sweep."""
    empty = {"status": job.status, "score": None, "iterations": 0, "seconds": 0.0, "pairs": 0}
    return {**empty, "modes": [], "aids": [], "warnings": [job.error], "failures": [], **asdict(job)}
