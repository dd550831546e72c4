import pytest
import torch

from koopower.networks import soap


def descend(optimizer_of, loss, steps):
    weights = torch.zeros(8, 6, dtype=torch.float64, requires_grad=True)
    optimizer = optimizer_of([weights], 0.1, (0.9, 0.99))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        optimizer.zero_grad()
        loss(weights).backward()
        optimizer.step()
    return weights.detach()


@pytest.fixture
def problem():
    """A quadratic of condition 10⁶, whose axes are not those of the weights, and its minimum."""
    generator = torch.Generator().manual_seed(0)
    left, right, best = (torch.randn(shape, generator=generator).double() for shape in ((8, 8), (6, 6), (8, 6)))
    left, right = (torch.linalg.qr(side)[0] * torch.logspace(0, -1.5, len(side)) for side in (left, right))
    return lambda weights: (left.T @ (weights - best) @ right).square().sum(), best


def test_it_solves_an_ill_conditioned_quadratic_that_adam_does_not(problem):
    loss, best = problem
    assert (descend(soap.Soap, loss, 600) - best).abs().max() < 0.01
    assert (descend(torch.optim.Adam, loss, 600) - best).abs().max() > 0.3


def test_without_rotations_it_is_adam(problem, monkeypatch):
    monkeypatch.setattr(soap, "MAX_SIDE", 0)
    loss, _ = problem
    assert torch.allclose(descend(soap.Soap, loss, 1), descend(torch.optim.Adam, loss, 1), atol=1e-4)
    assert torch.allclose(descend(soap.Soap, loss, 100), descend(torch.optim.Adam, loss, 100), atol=0.02)
