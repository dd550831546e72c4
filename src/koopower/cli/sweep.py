"""Sweeps: jobs that fail alone, a folder that can be run again, and the summary at the end."""

import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koopower.cli.folder import RunFolder
from koopower.cli.job import run_job
from koopower.cli.overrides import explained, quoted, shell
from koopower.cli.signals import stop
from koopower.errors import InputError
from koopower.files import natural, read_json, write_json

SWEEP_VERSION = 1


class SweepCallback(Callback):
    """Hydra turns a callback's exceptions into warnings, so this one ends the process itself."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.folder = Path(config.hydra.sweep.dir)
        overrides: Any = OmegaConf.to_container(config.hydra.overrides.task)
        record = self.folder / "sweep.json"
        try:
            if any(
                word.startswith(("trainer.devices=", "trainer.num_nodes=")) and word.split("=")[1] not in ("1", "auto")
                for word in overrides
            ):
                raise InputError(
                    "A sweep cannot use several processes for one job, since each would start the sweep again. "
                    "Leave out trainer.devices, and run jobs side by side with hydra/launcher=joblib."
                )
            if record.exists() and (before := read_json(record, SWEEP_VERSION).get("overrides")) != overrides:
                raise InputError(
                    f"{self.folder} holds another sweep ({shell(before or [])}), which will not be overwritten. "
                    "Repeat those settings to continue it, or choose another hydra.sweep.dir."
                )
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        write_json(record, {"format_version": SWEEP_VERSION, "overrides": overrides})

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        results = _results(self.folder)
        if results:
            summarize(self.folder)
        if stop() or any(result["status"] == "interrupted" for result in results.values()):
            again = shell([quoted("hydra.sweep.dir", str(self.folder))])
            print(f"To continue, run the same command with {again}", file=sys.stderr)
            sys.exit(stop.status or 143)
        failed = [result for result in results.values() if result["status"] == "failed"]
        sys.exit(0 if not failed else 2 if all(result.get("bad_input") for result in failed) else 1)


def run_sweep_job(
    settings: Callable[[], dict[str, Any]], folder: RunFolder, overrides: list[str], hydra_files: dict[str, str]
) -> None:
    """Start, continue or skip one job. Its failure goes into its ``result.json``, and no further."""
    if stop():
        folder.abandon()
        return
    print(f"Job {folder.path.name}: {shell(overrides)}", file=sys.stderr)
    try:
        config = settings()
        if folder.checkpoint.exists() and folder.settings()[0] != config:
            raise InputError(f"{folder} holds a run with other settings, which will not be overwritten.")
        if not folder.finished():
            folder.begin(config, overrides, hydra_files)
        run_job(config, folder, overrides, quiet=True)
    except (InputError, OmegaConfBaseException) as error:
        refusal = error if isinstance(error, InputError) else explained(error)
        print(f"Error: {refusal}", file=sys.stderr)
        folder.write_failure(refusal, overrides)
    except Exception as error:
        traceback.print_exc()
        folder.write_failure(error, overrides)


def summarize(folder: Path) -> int:
    """``koopower summarize``."""
    from koopower.report import summary

    if not (results := _results(folder)):
        raise InputError(f"There is no result.json in or under {folder}. Give the folder of a sweep.")
    print(summary.summarize(folder, results))
    print(f"Summary: {folder / 'summary.csv'} and summary.png")
    return 0


def _results(folder: Path) -> dict[str, dict[str, Any]]:
    results = {}
    for path in sorted(folder.rglob("result.json"), key=lambda path: natural(str(path))):
        try:
            results[str(path.parent.relative_to(folder))] = RunFolder(path.parent).result()
        except InputError as error:
            print(f"Warning: {error}", file=sys.stderr)
    return results
