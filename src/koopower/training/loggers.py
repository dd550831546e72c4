"""The built-in loggers, and what is logged beyond numbers. Every curve has the power iteration as its step."""

import io
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from PIL import Image
from pytorch_lightning import Callback
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger
from pytorch_lightning.utilities import rank_zero_only
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import hparams

__all__ = ["LOGGERS", "Callback", "Logger", "close", "log_figure", "log_result", "shows_figures"]

RGBA = 4  # TensorBoard's number for that colour space


class RunTensorBoard(TensorBoardLogger):
    """One event file for all the fits of a launch, where Lightning's own logger would start one for each."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="tensorboard", version="", default_hp_metric=False)
        self.continues = any(folder.glob("tensorboard/events.*"))
        if self.continues:  # TensorBoard reads files in the order of their names, which tell the time to the second
            time.sleep(1)

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self.continues and "fit/score" in metrics:
            # This event purges the points that a killed run logged after its last checkpoint.
            self.experiment.file_writer.add_event(Event(session_log=SessionLog(status=SessionLog.START)), step)
            self.continues = False
        super().log_metrics(metrics, step)

    @rank_zero_only
    def log_hyperparams(self, params: Any, metrics: Any = None, step: int | None = None) -> None:
        """Lightning would also list the columns. TensorBoard takes one run's list for all, and without any has all."""
        self.log_metrics(metrics or {}, step)
        _, *session = hparams(dict(params), {})
        for record in session:
            self.experiment.file_writer.add_summary(record, step)

    def save(self) -> None:
        """There is no hparams.yaml to write: a run's settings are in its result."""

    def finalize(self, status: str) -> None:
        if self._experiment is not None:
            self._experiment.flush()


LOGGERS: dict[str, Callable[[Path], list[Logger]]] = {
    "tensorboard": lambda folder: [RunTensorBoard(folder)],
    "csv": lambda folder: [CSVLogger(folder, name="csv")],
    "none": lambda folder: [],
}


def shows_figures(logger: Logger) -> bool:
    return isinstance(logger, TensorBoardLogger)


def log_figure(logger: Any, name: str, png: bytes, iteration: int) -> None:
    """Log a figure to a logger that ``shows_figures``."""
    width, height = Image.open(io.BytesIO(png)).size
    image = Summary.Image(width=width, height=height, colorspace=RGBA, encoded_image_string=png)
    summary = Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)])
    logger.experiment._get_file_writer().add_summary(summary, iteration)


def log_result(logger: Logger, parameters: dict[str, Any], metrics: dict[str, float], iteration: int) -> None:
    if isinstance(logger, TensorBoardLogger):  # its table of runs needs both in one record
        logger.log_hyperparams(parameters, metrics, iteration)
    else:
        logger.log_hyperparams(parameters)
        logger.log_metrics(metrics, iteration)


def close(logger: Logger) -> None:
    """Lightning has finalised the logger after each fit, so only what was logged since then is left to save."""
    logger.save()
    if isinstance(logger, RunTensorBoard) and logger._experiment is not None:
        logger._experiment.close()
