"""`loss.backward(); optimizer.step()`, and bad input to it."""

import copy
import math
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributed.checkpoint import state_dict as states
from torch.testing import assert_close

from tests.contract.problems import assert_identical, closure_of, flat, leaves, normal
from tests.stochastic.streams import Loop, network
from torchopt2 import NewtonCG, Status
from torchopt2.stochastic.entry import SCALES


def test_the_weights_that_the_model_holds_reach_the_least_squares_solution():
    loop = Loop(mode="auto").run_bare(400)
    report = loop.optimizer.report
    assert loop.excess() < 0.03
    assert (report.mode, report.status, report.iterations, report.evaluations) == (
        "noisy",
        Status.RUNNING,
        400,
        0,
    )
    assert math.isnan(report.loss) and 0 < report.step_length < 1
    assert report.grad_norm == pytest.approx(flat(p.grad for p in loop.model.parameters()).norm().item())


def test_the_two_styles_may_alternate():
    mixed, bare = (Loop(network(), dtype=torch.float64) for _ in range(2))
    for _ in range(40):
        mixed.run(5).run_bare(5)
    assert mixed.excess() < 2 * bare.run_bare(400).excess()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(order=st.permutations(range(6)), cut=st.integers(1, 5))
def test_neither_grouping_nor_order_matters(order, cut):
    def groups(model):
        parameters = [list(model.parameters())[i] for i in order]
        return [{"params": parameters[:cut]}, {"params": parameters[cut:]}]

    deep = network(nn.Tanh, lambda: nn.Linear(8, 8))
    plain, shuffled = (Loop(deep, dtype=torch.float64, groups=g).run_bare(25) for g in (None, groups))
    assert_close(shuffled.point(), plain.point())


@pytest.mark.parametrize("style", ["run", "run_bare"])
def test_freezing_restarts_nothing(style):
    loop = Loop(network())
    train, (first, last) = getattr(loop, style), (loop.model[0].weight, loop.model[-1].weight)
    train(30)
    before = first.requires_grad_(False).clone()
    train(10)
    assert torch.equal(first, before)
    first.requires_grad_()
    train(10)
    assert [loop.optimizer.state[p]["step"] for p in (first, last)] == [40, 50]


@pytest.mark.parametrize(
    "decay", [{}, {"weight_decay": 0.01}, {"weight_decay": 0.1, "decoupled_weight_decay": True}]
)
@pytest.mark.parametrize("rows_in_use", [3, 45])  # as a table, and as a matrix that is rotated
@pytest.mark.parametrize("style", ["closure", "bare"])
def test_padding_and_unused_rows_stay(decay, rows_in_use, style):
    torch.manual_seed(0)
    table, head = nn.Embedding(50, 8, padding_idx=0), nn.Linear(8, 1)
    optimizer = NewtonCG([table.weight, *head.parameters()], mode="noisy", **decay)
    before = table.weight.detach().clone()
    for tokens in torch.randint(rows_in_use, (40, 64)):
        closure = closure_of(optimizer, lambda t=tokens: F.mse_loss(head(table(t))[:, 0], t.sin()))
        if style == "bare":
            closure()
        optimizer.step(closure if style == "closure" else None)
    assert (table.weight != before).any(1).tolist() == [0 < row < rows_in_use for row in range(50)]


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("step", [0, 25])
def test_a_gradient_that_is_not_finite_is_skipped_with_one_warning(bad, step):
    loop, twin = (Loop(network()).run_bare(step) for _ in range(2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            closure_of(loop.optimizer, loop.loss)()
            loop.model[0].bias.grad[1] = bad
            loop.optimizer.step()
    assert len(caught) == 1 and "not finite" in str(caught[0].message)
    assert_identical(loop.model.state_dict(), twin.model.state_dict())
    assert all(t.isfinite().all() for t in leaves(dict(loop.optimizer.state)).values() if torch.is_tensor(t))
    assert loop.run_bare(20).excess() == pytest.approx(twin.run_bare(20).excess(), rel=0.3)


@pytest.mark.filterwarnings("ignore:The gradient is not finite")
@pytest.mark.parametrize("factor", [0.0, math.nan])
def test_a_run_that_has_stopped_moving_says_so_until_it_moves(factor):
    loop = Loop().run_bare(10)
    before = loop.point()
    assert loop.run_bare(25, lambda: factor * loop.loss()).optimizer.report.status is Status.STALLED
    assert torch.equal(loop.point(), before)
    assert loop.run_bare(1).optimizer.report.status is Status.RUNNING


def test_a_table_of_low_rank_never_freezes_the_run():
    """float32 `eigh` can return NaN, without raising, for such gradients."""
    for seed in range(6):
        torch.manual_seed(seed)
        table, layer = nn.Embedding(5, 128), nn.Linear(128, 3)
        optimizer = NewtonCG([table.weight, *layer.parameters()])
        for rows in torch.randint(3, (12, 32)):
            before = flat([table.weight, layer.weight])
            optimizer.zero_grad()
            F.cross_entropy(layer(table(rows) + normal(32, 128).float()), rows).backward()
            optimizer.step()
        assert 0 < (flat([table.weight, layer.weight]) - before).norm() < math.inf


@pytest.mark.parametrize(
    ("rows", "is_edited", "share"), [(8, False, 1 / 1.4), (2, False, 1 / 4.2), (2, True, 1)]
)
def test_a_tables_average_is_longer_but_follows_an_edit_at_once(rows, is_edited, share):
    """x moves the share c of the way to z, and then u = λ·(1 − c) of that way is left."""
    W = normal(8, 1).requires_grad_()
    optimizer = NewtonCG([W], mode="noisy")
    optimizer.step(lambda: W[:rows].sum())
    before = W.data.add_(0.1 * is_edited).clone()
    optimizer.step(lambda: W[:rows].sum())
    entry = optimizer.state[W]
    moved, left = (W - before)[0], entry["lead"][0] / entry["scales"][SCALES.index("interpolation")]
    assert (moved / (moved + left)).item() == pytest.approx(share)


def test_exact_steps_need_a_closure():
    with pytest.raises(TypeError, match="needs a closure"):
        Loop(mode="exact").run_bare(1)


@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
@pytest.mark.parametrize("option", ["strict", "full_state_dict", "flatten_optimizer_state_dict"])
def test_torchs_distributed_checkpoints_resume_bit_for_bit(option, tmp_path):
    if option == "flatten_optimizer_state_dict" and torch.__version__ < "2.10":
        pytest.skip("this torch flattens no nested state")
    options, loop = states.StateDictOptions(**{option: True}), Loop(network(), mode="auto").run_bare(30)
    dcp.save(
        states.get_optimizer_state_dict(loop.model, loop.optimizer, options=options), checkpoint_id=tmp_path
    )
    twin = Loop(lambda: copy.deepcopy(loop.model), mode="auto")
    twin.model.zero_grad()
    twin.steps = loop.steps
    state = states.get_optimizer_state_dict(twin.model, twin.optimizer, options=options)
    dcp.load(state, checkpoint_id=tmp_path)
    states.set_optimizer_state_dict(twin.model, twin.optimizer, state, options=options)
    assert torch.equal(twin.run_bare(10).point(), loop.run_bare(10).point())
