import copy
import math

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

import torchopt2
from tests.optimizers.second_order import normal, path, variable
from torchopt2 import LevenbergMarquardt, solve
from torchopt2.linalg.least_squares import LeastSquares

TIMES = torch.linspace(0, 4, 30, dtype=torch.float64)
READINGS = 2 * (-1.3 * TIMES).exp() + 0.5 + 0.01 * normal(30)


def decay(b):
    return b[0] * (-b[1] * TIMES).exp() + b[2] - READINGS


def network(coupled=False):
    torch.manual_seed(0)
    middle = nn.BatchNorm1d(8, track_running_stats=False) if coupled else nn.Identity()
    return nn.Sequential(nn.Linear(3, 8), middle, nn.Tanh(), nn.Linear(8, 2)).double()


def data(rows):
    x = normal(rows, 3)
    return x, torch.stack([x[:, 0].sin(), x[:, 1] * x[:, 2]], 1)


def flat(model):
    return parameters_to_vector(model.parameters()).detach()


def call(model, w, x):
    named = dict(model.named_parameters())
    pieces = w.split([p.numel() for p in named.values()])
    weights = {name: piece.view_as(p) for (name, p), piece in zip(named.items(), pieces, strict=True)}
    return torch.func.functional_call(model, weights, x)


@pytest.mark.parametrize("rows", [5, 60])  # fewer and more residuals than parameters
@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("weight_decay", [0, 0.1])
def test_a_step_solves_the_damped_normal_equations(rows, coupled, weight_decay):
    model, (x, y) = network(coupled), data(rows)
    w = flat(model)

    def residuals(w):
        return torch.cat([(call(model, w, x) - y).flatten() / y.numel() ** 0.5, weight_decay**0.5 * w])

    def closure():
        loss = F.mse_loss(model(x), y)
        if weight_decay:
            loss = loss + weight_decay * sum(p.square().sum() for p in model.parameters())
        loss.backward()
        return loss

    J, r = torch.func.jacrev(residuals)(w), residuals(w)
    optimizer = LevenbergMarquardt(model.parameters(), geodesic=False)
    optimizer.step(closure)
    damped = 2 * J.T @ J + optimizer.report.damping * torch.eye(len(w), dtype=w.dtype)
    assert_close(flat(model) - w, torch.linalg.solve(damped, -2 * J.T @ r))


@pytest.mark.parametrize("scaling", ["identity", "marquardt"])
@pytest.mark.parametrize(
    "loss",
    [
        decay,
        lambda b: (decay(b)[:7], decay(b)[7:]),
        lambda b: F.mse_loss(decay(b) + READINGS, READINGS),
        lambda b: 1e-14 * decay(b).square().sum(),
        lambda b: sum(r * r for r in decay(b)),
    ],
)
def test_a_curve_fit_matches_scipy(scaling, loss):
    b = variable(1, 3, 0)
    assert solve(LevenbergMarquardt([b], scaling=scaling), lambda: loss(b), max_iter=40).done
    fit = scipy.optimize.least_squares(
        lambda b: decay(torch.tensor(b)).numpy(), [1, 3, 0], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    assert_close(b.detach().numpy(), fit.x, rtol=1e-7, atol=0)


def test_the_digits_that_the_loss_cannot_show_are_found_too():
    A, y, x = normal(50, 3), 100 * normal(50, seed=1), variable(0, 0, 0)
    solve(LevenbergMarquardt([x], tolerance_grad=0, tolerance_change=0), lambda: A @ x - y)
    assert_close(x.detach(), torch.linalg.lstsq(A, y).solution, rtol=1e-11, atol=0)


def test_marquardts_scaling_ignores_the_units_of_the_parameters():
    b, units = variable(1, 3, 0), torch.tensor([1e-4, 1, 1e5], dtype=torch.float64)
    c = (b.detach() / units).requires_grad_()
    bs, _ = path(LevenbergMarquardt([b], scaling="marquardt"), b, decay, 5)
    cs, _ = path(LevenbergMarquardt([c], scaling="marquardt"), c, lambda c: decay(c * units), 5)
    assert_close(cs * units, bs)


def test_geodesic_acceleration_shortens_a_curved_valley():
    iterations = {}
    for geodesic in (False, True):
        x = variable(-1.2, 1)
        optimizer = LevenbergMarquardt([x], geodesic=geodesic)
        report = solve(optimizer, lambda x=x: (200 * (x[1:] - x[:1] ** 2), 1 - x[:1]))
        assert_close(x.detach(), torch.ones_like(x))
        iterations[geodesic] = report.iterations
    assert iterations[True] < iterations[False] / 2


def test_a_fit_that_the_normal_equations_would_lose():
    powers = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None] ** torch.arange(14)
    condition = torch.linalg.cond(powers).item()
    assert condition > 1e9
    x = variable(*[0] * 14)
    solve(LevenbergMarquardt([x], tolerance_grad=0, tolerance_change=0), lambda: powers @ (x - 1) / 3)
    assert_close(x.detach(), torch.ones_like(x), rtol=0, atol=1e-16 * condition)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 9), st.integers(0, 99))
def test_the_linear_solver_matches_the_singular_value_decomposition(m, n, decades, seed):
    U, _, Vh = torch.linalg.svd(normal(m, n, seed=seed), full_matrices=False)
    sigma = torch.logspace(0, -decades, min(m, n), dtype=torch.float64)
    J, r, damping = U * sigma @ Vh, normal(m, seed=seed + 1), float(sigma[-1]) ** 2
    step = LeastSquares(J).inverse(J.new_full((n,), damping))(J.T @ r)
    expected = (r @ U * sigma / (sigma**2 + damping)) @ Vh
    assert (J @ (step - expected)).norm() <= 1e-5 * r.norm()


@pytest.mark.parametrize("coupled", [False, True])
def test_chunks_give_the_iterates_of_one_graph(coupled):
    whole, (x, y) = network(coupled), data(50)
    chunked = copy.deepcopy(whole)

    def losses(model):
        return ((model(a) - b).square().sum() / 50 for a, b in zip(x.split(21), y.split(21), strict=True))

    def closure():
        total = 0
        for loss in losses(chunked):
            loss.backward()
            total += loss.detach()
        return total

    LevenbergMarquardt(whole.parameters(), max_iter=5, geodesic=False).step(lambda: sum(losses(whole)))
    LevenbergMarquardt(chunked.parameters(), max_iter=5).step(closure)
    assert_close(flat(chunked), flat(whole))


def test_a_jacobian_beyond_the_budget_is_streamed():
    held, (x, y) = network(), data(400)
    streamed = copy.deepcopy(held)
    LevenbergMarquardt(held.parameters(), max_iter=5).step(lambda: held(x) - y)
    LevenbergMarquardt(streamed.parameters(), max_iter=5, memory_budget=500_000).step(lambda: streamed(x) - y)
    assert_close(flat(streamed), flat(held))


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_network_interpolates_its_data(coupled, dtype):
    model, (x, y) = network(coupled).to(dtype), (t.to(dtype) for t in data(12))
    report = solve(LevenbergMarquardt(model.parameters()), lambda: F.mse_loss(model(x), y), max_iter=40)
    assert report.loss < 1e3 * torch.finfo(dtype).eps ** 2 or report.loss < 1e-22


def test_residuals_need_no_second_derivative():
    beacons, place = normal(6, 2), variable([0.3, -0.2])
    distances = (beacons - beacons.new_tensor([0.5, 0.1])).norm(dim=1)
    solve(LevenbergMarquardt([place]), lambda: torch.cdist(place, beacons)[0] - distances)
    assert_close(place.detach(), place.new_tensor([[0.5, 0.1]]))


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: x.exp().sum(),
        lambda x: x.sum(),
        lambda x: F.cross_entropy(x[None], torch.tensor([0])),
        lambda x: (x * x).sum() + x.sin().sum(),
        lambda x: -x.sin().square().sum(),
    ],
)
def test_another_loss_is_refused(loss):
    x = variable(1, 2)
    with pytest.raises(ValueError, match=r"needs a sum of squares.*NewtonCG"):
        LevenbergMarquardt([x]).step(lambda: loss(x))
    assert x.tolist() == [1, 2]


def test_a_large_problem_is_refused():
    layer, x = nn.Linear(20_000, 1), torch.ones(1, 20_000).expand(300, -1)
    before = flat(layer)
    with pytest.raises(ValueError, match=r"bytes.*memory_budget.*NewtonCG"):
        LevenbergMarquardt(layer.parameters(), memory_budget=10**8).step(lambda: layer(x))
    assert torch.equal(flat(layer), before)


def test_bounds_agree_with_curve_fit():
    t = torch.linspace(0, 10, 80, dtype=torch.float64)
    y, box = 2.5 * (-1.3 * t).exp() - 0.2 + 0.05 * (7 * t).sin(), ([0, 0, 0], [10, None, 1])

    def residuals(p):
        return p[0] * (-p[1] * t).exp() + p[2] - y

    limits = ([0, 0, 0], [10, math.inf, 1])
    expected = scipy.optimize.least_squares(
        lambda p: residuals(torch.tensor(p)).numpy(), [1, 1, 0.5], bounds=limits
    )
    result = torchopt2.minimize(residuals, [1, 1, 0.5], "LevenbergMarquardt", bounds=box)
    assert result.x.tolist() == pytest.approx(expected.x, abs=1e-4) and result.report.done
