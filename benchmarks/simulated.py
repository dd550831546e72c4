"""Built-in systems, and models of them that are trained as ``python train.py`` trains them."""

from koopower import KoopmanModel
from koopower.defaults import defaults
from koopower.pipeline import learn
from koopower.systems.sampling import build_system, simulate
from koopower.systems.system import System
from koopower.training.settings import Settings


def simulator(name: str, **keys: float) -> System:
    return build_system(defaults("system", name) | keys)


def learned_model(name: str, seed: int, solver: str = "fast") -> KoopmanModel:
    config = defaults() | {"system": defaults("system", name), "solver": defaults("solver", solver), "seed": seed}
    dataset = simulate(simulator(name), config["system"]["N"], seed).dataset()
    assessment = learn(dataset, Settings.of(config))[1]
    if assessment.failures:
        raise RuntimeError("\n".join(assessment.failures))
    return assessment.model
