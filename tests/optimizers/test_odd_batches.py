"""Degenerate losses, in each state that NewtonCG's choice of step can be in."""

import copy
import math
from contextlib import suppress

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.contract.problems import closure_of
from tests.optimizers.smooth_fit import Fit, is_waiting
from torchopt2 import NewtonCG, Status

ODD = {
    "ordinary": lambda loss: loss,
    "zero": lambda loss: 0 * loss,
    "flat": lambda loss: 0 * loss + 1,
    "negative": lambda loss: loss - 5,
    "huge": lambda loss: 1e30 * loss,
    "subnormal": lambda loss: 1e-38 * loss,
    "nan": lambda loss: math.nan * loss,
    "nan gradient": lambda loss: loss + (0 * loss).sqrt(),
}
STATES = {
    "new": lambda: Fit(8, 100, noise=0.003),
    "trial": lambda: Fit(8, 100, noise=0.003).run(),
    "stochastic": lambda: Fit(8, 16, noise=0.1).run(18),
    "challenge": lambda: Fit(8, 400, mode="noisy").run().set(mode="auto").until(is_waiting).run(),
    "probation": lambda: Fit(12, 200, noise=0.003).until(is_waiting),
}


@pytest.fixture(scope="module", params=STATES)
def state(request):
    return STATES[request.param]()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=8)
@given(batches=st.lists(st.tuples(st.sampled_from(list(ODD)), st.booleans()), min_size=1, max_size=4))
@example(batches=[("subnormal", True), ("subnormal", True)])
def test_a_run_goes_on_after_any_odd_batches(state, batches):
    fit = copy.deepcopy(state)
    for name, has_closure in batches:
        closure = closure_of(fit.optimizer, lambda odd=ODD[name]: odd(fit.loss()))
        if has_closure:
            with suppress(FloatingPointError):
                fit.optimizer.step(closure)
        else:
            closure()
            fit.optimizer.step()
        fit.steps += 1
        assert fit.point().isfinite().all()
    assert fit.run(4).point().isfinite().all() and fit.optimizer.report.status is Status.RUNNING


@pytest.mark.parametrize("scale", [1e-44, 1e-30, 1e15])
def test_first_gradients_of_another_scale_only_delay_a_run(scale):
    w = torch.zeros(8, requires_grad=True)
    optimizer = NewtonCG([w])
    for k in range(400):
        w.grad = (w.detach() - 1) * (scale if k < 3 else 1)
        optimizer.step()
    assert (w - 1).abs().max() < 0.01
