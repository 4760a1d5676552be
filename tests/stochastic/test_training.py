"""Stochastic steps with a closure: where they lead, and the promises that they keep."""

import copy
import io
import math
import pickle

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from tests.contract.problems import assert_identical, closure_of, normal
from tests.optimizers.smooth_fit import Fit
from tests.stochastic.streams import Loop, network
from torchopt2 import NewtonCG, Status
from torchopt2.stochastic.entry import SCALES


def test_the_average_reaches_the_least_squares_solution():
    loop = Loop().run(400)
    report = loop.optimizer.report
    assert loop.excess() < 0.02  # one batch's own solution has about 0.28
    assert (report.mode, report.status, report.iterations) == ("noisy", Status.RUNNING, 400)
    assert report.evaluations < 1.2 * 400 and not report.products


def test_steps_that_bounce_on_a_smooth_fit_keep_improving():
    """The labels have the variance 4e-6."""
    fit = Fit(24, 400, noise=0.002, mode="noisy").run(2500)
    assert max(fit.run(50).error() for _ in range(10)) < 3e-7


@settings(max_examples=6, deadline=None, derandomize=True)
@given(exponent=st.integers(-12, 12), constant=st.sampled_from([0, 1000, -1000]))
def test_neither_the_scale_of_the_loss_nor_a_constant_matters(exponent, constant):
    loop = Loop(dtype=torch.float64)
    loop.criterion = lambda u, y: 10.0**exponent * (F.mse_loss(u, y) + constant)
    assert loop.run(400).excess() < 0.05


@pytest.mark.parametrize("criterion", [F.l1_loss, nn.MSELoss(reduction="sum"), lambda u, y: (u - y).norm()])
def test_other_losses(criterion):
    loop = Loop()
    loop.criterion = criterion
    assert loop.run(400).excess() < 0.05


@pytest.mark.parametrize("form", ["residuals", "chunks"])
def test_other_forms_of_closure(form):
    loop = Loop()

    def closure():
        x, y = loop.batch()
        if form == "residuals":
            return loop.model(x) - y
        parts = (F.mse_loss(loop.model(a), b) / 2 for a, b in zip(x.chunk(2), y.chunk(2), strict=True))
        return sum(part.backward() or part.detach() for part in parts)

    assert loop.run(400, closure=closure).excess() < 0.02


def test_sparse_and_complex_parameters():
    torch.manual_seed(0)
    table, weights = nn.Embedding(20, 3, sparse=True), torch.zeros(3, 2, dtype=torch.cfloat).requires_grad_()
    rows, target = normal(20, 3, dtype=torch.float32), normal(3, 2, dtype=torch.cfloat)
    optimizer = NewtonCG([table.weight, weights], mode="noisy")
    for _ in range(300):
        i = torch.randint(20, (8,))
        optimizer.step(lambda i=i: F.mse_loss(table(i), rows[i]) + (weights - target).abs().square().mean())
    assert_close((table.weight, weights), (rows, target), rtol=0, atol=0.02)


def test_a_wide_layer_with_correlated_inputs_is_fitted_and_resumes_bit_for_bit():
    torch.manual_seed(0)
    x = torch.randn(4096, 200) * torch.logspace(1.5, 0, 200) ** 0.5 + 10 * torch.randn(4096, 1)
    y, model = x @ torch.randn(200, 1) / 20, nn.Linear(200, 1)

    def run(model, optimizer, steps):
        for k in steps:
            rows = slice(k % 64 * 64, k % 64 * 64 + 64)
            optimizer.step(lambda rows=rows: F.mse_loss(model(x[rows]), y[rows]))
        return F.mse_loss(model(x), y).item()

    run(model, optimizer := NewtonCG(model.parameters(), mode="noisy"), range(25))
    twin = copy.deepcopy(model)
    (resumed := NewtonCG(twin.parameters())).load_state_dict(optimizer.state_dict())
    assert run(model, optimizer, range(25, 300)) == run(twin, resumed, range(25, 300)) < 1e-4 * y.var()


@pytest.mark.parametrize("precision", ["autocast", "parameters"])
def test_bfloat16(precision):
    loop = Loop(dtype=torch.bfloat16 if precision == "parameters" else torch.float32)
    loop.criterion = lambda u, y: F.mse_loss(u.float(), y.float())
    with torch.autocast("cpu", torch.bfloat16, enabled=precision == "autocast"):
        loop.run(400)
    assert loop.excess() < 0.05


def test_clipping_in_the_closure():
    loop = Loop()

    def closure():
        loss = closure_of(loop.optimizer, loop.loss)()
        nn.utils.clip_grad_norm_(loop.model.parameters(), 0.01)
        return loss

    assert loop.run(400, closure=closure).excess() < 0.02


def test_a_clamp_in_the_closure_holds():
    loop = Loop()

    def loss():
        loop.model.bias.data.clamp_(max=0.2)
        return loop.loss()

    assert loop.run(300, loss).model.bias.item() == pytest.approx(0.2, abs=0.01) and loop.model.bias <= 0.2


def test_masked_and_unused_entries_stay():
    loop = Loop(network(), weight_decay=0.01)
    loop.optimizer.add_param_group({"params": [unused := torch.ones(2, 2, requires_grad=True)]})
    weight, mask = loop.model[0].weight, torch.arange(6) % 2
    weight.register_hook(lambda g: g * mask)
    before = weight.detach().clone()
    loop.run(30)
    assert torch.equal(weight == before, (mask == 0).expand(8, 6)) and (unused == 1).all()


def test_freezing_and_unfreezing():
    loop = Loop().run(30)
    before = loop.model.bias.requires_grad_(False).clone()
    assert torch.equal(loop.run(30).model.bias, before)
    loop.model.bias.requires_grad_()
    assert loop.run(400).excess() < 0.02


# What the model holds between steps.


def test_loaded_weights_are_those_of_the_next_evaluation():
    loop, seen = Loop(network()).run(33), []
    loop.model.load_state_dict(Loop(network()).model.state_dict())
    loaded = loop.point()
    loop.run(1, lambda: seen.append(loop.point()) or loop.loss())
    assert torch.equal(seen[0], loaded) and (loop.point() - loaded).abs().mean() < 0.2


def test_weights_that_are_edited_after_every_step_still_train():
    loop = Loop()
    for _ in range(400):
        loop.run(1).model.weight.data.mul_(1 - 1e-5)
    assert loop.excess() < 0.5  # from over 100


def test_batch_norm_statistics_advance_once_a_step():
    loop, seen = Loop(network(lambda: nn.BatchNorm1d(8, momentum=1.0)), mode="auto").run(70), []
    loop.model[0].register_forward_hook(lambda *call: seen.append(call[2].mean(0)))
    for _ in range(45):  # Some of these call the closure twice.
        seen.clear()
        assert_close(loop.run(1).model[1].running_mean, seen[0])
    assert loop.model[1].num_batches_tracked == 115 and loop.optimizer.report.mode == "noisy"


def test_the_average_follows_data_that_change_for_good():
    loop = Loop().run(600)
    loop.y = 5 - loop.y
    assert loop.run(400).excess() < 0.05


# Faults.


@pytest.mark.parametrize("step", [0, 3, 36])
def test_an_exception_changes_nothing(step):
    loop, twin = (Loop(network(lambda: nn.BatchNorm1d(8))).run(step) for _ in range(2))

    def loss():
        loop.loss().backward()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        loop.run(1, loss)
    assert_identical(loop.model.state_dict(), twin.model.state_dict())
    assert all(p.grad is None for p in loop.model.parameters())
    assert torch.equal(loop.run(12).point(), twin.run(12).point())


def test_a_batch_with_a_nan_raises_and_changes_nothing():
    loop, twin = (Loop(network(lambda: nn.BatchNorm1d(8))).run(25) for _ in range(2))
    with pytest.raises(FloatingPointError, match="left unchanged"):
        loop.run(1, lambda: loop.model(loop.x[:8] * math.nan).mean())
    assert_identical(loop.model.state_dict(), twin.model.state_dict())
    assert torch.equal(loop.run(20).point(), twin.run(20).point())


@pytest.mark.parametrize("step", [0, 1, 200])
def test_an_outlying_batch_does_no_lasting_harm(step):
    loop = Loop().run(step)
    before = loop.excess()
    loop.run(1, lambda: F.mse_loss(loop.model(1e4 * loop.x[:32]), 1e6 * loop.y[:32]))
    assert loop.run(20).excess() < 2 * before + 0.05
    assert loop.run(500).excess() < 0.03


@pytest.mark.parametrize(("start", "scatter"), [(0.5, 1e-3), (0.5, 0.02), (0.1, 1e-3)])
def test_a_step_out_of_the_domain_is_taken_back(start, scatter):
    spread = torch.tensor(start, requires_grad=True)
    optimizer = NewtonCG([spread], mode="noisy")
    for y in scatter * normal(400, 4).float():
        optimizer.step(lambda y=y: -torch.distributions.Normal(0, spread, True).log_prob(y).mean())
    assert spread.item() == pytest.approx(scatter, rel=0.3)


def test_a_retreat_drops_the_momentum_and_halves_the_step():
    """The gradient's sign alternates, so a < 0. The first step after a retreat is a plain one."""
    w = torch.tensor([0.01], dtype=torch.float64, requires_grad=True)
    optimizer, faults = NewtonCG([w], mode="noisy"), iter([math.nan])
    for sign in 10 * [1, -1]:
        optimizer.step(lambda sign=sign: sign * w.sum())
    before = dict(zip(SCALES, optimizer.state[w]["scales"].tolist(), strict=True))
    optimizer.step(lambda: w.sum() * next(faults, 1))
    after = dict(zip(SCALES, optimizer.state[w]["scales"].tolist(), strict=True))
    assert before["persistence"] < 0 == after["persistence"]
    assert after["size"] == before["size"] / 2
    assert optimizer.state[w]["momentum"].abs().item() == pytest.approx(optimizer.report.step_length)


@pytest.mark.parametrize("growth", [1, 4, 100])
def test_tiny_first_weights_lower_the_prior_so_that_steps_grow_with_the_weights(growth):
    """Layers that start at a twentieth of the prior halve that, and t = 0.2·√(|W|·s)."""
    usual = 0.6 / math.sqrt(16)
    layers = [(usual / 20 * normal(16, 16, seed=seed).sign()).requires_grad_() for seed in range(3)]
    optimizer = NewtonCG(layers, lr=0.1)
    for step in range(2):
        with torch.no_grad():
            layers[0].copy_(layers[0].sign() * usual / 20 * growth**step)
        for W in layers:
            W.grad = normal(16, 16, seed=step + 3)
        optimizer.step()
    expected = 0.1 * 0.2 * math.sqrt(growth * usual / 20 * usual / 40)
    assert optimizer.report.step_length == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("start", "has_matrix", "caution"), [(1.0, True, 1 / 16), (1.0, False, 1), (-1.0, True, 1)]
)
def test_the_gains_of_a_network_take_shorter_steps(start, has_matrix, caution):
    gains, W = torch.full((16,), start, requires_grad=True), torch.zeros(4, 400, requires_grad=True)
    optimizer = NewtonCG([gains, W][: 1 + has_matrix])
    gains.grad, W.grad = torch.ones_like(gains), torch.ones_like(W)
    optimizer.step()
    assert optimizer.report.step_length == pytest.approx(0.2 * math.sqrt(caution * 0.6 / 4), rel=1e-3)


def test_a_prior_whose_square_underflows_leaves_the_state_finite():
    parameters = [(1e-25 * normal(16, 16, seed=seed)).float().requires_grad_() for seed in range(2)]
    parameters.append(torch.zeros(16, requires_grad=True))
    optimizer = NewtonCG(parameters)
    for _ in range(3):
        for p in parameters:
            p.grad = torch.ones_like(p)
        optimizer.step()
    assert all(p.isfinite().all() and optimizer.state[p]["scales"].isfinite().all() for p in parameters)


def test_a_sine_network_trains():
    """Its tiny weights are multiplied by 30, and so are the steps."""
    torch.manual_seed(0)
    layers = nn.ModuleList(nn.Linear(*sizes) for sizes in ((1, 48), (48, 48), (48, 48), (48, 1)))
    for layer in layers[1:]:
        nn.init.uniform_(layer.weight, -(bound := (6 / 48) ** 0.5 / 30), bound)
    optimizer = NewtonCG(layers.parameters())
    for x in 2 * torch.rand(150, 128, 1) - 1:
        u = x
        for layer in layers[:-1]:
            u = (30 * layer(u)).sin()
        optimizer.zero_grad()
        (loss := F.mse_loss(layers[-1](u), (20 * x).sin())).backward()
        optimizer.step()
    assert loss < 0.01  # The mean gives 0.5.


@pytest.mark.parametrize(("limit", "expected"), [(1, 1), (2, 2), (None, 4)])
def test_max_eval_limits_the_second_try_after_a_nan(limit, expected):
    loop, calls = Loop(max_eval=limit).run(20), []
    with pytest.raises(FloatingPointError):
        loop.run(1, lambda: calls.append(None) or loop.loss() * math.nan)
    assert len(calls) == expected


# State.


@pytest.mark.parametrize("step", [2, 30, 60])
@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_a_checkpoint_resumes_bit_for_bit_across_the_change_of_mode(step, way):
    loop, resumed = Loop(network(), mode="auto").run(step), Loop(network(), mode="auto")
    if way == "pickle":
        resumed.model, resumed.optimizer = pickle.loads(pickle.dumps((loop.model, loop.optimizer)))
    else:
        torch.save(loop.optimizer.state_dict(), file := io.BytesIO())
        resumed.model.load_state_dict(loop.model.state_dict())
        resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed.steps = step
    assert torch.equal(resumed.run(85 - step).point(), loop.run(85 - step).point())
    assert resumed.optimizer.report == loop.optimizer.report and loop.optimizer.report.mode == "noisy"


@pytest.mark.parametrize("name", ["right_vectors", "right_covariance", "lead", "scales", "step"])
@pytest.mark.parametrize("damage", ["missing", "misshapen"])
def test_a_damaged_checkpoint_is_refused_and_changes_nothing(name, damage):
    loop = Loop().run(2)
    saved, broken = loop.optimizer.state_dict(), loop.optimizer.state_dict()
    broken["state"][0][name] = torch.eye(3)
    if damage == "missing":
        del broken["state"][0][name]
    with pytest.raises(ValueError, match="damaged"):
        loop.optimizer.load_state_dict(broken)
    assert_identical(loop.optimizer.state_dict(), saved)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_coefficients_that_start_at_zero_reach_a_size_of_one(seed):
    x = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    optimizer = NewtonCG([x], mode="noisy")
    for rows in normal(520, 10, seed=seed).split(4):
        optimizer.step(lambda rows=rows: rows @ x - rows.sum(1))
    assert x.tolist() == pytest.approx([1] * 10, abs=0.05)


@pytest.mark.parametrize("scale", [1e-2, 1e-6])
def test_a_loss_that_is_scaled_down_in_mid_run_keeps_its_fit(scale):
    """The iterate stands still meanwhile, at a noisy point, which the average must not approach."""
    loop = Loop(rows=8).run(200)
    before = loop.excess()
    loop.criterion = lambda u, y: scale * F.mse_loss(u, y)
    assert max(loop.run(10).excess() for _ in range(10)) < 2 * before
