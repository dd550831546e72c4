"""One job: what to run, and where."""

from dataclasses import dataclass
from typing import Any

from koopower.cli.folder import Recipe, RunFolder


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    folder: RunFolder

    @property
    def config(self) -> dict[str, Any]:
        """The settings, as plain values with the keys of ``conf/train.yaml``."""
        return self.recipe.settings

    @property
    def resumes(self) -> bool:
        return bool(self.config["resume"])
