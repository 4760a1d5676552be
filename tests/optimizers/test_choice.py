"""The choice of step, on made-up histories."""

import math
from functools import reduce

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt2.optimizers.choice import (
    Batch,
    Bout,
    Choice,
    Evidence,
    Mark,
    Verdict,
    echoes,
    has_failed_on_samples,
    is_beyond_samples,
    is_challenge_due,
    is_fixed,
    is_own_problem,
    is_slowing,
    needs_probation,
    on_challenge,
    on_new_batch,
    on_review,
    recurs,
    tally,
)

GOES_ON, WAITS = Choice(True, moves_anchor=True), Choice(True, strikes=1)


def seen(loss, anchor_loss, gain, *, first_loss=2.0, work=400, anchor_work=200, strikes=1):
    return Evidence(loss, anchor_loss, gain, first_loss, work, anchor_work, strikes)


def after_one_step(loss, anchor_loss, gain):
    return Evidence(loss, anchor_loss, gain, 2.0, work=12, anchor_work=0, strikes=0, is_trial=True)


@pytest.mark.parametrize(
    ("evidence", "expected"),
    [
        pytest.param(seen(0.999, 1, 0.0011), GOES_ON, id="plateau"),
        pytest.param(seen(-3.1, -3, 0.1), GOES_ON, id="energy that falls"),
        pytest.param(seen(0.2, 1, 5), GOES_ON, id="noisy but fast"),
        pytest.param(seen(2e-8, 1e-8, 1e-7), GOES_ON, id="far ahead, at its floor"),
        pytest.param(seen(0.2, 1, 5, strikes=2), WAITS, id="one lucky batch"),
        pytest.param(seen(0.9, 1, 5), Choice(False), id="fitting noise"),
        pytest.param(seen(1.5, 1, 5), Choice(False, goes_back=True), id="harmed by noise"),
        pytest.param(seen(4, -3, 9), Choice(False, goes_back=True), id="energy fitted to its points"),
        pytest.param(seen(1.5, 1, 5, strikes=0), WAITS, id="one odd batch"),
        pytest.param(seen(1.5, 1, 5, work=220), Choice(True, strikes=2), id="a short setback in a long run"),
        pytest.param(seen(1e4, 1, 1e6, strikes=0), Choice(True, goes_back=True, strikes=1), id="outlier"),
        pytest.param(
            seen(1e4, 1e-8, 1e6), Choice(True, goes_back=True, strikes=2), id="outlier when far ahead"
        ),
        pytest.param(seen(18, 0.6, 0.6, strikes=0)._replace(steps=500), WAITS, id="the next stage"),
        pytest.param(
            seen(18, 0.6, 9)._replace(steps=500), Choice(False, goes_back=True), id="long stays that do harm"
        ),
        pytest.param(after_one_step(1.1, 2, 1), GOES_ON, id="a trial that carries over"),
        pytest.param(after_one_step(1.8, 2, 1), Choice(False, goes_back=True), id="a trial that fits noise"),
        pytest.param(after_one_step(0.3, 0.6, 1), WAITS, id="a trial before an easy batch"),
    ],
)
def test_a_new_batch(evidence, expected):
    assert on_new_batch(evidence) == expected


def test_a_random_walk_on_small_batches_soon_ends_however_long_the_run_before_it():
    """Two losses on such a batch are independent draws, so the model beats the anchor half of the time."""
    draws = torch.empty(50, 600, 2).exponential_(generator=torch.Generator().manual_seed(0))

    def ends(losses):
        anchor_work, gain, strikes = 600, 0.0, 0
        for k, (loss, anchor_loss) in enumerate(losses, 1):
            work, gain = 600 + 12 * k, gain + 1
            chosen = on_new_batch(Evidence(loss, anchor_loss, gain, 2.0, work, anchor_work, strikes))
            if not chosen.is_exact:
                return True
            anchor_work, gain = (work, 0.0) if chosen.moves_anchor else (anchor_work, gain)
            strikes = chosen.strikes
        return False

    assert all(map(ends, draws.tolist()))


@given(st.tuples(*3 * [st.floats(1e-3, 10)]), st.integers(-30, 30))
def test_the_scale_of_the_loss_does_not_matter(losses, power):
    scaled = seen(*(loss * 2.0**power for loss in losses), first_loss=2 * 2.0**power)
    assert on_new_batch(scaled) == on_new_batch(seen(*losses))


@pytest.mark.parametrize(("order", "expected"), [(0, True), (0.3, True), (1, False), (3, False)])
def test_stochastic_steps_yield_when_they_slow(order, expected):
    assert is_slowing((20, 20.0**-order), (40, 40.0**-order)) == expected


@pytest.mark.parametrize(("dimensions", "expected"), [(5, False), (30, False), (400, True)])
def test_a_sample_fails_if_its_rows_say_nothing_of_each_other(dimensions, expected):
    """Leverages are the diagonal of the hat matrix, here of 40 random rows."""
    J = torch.randn(40, dimensions, generator=torch.Generator().manual_seed(0))
    hat = torch.linalg.solve(J @ J.T + 0.1 * torch.eye(40), J @ J.T)
    assert is_beyond_samples(hat.diagonal().mean().item()) == expected


@pytest.mark.parametrize(
    ("steps", "leverage", "loss", "expected"),
    [
        pytest.param(1, 0.99, 0.5, True, id="an image"),
        pytest.param(3, 0.97, 0.01, True, id="a table, once the damping has fallen"),
        pytest.param(3, 0.8, 0.5, False, id="an equation"),
        pytest.param(2, 0.97, 1e-4, False, id="nearly solved"),
        pytest.param(200, 0.97, 0.5, False, id="late in the run"),
    ],
)
def test_a_trial_on_samples(steps, leverage, loss, expected):
    assert has_failed_on_samples(steps, leverage, loss, first_loss=1.0) == expected


def left(loss=0.0, *, first_loss=1.0, leverage=1.0, rows=4, is_solved=False, is_counted=True):
    return Batch(first_loss, loss, leverage, rows, 100, is_solved, is_counted)


@pytest.mark.parametrize(
    ("last", "next_loss", "expected"),
    [
        pytest.param(left(is_solved=True), 1, False, id="interpolated, in a loop that counts"),
        pytest.param(left(0.5, rows=99, is_counted=False), 1, False, id="left unsolved"),
        pytest.param(left(is_solved=True, is_counted=False), 1, True, id="left when it was done"),
        pytest.param(left(rows=99, is_solved=True), 1, True, id="about a row for each unknown"),
        pytest.param(left(rows=0, is_solved=True), 1, True, id="no rows to be seen"),
        pytest.param(left(1e-5, leverage=0.1), 18, True, id="a stage of a curriculum"),
        pytest.param(left(1e-9, leverage=0.6), 1e-4, False, id="too few points of one equation"),
        pytest.param(left(0.3, leverage=0.1), 18, False, id="a noisy fit that has gone wild"),
        pytest.param(left(0.3, leverage=0.1, first_loss=1e4), 18, False, id="and has come back from that"),
        pytest.param(left(-5, leverage=0.1), 40, False, id="an energy"),
    ],
)
def test_a_problem_of_its_own(last, next_loss, expected):
    assert is_own_problem(last, next_loss, first_loss=1.0) == expected


@pytest.mark.parametrize(
    ("old", "stays", "expected"), [(1, [10], 10), (10, [1, 10], 10), (10, 3 * [1], 1), (1, [5000], 32)]
)
def test_echoes_follow_the_loop(old, stays, expected):
    assert reduce(echoes, stays, old) == expected


def challenges(order):
    """The steps at which they are due, where the loss falls at this order."""
    marks = [Mark(1, 1.0)]
    for k in range(20, 100_001, 20):
        marks += is_challenge_due(marks[-1], now := Mark(k, k**-order)) * [now]
    return [mark.steps for mark in marks[1:]]


def test_a_challenge_is_due_at_each_tenfold_fall():
    assert challenges(1.0) == pytest.approx([20, 220, 2220, 22_220], rel=0.1) and not challenges(0.1)


def test_challenges_come_ever_more_seldom():
    assert challenges(20.0) == [20 * 2**i for i in range(13)]


@pytest.mark.parametrize(
    ("bout", "expected"),
    [
        pytest.param(Bout(1.5, 1, 0, 20), Verdict.OPEN, id="a slow start"),
        pytest.param(Bout(0.05, 1, 1, 20), Verdict.OPEN, id="one easy batch"),
        pytest.param(Bout(0.05, 1, 2, 0), Verdict.WON, id="far below twice"),
        pytest.param(Bout(0.5, 1, 0, 0), Verdict.LOST, id="out of steps"),
        pytest.param(Bout(0.9, 1, 0, 20, strikes=2), Verdict.LOST, id="fitting noise"),
        pytest.param(Bout(30, 1, 0, 20), Verdict.LOST, id="harmed"),
        pytest.param(Bout(math.inf, 1, 0, 20), Verdict.LOST, id="outside the domain"),
    ],
)
def test_a_challenge(bout, expected):
    assert on_challenge(bout) == expected


@pytest.mark.parametrize(
    ("loss", "gain", "expected"),
    [
        pytest.param(0.7, 0.4, (0, 0), id="most of the gain carries over"),
        pytest.param(0.7, 0.9, (0, 2), id="little does"),
        pytest.param(0.05, 9.0, (2, 0), id="far below, however that came about"),
    ],
)
def test_a_challenger_on_a_new_batch(loss, gain, expected):
    assert tally(1, 1, loss, 1.0, gain) == expected


@pytest.mark.parametrize(("patience", "steps", "needed"), [(0, 1, 8), (20, 1, 20), (4, 3, 32), (90, 32, 90)])
def test_the_repeats_that_show_data_to_be_fixed(patience, steps, needed):
    assert is_fixed(needed, patience, steps) and not is_fixed(needed - 1, patience, steps)


@pytest.mark.parametrize(
    ("number", "expected", "is_sign"),
    [(-2, -2, True), (1e-30, 1e-30, True), (1.001, 1, False), (0, 0, False), (1, math.inf, False)],
)
def test_a_sign_of_the_same_data(number, expected, is_sign):
    assert recurs(number, expected) == is_sign


@pytest.mark.parametrize(
    ("gain", "last_gain", "expected"), [(1, 1e-4, True), (1, 0, True), (1, 0.1, False), (0, 0, False)]
)
def test_only_a_close_fit_is_kept(gain, last_gain, expected):
    assert needs_probation(gain, last_gain) == expected


@pytest.mark.parametrize(
    ("copy", "model_loss", "expected"),
    [
        pytest.param(Mark(32, 1), 1e-3, Verdict.OPEN, id="the first steps overshoot"),
        pytest.param(Mark(96, 1e-2), 1e-9, Verdict.LOST, id="too far behind"),
        pytest.param(Mark(96, 1e-2), 1e-4, Verdict.OPEN, id="may catch up"),
        pytest.param(Mark(960, -2.9), -3, Verdict.OPEN, id="an energy"),
        pytest.param(Mark(4000, -2.9), -3, Verdict.LOST, id="out of time"),
        pytest.param(Mark(96, math.inf), 1, Verdict.LOST, id="outside the domain"),
    ],
)
def test_a_review_after_the_work_of_a_thousand_gradients(copy, model_loss, expected):
    assert on_review(copy, model_loss, 0, 1000) == expected


def test_one_lucky_review_neither_ends_a_probation_nor_fails_it():
    assert [on_review(Mark(4000, 0.9), 1, wins, 1000) for wins in (1, 2)] == [Verdict.OPEN, Verdict.WON]
