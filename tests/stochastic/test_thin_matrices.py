"""Tensors with few rows and very many columns, whose gradients all point much the same way."""

import pytest
import torch
import torch.nn.functional as F

from torchopt2 import NewtonCG


@pytest.mark.parametrize("shape", [(1, 3, 24, 24), (3, 60, 60), (1, 2000)])
def test_they_travel_as_far_as_their_target(shape):
    torch.manual_seed(0)
    image, target = torch.zeros(shape, requires_grad=True), torch.rand(shape)
    optimizer = NewtonCG([image])
    for _ in range(600):
        optimizer.zero_grad()
        F.mse_loss(image, target + 0.05 * torch.randn(shape)).backward()
        optimizer.step()
    assert F.mse_loss(image, target) < 0.05**2
