"""Rates, decays and closures that were written for AdamW either work under NewtonCG or are named."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from tests.stochastic.streams import Loop, network
from torchopt2 import NewtonCG


def length(lr, schedule=lambda k: 1.0, steps=12):
    """Of the last step on a constant gradient, under which the step sizes do not depend on the path."""
    x = torch.full((4,), 0.01, requires_grad=True)
    optimizer = NewtonCG([x], lr)
    for k in range(steps):
        optimizer.param_groups[0]["lr"], x.grad = lr * schedule(k), torch.ones(4)
        optimizer.step()
        x.data.fill_(0.01)
    return optimizer.report.step_length


def test_a_rate_of_a_twentieth_or_more_scales_the_step():
    assert [length(lr) / length(1.0) for lr in (0.05, 0.3, 2.0)] == pytest.approx([0.05, 0.3, 2.0])


def test_a_smaller_rate_limits_the_step_to_ten_times_itself():
    assert [length(lr) for lr in (1e-5, 3e-4)] == pytest.approx([1e-4, 3e-3])
    assert length(0.04) == length(1.0)


@pytest.mark.parametrize("peak", [1e-4, 0.01, 1.0])
def test_a_schedule_scales_the_step_whatever_its_peak(peak):
    assert length(peak, lambda k: 1.0 if k < 5 else 0.001) == pytest.approx(0.001 * length(peak))


def test_a_schedule_of_absolute_rates_trains_with_no_warning():
    loop = Loop()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for k in range(400):
            loop.optimizer.param_groups[0]["lr"] = 3e-3 * min((k + 1) / 20, 1 - k / 500)
            loop.run_bare(1)
    assert loop.excess() < 0.1


def test_adam_sized_rates_after_a_step_at_1_are_named_once():
    loop = Loop().run_bare(1)
    loop.optimizer.param_groups[0]["lr"] = 1e-3
    with pytest.warns(RuntimeWarning, match="lr=0.001 makes") as caught:
        loop.run_bare(60)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("rates", "count"), [((1, 16), 1), ((1 / 16, 1), 0), ((1e-3, 16e-3), 0), ((2, 2), 0)]
)
def test_a_rate_that_makes_steps_longer_than_the_weights_is_named_once(rates, count, recwarn):
    pair = [torch.ones(3, requires_grad=True) for _ in rates]
    optimizer = NewtonCG([{"params": [p], "lr": lr} for p, lr in zip(pair, rates, strict=True)])
    for _ in range(3):
        for p in pair:
            p.grad = p.detach().clone()
        optimizer.step()
    assert sum("lr=16 multiplies" in str(warning.message) for warning in recwarn) == len(recwarn) == count


@pytest.mark.parametrize(("options", "share"), [({}, 0.7), ({"lr": 2e-4}, 0.7), ({"lr": 5e-5}, 1)])
def test_a_small_gan_trains_with_or_without_adams_rate(options, share):
    """Adam's samples end about 3 from the nearest mode, and a collapsed generator's about 7."""
    torch.manual_seed(0)
    modes = torch.randn(8, 64).mul(0.5).tanh()
    G = nn.Sequential(nn.Linear(16, 128), nn.LeakyReLU(0.2), nn.Linear(128, 64), nn.Tanh())
    D = nn.Sequential(nn.Linear(64, 160), nn.LeakyReLU(0.2), nn.Linear(160, 1))
    for_G, for_D = (NewtonCG(player.parameters(), **options) for player in (G, D))

    def descend(optimizer, loss):
        optimizer.zero_grad()
        loss.mean().backward()
        optimizer.step()

    def distance():
        return torch.cdist(G(torch.randn(1000, 16)), modes).amin(1).mean().item()

    start = distance()
    for _ in range(1500):
        fake, real = G(torch.randn(64, 16)), modes[torch.randint(8, (64,))] + 0.1 * torch.randn(64, 64)
        descend(for_G, F.softplus(-D(fake)))
        descend(for_D, F.softplus(-D(real)) + F.softplus(D(fake.detach())))
    assert distance() < min(share * start, 4)


def test_a_decoupled_decay_is_adamws_at_the_steps_own_rate():
    ends = []
    for decay in (0.0, 0.1):
        x = torch.full((4,), 2.0, dtype=torch.float64, requires_grad=True)
        x.grad = torch.ones_like(x)
        NewtonCG([x], weight_decay=decay, decoupled_weight_decay=True).step()
        ends.append(x.detach() - 2)
    # The direction is 1, but for its damping, and the decay adds 0.1·x to it.
    assert_close(ends[1], ends[0] * (1 + 0.1 * 2), rtol=1e-3, atol=0)


@pytest.mark.parametrize("style", ["run", "run_bare"])
def test_adamws_usual_decay_trains_if_decoupled_and_is_named_if_not(style):
    def wide():
        return nn.Sequential(nn.Linear(6, 200), nn.Tanh(), nn.Linear(200, 200), nn.Tanh(), nn.Linear(200, 1))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        loop = Loop(network(), weight_decay=0.1, decoupled_weight_decay=True, mode="auto")
        assert getattr(loop, style)(400).excess() < 2  # from over 100
    with pytest.warns(RuntimeWarning, match="weight_decay=0.1 has shrunk.*decoupled_weight_decay=True"):
        getattr(Loop(wide, weight_decay=0.1), style)(130)


def test_exact_steps_refuse_a_decoupled_decay():
    with pytest.raises(ValueError, match="decoupled_weight_decay"):
        Loop(mode="exact", weight_decay=0.1, decoupled_weight_decay=True).run(1)


def test_a_closure_that_fetches_its_own_batch_gets_stochastic_steps():
    loop = Loop(mode="auto")

    def loss():
        loop.steps += 1
        return loop.loss()

    report = loop.run(400, loss).optimizer.report
    assert report.mode == "noisy" and report.evaluations <= 402 and loop.excess() < 0.03
