"""The one way from pairs to a model, which the command line and the estimator both take."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from koopower.analysis.assess import Assessment, assess
from koopower.data.dataset import Dataset
from koopower.estimation.remembering import remembering
from koopower.training.extensions import Extensions
from koopower.training.loop import Observer, Outcome, PowerIteration
from koopower.training.runtime import contained
from koopower.training.settings import Settings


def learn(
    dataset: Dataset,
    settings: Settings,
    extensions: Extensions | None = None,
    checkpoint: Path | None = None,
    stop_requested: Callable[[], bool] = bool,
    observe: Observer = lambda *_: None,
) -> tuple[Outcome, Assessment]:
    """Iterate on the training and validation pairs, estimate from all pairs, and judge the modes on the test pairs."""
    with contained(settings):
        outcome = PowerIteration(dataset, settings, checkpoint, stop_requested, extensions).run(observe)
        judged = replace(dataset, train=dataset.typical) if dataset.typical else dataset
        with remembering(outcome.functions.network):
            assessment = assess(
                outcome.functions,
                outcome.eigenvalues,
                judged,
                settings.which,
                settings.m,
                settings.auto,
                settings.reversible,
            )
        return outcome, assessment
