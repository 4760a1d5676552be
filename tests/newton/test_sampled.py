"""Steps on samples of a loss with many rows."""

import io
import pickle
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from tests.contract.problems import closure_of, flat, normal
from tests.contract.stand_in import StandIn
from tests.newton.many_rows import Poisson, network
from torchopt2 import NewtonCG, _torch, solve
from torchopt2.curvature.jacobian.factors import LayerJacobian
from torchopt2.curvature.sample.sampler import Extent, Sample, Sampler
from torchopt2.newton import by_rows, sampled
from torchopt2.newton.sample_plan import Plan


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(sampled, "_MANY_PARAMETERS", 0)
    monkeypatch.setattr(sampled, "_MANY_ENTRIES", 0)


@given(st.integers(0, 99), st.floats(1e-4, 10), st.floats(0, 2))
def test_the_solve_in_the_rows_is_the_one_in_the_parameters(seed, damping, decay):
    J, r, previous, slope = (
        normal(*shape, seed=seed + k) for k, shape in enumerate([(7, 12), (7,), (12,), (12,)])
    )
    jacobians = [
        LayerJacobian(len(part), [4, 8], columns={0: part[:, :4], 1: part[:, 4:]}) for part in J.split(4)
    ]
    diagonal, W = J.new_tensor(4 * [0] + 8 * [decay]), J.new_tensor(4 * [1] + 3 * [50])
    sample = Sample(jacobians, list(r.split(4)))
    subproblem = by_rows.ByRows(sample, [1, 50], damping, previous, diagonal, slope, J.dtype)
    b = damping * by_rows.MOMENTUM * previous - by_rows.SHARE * (J.T @ (W * r) + slope)
    v = torch.linalg.solve(J.T @ (W[:, None] * J) + torch.diag(diagonal + damping), b)
    assert_close(subproblem.solve().v, v)
    assert subproblem.nonlinearity(r + J @ v) < 1e-6


def test_a_sample_grows_only_where_its_rows_are_all_needed_and_within_its_room():
    extents = [Extent(10_000, 1, 1.0), Extent(10_000, 1, 1.0), Extent(30, 1, 1.0)]
    plan = first = Plan.first(extents)
    assert plan.resized([1, 1, 1], extents, room=1).counts == first.counts
    for _ in range(200):
        plan = plan.resized([0.9, 0.1, 1], extents, room=2)
    assert plan.rows(extents) == [10_000, first.rows(extents)[1], 30]


@pytest.mark.parametrize(("order", "stalls"), [(0, True), (0.05, True), (0.5, False), (3, False)])
def test_a_stage_ends_when_its_loss_stops_falling(order, stalls):
    plan, seen = Plan([100.0, 100.0], traces=[1e3, 1.0]), []
    for k in range(10, 3000, 10):
        plan = replace(plan, steps=k).after_survey(2 * [k**-order])
        seen.append(plan.has_stalled)
    assert any(seen) == stalls and plan.weights == [1, 1e3] and plan.next_stage(2).weights == [1, 1]


@pytest.mark.parametrize(
    "look_up", [lambda T, i: T[i], lambda T, i: F.embedding(i, T), lambda T, i: T.index_select(0, i)]
)
def test_rows_that_reach_few_parameters_are_not_sampled(look_up):
    truth, start = normal(2, 600, 3).unbind(), 0.3 * normal(2, 600, 3, seed=1)
    A, B = (nn.Parameter(table.clone()) for table in start)
    i, j = torch.randint(600, (2, 30_000), generator=torch.Generator().manual_seed(0))
    y = (truth[0][i] * truth[1][j]).sum(1)
    optimizer = NewtonCG([A, B])
    for _ in range(14):
        optimizer.step(lambda: F.mse_loss((look_up(A, i) * look_up(B, j)).sum(1), y))
    assert_close(A.detach() @ B.detach().T, truth[0] @ truth[1].T, atol=1e-4, rtol=0)
    assert (optimizer.report.preconditioner, optimizer.report.declined) == ("kronecker", None)


def test_a_last_layer_of_zeros_hides_no_reach():
    problem = Poisson()
    optimizer, closure = problem.start()
    nn.init.zeros_(optimizer.param_groups[0]["params"][-2])
    optimizer.step(closure)
    assert optimizer.report.preconditioner == "sample"


def test_a_pinn_is_solved_in_few_calls_and_its_loss_never_rises():
    problem = Poisson()
    optimizer, closure = problem.start()
    losses = [problem.loss().item()]
    while optimizer.report.products < 80:
        optimizer.step(closure)
        losses.append(problem.loss().item())
        assert optimizer.report.loss == losses[-1] <= losses[-2]
    report = optimizer.report
    assert (report.curvature, report.preconditioner, report.declined) == ("gauss_newton", "sample", None)
    assert problem.error() < 2e-3 and report.evaluations <= 3 * report.iterations + 2


def test_the_end_is_the_minimum_of_the_whole_loss(any_size):
    """The terms conflict, and have unlike scales, so that any weighting of them would show."""
    (A, a), (B, b) = (10 * normal(3000, 40), normal(3000, seed=1)), (normal(50, 40, seed=2), 9 + normal(50))
    model = nn.Linear(40, 1, bias=False).double()
    optimizer, seen = NewtonCG(model.parameters(), weight_decay=0.5), set()

    def loss():
        return F.mse_loss(model(A)[:, 0], a) + F.mse_loss(model(B)[:, 0], b)

    report = solve(optimizer, loss, callback=lambda report: seen.add(report.preconditioner))
    H, g = 2 * (A.T @ A / 3000 + B.T @ B / 50) + 0.5 * torch.eye(40), 2 * (A.T @ a / 3000 + B.T @ b / 50)
    assert report.done and "sample" in seen
    assert_close(model.weight[0], torch.linalg.solve(H, g))


def test_a_checkpoint_and_a_pickle_go_on_bit_for_bit():
    problem, other = Poisson(), Poisson()
    optimizer, closure = problem.start()
    optimizer.step(closure)
    torch.save([problem.model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    copied, unpickled = pickle.loads(pickle.dumps((problem, optimizer)))
    resumed, _ = other.start()
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other.model.load_state_dict(weights), resumed.load_state_dict(state)
    for each, method in ((problem, optimizer), (other, resumed), (copied, unpickled)):
        method.step(closure_of(method, each.loss))
        assert torch.equal(flat(each.parameters()), flat(problem.parameters()))
        assert method.report.preconditioner == "sample"


def test_an_interrupt_among_the_samples_loses_nothing(monkeypatch):
    problem = Poisson()
    optimizer, closure = problem.start()
    start, draw, calls = flat(problem.parameters()), Sampler.draw, []

    def interrupted(*arguments):
        calls.append(draw(*arguments))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return calls[-1]

    monkeypatch.setattr(Sampler, "draw", interrupted)
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure)
    assert torch.equal(flat(problem.parameters()), start)
    assert optimizer.step(closure) > optimizer.report.loss


def test_steps_that_leave_the_domain_are_undone_and_the_run_ends(any_size):
    x, model = torch.rand(3000, 2, generator=torch.Generator().manual_seed(0)), network(width=16)
    optimizer = NewtonCG(model.parameters())

    def loss():
        return F.mse_loss((model(x) + 0.5).sqrt(), 0.02 + x[:, :1] ** 4)

    first, report = loss().item(), solve(optimizer, loss, max_iter=60)
    assert report.done and report.loss == loss().item() < first / 3


def test_coupled_rows_are_named_and_still_train(any_size):
    x, model = normal(2100, 2).float(), network(width=8)
    optimizer = NewtonCG(model.parameters())
    first = optimizer.step(lambda: F.mse_loss((u := model(x)) - u.mean(), x[:, :1]))
    assert "mixes them" in optimizer.report.declined and optimizer.report.loss < first


@pytest.mark.parametrize("name", ["_python_dispatch", "_schema"])
def test_a_torch_that_cannot_record_is_named(any_size, monkeypatch, name):
    private = _torch._private
    monkeypatch.setattr(_torch, "_private", lambda o, n, *d: private(object() if n == name else o, n, *d))
    x, model = normal(2100, 2).float(), network(width=8)
    optimizer = NewtonCG(model.parameters())
    first = optimizer.step(lambda: F.mse_loss(model(x), x[:, :1]))
    assert f"has no object.{name}" in optimizer.report.declined and optimizer.report.loss < first


def test_samples_stay_on_the_device(any_size):
    with StandIn() as log:
        x = normal(2100, 2).float().to("meta")
        parameters = W, b, V, c = [
            p.detach().to("meta").requires_grad_() for p in network(width=16)[::6].parameters()
        ]
        optimizer = NewtonCG(parameters)
        losses = [
            optimizer.step(lambda: F.mse_loss(F.linear(F.linear(x, W, b).tanh(), V, c), x[:, :1])).item()
            for _ in range(7)
        ]
    assert log.mixed == [] and optimizer.report.preconditioner == "sample" and losses[-1] < losses[0] / 2


@pytest.mark.parametrize(("max_eval", "is_sampled"), [(2, False), (4, True)])
def test_samples_are_taken_only_if_max_eval_leaves_room_for_them(any_size, max_eval, is_sampled):
    x, model = normal(2100, 2).float(), nn.Linear(2, 1)
    optimizer = NewtonCG(model.parameters(), max_eval=max_eval)
    first, report = optimizer.step(lambda: F.mse_loss(model(x), x[:, :1])), optimizer.report
    assert report.loss < first and report.evaluations <= max_eval
    assert (report.preconditioner == "sample") == is_sampled


def test_a_nearly_solved_problem_goes_on_to_its_floor_on_all_rows(any_size):
    x, model, seen = normal(2100, 2), network(width=6).double(), []
    report = solve(
        NewtonCG(model.parameters()),
        lambda: F.mse_loss(model(x), 0.1 * x[:, :1]) * 1e3,
        callback=lambda report: seen.append(report.preconditioner) or report.loss < 1e-7,
    )
    assert seen[0] == "sample" != seen[-1] and report.loss < 1e-7 and report.declined is None
