"""Which kind of step NewtonCG takes, and the options that mean the same in both."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from tests.contract.problems import Regression, closure_of, normal
from tests.stochastic.streams import Loop, network
from torchopt2 import NewtonCG, solve
from torchopt2.optimizers.advice import Advice


def modes(loop, steps, loss=None):
    return [loop.run(1, loss).optimizer.report.mode for _ in range(steps)]


def by_parameter(weight, bias):
    return lambda model: [{"params": [model.weight], **weight}, {"params": [model.bias], **bias}]


def test_a_run_turns_stochastic_once_it_fits_noise_and_ends_lower_for_that():
    auto, exact = Loop(mode="auto"), Loop(mode="exact")
    seen = modes(auto, 300)
    assert seen[:2] == 2 * ["exact"] and set(seen[30:]) == {"noisy"} and set(modes(exact, 300)) == {"exact"}
    assert auto.excess() < min(exact.excess(), 0.02)


def test_several_steps_on_each_batch_turn_stochastic_and_stay_so():
    loop, seen = Loop(network(), mode="auto", rows=128), []
    for k in range(600):
        loop.steps = k // 10
        seen += modes(loop, 1)
    assert set(seen[150:]) == {"noisy"} and loop.excess() < 1
    assert loop.optimizer.report.evaluations < 600 + 10 * seen.count("exact")


@pytest.mark.parametrize("step", [1, 3])
def test_an_exact_step_on_an_outlier_is_undone(step):
    loop = Loop(network(), mode="auto", rows=512).run(step)
    before = loop.excess()
    loop.run(1, lambda: F.mse_loss(loop.model(loop.x[:32]), 1000 * loop.y[:32]))
    assert loop.excess() > 100 * before > 50 * loop.run(1).excess()


def test_weights_that_the_user_loads_are_never_undone():
    loop = Loop(mode="auto", rows=512, lr=0.0).run(1)
    loop.optimizer.param_groups[0]["lr"] = 1.0
    loop.run(2).optimizer.param_groups[0]["lr"] = 0.0
    nn.init.constant_(loop.model.weight, 100.0)
    assert (loop.run(2).model.weight == 100).all()


def test_a_sequence_of_problems_that_are_each_solved_stays_exact():
    optimizer = NewtonCG([x := torch.zeros(3, dtype=torch.float64, requires_grad=True)])
    for centre in 10 * normal(8, 3):
        report = solve(optimizer, lambda centre=centre: (x - centre).square().sum(), max_iter=20)
        assert report.done and report.mode == "exact"
        assert_close(x.detach(), centre)


@pytest.mark.parametrize(("rows", "steps"), [(1, 1), (2, 1), (4, 1), (2, 3), (8, 10)])
def test_small_batches_that_are_each_solved_turn_stochastic(rows, steps):
    loop = Loop(network(), rows=rows, mode="auto")
    loop.criterion = lambda score, y: (1 - score * y.sign()).relu().mean()
    for _ in range(60 // steps):
        for _ in range(steps):
            loop.optimizer.step(loop.loss)
        loop.steps += 1
    assert loop.optimizer.report.mode == "noisy"


@pytest.mark.parametrize(("rows", "stops_when_done"), [(2, True), (8, False)])
def test_systems_that_fix_their_unknowns_or_are_left_when_done_are_each_solved(rows, stops_when_done):
    optimizer = NewtonCG([x := torch.zeros(8, dtype=torch.float64, requires_grad=True)])
    A = normal(rows, 8)
    for b in 10 * normal(8, rows, seed=1):
        for _ in range(25):
            optimizer.step(lambda b=b: (A @ x - b).square().sum())
            if stops_when_done and optimizer.report.done:
                break
        assert_close(A @ x.detach(), b)


def test_exact_steps_return_when_the_data_stop_changing():
    loop = Loop(mode="auto", dtype=torch.float64).run(70)
    assert loop.optimizer.report.mode == "noisy"
    report = solve(loop.optimizer, lambda: F.mse_loss(loop.model(loop.x), loop.y), max_iter=40)
    assert report.done and report.mode == "exact"
    assert_close(loop.point(), loop.solution())


@pytest.mark.parametrize("floor", [0.5, -1])
@pytest.mark.parametrize("penalty", [F.relu, partial(F.softplus, beta=20)], ids=["hinge", "logistic"])
def test_a_loss_at_its_floor_on_every_batch_is_no_sign_of_fixed_data(penalty, floor):
    loop = Loop(mode="auto", rows=8)
    loop.y = loop.x[:, :1].sign()
    loop.x[:, :1] = 30 * loop.y
    loop.criterion = lambda score, label: penalty(1 - score * label).mean() + floor
    seen = modes(loop.run_bare(30), 400)
    assert set(seen) == {"noisy"} and loop.loss().item() == pytest.approx(floor, abs=1e-6)
    assert loop.optimizer.report.evaluations < 1.2 * len(seen)


@pytest.mark.parametrize("options", [{}, {"weight_decay": 1e-3}], ids=["plain", "penalised"])
def test_fixed_data_are_found_while_gradients_are_summed(options):
    """Such a step leaves the loss as it was, as one at a floor does."""
    loop = Loop(mode="auto", rows=1, **options).run_bare(1200)
    assert loop.optimizer._settled_run().totals.sum_size > 1
    assert "exact" in modes(loop, 200, lambda: F.mse_loss(loop.model(loop.x), loop.y))


def test_an_annealed_weight_is_no_noise():
    problem = Regression()
    optimizer = NewtonCG(problem.parameters())
    for k in range(80):
        optimizer.step(lambda k=k: problem.loss() + 0.97**k * problem.model[0].weight.square().mean())
        assert optimizer.report.mode == "exact"


def test_a_differential_equation_on_new_points_keeps_exact_steps():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).double()
    optimizer = NewtonCG(model.parameters())

    def loss():
        t = torch.rand(40, 1, dtype=torch.float64, requires_grad=True)
        u = 1 + t * model(t)
        return (torch.autograd.grad(u.sum(), t, create_graph=True)[0] + u).square().mean()

    for _ in range(80):
        optimizer.step(loss)
        assert optimizer.report.mode == "exact"
    assert 1 + model(torch.ones(1).double()).item() == pytest.approx(torch.e**-1, rel=1e-5)


def test_several_iterations_on_each_batch_are_exact():
    assert set(modes(Loop(mode="auto", max_iter=2), 60)) == {"exact"}


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_large_model_starts_stochastic_and_turns_exact_when_it_slows_on_fixed_data(is_fixed):
    x = torch.zeros(101_000, requires_grad=True)
    optimizer, seen = NewtonCG([x], history_size=1), []
    for k in range(30):
        y = 10 * normal(len(x), seed=0 if is_fixed else k, dtype=x.dtype)
        optimizer.step(lambda y=y: F.mse_loss(x, y))
        seen.append(optimizer.report.mode)
    assert (seen[0], seen[-1]) == ("noisy", "exact" if is_fixed else "noisy")


def fit_of_many_rows(frequency):
    """Its last feature is zero."""
    torch.manual_seed(0)
    x = (frequency * torch.rand(4096, 4) @ torch.randn(4, 256)).cos()
    x[:, -1] = 0
    model = nn.Sequential(nn.Linear(256, 100), nn.ReLU(), nn.Linear(100, 1))
    return model, NewtonCG(model.parameters()), lambda: F.mse_loss(model(x), x[:, :8].prod(1, keepdim=True))


@pytest.mark.parametrize(("frequency", "kind"), [(0.3, "exact"), (100, "noisy")])
def test_a_first_step_on_samples_is_undone_if_no_row_predicts_another(frequency, kind):
    _, optimizer, loss = fit_of_many_rows(frequency)
    first = optimizer.step(loss).item()
    assert optimizer.report.preconditioner == "sample"
    optimizer.step(loss)
    assert optimizer.report.mode == kind
    assert (optimizer.report.loss == pytest.approx(first)) == (kind == "noisy")


def test_fixed_data_get_no_challenge_however_far_the_loss_falls():
    _, optimizer, loss = fit_of_many_rows(100)
    first, products = optimizer.step(loss).item(), optimizer.report.products
    assert min(optimizer.step(loss).item() for _ in range(70)) < first / 10
    assert optimizer.report.products == products


def test_a_trial_on_samples_is_not_undone_over_an_edit_that_left_the_loss_alone():
    model, optimizer, loss = fit_of_many_rows(100)
    optimizer.step(loss)
    model[0].weight.data[:, -1] = 0.5
    optimizer.step(loss)
    assert optimizer.report.mode == "exact" and model[0].weight[:, -1].min() > 0.25


@pytest.mark.parametrize("decay", [0, 0.001])
def test_the_report_of_an_undone_trial_is_of_the_weights_that_it_went_back_to(decay):
    loop = Loop(network(), mode="auto", rows=1, weight_decay=decay)
    start = copy.deepcopy(loop.model)
    x, y = loop.run(1).batch()
    loop.run(1)
    expected = F.mse_loss(start(x), y) + decay / 2 * sum(p.square().sum() for p in start.parameters())
    assert loop.optimizer.report.mode == "noisy"
    assert loop.optimizer.report.loss == pytest.approx(expected.item(), rel=1e-5)


@pytest.mark.parametrize(("rows", "warnings"), [(12, 1), (512, 0)])
def test_exact_steps_that_fit_each_samples_noise_say_so_once(rows, warnings, recwarn):
    loop = Loop(network(), mode="exact", rows=512, max_iter=10).run(2)
    loop.rows, loop.y = rows, loop.y + normal(2048, 1, seed=5).float()
    loop.run(12)
    assert sum("fitting each sample's noise" in str(warning.message) for warning in recwarn) == warnings


@pytest.mark.parametrize(
    ("fresh", "fitted", "warnings"), [(20, 1e-9, 1), (20, 0.5, 1), (20, 15, 0), (0.2, 0, 0)]
)
def test_overfitting_is_a_fresh_loss_far_above_both_the_fitted_and_the_best(fresh, fitted, warnings, recwarn):
    advice = Advice()
    for losses in [(0.1, 0.07), *8 * [(fresh, fitted)]]:
        advice.on_new_batch(*losses)
    assert len(recwarn) == warnings


def test_a_loss_that_has_risen_for_long_says_so_once():
    loop = Loop(mode="auto").run(60)
    loop.y = loop.y + 100 * normal(2048, 1, seed=5).float()
    with pytest.warns(RuntimeWarning, match="The loss has risen") as caught:
        loop.run(200)
    assert len(caught) == 1


@pytest.mark.parametrize(("budget", "is_declined"), [(2**30, False), (2**21, True)])
def test_an_exact_solve_that_does_not_fit_is_named(budget, is_declined):
    problem = Regression(width=100, rows=300)
    (optimizer := NewtonCG(problem.parameters(), memory_budget=budget)).step(problem.loss)
    assert ("No exact solve" in (optimizer.report.declined or "")) == is_declined


# Weight decay.


@pytest.mark.parametrize("decay", [(0.5, 0.5), (0.5, 0.0), (0.1, 2.0)])
def test_both_kinds_of_step_lead_to_the_ridge_solution(decay):
    groups = by_parameter(*({"weight_decay": w} for w in decay))
    exact = Loop(dtype=torch.float64, groups=groups, mode="auto")

    def loss():
        return F.mse_loss(exact.model(exact.x), exact.y)

    report = solve(exact.optimizer, loss)
    assert_close(exact.point(), exact.solution(decay))
    penalty = (decay[0] * exact.model.weight.square().sum() + decay[1] * exact.model.bias.square()) / 2
    assert report.loss == pytest.approx((loss() + penalty).item()) and report.curvature == "gauss_newton"
    assert exact.optimizer.step(loss) == loss()
    assert_close(Loop(groups=groups).run(600).point().double(), exact.point(), rtol=0, atol=0.05)


def test_weight_decay_counts_once_in_a_closure_of_chunks():
    loop = Loop(dtype=torch.float64, mode="auto", weight_decay=0.5)

    def closure():
        pairs = zip(loop.x.chunk(4), loop.y.chunk(4), strict=True)
        parts = (F.mse_loss(loop.model(x), y) / 4 for x, y in pairs)
        return sum(part.backward() or part.detach() for part in parts)

    assert solve(loop.optimizer, closure).iterations < 15
    assert_close(loop.point(), loop.solution((0.5, 0.5)))


@pytest.mark.parametrize(("option", "value"), [("weight_decay", -1), ("mode", "fast")])
def test_a_bad_option_is_named(option, value):
    with pytest.raises(ValueError, match=option):
        Loop(**{option: value})


# Rates.


def first_move(**options):
    loop = Loop(dtype=torch.float64, **options)
    before = loop.point()
    return loop.run(1).point() - before


def test_rates_scale_a_noisy_step():
    whole = first_move()
    close = partial(assert_close, rtol=0.05, atol=0)  # The weight decay is of the second order in the step.
    close(first_move(lr=0.25), whole / 4)
    by_group = first_move(groups=by_parameter({"lr": 0.1}, {}), mode="auto")
    close(by_group, whole * whole.new_tensor(6 * [0.1] + [1]))


@pytest.mark.parametrize("mode", ["exact", "noisy"])
def test_a_rate_of_zero_holds_its_group(mode):
    loop = Loop(groups=by_parameter({}, {}), mode=mode).run(15)
    loop.optimizer.param_groups[1]["lr"] = 0
    before = loop.point()
    assert (loop.run(15).point() == before).tolist() == 6 * [False] + [True]


def test_a_scheduler_scales_the_step_and_can_stop_it():
    loop, twin = Loop().run(12), Loop().run(12)
    scheduler = torch.optim.lr_scheduler.LambdaLR(loop.optimizer, lambda k: 0.5 if k == 0 else 0)
    assert loop.run(1).optimizer.report.step_length == twin.run(1).optimizer.report.step_length / 2
    scheduler.step()
    before = loop.point()
    loop.optimizer.step(closure_of(loop.optimizer, loop.loss))
    assert torch.equal(loop.point(), before)
