"""Success means that the loss cannot be lowered appreciably, in whatever units."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems.mgh import watson
from tests.contract.problems import normal, variable
from tests.contract.table import each, headline
from torchopt2 import LBFGS, NonlinearCG, Status, solve

SUCCESS = (Status.CONVERGED_GRADIENT, Status.CONVERGED_CHANGE, Status.PRECISION_FLOOR)
DTYPES = st.sampled_from([torch.float32, torch.float64])


def least_loss(A, y):
    A, y = A.double().cpu(), y.double().cpu()
    A = A / A.norm(dim=0)
    return float((A @ torch.linalg.lstsq(A, y[:, None]).solution[:, 0] - y).square().mean())


@each("iterative")
@settings(max_examples=6)
@given(st.lists(st.integers(-7, 7), min_size=2, max_size=4), st.integers(-8, 8), DTYPES, st.integers(0, 99))
def test_no_false_success_under_any_scaling(method, exponents, level, dtype, seed):
    """The variables are in random units, the first input has an offset, and the loss a random factor."""
    n = len(exponents)
    units = variable(*exponents, dtype=dtype).detach().mul(2.3).exp()
    A = normal(20, n, seed=seed, dtype=dtype)
    A[:, 0] += 5
    y = A.sum(1) + 0.1 * normal(20, seed=seed + 1, dtype=dtype)
    x = (normal(n, seed=seed + 2, dtype=dtype) / (units if seed % 2 else 1)).requires_grad_()
    report = solve(method([x]), lambda: 10.0**level * F.mse_loss(A @ (units * x), y), max_iter=60)
    assert report.status not in SUCCESS or report.loss / 10.0**level < 1.01 * least_loss(A, y)


@each("iterative", "not slow")
@pytest.mark.parametrize(
    ("offset", "spread", "dtype"),
    [(5e5, 2e5, torch.float32), (1.7e9, 1.5e6, torch.float64)],
    ids=["price", "time"],
)
def test_a_raw_column_is_fitted(method, offset, spread, dtype):
    z = normal(60, 2, dtype=dtype)
    A = torch.stack([offset + spread * z[:, 0], z[:, 1], torch.ones_like(z[:, 0])], 1)
    y, x = z.sum(1) + 0.1 * normal(60, seed=1, dtype=dtype), variable(0.3, -0.2, 0.1, dtype=dtype)
    report = solve(method([x]), lambda: F.mse_loss(A @ x, y), max_iter=300)
    assert report.status in SUCCESS and report.loss < 1.01 * least_loss(A, y)


@headline
@pytest.mark.parametrize("seed", range(3))
def test_many_variables_in_unlike_units(method, seed):
    A = normal(200, 70, seed=seed, dtype=torch.float32)
    y = A.sum(1) + 0.1 * normal(200, seed=9, dtype=torch.float32)
    A[:, :3] = (A[:, :3] + 3) * A.new_tensor([1e6, 1e4, 1e-4])
    x = (0.1 * normal(70, seed=5, dtype=torch.float32)).requires_grad_()
    report = solve(method([x]), lambda: F.mse_loss(A @ x, y), max_iter=200)
    assert report.status not in SUCCESS or report.loss < 1.01 * least_loss(A, y)


@each("iterative", "not squares")
@pytest.mark.parametrize("size", [2, 60])
def test_a_start_on_a_maximum_is_left(method, size):
    x = variable(*[0] * size)
    report = solve(method([x]), lambda: x.cos().sum(), max_iter=40)
    assert report.loss < size - 1
    assert report.status not in SUCCESS or report.loss == pytest.approx(-size)


@each("iterative")
def test_a_saturated_start_is_no_success(method):
    x = variable(80.0)
    report = solve(method([x]), lambda: (x.sigmoid() - 0.3).square().sum(), max_iter=100)
    assert report.status not in SUCCESS or report.loss < 1e-12
    report = solve(method([x]), lambda: (0 * x + 1).square().sum())
    assert report.status is Status.PLATEAU and report.done


@headline
def test_the_bottom_of_a_kink_is_no_plateau(method):
    x = variable(0.5, -2.0)
    assert solve(method([x]), lambda: (x - x.new_tensor([0.5, -2.0])).abs().sum() + 1).status in SUCCESS


@pytest.mark.parametrize("seed", range(13))
def test_the_floor_of_a_bent_valley_is_followed(seed):
    """Watson's function, whose published minimum is 1.39976e-6, in float32."""
    x = (0.01 * normal(9, seed=seed)).float().cpu().requires_grad_()
    report = solve(NonlinearCG([x]), lambda: watson(x.double()).square().sum())
    assert report.status not in SUCCESS or report.loss < 1.5e-6


@headline
@pytest.mark.parametrize("size", [1e17, 1e-17])
def test_very_large_and_very_small_values_in_float32(method, size):
    x = variable(size, dtype=torch.float32)
    assert solve(method([x]), lambda: (x / size - 5).square().sum()).status in SUCCESS
    assert x.item() / size == pytest.approx(5, rel=1e-4)


def test_small_fits_cost_little_more_than_under_torch():
    t, calls = torch.linspace(0, 4, 20), {LBFGS: [], torch.optim.LBFGS: []}
    for seed in range(12):
        y = (1 + seed / 12) * ((seed / 20 - 1.2) * t).exp() + 0.02 * normal(20, seed=seed).float().cpu()
        ends = []
        for kind, seen in calls.items():
            p = torch.ones(2, requires_grad=True)

            def closure(p=p, y=y, seen=seen):
                p.grad = None
                seen.append(loss := (p[0] * (-p[1] * t).exp() - y).square().sum())
                loss.backward()
                return loss

            kind([p], max_iter=100, line_search_fn="strong_wolfe").step(closure)
            ends.append(p.detach())
        torch.testing.assert_close(*ends, rtol=0, atol=1e-3)
    assert len(calls[LBFGS]) <= 1.5 * len(calls[torch.optim.LBFGS])
