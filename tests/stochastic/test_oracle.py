"""The packed step, with its rotated covariances and its u = y − x, against the plain one."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.contract.problems import normal
from tests.stochastic.plain import plain_run
from torchopt2 import NewtonCG

SHAPES = [(4, 4), (4,), (3, 3), (4, 4), ()]  # square, or the first covariances would not fix the bases


def compare(holds, seed, lr, noise, steps):
    start = [normal(1, *shape, seed=seed + i)[0] for i, shape in enumerate(SHAPES)]

    def gradients_at(weights, k):
        size = 50 if k == 20 else noise  # one outlier
        return [W - 1 + size * normal(1, *W.shape, seed=1000 + 9 * k + i)[0] for i, W in enumerate(weights)]

    parameters = [W.clone().requires_grad_() for W in start]
    optimizer = NewtonCG(parameters, lr=lr, mode="noisy")
    for k in range(steps):

        def closure(k=k):
            for p, g in zip(parameters, gradients_at([p.detach() for p in parameters], k), strict=True):
                p.grad = g
            return torch.ones(())

        if holds == "x":
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()
    assert_close(parameters, plain_run(start, gradients_at, steps, lr, holds), rtol=1e-6, atol=1e-6)
    return optimizer.state[parameters[0]]["gradients"]


@pytest.mark.parametrize("holds", ["x", "y"])
@settings(max_examples=5)
@given(seed=st.integers(0, 999), lr=st.sampled_from([0.3, 1.0]), noise=st.sampled_from([0.1, 3.0]))
def test_the_step_is_the_printed_one(holds, seed, lr, noise):
    compare(holds, seed, lr, noise, 80)


@pytest.mark.parametrize("holds", ["x", "y"])
def test_so_is_a_step_that_sums_gradients(holds):
    assert compare(holds, 0, 1.0, 3.0, 700) < 600


@pytest.mark.parametrize(
    "other",
    [torch.empty(4, 4, dtype=torch.float64).T, torch.empty(17)[1:].view(4, 4)],
    ids=["transposed", "at an odd offset"],
)
def test_the_layout_of_a_lone_parameter_does_not_matter(other):
    """A plain one is read and written in place, with no copy."""
    start, targets = normal(4, 4).to(other), normal(30, 16, seed=1).to(other).view(30, 4, 4)
    parameters = [W.copy_(start).requires_grad_() for W in (other.new_empty(4, 4), other)]
    for W in parameters:
        optimizer = NewtonCG([W], mode="noisy")
        for k, target in enumerate(targets):
            optimizer.step(lambda W=W, target=target: (W - target).square().sum())
            if k == 10:
                W.data.clamp_(-0.5, 0.5)
    assert_close(*parameters)
    assert (parameters[0] - start).norm() > 1
