import numpy as np
import pytest
import torch

from tests.training.problems import rosenbrock
from torchopt2 import Status, minimize, optimizers

RATES = {"SGD": {"lr": 0.1}, "LARS": {"lr": 1.0}, "LAMB": {"lr": 0.005}}


@pytest.mark.parametrize("method", optimizers.__all__)
def test_every_method_finds_the_nearest_point_and_leaves_x0_alone(method):
    target = torch.tensor([[1.0, 2.0], [3.0, 4.0]], dtype=torch.float64)
    x0 = torch.full_like(target, 2.0).requires_grad_()
    result = minimize(
        lambda x: (x - target).square().sum(), x0, method, max_iter=300, **RATES.get(method, {})
    )
    torch.testing.assert_close(result.x, target, rtol=0, atol=0.05 if method in RATES else 1e-6)
    assert result.report.done or method in RATES
    assert (x0 == 2).all() and x0.grad is None and not result.x.requires_grad


@pytest.mark.parametrize("x0", [[-1, 1], (-1.2, 1.0), np.array([-1.2, 1.0]), torch.tensor([-1, 1])])
def test_x0_may_be_a_sequence_an_array_or_integers(x0):
    before = list(map(float, x0))
    x = minimize(rosenbrock, x0, "LBFGS").x
    torch.testing.assert_close(x, torch.ones(2, dtype=torch.float64))
    assert list(map(float, x0)) == before


def test_a_float32_start_and_a_plain_number_keep_their_kind():
    assert minimize(rosenbrock, torch.zeros(2), "LBFGS").x.dtype == torch.float32
    assert minimize(lambda x: x - 2 * x.sqrt(), 10, "LBFGS").x.item() == pytest.approx(1)


def test_residuals_mean_their_sum_of_squares():
    generator = torch.Generator().manual_seed(0)
    A, b = torch.randn(9, 4, generator=generator, dtype=torch.float64).split([3, 1], dim=1)
    x = minimize(lambda x: A @ x - b, torch.zeros(3, 1, dtype=torch.float64)).x
    torch.testing.assert_close(x, torch.linalg.lstsq(A, b).solution)


def test_options_reach_the_optimizer():
    result = minimize(rosenbrock, [0.0, 0.0], "LBFGS", bounds=(None, 0.5))
    assert result.x.tolist() == pytest.approx([0.5, 0.25])
    with pytest.raises(TypeError, match="history_size"):
        minimize(rosenbrock, [0.0, 0.0], "LBFGS", histroy_size=3)


def test_limits_cap_the_whole_run():
    report = minimize(rosenbrock, [-1.2, 1.0], "LBFGS", max_eval=9).report
    assert (report.status, report.evaluations) == (Status.MAX_EVAL, 9)
    report = minimize(rosenbrock, [-1.2, 1.0], "LBFGS", max_iter=25).report
    assert (report.status, report.iterations) == (Status.MAX_ITER, 25)


def test_the_callback_gets_a_copy_of_each_iterate():
    seen = []
    result = minimize(rosenbrock, [-1.2, 1.0], "BFGS", callback=lambda x, report: seen.append((x, report)))
    assert [report.loss for _, report in seen] == [rosenbrock(x).item() for x, _ in seen]
    assert len(seen) == result.report.iterations and torch.equal(seen[-1][0], result.x)


def test_an_unknown_method_lists_the_valid_ones():
    with pytest.raises(ValueError, match="L-BFGS-B") as error:
        minimize(rosenbrock, [0.0, 0.0], "L-BFGS-B")
    assert all(repr(name) in str(error.value) for name in optimizers.__all__)


@pytest.mark.parametrize("bounds", [((0, 1), (0, 1)), [[0, None], [0, 3]], [(0, 1), (2, 3)]])
def test_scipys_bounds_for_two_variables_are_not_taken_for_low_and_high(bounds):
    def distance(x):
        return (x - 5).square().sum()

    with pytest.raises(ValueError, match="not one for each variable"):
        minimize(distance, [0.5, 0.5], "LBFGS", bounds=bounds)
    result = minimize(distance, [0.5, 0.5], "LBFGS", bounds=tuple(zip(*bounds, strict=True)))
    assert result.x.tolist() == pytest.approx([high or 5 for _, high in bounds])


def test_a_fixed_rate_method_warns_of_a_function_with_no_graph():
    with pytest.warns(RuntimeWarning, match="nothing was trained"):
        minimize(lambda x: x.item() ** 2, 1.0, "SGD")


def test_an_infinite_max_time_is_no_limit():
    assert minimize(rosenbrock, [-1.2, 1.0], "BFGS", max_time=float("inf")).report.done
