"""The factor h, which shortens steps that only bounce."""

import pytest
import torch

from tests.contract.problems import normal
from tests.stochastic.streams import Loop, network
from torchopt2 import NewtonCG
from torchopt2.stochastic.entry import SCALES


def brakes(optimizer):
    return [entry["scales"][SCALES.index("brake")].item() for entry in optimizer.state.values()]


def solve_with_no_closure(optimizer, W, solution, steps):
    """The relative error of W in a linear system."""
    A = normal(40, 12, seed=7)
    for _ in range(steps):
        optimizer.zero_grad()
        (A @ (W - solution)).square().sum().backward()
        optimizer.step()
    return ((W - solution).norm() / solution.norm()).item()


@pytest.mark.parametrize("seed", range(3))
def test_with_no_noise_the_iterates_converge_and_then_follow_a_new_problem(seed):
    W = torch.zeros(12, 10, dtype=torch.float64, requires_grad=True)
    optimizer = NewtonCG([W])
    assert solve_with_no_closure(optimizer, W, normal(12, 10, seed=seed) / 4, 600) < 1e-6
    assert solve_with_no_closure(optimizer, W, normal(12, 10, seed=seed + 10) / 4, 120) < 0.05


def test_noise_leaves_the_steps_of_a_matrix_whole():
    assert brakes(Loop(network(), rows=4).run(400).optimizer)[0] == 1


def test_two_batches_that_take_turns_are_not_taken_for_bouncing():
    """Their gradients are opposite however short the steps are."""
    w = torch.ones(8, requires_grad=True)
    optimizer, targets = NewtonCG([w]), normal(2, 8).float()
    for k in range(200):
        w.grad = w.detach() - targets[k % 2]
        optimizer.step()
    assert optimizer.state[w]["scales"][SCALES.index("persistence")] < -1.5
    assert brakes(optimizer) == [1]
