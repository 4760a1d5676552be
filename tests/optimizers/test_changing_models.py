"""A model that grows, is partly frozen or changes its dtype in the middle of a run of NewtonCG."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from tests.contract.problems import normal
from tests.contract.test_checkpoints import through_a_file
from tests.optimizers.smooth_fit import Fit, is_exact
from torchopt2 import NewtonCG


def reopened(optimizer):
    twin = NewtonCG(optimizer.param_groups[0]["params"])
    twin.load_state_dict(through_a_file(optimizer.state_dict()))
    return twin


def grow(p):
    """By a row, as transformers' `resize_token_embeddings` does."""
    p.data, p.grad = F.pad(p.data, (0, 0, 0, 1)), None


@pytest.mark.parametrize("has_closure", [False, True])
@pytest.mark.parametrize("others", [0, 1])
def test_a_parameter_that_has_grown_begins_again(has_closure, others):
    W, b = nn.Parameter(torch.zeros(5, 3)), nn.Parameter(torch.zeros(3))
    optimizer, target = NewtonCG([W, b][: 1 + others], mode="noisy"), normal(6, 3).float() / 2

    def closure():
        optimizer.zero_grad()
        loss = (W - target[: len(W)]).square().sum() + (b - 1).square().sum()
        loss.backward()
        return loss

    for k in range(200):
        if k == 20:
            grow(W)
        closure()
        optimizer.step(closure if has_closure else None)
    assert_close(W.detach(), target, rtol=0, atol=0.02)


def test_the_checkpoint_opens_if_it_is_frozen_too():
    W, b = nn.Parameter(torch.zeros(5, 3)), nn.Parameter(torch.zeros(3))
    optimizer = NewtonCG([W, b])
    W.grad, b.grad = torch.ones(5, 3), torch.ones(3)
    optimizer.step()
    grow(W.requires_grad_(False))
    assert reopened(optimizer).state[b]["gradients"] == 1


@pytest.mark.parametrize("options", [{"mode": "exact"}, {"max_iter": 2}])
def test_the_checkpoint_opens_after_a_layer_is_frozen_under_steps_that_have_no_choice(options):
    fit = Fit(8, 400).run(3).set(**options)
    fit.model[0].requires_grad_(False)
    assert reopened(fit.run().optimizer).report == fit.optimizer.report


def test_a_model_may_turn_to_float64_on_one_batch_and_go_on_to_the_next():
    fit = Fit(8, 400).run(3)
    before = fit.error()
    fit.model.double().register_forward_pre_hook(lambda _, x: x[0].double())
    fit.model.register_forward_hook(lambda *call: call[-1].float())
    fit.steps -= 1
    assert is_exact(fit.run(6)) and fit.error() < before / 2
