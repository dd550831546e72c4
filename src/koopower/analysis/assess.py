"""From learned eigenpairs to a model that knows how far to trust them."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from koopower.analysis.doubts import missing_modes, spectral_doubts
from koopower.analysis.evidence import SAMPLE, Horizon, horizons
from koopower.analysis.failures import Failures
from koopower.analysis.gap import find_gap
from koopower.analysis.incompleteness import incomplete_state
from koopower.analysis.modes import judged_modes, unjudged_modes
from koopower.analysis.sets import find_sets
from koopower.data.dataset import Dataset
from koopower.data.pairs import Pairs
from koopower.linalg.ritz import canonical_phases
from koopower.model.forecast import to_linear
from koopower.model.koopman import KoopmanModel
from koopower.model.modes import Mode
from koopower.model.parts import ModelParts, encoded
from koopower.networks.eigenfunctions import Eigenfunctions

# A model keeps training states to expand observables on: about 2 MB of them, but enough to regress on m modes.
KEPT_STATES = 2000
KEPT_VALUES = 2**18
KEPT_PER_MODE = 4
PROBED_COORDINATES = 16  # some one of their powers overlaps with any mode, and more would only cost time
FLAT_SPREAD = 1e-12  # keeps a constant probe from dividing by zero


@dataclass(frozen=True)
class Assessment:
    """A model, the doubts about it, how ``m=auto`` chose, and how its modes fare over several steps."""

    parts: ModelParts
    warnings: list[str]
    gap: str | None
    horizons: list[Horizon]

    @property
    def model(self) -> KoopmanModel:
        return KoopmanModel(self.parts)


def assess(functions: Eigenfunctions, eigenvalues: ndarray, dataset: Dataset, asked: int | None) -> Assessment:
    """Judge each mode and build the model. ``asked`` is the m that the user gave, or None to look for a gap.

    There is always a model: a step that raises is left out, and named among the warnings.
    """
    failures = Failures()
    attempt, step = failures.attempt, dataset.schema.step
    functions = attempt("Choosing phases", lambda: _with_canonical_phases(functions, dataset.train)) or functions
    measured = attempt("Following modes over time", lambda: horizons(functions, eigenvalues, dataset.paths)) or []
    judged = attempt("Judging the modes", lambda: judged_modes(functions, eigenvalues, dataset, measured))
    modes = judged or unjudged_modes(eigenvalues, step)

    gap = attempt("Looking for a gap", lambda: find_gap(modes)) if judged and asked is None else None
    kept = modes[: gap.count] if gap else modes
    parts = _model_parts(functions, kept, dataset, failures)

    warnings = [gap.explanation] if gap and not gap.found else []
    warnings += attempt("Counting the modes", lambda: missing_modes(len(kept), asked, dataset.train)) or []
    warnings += attempt("Checking for growth and aliasing", lambda: spectral_doubts(kept, step)) or []
    warnings += attempt("Checking that the state is complete", lambda: incomplete_state(dataset)) or []
    return Assessment(parts, warnings + failures.messages, gap.explanation if gap else None, measured)


def _with_canonical_phases(functions: Eigenfunctions, pairs: Pairs) -> Eigenfunctions:
    """Make each mode's first clear correlation with a low-order polynomial of the state real and positive."""
    states, _ = pairs.sample(SAMPLE)
    values = functions.values(states)
    x = encoded(functions, states)[:, :PROBED_COORDINATES]
    probes = np.hstack([x, x**2, x[:, :1] * x[:, 1:], x**3, x**4])
    probes = (probes - probes.mean(axis=0)) / (probes.std(axis=0) + FLAT_SPREAD)
    overlaps = probes.T @ values
    overlaps[:, 0] = values[:, 0].mean()  # the constant is correlated with nothing
    return functions.recombined(functions.coefficients * canonical_phases(overlaps))


def _model_parts(functions: Eigenfunctions, modes: list[Mode], dataset: Dataset, failures: Failures) -> ModelParts:
    """Keep the functions of ``modes``, and find on the training pairs what a model needs beside them."""
    functions = functions.recombined(functions.coefficients[:, : len(modes)])
    states, successors = dataset.train.sample(SAMPLE)
    now, later = functions.values(states), functions.values(successors)
    coordinates = encoded(functions, states)

    rows = to_linear(successors, dataset.schema).astype(complex)
    readout = failures.attempt("Fitting forecasts", lambda: np.linalg.lstsq(now, rows, rcond=None)[0])
    sets = failures.attempt(
        "Finding basins", lambda: find_sets(modes, states, now, later, dataset.noisy, dataset.schema.step)
    )
    return ModelParts(
        modes=tuple(modes),
        schema=dataset.schema,
        functions=functions,
        readout=np.full((len(modes), rows.shape[1]), np.nan, dtype=complex) if readout is None else readout,
        samples=_kept_states(dataset.train, len(modes)),
        bounds=np.array([coordinates.min(axis=0), coordinates.max(axis=0)]),
        sets=sets,
    )


def _kept_states(pairs: Pairs, modes: int) -> ndarray:
    count = np.clip(KEPT_VALUES // pairs.dimension, KEPT_PER_MODE * modes, KEPT_STATES)
    states, _ = pairs.sample(int(count))
    return states
