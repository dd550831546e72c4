"""The one way from pairs to a model, which the command line and the estimator both take."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from koopower.analysis.assess import Assessment, assess
from koopower.data.dataset import Dataset
from koopower.errors import Status
from koopower.estimation.remembering import remembering
from koopower.training.loop import Observer, Outcome, PowerIteration
from koopower.training.runtime import contained
from koopower.training.settings import Extensions, Settings
from koopower.training.stopping import only_spare_modes_unsettled


def learn(dataset: Dataset, settings: Settings, extensions: Extensions | None = None) -> tuple[Outcome, Assessment]:
    """Iterate on the training and validation pairs, estimate from all pairs, and judge the modes on the test pairs."""
    with learning(dataset, settings, extensions) as learned:
        return learned


@contextmanager
def learning(
    dataset: Dataset,
    settings: Settings,
    extensions: Extensions | None = None,
    checkpoint: Path | None = None,
    stop_requested: Callable[[], bool] = bool,
    observe: Observer = lambda *_: None,
) -> Iterator[tuple[Outcome, Assessment]]:
    """The same, with a checkpoint. Within the block, the features of the states that were judged are at hand."""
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
            kept = assessment.parts.modes
            if settings.auto and outcome.stalled and only_spare_modes_unsettled(len(outcome.eigenvalues), kept):
                outcome = replace(outcome, status=Status.CONVERGED, warnings=[])
            yield outcome, assessment
