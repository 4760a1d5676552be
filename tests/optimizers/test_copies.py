"""Challenges and probations, in which one kind of step competes for the model on a copy of the weights."""

import copy
import pickle
import statistics

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.contract.problems import assert_identical, closure_of, normal
from tests.contract.test_checkpoints import through_a_file
from tests.optimizers.smooth_fit import Fit, is_exact, is_waiting
from tests.stochastic.streams import Loop, network
from torchopt2 import NewtonCG, Status, solve


def moves(fit):
    before = fit.point()
    return not torch.equal(fit.run().point(), before)


@pytest.fixture(scope="module")
def states():
    challenged = Fit(32, 1000, mode="noisy").run().set(mode="auto").until(is_waiting).run(2)
    return {"challenge": challenged, "probation": Fit(12, 200, noise=0.003).until(is_waiting).run()}


@pytest.fixture
def challenged(states):
    return copy.deepcopy(states["challenge"])


@pytest.fixture
def on_probation(states):
    return copy.deepcopy(states["probation"])


@pytest.fixture(params=["challenge", "probation"])
def waiting(request, states):
    return copy.deepcopy(states[request.param])


def test_exact_steps_win_the_model_back_and_end_far_lower(challenged):
    twin, before = copy.deepcopy(challenged).set(mode="noisy"), challenged.error()
    assert challenged.until(moves).error() < before / 10 and is_exact(challenged)
    assert challenged.run(10).error() < twin.run(300).error() / 30 and is_exact(challenged)


def test_a_model_with_fewer_parameters_than_rows_gets_its_challenge():
    fit = Fit(8, 400, mode="noisy").run().set(mode="auto").until(is_waiting)
    before = fit.error()
    assert fit.until(moves).error() < before / 10 and fit.optimizer.report.preconditioner == "cholesky"


def test_a_challenge_that_fails_costs_only_its_steps(challenged):
    before = challenged.error()
    challenged.noise = before**0.5  # So no fit can cut the loss tenfold.
    assert challenged.until(lambda fit: not is_waiting(fit), most=32).error() < 3 * before
    assert not is_exact(challenged)


def test_a_batch_with_no_gradient_ends_a_challenge():
    loop = Loop(mode="auto").run_bare(5)
    loop.optimizer._run.totals.challenge = 32
    before = loop.point().clone()
    loop.run(1).run(1, lambda: (loop.loss() - 1e6).relu())
    assert loop.optimizer.report.mode == "noisy" and not loop.optimizer._run.totals.challenge
    assert loop.point().isfinite().all() and loop.optimizer.report.loss == 0
    assert not torch.equal(loop.run(3).point(), before)


def test_steps_that_do_not_carry_over_soon_end_a_challenge():
    fit = Fit(32, 16, mode="noisy").run().set(mode="auto")
    waits = "".join(".w"[is_waiting(fit.run())] for _ in range(500))
    assert "w" in waits and "w" * 8 not in waits and not is_exact(fit)


def test_a_model_that_is_too_large_for_a_trial_gets_a_challenge():
    auto, noisy = Fit(320, 200), Fit(320, 200, mode="noisy")
    assert not is_exact(auto.run())
    assert auto.until(is_exact, most=200).run(20).error() < noisy.run(400).error() / 30


def test_fixed_data_end_a_challenge_before_its_first_exact_step():
    fit = Fit(320, 200)
    reports = [solve(fit.optimizer, lambda: fit.loss(seed=0), max_iter=1) for _ in range(25)]
    assert sum(report.step_length == 0 for report in reports) == 1 and reports[-1].products == 0


def test_no_challenge_outgrows_the_memory_budget():
    fit = Fit(32, 1000, mode="noisy").run()
    fit.set(mode="auto", memory_budget=32 * fit.point().nbytes)
    assert not any(is_waiting(fit.run()) for _ in range(150)) and fit.optimizer.report.products == 0


def test_a_classifier_that_has_no_exact_solve_is_never_differentiated_twice():
    loop = Loop(lambda: nn.Linear(6, 40), mode="auto")
    loop.criterion = lambda scores, y: F.cross_entropy(scores, (y[:, 0] > 0).long())
    loop.run_bare(5).optimizer._run.totals.challenge = 32
    assert loop.run(2).optimizer.report.products == 0 and not loop.optimizer._run.totals.challenge


def test_a_challenge_with_no_exact_solve_is_not_fought():
    loop = Loop(network(), mode="auto", preconditioner="kronecker").run_bare(5)
    loop.optimizer._run.totals.challenge = 32
    report = loop.run(2).optimizer.report
    assert report.step_length > 0 and report.products <= 1 and not loop.optimizer._run.totals.challenge


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("constant", [0, 0.01, -0.01])
def test_stochastic_steps_never_wreck_a_close_fit(constant):
    fit = Fit(12, 200, noise=0.003, constant=constant).until(lambda fit: not is_exact(fit))
    best, forced = fit.error(), copy.deepcopy(fit).set(mode="noisy")
    assert max(forced.run().error() for _ in range(20)) > 100 * best
    assert fit.until(moves, most=2000).error() < 10 * best
    assert statistics.median(fit.run(5).error() for _ in range(40)) < 3 * best


def test_stochastic_steps_get_the_model_once_they_beat_it():
    fit = Fit(12, 80, noise=0.01).until(is_waiting)
    best = fit.error()
    assert not is_exact(fit.until(lambda fit: not is_waiting(fit))) and fit.run(500).error() < best


def test_exact_steps_go_on_if_stochastic_ones_do_not_catch_up():
    fit = Fit(16, 1000, noise=3e-4, constant=0.01).until(is_waiting)
    best, fit.constant = fit.error(), 0  # Without the constant, the gap soon shows to be hopeless.
    assert is_exact(fit.until(lambda fit: not is_waiting(fit), most=3000)) and fit.error() < 3 * best


def test_the_report_on_probation_is_of_the_model(on_probation):
    assert on_probation.run(5).optimizer.report.loss == pytest.approx(on_probation.loss().item(), rel=0.5)


def test_data_that_stop_changing_end_a_probation(on_probation):
    solve(on_probation.optimizer, lambda: on_probation.loss(seed=0), max_iter=80)
    assert is_exact(on_probation) and on_probation.loss(seed=0) < 0.003**2


def test_running_statistics_never_follow_a_copy():
    fit = Fit(12, 4000, middle=nn.BatchNorm1d).until(lambda fit: not is_exact(fit))
    assert moves(fit)


def test_a_run_at_its_precision_keeps_exact_steps():
    torch.manual_seed(0)
    model, statuses = nn.Linear(4, 1), set()
    optimizer, weights = NewtonCG(model.parameters()), normal(4, 1).float()
    for k in range(40):
        x = normal(16, 4, seed=1 + k // 4).float()
        optimizer.step(lambda x=x, k=k: F.mse_loss(model(x), x @ weights + 1e-5 * normal(16, 1, seed=k // 4)))
        statuses.add(optimizer.report.status)
        assert optimizer.report.mode == "exact"
    assert statuses != {Status.RUNNING}


def test_a_rate_of_zero_holds_the_model_even_if_the_copy_would_win(waiting):
    before = waiting.point()
    assert torch.equal(waiting.set(lr=0.0).run(400).point(), before)


def test_the_model_waits(waiting):
    assert not moves(waiting) and waiting.optimizer.report.status is Status.RUNNING


@pytest.mark.parametrize("edit", ["weights", "frozen"])
def test_an_edit_of_the_model_ends_the_wait_and_is_kept(waiting, edit):
    bias = waiting.model[-1].bias
    bias.data.fill_(50.0) if edit == "weights" else bias.requires_grad_(False)
    edited = bias.item()
    assert moves(waiting) and bias.item() == pytest.approx(edited, abs=1 if edit == "weights" else 0)


@pytest.mark.parametrize("options", [{"mode": "exact"}, {"mode": "noisy"}, {"max_iter": 2}, {"max_eval": 9}])
def test_options_that_leave_no_choice_end_the_wait(waiting, options):
    assert moves(waiting.set(**options)) and moves(waiting)


def test_a_step_with_no_closure_ends_the_wait(waiting):
    before = waiting.point()
    closure_of(waiting.optimizer, waiting.loss)()
    waiting.optimizer.step()
    assert not torch.equal(waiting.point(), before) and moves(waiting)


@pytest.mark.parametrize("call", [1, 2])
def test_an_interrupt_leaves_the_model_and_not_the_copy(waiting, call):
    before, calls = waiting.point(), []

    def loss():
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt
        return waiting.loss()

    with pytest.raises(KeyboardInterrupt):
        for _ in range(call):
            waiting.optimizer.step(loss)
    assert torch.equal(waiting.point(), before)


@pytest.mark.parametrize("how", ["state_dict", "pickle"])
def test_a_checkpoint_goes_on_with_the_copy(waiting, how):
    twin = pickle.loads(pickle.dumps(waiting))
    if how == "state_dict":
        twin.optimizer = NewtonCG(twin.model.parameters())
        twin.optimizer.load_state_dict(through_a_file(waiting.optimizer.state_dict()))
    ends = [(fit.run(36).point(), fit.optimizer.state_dict()) for fit in (twin, waiting)]
    assert_identical(*ends)
