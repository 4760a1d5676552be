"""What a stochastic step asks of a device that is not the host."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.contract.problems import closure_of, flat, normal
from tests.contract.stand_in import StandIn
from torchopt2 import NewtonCG
from torchopt2.stochastic import stepper
from torchopt2.stochastic.clipping import total_norm


def started(device, width=8, depth=1):
    torch.manual_seed(0)
    hidden = [layer for _ in range(depth) for layer in (nn.Linear(width, width), nn.Tanh())]
    model = nn.Sequential(nn.Linear(6, width), *hidden, nn.Linear(width, 1)).double().to(device)
    optimizer = NewtonCG(model.parameters(), mode="noisy")

    def closure(k, factor=1.0):
        x = normal(200, 6, seed=k).to(device)
        return closure_of(optimizer, lambda: factor * F.mse_loss(model(x), x[:, :1].sin()))

    return model, optimizer, closure


@pytest.mark.parametrize("width", [8, 140])
@pytest.mark.parametrize("style", ["closure", "bare"])
def test_an_ordinary_step_reads_nothing_back_and_matches_the_hosts(width, style, monkeypatch):
    def rounded_norm(gradients):
        """The two differ in the last bit, which would choose among eigenvectors of equal eigenvalues."""
        norm = total_norm(gradients)
        return norm.float().double() if torch.is_tensor(norm) else torch.tensor(norm).float().item()

    monkeypatch.setattr(stepper, "total_norm", rounded_norm)

    def run(device, reads=lambda: 0):
        (model, optimizer, closure), counts = started(device, width), []
        for k in range(22):
            call = closure(k)
            if style == "bare":
                call()
            optimizer.step(call if style == "closure" else None)
            counts.append(reads())
        return flat(model.parameters()).cpu(), counts

    with StandIn() as log:
        x, counts = run("meta", lambda: log.reads)
    assert not log.mixed and counts[15] == counts[-1]  # No basis is refreshed in these.
    assert_close(x, run("cpu")[0], rtol=0, atol=1e-4)


def test_a_nan_that_the_host_has_not_seen_reaches_nothing():
    with StandIn():
        model, optimizer, closure = started("meta")
        for k in range(9):
            before = flat(model.parameters())
            closure(k, math.nan if k == 7 else 1.0)()
            optimizer.step()
            assert torch.equal(flat(model.parameters()), before) == (k == 7)
        assert flat(model.parameters()).isfinite().all()


class Kernels(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def test_the_count_of_operations_does_not_grow_with_the_depth():
    def count(depth):
        with StandIn():
            _, optimizer, closure = started("meta", depth=depth)
            for k in range(18):
                closure(k)()
                with Kernels() as kernels:
                    optimizer.step()
        return kernels.count

    assert count(2) == count(12) > 0
