import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from koopower.estimation import remembering as module
from koopower.estimation.remembering import FeatureTable, remembering
from koopower.networks.features import Architecture
from koopower.networks.kinds import build_network

ROWS = torch.from_numpy(np.random.default_rng(0).standard_normal((30, 2)))


@pytest.mark.parametrize(("room", "expected"), [(100, [20, 10, 30]), (15, [20, 15, 15, 30])])
def test_a_row_is_evaluated_once_while_there_is_room_and_is_right_beyond_that(room, expected, monkeypatch):
    monkeypatch.setattr(module, "MOST_VALUES", room * (2 + 2 + module.KEY_VALUES))
    counts = []
    table = FeatureTable(lambda rows: counts.append(len(rows)) or rows**3, inputs=2, features=2)
    for rows in (ROWS[:20], ROWS[10:], ROWS.flip(0), -ROWS):
        features = table(rows)
        assert_allclose(features, rows.numpy() ** 3)
        features.zero_()  # what a caller does to its answer must not reach the table
    assert counts == expected


def test_a_network_keeps_no_table_after_the_block_even_if_that_fails():
    network = build_network(Architecture("trunk", 2, 3, [64, 64], ["tanh", "tanh"])).requires_grad_(False)
    with pytest.raises(ZeroDivisionError), remembering(network):
        with remembering(network):
            network(ROWS)
        assert network.forward.filled == len(ROWS)
        raise ZeroDivisionError
    assert "forward" not in vars(network)
