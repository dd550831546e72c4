"""``python -m benchmarks.molecules``: two molecules beside deeptime's Markov model and VAMPnet, and a committor."""

import argparse
import copy
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from benchmarks.fields import show
from benchmarks.simulated import learned_model
from koopower import NeuralPowerIteration
from koopower.linalg.bases import whitening_map
from koopower.report.tables import aligned

HELD_OUT = 0.3  # of the runs
CELLS = 100
WIDTHS, RATE, BATCH = (32, 32), 3e-3, 1024  # of the VAMPnet, whose layers are those of koopower's trunk
MOST_EPOCHS, PATIENCE = 100, 10

Functions = Callable[[ndarray], ndarray]  # from (n, d) frames to the (n, ·) values of the slow functions


@dataclass(frozen=True)
class Molecule:
    """(runs, frames, d) ``runs``, of which ``m`` modes are wanted, the constant included."""

    runs: ndarray
    dt: float
    lag: int
    m: int
    angles: bool

    def features(self, frames: ndarray) -> ndarray:
        if self.angles:
            return np.concatenate([np.cos(frames), np.sin(frames)], axis=-1)
        return (frames - self.runs.mean(axis=(0, 1))) / self.runs.std(axis=(0, 1))

    def estimator(self, seed: int, reversible: bool = True) -> NeuralPowerIteration:
        periodic = list(range(self.runs.shape[2])) if self.angles else None
        keys = {"lag": self.lag, "dt": self.dt, "periodic": periodic}
        return NeuralPowerIteration(self.m, reversible=reversible, random_state=seed, **keys)

    def score(self, functions: Functions, runs: ndarray) -> float:
        """Return VAMP-2 in the span of the functions: 1 and the squares of m − 1 singular values."""
        values = functions(runs.reshape(-1, runs.shape[2])).reshape(*runs.shape[:2], -1)
        sides = (side.reshape(-1, values.shape[2]) for side in (values[:, : -self.lag], values[:, self.lag :]))
        now, later = (one @ whitening_map(one.T @ one, 1e-8) for one in (side - side.mean(axis=0) for side in sides))
        return 1 + float((np.linalg.svd(now.T @ later, compute_uv=False)[: self.m - 1] ** 2).sum())


def molecules(data: Path) -> dict[str, Molecule]:
    distances, torsions = np.load(data / "ala2_distances.npz"), np.load(data / "pentapeptide_torsions.npz")
    return {
        "alanine dipeptide": Molecule(distances["distances"], dt=5.0, lag=2, m=3, angles=False),
        "pentapeptide": Molecule(torsions["torsions"], dt=0.1, lag=5, m=5, angles=True),
    }


def own(molecule: Molecule, runs: ndarray, seed: int) -> Functions:
    return molecule.estimator(seed).fit(runs).transform


def fitted_markov_model(molecule: Molecule, runs: ndarray, seed: int) -> tuple[Any, Callable[[ndarray], ndarray]]:
    """A reversible model on k-means cells of the leading time-lagged independent components, and each frame's cell."""
    from deeptime.clustering import KMeans
    from deeptime.decomposition import TICA
    from deeptime.markov.msm import MaximumLikelihoodMSM

    features = [*molecule.features(runs).astype(float)]
    tica = TICA(molecule.lag, dim=molecule.m).fit_fetch(features)
    cells = KMeans(CELLS, fixed_seed=seed + 1, n_jobs=1).fit_fetch(tica.transform(np.vstack(features)[::10]))
    model = MaximumLikelihoodMSM(lagtime=molecule.lag).fit_fetch([cells.transform(tica.transform(x)) for x in features])
    return model, lambda frames: cells.transform(tica.transform(molecule.features(frames).astype(float)))


def markov_model(molecule: Molecule, runs: ndarray, seed: int) -> Functions:
    model, cell_of = fitted_markov_model(molecule, runs, seed)
    values = np.zeros((CELLS, molecule.m))
    values[model.count_model.state_symbols] = model.eigenvectors_right(molecule.m)
    return lambda frames: values[cell_of(frames), 1:]


def markov_row(molecule: Molecule, seed: int) -> list[str]:
    model, _ = fitted_markov_model(molecule, molecule.runs, seed)
    times = " ".join(f"{time:.3g}" for time in molecule.dt * model.timescales(molecule.m - 1))
    return [str(seed), "Markov model", times, "", ""]


def vampnet(molecule: Molecule, runs: ndarray, seed: int) -> Functions:
    """Train until a fifth of the pairs, in blocks, have not scored better for PATIENCE epochs, and keep the best."""
    from deeptime.decomposition.deep import VAMPNet

    torch.manual_seed(seed)
    features = torch.from_numpy(molecule.features(runs)).float()
    now, later = features[:, : -molecule.lag].flatten(0, 1), features[:, molecule.lag :].flatten(0, 1)
    checked = torch.arange(len(now)) // 100 % 5 == 0
    sizes, layers = (now.shape[1], *WIDTHS), torch.nn.Sequential()
    for inputs, outputs in zip(sizes, WIDTHS, strict=False):
        layers.extend([torch.nn.Linear(inputs, outputs), torch.nn.ELU()])
    network = VAMPNet(layers.append(torch.nn.Linear(WIDTHS[-1], molecule.m - 1)), learning_rate=RATE)
    scores, best, trained = [], layers, (~checked).nonzero()[:, 0]
    while len(scores) < MOST_EPOCHS and len(scores) - np.argmax([-np.inf, *scores]) < PATIENCE:
        for batch in trained[torch.randperm(len(trained))].tensor_split(len(trained) // BATCH):
            network.partial_fit((now[batch], later[batch]))
        scores.append(float(network.validate((now[checked], later[checked]))))
        best = copy.deepcopy(layers) if scores[-1] == max(scores) else best
    return lambda frames: best(torch.from_numpy(molecule.features(frames)).float()).detach().double().numpy()


def held_out_scores(molecule: Molecule, seed: int) -> dict[str, list[float]]:
    shuffled = np.random.default_rng(seed).permutation(molecule.runs)
    held_out, runs = np.split(shuffled, [round(HELD_OUT * len(shuffled))])
    found = {}
    for name, method in {"koopower": own, "Markov model": markov_model, "VAMPnet": vampnet}.items():
        started = time.perf_counter()
        functions = method(molecule, runs, seed)
        seconds = time.perf_counter() - started
        found[name] = [molecule.score(functions, held_out), seconds]
    return found


def timescale_row(molecule: Molecule, seed: int, reversible: bool) -> list[str]:
    """The seed also orders the runs."""
    model = molecule.estimator(seed, reversible).fit(np.random.default_rng(seed).permutation(molecule.runs)).model_
    times = " ".join(f"{mode.timescale or np.inf:.3g}" for mode in model.modes[1:])
    interval = " to ".join(f"{end or np.inf:.3g}" for end in model.modes[1].intervals["timescale"])
    return [str(seed), str(reversible), times, interval, str(model.n_basins)]


def committor_errors(seed: int) -> dict[str, list[float]]:
    """Return the largest error between the bottoms of each two wells of ``prinz``, where the committor is ∫ eᵛ dx."""
    x = np.linspace(-0.9, 0.9, 1801)
    bumps = 0.8 * np.exp(-80 * x**2) + 0.2 * np.exp(-80 * (x - 0.5) ** 2) + 0.5 * np.exp(-40 * (x + 0.5) ** 2)
    potential = 4 * (x**8 + bumps)
    bottoms = 1 + np.flatnonzero((potential[1:-1] < potential[:-2]) & (potential[1:-1] < potential[2:]))
    model, resistance, errors = learned_model("prinz", seed), np.exp(potential).cumsum(), {}
    labels = model.basins(x[bottoms])
    for first, second in zip(*np.triu_indices(len(bottoms), 1), strict=True):
        between = slice(bottoms[first], bottoms[second] + 1)
        exact = (resistance[between] - resistance[between][0]) / np.ptp(resistance[between])
        found = model.committor(x[between], labels[first], labels[second])
        errors[f"{first} to {second}"] = [np.abs(found - exact).max()]
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.molecules", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with ala2_distances.npz and pentapeptide_torsions.npz")
    parser.add_argument("--parts", nargs="+", default=["timescales", "scores", "committor"])
    parser.add_argument("--plain", type=int, default=3, help="seeds whose timescales are also found without reversible")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--problems", type=int, default=5, help="in each case")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.seed, options.seed + options.problems)
    for name, molecule in molecules(options.data).items() if options.data else ():
        if "timescales" in options.parts:
            rows = [timescale_row(molecule, seed, reversible=True) for seed in seeds]
            rows += [timescale_row(molecule, seed, reversible=False) for seed in seeds[: options.plain]]
            rows.append(markov_row(molecule, options.seed))
            print(aligned([[name, "reversible", "timescales", "interval of the first", "sets"], *rows]), flush=True)
        if "scores" in options.parts:
            show([name, "VAMP-2", "seconds"], [held_out_scores(molecule, seed) for seed in seeds], digits=5)
    if "committor" in options.parts:
        show(["wells of prinz", "error of the committor"], [*map(committor_errors, seeds)])


if __name__ == "__main__":
    main()
