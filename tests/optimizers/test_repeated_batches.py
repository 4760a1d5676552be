"""Loops that give each batch several steps, as samples of one problem or as problems of their own."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.contract.problems import assert_identical, closure_of, normal
from tests.optimizers.smooth_fit import Fit, is_exact
from tests.stochastic.streams import Loop, network
from torchopt2 import NewtonCG


def stay(loop, batches, steps):
    for _ in range(batches):
        for _ in range(steps):
            loop.optimizer.step(closure_of(loop.optimizer, loop.loss))
        loop.steps += 1
    return loop


@pytest.mark.parametrize("steps", [10, 40])
def test_noisy_batches_are_not_fitted_however_long_they_stay(steps):
    auto, unaware = (stay(Fit(16, 40, 0.3, mode=mode), 1200 // steps, steps) for mode in ("auto", "noisy"))
    assert not is_exact(auto) and auto.error() < min(unaware.error(), 0.3**2 / 4)


def test_a_classifier_that_separates_each_batch_has_solved_no_problem():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 40), nn.ReLU(), nn.Linear(40, 8))
    optimizer, teacher = NewtonCG(model.parameters()), torch.randn(6, 8)
    for _ in range(5):
        x = torch.randn(60, 6)
        y = torch.multinomial((x @ teacher).softmax(1), 1)[:, 0]
        for _ in range(40):
            optimizer.step(lambda x=x, y=y: F.cross_entropy(model(x), y))
    assert optimizer.report.mode == "noisy"


@pytest.mark.parametrize("steps", [3, 7, 13])
def test_watching_the_batches_takes_few_calls_at_any_phase(steps):
    loop = stay(stay(Loop(network(), mode="auto"), 1, 2), 200 // steps, steps)
    before = loop.optimizer.report
    after = stay(loop, 1000 // steps, steps).optimizer.report
    assert after.evaluations - before.evaluations < 1.1 * (after.iterations - before.iterations)


@pytest.mark.parametrize("steps", [2, 5, 10])
def test_a_loop_that_counts_to_a_round_number_shows_its_repeats(steps):
    loop = stay(Loop(network(), mode="auto", rows=8).run_bare(steps), 200 // steps, steps)
    assert loop.optimizer._run.totals.echoes == steps and loop.optimizer.report.products == 0


def test_a_challenge_lasts_for_two_batches_of_twenty_steps():
    fit = stay(Fit(32, 300, mode="noisy").run().set(mode="auto"), 1, 19)
    assert any(is_exact(stay(fit, 1, 20)) for _ in range(40))
    assert is_exact(stay(fit, 2, 20)) and fit.error() < 1e-8


def share_of_a_full_step(loop):
    """Twins with one history differ in nothing but what they know of the loop."""
    twin = Loop(network(), mode="noisy")
    twin.model.load_state_dict(loop.model.state_dict())
    twin.optimizer.load_state_dict(loop.optimizer.state_dict())
    twin.optimizer.param_groups[0]["mode"], twin.steps = "noisy", loop.steps
    return loop.run(1).optimizer.report.step_length / twin.run(1).optimizer.report.step_length


def test_steps_are_shorter_by_the_root_of_their_number_until_each_batch_is_new():
    loop = stay(Loop(network(), mode="auto"), 12, 9)
    assert share_of_a_full_step(loop) == pytest.approx(1 / 3, rel=0.01)
    assert loop.run(500).optimizer._run.totals.echoes == 1


def test_steps_with_no_closure_forget_the_echoes():
    loop = stay(Loop(network(), mode="auto"), 12, 9).run_bare(1)
    assert share_of_a_full_step(loop) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("rows", "steps"), [(150, 12), (150, 40), (1000, 12)])
def test_smooth_targets_in_turn_are_each_fitted(rows, steps):
    fit, x = Fit(20, rows), normal(rows, 2).float().tanh()
    for target in normal(6, 2, 1, seed=1).float():
        y = (x @ target).sin()
        for _ in range(steps):
            fit.optimizer.step(lambda y=y: F.mse_loss(fit.model(x), y))
        assert is_exact(fit) and F.mse_loss(fit.model(x), y) < 1e-3 * y.var()


@pytest.mark.parametrize(("steps", "is_kept"), [(10, False), (40, True)])
def test_one_batch_undoes_a_few_steps_but_no_long_stage(steps, is_kept):
    fit = stay(Fit(32, 100, noise=0.3), 1, steps)
    before = fit.point().clone()
    fit.set(lr=0.0).optimizer.step(lambda: sum(p.pow(8).sum() for p in fit.model.parameters()))
    assert torch.equal(fit.point(), before) == is_kept


class Overflowing(Loop):
    """Its loss on one batch is not finite, either at any weights or at all but the first."""

    def __init__(self, model=None, **options):
        super().__init__(model, rows=512, **{"mode": "auto", **options})
        self.start, self.is_bad_data = self.point().clone(), False

    def loss(self):
        is_finite = self.steps != 1 or (torch.equal(self.point(), self.start) and not self.is_bad_data)
        return super().loss() * (1 if is_finite else math.nan)


def normalised():
    return network(lambda: nn.BatchNorm1d(8))


@pytest.mark.parametrize("steps", [1, 5])
def test_exact_steps_that_leave_the_next_batch_no_finite_loss_are_undone(steps):
    loop = stay(Overflowing(normalised()), 1, steps).run(1)
    assert loop.optimizer.report.mode == "noisy" and loop.model[1].num_batches_tracked == steps + 1
    assert loop.run(300).excess() < 1


@pytest.mark.parametrize(
    ("is_bad_data", "steps", "mode"), [(True, 1, "auto"), (False, 40, "auto"), (False, 1, "exact")]
)
def test_otherwise_such_a_batch_raises_and_leaves_the_model(is_bad_data, steps, mode):
    loop = stay(Overflowing(normalised(), mode=mode), 1, steps)
    loop.is_bad_data, before = is_bad_data, {name: t.clone() for name, t in loop.model.state_dict().items()}
    with pytest.raises(FloatingPointError, match="left unchanged"):
        loop.run(1)
    assert_identical(dict(loop.model.state_dict()), before)
