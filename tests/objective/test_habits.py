"""Closures that do more than compute a fixed loss."""

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from tests.contract.problems import Regression, closure_of, normal, variable
from tests.contract.table import each, headline
from torchopt2 import LBFGS, LevenbergMarquardt, NewtonCG, Status, fit, minimize, solve


@each("iterative", "not slow")
def test_a_hook_that_only_logs_freezes_nothing(method):
    t, p, seen = torch.linspace(0, 3, 30).double(), variable(0, 0.5), []
    p.register_hook(seen.append)
    solve(method([p], max_iter=500), lambda: F.mse_loss(p[0] * (-p[1] * t).exp(), 2 * (-1.5 * t).exp()))
    assert p.tolist() == pytest.approx([2, 1.5])


@each("iterative")
def test_a_hook_that_masks_freezes_its_entries(method):
    A, x = normal(6, 3), variable(1, 2, 3)
    x.register_hook(lambda g: g * g.new_tensor([1, 0, 1]))
    solve(method([x]), lambda: (A @ x).square().sum(), max_iter=200)
    assert x[1] == 2
    assert_close(x.detach()[::2], torch.linalg.pinv(A[:, ::2]) @ (-2 * A[:, 1]), rtol=0, atol=1e-6)


@each("iterative", "not slow")
def test_a_parameter_that_a_branch_brings_in_later_is_moved(method):
    a, b = variable(0), variable(0)

    def loss():
        return (a - 4).square().sum() + (((a - 1) * (b - 2)).square().sum() if a > 1 else 0)

    solve(method([a, b], max_iter=500), loss)
    assert [a.item(), b.item()] == pytest.approx([4, 2])


WRITES = {
    "in place": lambda x: x.data.clamp_(0, 1),
    "rebinding": lambda x: setattr(x, "data", x.data.clamp(0, 1)),
    "from a vector": lambda x: nn.utils.vector_to_parameters(x.detach().clamp(0, 1), [x]),
}


@each("iterative")
@pytest.mark.parametrize("write", WRITES)
def test_a_clamp_in_the_closure_acts_as_bounds(method, write):
    A, x = torch.eye(4).double() + 0.3, variable(*[0.5] * 4)
    b = A @ A.new_tensor([1.7, 0.4, -0.6, 0.9])

    def loss():
        WRITES[write](x)
        return (A @ x - b).square().sum()

    report = solve(method([x]), loss, max_iter=200)
    assert x.tolist() == pytest.approx(scipy.optimize.lsq_linear(A.numpy(), b.numpy(), (0, 1)).x, abs=1e-5)
    assert report.loss == loss().item() and report.status is not Status.SEARCH_FAILED


@headline
@pytest.mark.parametrize("when", ["before", "after"])
def test_a_closure_that_normalises_leaves_the_point_that_was_scored(method, when):
    A, x = normal(5, 5), variable(*[1] * 5)
    optimizer = method([x])

    def closure():
        x.data = x.data / (x.data.norm() if when == "before" else 1)
        loss = closure_of(optimizer, lambda: -(A @ x).square().sum() / x.dot(x))()
        x.data = x.data / x.data.norm()
        return loss

    report = solve(optimizer, closure, max_iter=100)
    assert x.norm().item() == pytest.approx(1)
    assert -report.loss == pytest.approx(torch.linalg.svdvals(A)[0].item() ** 2)


@each("iterative", "not squares")
@pytest.mark.parametrize("likelihood", ["normal", "bernoulli"])
def test_torchs_domain_checks_mean_too_far(method, likelihood):
    y = 0.3 + 0.05 * normal(50)
    p, best = (
        (variable(0, 1), [y.mean(), y.std(correction=0)])
        if likelihood == "normal"
        else (variable(0.9), [y.mean()])
    )

    def loss():
        if likelihood == "normal":
            # torch.compile turns the checks off by default, for the rest of the process.
            return -torch.distributions.Normal(*p, validate_args=True).log_prob(y).mean()
        return F.binary_cross_entropy(p.expand(50), y)

    solve(method([p], lr=20), loss)
    assert_close(p.detach(), torch.stack(best), rtol=0, atol=1e-6)
    p.data.fill_(-1)
    with pytest.raises((ValueError, RuntimeError), match=r"invalid values|between 0 and 1"):
        method([p]).step(loss)


@pytest.mark.parametrize("fault", [lambda: int("x"), lambda: torch.ones(2) + torch.ones(3)])
def test_other_errors_at_a_trial_point_propagate(fault):
    x = variable(1)
    with pytest.raises((ValueError, RuntimeError), match=r"literal|size"):
        LBFGS([x]).step(lambda: x.square().sum() + (0 if x == 1 else fault()))
    assert x.item() == 1


@each("iterative")
def test_one_draw_of_dropout_is_not_convergence(method):
    x, A = variable(1, 1), normal(20, 2)
    optimizer = method([x], max_iter=200)
    for _ in range(3):
        optimizer.step(lambda: F.mse_loss(F.dropout(A, 0.3) @ x, A.sum(1)))
        assert not optimizer.report.done
    assert solve(optimizer, lambda: F.mse_loss(A @ x, A[:, 0] + 1) + 0 * torch.rand(())).done


def test_a_generator_that_cannot_be_replayed_is_named():
    x, draw = variable(1.0), np.random.default_rng(0).normal
    with pytest.warns(RuntimeWarning, match="two losses for the same parameters"):
        report = solve(LBFGS([x]), lambda: (x + draw()).square().sum() + draw() ** 2)
    assert report.status is Status.SEARCH_FAILED


@headline
def test_causal_weights_train(method):
    """u' = cos t, with later residuals weighted down until the earlier ones are small."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 10), nn.Tanh(), nn.Linear(10, 1)).double()
    t = torch.linspace(0, 6, 40).double()[:, None].requires_grad_()

    def loss():
        u = model(t)
        squares = (torch.autograd.grad(u.sum(), t, create_graph=True)[0] - t.cos()).square()
        weights = (-3 * (squares.cumsum(0) - squares)).exp().detach()
        return (weights * squares).mean() + u[0, 0] ** 2

    report = solve(method(model.parameters()), loss, max_iter=600 if method.name == "LBFGS" else 80)
    assert report.status is not Status.SEARCH_FAILED
    assert (model(t) - t.sin()).abs().max() < 0.02


@pytest.mark.parametrize("method", [LBFGS, NewtonCG])
def test_bfloat16_round_off_is_a_floor(method):
    A, x = normal(100, 4, dtype=torch.float32), variable(*[0] * 4, dtype=torch.float32)

    def loss():
        with torch.autocast("cpu", torch.bfloat16):
            return F.mse_loss(F.linear(A, x[None])[:, 0], A.sum(1) + 0.01 * A[:, 0].flip(0))

    assert solve(method([x]), loss).status is not Status.SEARCH_FAILED
    assert x.tolist() == pytest.approx([1] * 4, abs=0.02)


def test_one_residual_is_squared():
    assert minimize(lambda x: x**2 - 2, [1.0], "LevenbergMarquardt").x.item() == pytest.approx(2**0.5)
    assert minimize(lambda x: x**2 - 2, [1.0]).report.loss == pytest.approx(-2)  # a loss, as in SciPy


@pytest.mark.parametrize("method", [NewtonCG, LevenbergMarquardt])
@pytest.mark.parametrize("size", [1, 16])
def test_a_batch_of_one_row_is_a_residual(method, size):
    A, x = normal(33, 3), variable(0, 0, 0)
    optimizer = method([x])
    for rows in A.split(size) * 8:
        optimizer.step(lambda rows=rows: rows @ x - rows.sum(1))
    assert x.tolist() == pytest.approx([1] * 3, abs=0.05)


@each("iterative", "not squares")
def test_a_short_last_batch_does_no_harm(method):
    x, losses = normal(261, 4), []
    y = (2 * x[:, :3] + normal(261, 3, seed=1)).argmax(1)
    for rows in (256, 261):
        torch.manual_seed(0)
        model = nn.Linear(4, 3).double()

        def loss(a, b, model=model):
            return F.cross_entropy(model(a), b)

        fit(method(model.parameters()), loss, (x[:rows], y[:rows]), epochs=3, batch_size=128, shuffle=False)
        losses.append(loss(x, y).item())
    assert losses[1] < 1.15 * losses[0]


@headline
def test_a_smaller_data_set_after_a_full_batch_run_gets_whole_steps(method):
    problem = Regression()
    optimizer, closure = problem.start(method, max_iter=3)
    for step in (closure, closure, lambda: problem.loss(slice(10))):
        optimizer.step(step)
    assert optimizer.report.iterations == 9


def test_a_sparse_parameter_is_refused():
    p = nn.Parameter(torch.eye(2).to_sparse())
    with pytest.raises(ValueError, match="Sparse parameters"):
        LBFGS([p]).step(lambda: p.to_dense().sum())
