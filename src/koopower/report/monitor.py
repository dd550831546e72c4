"""What is shown while a run trains: the progress bar and TensorBoard."""

import io
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams
from tqdm import tqdm

from koopower.data.dataset import Dataset
from koopower.networks.eigenfunctions import Eigenfunctions
from koopower.report import curves, portraits
from koopower.report.canvas import png
from koopower.report.result import Result
from koopower.status import Status
from koopower.training.history import Record

FIGURE_SHARE = 0.05


class Monitor:
    """Every curve has the power iteration as its step. ``history`` is what a resumed run has behind it."""

    def __init__(self, folder: Path, dataset: Dataset, iterations: int, history: list[Record]) -> None:
        self.dataset, self.next_figures = dataset, time.perf_counter() + 1
        earlier = list(folder.glob("tensorboard/events.*"))
        if earlier:  # TensorBoard reads files in the order of their names, which tell the time to the second
            time.sleep(1)
        # Points that a killed run logged after its last checkpoint are purged.
        self.writer = SummaryWriter(str(folder / "tensorboard"), purge_step=len(history) if earlier else None)
        self.bar = tqdm(
            total=iterations,
            initial=max(len(history) - 1, 0),
            desc="iteration",
            file=sys.stderr,
            leave=False,
            mininterval=0.2 if sys.stderr.isatty() else 5,
            bar_format="{desc} {n}/{total} |{bar:20}| {elapsed}, at most {remaining} left{postfix}",
        )

    def __call__(self, history: list[Record], best: Callable[[], tuple[Eigenfunctions, np.ndarray]]) -> None:
        record = history[-1]
        scalars = {
            "fit/loss": record.loss,
            "fit/subspace_change": record.change,
            "fit/orthonormality_error": record.orthonormality,
        }
        for j, (value, residual) in enumerate(zip(record.eigenvalues, record.residuals, strict=True)):
            scalars |= {
                f"eigenvalue_real/{j}": value.real,
                f"eigenvalue_imag/{j}": value.imag,
                f"residual/{j}": residual,
            }
        for tag, scalar in scalars.items():
            if math.isfinite(scalar):
                self.writer.add_scalar(tag, scalar, record.iteration)
        if (began := time.perf_counter()) >= self.next_figures:
            functions, eigenvalues = best()
            circle = curves.spectrum(record.eigenvalues)
            for name, figure in (
                ("eigenvalues", circle),
                ("eigenfunctions", portraits.eigenfunctions(functions, eigenvalues, self.dataset)),
            ):
                if figure is not None:
                    self._image(name, png(figure), record.iteration)
            self.next_figures = began + (time.perf_counter() - began) / FIGURE_SHARE
        self.writer.flush()
        self.bar.set_postfix_str(f"loss {record.loss:.2e}, residual {record.residual:.2e}", refresh=False)
        self.bar.update(record.iteration - self.bar.n)

    def finish(self, folder: Path, result: Result, parameters: dict[str, Any]) -> None:
        """Add the final figures and, since the first such record of a run wins, a finished run's hyperparameters."""
        for path in sorted(folder.glob("figures/*.png")):
            self._image(path.stem, path.read_bytes(), result.iterations)
        if result.status != Status.INTERRUPTED and self.writer.file_writer is not None:
            metrics = {
                "result/residual": result.worst_residual or 0.0,
                "result/seconds": result.seconds,
                "result/iterations": result.iterations,
            }
            for summary in hparams(parameters, metrics):
                self.writer.file_writer.add_summary(summary)
            for tag, value in metrics.items():
                self.writer.add_scalar(tag, value, result.iterations)

    def close(self) -> None:
        self.bar.close()
        self.writer.close()

    def _image(self, name: str, content: bytes, iteration: int) -> None:
        width, height = Image.open(io.BytesIO(content)).size
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=content)
        self.writer._get_file_writer().add_summary(
            Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)]), iteration
        )
