import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.curvature.cases import CASES, case, evaluated, randn
from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.linalg.limited_memory import LimitedMemory
from torchopt2.newton.preconditioners import choice
from torchopt2.newton.preconditioners.cholesky import Cholesky
from torchopt2.newton.preconditioners.kronecker import Kronecker
from torchopt2.newton.preconditioners.protocol import Experience, Request
from torchopt2.newton.preconditioners.row_cholesky import RowCholesky, heavy_rows
from torchopt2.newton.preconditioners.sketch import Sketch

AMPLE, DAMPING = 2**30, 1e-3


def matrix(M, n):
    return torch.stack([M(e) for e in torch.eye(n, dtype=torch.float64)])


def all_rows(B, damping):
    return RowCholesky(B, damping, [slice(None)] * len(B.local.jacobians))


def full_sketch(B, damping):
    return Sketch(B, damping, len(B.diagonal))


@pytest.mark.parametrize("kind", [Cholesky, all_rows, full_sketch])
@pytest.mark.parametrize("name", ["mse", "pinn", "weight_decay", "cross_entropy", "tied_by_hand"])
def test_factorisations_are_exact(name, kind):
    problem = case(name)
    A = problem.gauss_newton()
    A.diagonal().add_(DAMPING)
    with evaluated(problem.model, problem.loss) as (objective, point):
        M = kind(GaussNewton(objective, point, AMPLE), DAMPING)
        assert_close(matrix(M, len(A)), A.inverse(), rtol=1e-6, atol=1e-6)


def test_leaving_out_light_rows_bounds_the_condition_number():
    torch.manual_seed(0)
    model, x = torch.nn.Linear(12, 4).double(), 30 * randn(200, 12)
    with evaluated(model, lambda: -model(x).log_softmax(1)[:, 0].mean()) as (objective, point):
        B = GaussNewton(objective, point, AMPLE)
        (heavy,), _ = heavy_rows(B, DAMPING)
        M = RowCholesky(B, DAMPING, [heavy])
        spectrum = torch.linalg.eigvals(matrix(lambda v: M(B.product(v) + DAMPING * v), len(point.x))).real
    assert len(heavy) < B.rows / 3
    assert 1 - 1e-9 < spectrum.min() < spectrum.max() <= 1501


@pytest.mark.parametrize("stored", [AMPLE, 0], ids=["stored", "sampled"])
@pytest.mark.parametrize("name", CASES)
def test_kronecker_is_symmetric_positive_definite(name, stored):
    problem = case(name)
    with evaluated(problem.model, problem.loss) as (objective, point):
        W = matrix(Kronecker(GaussNewton(objective, point, stored), DAMPING, AMPLE), len(point.x))
    assert_close(W, W.T)
    assert torch.linalg.eigvalsh(W).min() > 0


def test_kronecker_is_exact_for_linear_regression():
    torch.manual_seed(0)
    model, x = torch.nn.Linear(12, 4).double(), randn(30, 12) * torch.logspace(-2, 2, 12)
    with evaluated(model, lambda: model(x)) as (objective, point):
        B, v = GaussNewton(objective, point, AMPLE), randn(len(point.x))
        assert_close(Kronecker(B, DAMPING, AMPLE)(B.product(v) + DAMPING * v), v)


@pytest.mark.parametrize(
    ("name", "wanted", "budget", "chosen"),
    [
        ("mse", "auto", AMPLE, "cholesky"),
        ("mse", "sketch", AMPLE, "sketch"),
        ("mse", "kronecker", AMPLE, "kronecker"),
        ("mse", "cholesky", 100, "kronecker"),
        ("batch_norm", "auto", AMPLE, "cholesky"),
    ],
)
def test_choice_gives_way_when_one_does_not_fit_or_apply(name, wanted, budget, chosen):
    problem = case(name)
    with evaluated(problem.model, problem.loss) as (objective, point):
        request = Request(GaussNewton(objective, point, AMPLE), DAMPING, budget, Experience())
        assert choice.build(wanted, request).name == chosen


@given(st.integers(1, 8), st.integers(1, 8), st.integers(0, 100))
def test_pairs_equal_dense_bfgs_from_the_scaled_first_matrix(count, size, seed):
    torch.manual_seed(seed)
    root, first = randn(6, 6), randn(6).abs() + 0.1
    H, steps = root @ root.T + torch.eye(6), randn(count, 6)
    pairs = LimitedMemory.empty(size + 1, first)
    for s in steps:
        pairs.push_if_curved(s, H @ s)
    pairs = pairs.copy(size)

    y = H @ steps[-1]
    W = first.diag() * steps[-1].dot(y) / y.dot(first * y)
    for s in steps[-size:]:
        y = H @ s
        V = torch.eye(6) - s.outer(y) / s.dot(y)
        W = V @ W @ V.T + s.outer(s) / s.dot(y)
    assert_close(matrix(lambda g: pairs.times(g, first.mul, pairs.fitted_gamma(first.mul)), 6), W)


@pytest.mark.parametrize(("rows", "rank"), [(300, 30), (300, 150), (100, 400)])
def test_the_leverage_of_a_solve_by_rows_is_the_hat_matrixs_mean_diagonal(rows, rank):
    torch.manual_seed(0)
    model, x = torch.nn.Linear(400, 1, bias=False).double(), randn(rows, rank) @ randn(rank, 400)
    with evaluated(model, lambda: model(x).square().sum() / 2) as (objective, point):
        M = all_rows(GaussNewton(objective, point, AMPLE), DAMPING)
    hat = torch.linalg.solve(x @ x.T + DAMPING * torch.eye(rows), x @ x.T)
    assert M.leverage == pytest.approx(hat.diagonal().mean().item(), abs=0.1)


@pytest.mark.parametrize(("side", "chosen"), [(12, "cholesky"), (150, "kronecker")])
def test_a_factorisation_with_no_layers_is_solved_exactly_only_where_that_is_cheap(side, chosen):
    """Each row of J passes through the whole product of the factors."""
    torch.manual_seed(0)
    model, is_known = torch.nn.ParameterList([randn(side, 4), randn(4, side)]), randn(side, side) > 0.7
    with evaluated(model, lambda: (model[0] @ model[1] - 1)[is_known]) as (objective, point):
        request = Request(GaussNewton(objective, point, AMPLE), DAMPING, AMPLE, Experience())
        assert choice.build("auto", request).name == chosen
