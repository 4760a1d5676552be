"""A vector whose gradient is only round-off."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torchopt2 import NewtonCG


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
