import pytest
import torch
import torch.nn.functional as F

from tests.steps.streams import Loop
from torchopt2.steps import probe


def backward_passes(criterion, steps=30):
    loop, passes = Loop(dtype=torch.float32), []
    loop.criterion = criterion
    loop.model.weight.register_post_accumulate_grad_hook(passes.append)
    return loop.run(steps), len(passes)


def test_only_the_first_probe_takes_a_gradient():
    loop, passes = backward_passes(F.mse_loss)
    assert passes == 31 and loop.optimizer.report.evaluations > 40


def test_on_a_quadratic_the_loss_and_the_slope_give_the_same_steps(monkeypatch):
    by_loss = Loop(dtype=torch.float64).run(60)
    monkeypatch.setattr(probe, "_RESOLUTION", 0)
    by_slope = Loop(dtype=torch.float64).run(60)
    assert by_loss.optimizer.report.step_length == pytest.approx(
        by_slope.optimizer.report.step_length, rel=1e-3
    )
    torch.testing.assert_close(by_loss.point(), by_slope.point(), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "criterion",
    [
        pytest.param(
            lambda u, y: ((u - y) * (u - y).detach()).mean(), id="a gradient that is not the loss's"
        ),
        pytest.param(lambda u, y: F.mse_loss(u, y) + 1e5, id="a loss that is too coarse"),
    ],
)
def test_probes_fall_back_to_the_slope(criterion):
    loop, passes = backward_passes(criterion)
    assert passes >= loop.optimizer.report.evaluations - 1 > 38
    assert loop.run(500).excess() < 0.05
