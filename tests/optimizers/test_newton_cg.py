import math
from itertools import pairwise

import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize, rosen
from torch import nn
from torch.testing import assert_close

from benchmarks.problems.habits import HABITS
from benchmarks.problems.workloads import SOFTMAX_MINIMUM, mlp, softmax
from tests.contract.problems import normal
from tests.curvature.cases import case, randn
from torchopt2 import NewtonCG, Status, solve

TEXTBOOK = {"curvature": "hessian", "preconditioner": None, "damping": 0}


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def logistic_regression():
    torch.manual_seed(0)
    A, labels = randn(200, 30), randn(200).sign()
    w = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    return w, lambda w: F.softplus(-labels * (A @ w)).mean() + 0.05 * w.dot(w)


def regression(dtype=torch.float64):
    torch.manual_seed(0)
    model, x = mlp(2, 12, 12, 1, dtype=dtype), torch.rand(150, 2, dtype=dtype) * 2 - 1
    y = torch.sin(2 * x).prod(1, keepdim=True)
    return model, lambda: F.mse_loss(model(x), y)


def test_textbook_method_converges_superlinearly():
    w, f = logistic_regression()
    optimizer, norms = NewtonCG([w], **TEXTBOOK), []
    solve(optimizer, lambda: f(w), callback=lambda report: norms.append(report.grad_norm))
    ratios = [b / a for a, b in pairwise(norms) if b > 1e-14]
    assert norms[-1] < 1e-12
    assert ratios[-1] < 1e-3 < ratios[0]
    assert (optimizer.report.curvature, optimizer.report.preconditioner) == ("hessian", None)


def test_textbook_step_is_cg_to_half_the_residual():
    torch.manual_seed(0)
    H, x = torch.logspace(0, 2, 10, dtype=torch.float64), randn(10).requires_grad_()
    start, g = x.detach().clone(), H * x.detach()
    optimizer = NewtonCG([x], **TEXTBOOK)
    optimizer.step(lambda: (H * x * x).sum() / 2)

    def krylov_minimiser(k):
        V = torch.linalg.qr(torch.stack([H**i * g for i in range(k)], 1)).Q
        return -V @ torch.linalg.solve(V.T * H @ V, V.T @ g)

    step = next(p for p in map(krylov_minimiser, range(1, 10)) if (H * p + g).norm() <= g.norm() / 2)
    assert_close(x.detach(), start + step)


@pytest.mark.parametrize("damping", [None, 0, 0.01])
@pytest.mark.parametrize("preconditioner", ["auto", "cholesky", "sketch", "kronecker", "lbfgs", None, abs])
def test_no_preconditioner_or_damping_changes_the_answer(preconditioner, damping):
    w, f = logistic_regression()
    reference = minimize(lambda w: f(torch.tensor(w)).item(), w.detach().numpy(), tol=1e-9).x
    if preconditioner is abs:
        preconditioner = torch.linspace(1, 2, 30, dtype=torch.float64).mul
    report = solve(NewtonCG([w], preconditioner=preconditioner, damping=damping), lambda: f(w), max_iter=60)
    assert report.done and report.curvature == "gauss_newton"
    assert_close(w.detach(), torch.tensor(reference), rtol=0, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("preconditioner", ["cholesky", "sketch", "kronecker", "lbfgs"])
def test_each_preconditioner_fits_a_network(preconditioner, dtype):
    model, loss = regression(dtype)
    report = solve(NewtonCG(model.parameters(), preconditioner=preconditioner), loss, max_iter=32)
    assert report.preconditioner == preconditioner
    assert report.loss < (5e-4 if preconditioner == "lbfgs" else 1e-6)


def test_geodesic_corrections_lower_the_loss_of_the_same_iterations():
    losses = []
    for geodesic in (True, False):
        model, loss = regression()
        losses.append(solve(NewtonCG(model.parameters(), geodesic=geodesic), loss, max_iter=25).loss)
    assert losses[0] < losses[1] / 30


@pytest.mark.parametrize("habit", HABITS)
def test_other_habits_take_the_tuned_path(habit):
    workload = HABITS[habit](1)
    before, optimizer = workload.error(), NewtonCG(workload.model.parameters())
    report = solve(optimizer, workload.loss, max_iter=6 if habit == "label_smoothing" else 20)
    assert report.curvature == "gauss_newton"
    assert report.preconditioner in (["kronecker"] if habit == "label_smoothing" else ["cholesky", "sketch"])
    assert workload.error() < before / 300


def test_a_model_that_couples_rows_takes_the_fallback_and_trains():
    problem = case("batch_norm")
    report = solve(
        NewtonCG(problem.model.parameters(), preconditioner="kronecker"), problem.loss, max_iter=20
    )
    assert (report.curvature, report.preconditioner) == ("gauss_newton", "kronecker")
    assert report.loss < 1e-8


def test_softmax_regression_reaches_its_minimum():
    workload = softmax()
    report = solve(NewtonCG(workload.model.parameters()), workload.loss, max_iter=12)
    assert report.loss == pytest.approx(SOFTMAX_MINIMUM, abs=1e-9)


def test_a_loss_with_no_convex_term_goes_through_the_hessian():
    x = torch.tensor([0.1, 2.0], dtype=torch.float64, requires_grad=True)  # cos is concave at 0.1
    with pytest.warns(RuntimeWarning, match="uses the Hessian"):
        report = solve(NewtonCG([x], curvature="gauss_newton"), lambda: x[0].cos() + (x[1] - 1).cosh())
    assert report.done and report.curvature == "hessian"
    assert report.loss == pytest.approx(0, abs=1e-14)
    assert x[0].item() % (2 * math.pi) == pytest.approx(math.pi)


@pytest.mark.parametrize(
    "options", [{}, TEXTBOOK, {"history_size": 0}, {"memory_budget": 1}, {"memory_budget": 1e9}], ids=str
)
def test_rosenbrock(options):
    x = torch.tensor([-1.2, 1.0] * 3, dtype=torch.float64, requires_grad=True)
    report = solve(
        NewtonCG([x], **options), lambda: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
    )
    assert report.done and report.status is not Status.SEARCH_FAILED
    assert report.loss == pytest.approx(rosen(x.detach().numpy()), abs=1e-15)
    assert report.grad_norm < 1e-6


def test_residuals_mean_their_sum_of_squares():
    ends = []
    for as_residuals in (True, False):
        problem = case("pinn")

        def closure(problem=problem, as_residuals=as_residuals):
            z = problem.inner()
            return (z[:8], z[8:]) if as_residuals else z[:8].square().sum() + z[8:].square().sum()

        solve(NewtonCG(problem.model.parameters()), closure, max_iter=3)
        ends.append(flat(problem.model))
    assert_close(*ends)


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_iterates_do_not_depend_on_the_scale_of_the_loss(scale):
    (plain, plain_loss), (scaled, scaled_loss) = regression(), regression()
    solve(NewtonCG(plain.parameters()), plain_loss, max_iter=8)
    solve(NewtonCG(scaled.parameters()), lambda: scale * scaled_loss(), max_iter=8)
    assert_close(flat(plain), flat(scaled))


def test_points_drawn_anew_at_every_step_still_give_an_accurate_fit():
    model, held_out_loss = regression()

    def closure():
        x = torch.rand(150, 2, dtype=torch.float64) * 2 - 1
        return F.mse_loss(model(x), torch.sin(2 * x).prod(1, keepdim=True))

    solve(NewtonCG(model.parameters()), closure, max_iter=50)
    assert held_out_loss() < 1e-6


@pytest.mark.parametrize(
    "option",
    [
        {"curvature": "fisher"},
        {"preconditioner": "jacobi"},
        {"damping": -1},
        {"geodesic": "yes"},
        {"history_size": -1},
        {"max_cg_iter": 0},
        {"memory_budget": 0.5},
    ],
    ids=str,
)
def test_an_invalid_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        NewtonCG([torch.zeros(1, requires_grad=True)], **option)


@pytest.mark.parametrize(
    ("budget", "odd", "words"),
    [(2**30, False, None), (2**12, False, "memory_budget"), (2**30, True, "convex")],
)
def test_the_report_says_why_the_fast_path_was_declined(budget, odd, words):
    model, loss = regression()
    optimizer = NewtonCG(model.parameters(), memory_budget=budget)
    optimizer.step(lambda: loss() + model[0].weight.cos().sum() if odd else loss())
    assert optimizer.report.declined is None if words is None else words in optimizer.report.declined


@pytest.mark.parametrize("shape", [(8, 8), (5, 12)])
def test_a_damping_below_round_off_still_solves_a_system_of_few_rows(shape):
    A, b = normal(*shape), normal(shape[0], seed=1)
    x = torch.zeros(shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = NewtonCG([x], damping=1e-18, max_iter=6)
    optimizer.step(lambda: (A @ x - b).square().sum())
    assert (A @ x - b).norm() < 1e-10
