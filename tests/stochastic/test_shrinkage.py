"""What keeps the weights from wandering: the shrinkage, and the factor for a gradient that is round-off."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.stochastic.streams import Loop, network
from torchopt2 import NewtonCG


def outward_pull(optimizer):
    return optimizer._helpers.stochastic.stepper.outward


def test_a_regression_has_no_outward_pull():
    loop = Loop(network()).run(300)
    assert abs(sum(outward_pull(loop.run(20).optimizer) for _ in range(20)) / 20) < 0.25


@pytest.mark.parametrize("style", ["run", "run_bare"])
def test_separable_classes_pull_outward_and_are_still_learnt(style):
    loop = Loop(network())
    loop.y, loop.criterion = (loop.x[:, -1:] > 0).float(), F.binary_cross_entropy_with_logits
    getattr(loop, style)(400)
    assert outward_pull(loop.optimizer) > 0.5
    assert ((loop.model(loop.x) > 0) == loop.y).float().mean() > 0.99


@pytest.mark.parametrize(("offset", "sign"), [(-1.0, 1), (1.0, -1)])
def test_the_pull_has_the_sign_of_the_descent_along_the_weights(offset, sign):
    W = torch.ones(4, 4, requires_grad=True)
    optimizer = NewtonCG([W], lr=0.06)
    for _ in range(40):
        W.grad = offset * W.detach()
        optimizer.step()
    assert outward_pull(optimizer) == pytest.approx(sign * (1 - 0.95**20))


@pytest.mark.parametrize("style", ["closure", "bare"])
def test_a_bias_before_batch_norm_stays_where_the_running_mean_can_follow_it(style):
    """Whole steps would move it by 0.4 to 0.8."""
    torch.manual_seed(0)
    layers = nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.Linear(400, 2)
    model, x = nn.Sequential(*layers), torch.rand(2048, 1, 12, 12)
    y = (x[:, 0, :6].mean((1, 2)) + 0.02 * torch.randn(2048) > 0.5).long()
    optimizer, first = NewtonCG(model.parameters(), mode="noisy"), model[0].bias.detach().clone()
    for rows in torch.randint(2048, (200, 64)):

        def closure(rows=rows):
            optimizer.zero_grad()
            (loss := F.cross_entropy(model(x[rows]), y[rows])).backward()
            return loss

        if style == "bare":
            closure()
        optimizer.step(closure if style == "closure" else None)
    assert (model[0].bias - first).abs().max() < 0.05
    assert F.cross_entropy(model.eval()(x), y) < 0.5  # A guess gives 0.69.


def test_a_single_number_with_a_tiny_gradient_still_moves():
    pair = [torch.ones(shape, requires_grad=True) for shape in ((3,), (1,))]
    optimizer = NewtonCG(pair)
    pair[0].grad, pair[1].grad = torch.ones(3), torch.full((1,), 1e-6)
    optimizer.step()
    assert pair[1] < pair[0].min() < 1
