"""Lightning checkpoints, written atomically and read without running code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from koopower.errors import InputError
from koopower.files import check_version, damaged, write_atomically

FORMAT_VERSION = 1


class AtomicCheckpointIO(TorchCheckpointIO):
    """Adds ``extra``, with the format version, to what Lightning saves."""

    def __init__(self) -> None:
        super().__init__()
        self.extra: dict[str, Any] = {}

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint | {"koopower": {"format_version": FORMAT_VERSION, **self.extra}}, buffer)
        write_atomically(Path(path), buffer.getvalue())


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise damaged(path, "a checksum does not match")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except Exception as error:
        raise damaged(path, "it holds more than weights" if "eights" in str(error) else error) from error
    check_version(path, checkpoint.get("koopower") if isinstance(checkpoint, dict) else None, FORMAT_VERSION)
    return dict(checkpoint)
