import pytest
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.problems.base import derivative, mlp
from tests.curvature.cases import evaluated, randn
from torchopt2 import NewtonCG, solve
from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.metric import FLOOR, by_activations


def metric_of(model, loss, euclidean=0.0):
    with evaluated(model, loss) as (objective, point):
        return by_activations(GaussNewton(objective, point, 2**30), torch.full_like(point.x, euclidean))


def like_parameters(model, v):
    pieces = v.split([p.numel() for p in model.parameters()])
    return [piece.view_as(p) for piece, p in zip(pieces, model.parameters(), strict=True)]


def random_step(model):
    return randn(sum(p.numel() for p in model.parameters()))


@pytest.mark.parametrize("differentiates", [False, True])
def test_the_norm_is_the_mean_square_change_of_the_layers_outputs(differentiates):
    torch.manual_seed(0)
    model, x = mlp(2, 8, 6, 1, dtype=torch.float64), randn(50, 2).requires_grad_()

    def loss():
        u = model(x)
        return (u + derivative(derivative(u, x)[:, :1], x)[:, :1] if differentiates else u).square().mean()

    v = random_step(model)
    steps, expected = like_parameters(model, v), FLOOR * v.dot(v)
    for k, (W, b) in enumerate(zip(steps[::2], steps[1::2], strict=True)):
        expected += (model[: 2 * k](x) @ W.T + b).square().sum(1).mean().detach()
    assert_close(v.dot(metric_of(model, loss).times(v)), expected, rtol=1e-4, atol=0)


def test_a_weight_applied_from_the_right_and_a_parameter_in_no_layer():
    torch.manual_seed(0)
    model, x = nn.ParameterList([randn(9, 5), randn(1)]), randn(50, 9)
    v = random_step(model)
    W, c = like_parameters(model, v)
    metric = metric_of(model, lambda: (model[1] * (x @ model[0]).tanh()).square().mean())
    expected = (x @ W).square().sum(1).mean() + FLOOR * W.square().sum() + c.dot(c)
    assert_close(v.dot(metric.times(v)), expected, rtol=1e-4, atol=0)


def test_the_coordinates_keep_norms_and_slopes():
    torch.manual_seed(0)
    model, x = mlp(2, 8, 6, 1, dtype=torch.float64), randn(50, 2)
    metric = metric_of(model, lambda: model(x).square().mean())
    v, g = random_step(model), random_step(model)
    w = metric.of_steps(v)
    assert_close(w.dot(w), v.dot(metric.times(v)))
    assert_close(w.dot(metric.of_gradients(g)), v.dot(g))
    assert_close(metric.to_steps(torch.stack([w, -w])), torch.stack([v, -v]))


def test_a_whole_share_of_the_identity_gives_the_euclidean_norm():
    torch.manual_seed(0)
    model, x = mlp(2, 8, 6, 1, dtype=torch.float64), randn(50, 2)
    v = random_step(model)
    assert_close(metric_of(model, lambda: model(x).square().mean(), euclidean=1.0).times(v), v)


@pytest.mark.parametrize("size", [1e-4, 1e8])
def test_repeated_inputs_of_any_size_are_fitted(size):
    torch.manual_seed(0)
    model, x = nn.Linear(40, 1).double(), size * randn(100, 20).repeat(1, 2)
    y = x @ randn(40, 1) / size
    optimizer = NewtonCG(model.parameters(), preconditioner="sketch")
    assert solve(optimizer, lambda: (model(x) - y).square().mean(), max_iter=60).loss < 1e-16
