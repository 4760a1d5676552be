"""Products and Jacobians against dense references."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from benchmarks.problems.base import derivative, mlp
from tests.curvature.cases import CASES, Case, case, evaluated, net, randn
from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.graph import convex
from torchopt2.curvature.hessian import Hessian
from torchopt2.curvature.jacobian.row_gram import row_gram, with_fewer_uses

AMPLE = 2**30


@pytest.mark.parametrize("name", CASES)
def test_hessian_product(name):
    problem = case(name)
    H = problem.hessian()
    v = randn(len(H))
    with evaluated(problem.model, problem.loss) as (objective, point):
        assert_close(Hessian(objective, point).product(v), H @ v)


@pytest.mark.parametrize("budget", [AMPLE, 0], ids=["stored", "autograd"])
@pytest.mark.parametrize("name", CASES)
def test_gauss_newton_product(name, budget):
    problem = case(name)
    reference = problem.gauss_newton()
    v = randn(len(reference))
    with evaluated(problem.model, problem.loss) as (objective, point):
        B = GaussNewton(objective, point, budget)
        assert B.found
        assert B.is_stored == (budget > 0) == (B.declined is None)
        assert_close(B.product(v), reference @ v)


@pytest.mark.parametrize("name", CASES)
def test_jacobian_and_what_is_made_from_its_factors(name):
    problem = case(name)
    reference = problem.gauss_newton()
    with evaluated(problem.model, problem.loss) as (objective, point):
        B = GaussNewton(objective, point, AMPLE)
        J, sizes = B.local.dense(), objective.vector.sizes
        assert_close(J.T @ J + B.diagonal.diag(), reference)
        assert_close(torch.cat([block.clone() for block in B.local.blocks(4)]), J)

        weights = randn(len(sizes)).abs()
        D = weights.repeat_interleave(torch.tensor(sizes))
        selected = [jacobian.select(slice(None), J.dtype) for jacobian in B.local.jacobians]
        assert_close(row_gram(selected, weights).tril(), (J * D @ J.T).tril())

        first = B.local.jacobians[0]
        sums, signs = J.new_zeros(3, J.shape[1]), randn(first.rows)
        first.add_row_sums(sums, signs)
        assert_close(sums, torch.stack([(signs[:, None] * J[: first.rows])[k::3].sum(0) for k in range(3)]))


def test_jacobian_of_a_pinn_residual_row_by_row():
    problem = case("pinn")
    reference = problem.rows_of(problem.inner())
    with evaluated(problem.model, problem.inner) as (objective, point):
        assert_close(GaussNewton(objective, point, AMPLE).local.dense(), 2**0.5 * reference)


@given(st.integers(1, 150), st.integers(1, 3), st.integers(0, 100))
def test_row_gram_of_wide_layers_with_several_uses(rows, uses, seed):
    torch.manual_seed(seed)
    model, x = torch.nn.Linear(60, 50).double(), randn(rows, uses, 60)

    def residuals():
        return model(x).tanh().sum((1, 2)), model(x[:2, 0]).sin().sum(1)

    with evaluated(model, residuals) as (objective, point):
        shard = GaussNewton(objective, point, AMPLE).local
        J = shard.dense()
        assert_close(row_gram(shard.jacobians, J.new_ones(2)).tril(), (J @ J.T).tril())


@given(st.integers(2, 4), st.integers(0, 8), st.integers(0, 1000))
def test_a_few_rows_sliced_from_a_forward_pass_are_told_apart(count, first, iteration):
    torch.manual_seed(0)
    model, x = net(), randn(12, 2)
    problem = Case(model, lambda: model(x)[first : first + count], None)
    reference = problem.rows_of(problem.inner())
    with evaluated(model, problem.inner) as (objective, point):
        objective.counts.iterations = iteration  # which seeds the check's random vector
        assert_close(GaussNewton(objective, point, AMPLE).local.dense(), 2**0.5 * reference)


def test_an_unrecognised_term_contributes_its_exact_hessian():
    torch.manual_seed(0)
    model, x = net(), randn(9, 2)
    known = Case(model, lambda: model(x), lambda z: z.square().mean())
    other = Case(model, lambda: model(x), lambda z: z.cosh().sum() - z.square().sum())
    reference = known.gauss_newton() + other.hessian()
    v = randn(len(reference))
    with evaluated(model, lambda: known.loss() + other.loss()) as (objective, point):
        assert_close(GaussNewton(objective, point, AMPLE).product(v), reference @ v)


def test_a_term_that_is_linear_in_the_outputs_adds_no_curvature():
    """In an energy it would add the network's curvature that Gauss-Newton drops under the square."""
    problem = case("mse")
    problem.outer = lambda z: (z**2 / 2 - 3 * z).mean()
    reference = problem.gauss_newton()
    v = randn(len(reference))
    with evaluated(problem.model, problem.loss) as (objective, point):
        assert_close(GaussNewton(objective, point, AMPLE).product(v), reference @ v)


@pytest.mark.parametrize("fault", ["wrong", "raises"])
def test_a_misread_graph_is_caught(monkeypatch, fault):
    """As if a new torch release had changed its nodes."""
    right = convex.run_backward

    def misread(node, weight):
        if fault == "raises":
            raise AttributeError("_saved_self")
        return [None if g is None else 2 * g for g in right(node, weight)]

    monkeypatch.setattr(convex, "run_backward", misread)
    problem = case("mse")
    with evaluated(problem.model, problem.loss) as (objective, point):
        B = GaussNewton(objective, point, AMPLE)
    assert not B.found
    assert ("AttributeError: _saved_self" if fault == "raises" else "did not add up") in B.declined


@pytest.mark.parametrize(
    ("outer", "weight"),
    [
        (lambda r: ((r**2).sum(1) ** 0.5).sum(), lambda r: 1 / r.norm(dim=1, keepdim=True)),
        (lambda r: r.square().sum(0).sqrt().sum(), lambda r: 1 / r.norm(dim=0, keepdim=True)),
        (lambda r: r.square().log1p().sum(), lambda r: 2 / (1 + r**2)),
        (lambda r: (1 + r * r).sqrt().sum(), lambda r: (1 + r**2) ** -0.5),
        (lambda r: r.abs().sum(), lambda r: 1 / r.abs()),
        (lambda r: r.norm(p=1, dim=1).sum(), lambda r: 1 / r.abs()),
    ],
    ids=["root_by_row", "root_by_column", "cauchy", "area", "absolute", "one_norm"],
)
def test_roots_and_absolute_values_are_reweighted_squares(outer, weight):
    torch.manual_seed(0)
    model, x, y = net(2, 3), randn(9, 2), 3 * randn(9, 3).sign()
    problem = Case(model, lambda: model(x) - y, outer)
    r = problem.inner()
    J = problem.rows_of(r)
    v = randn(J.shape[1])
    with evaluated(model, problem.loss) as (objective, point):
        B = GaussNewton(objective, point, AMPLE)
        assert B.is_stored
        assert_close(B.product(v), J.T @ (weight(r).expand_as(r).flatten() * (J @ v)))


def test_a_product_of_unlike_factors_is_no_square():
    model, x = net(), randn(9, 2)
    with evaluated(model, lambda: ((model(x) - 1) * (model(x) - 2)).sum()) as (objective, point):
        B = GaussNewton(objective, point, AMPLE)
    assert not B.found and "MulBackward" in B.declined


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-12), (torch.float32, 1e-4)])
def test_a_laplacian_has_four_independent_uses(dtype, tolerance):
    torch.manual_seed(0)
    model, x = mlp(2, 80, 80, 80, 1, dtype=dtype), torch.rand(9, 2, dtype=dtype, requires_grad=True)

    def residuals():
        du = derivative(model(x), x)
        return derivative(du[:, 0], x)[:, 0] + derivative(du[:, 1], x)[:, 1] + model(x)[:, 0]

    rows = [torch.autograd.grad(r, list(model.parameters()), retain_graph=True) for r in residuals()]
    J = torch.stack([torch.cat([g.flatten() for g in row]) for row in rows]).double()
    with evaluated(model, lambda: residuals().square().sum() / 2) as (objective, point):
        (whole,) = GaussNewton(objective, point, AMPLE).local.jacobians
    fewer = with_fewer_uses(whole.select(slice(None), J.dtype), torch.finfo(dtype).eps)
    uses = [sum(f.G.shape[1] for f in j.factors if f.weight == 2) for j in (whole, fewer)]
    assert uses == [7, 4]  # The second call of the model is one more.
    assert (fewer.fill(torch.empty_like(J)) - J).norm() < tolerance * J.norm()
    gram = J @ J.T
    assert (row_gram([fewer], J.new_ones(8)) - gram).tril().norm() < tolerance * gram.norm()
