import numpy as np

from koopower.data.dataset import Kind
from koopower.defaults import defaults
from koopower.systems.sampling import build_system, simulate


def sampled(name, seed):
    return simulate(build_system(defaults("system", name)), 100, seed)


def test_seeds_repeat_and_held_out_pairs_are_fresh():
    first, again, other = (sampled("ornstein_uhlenbeck", seed) for seed in (0, 0, 1))
    assert np.array_equal(first.train, again.train) and not np.isin(first.train, other.train).any()
    assert not np.isin(first.train, first.test).any() and not np.isin(first.validation, first.test).any()


def test_noise_is_noticed():
    assert sampled("ornstein_uhlenbeck", 0).dataset().kind is Kind.NOISY_SIMULATOR
    assert sampled("tanh", 0).dataset().kind is Kind.SIMULATOR
