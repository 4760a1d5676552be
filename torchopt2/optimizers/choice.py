"""NewtonCG's choice of step, as functions of counted work and observed losses.

A new batch is a held-out test. Let P be the amount by which the model beats an earlier one, the *anchor*, on
it, and G what exact steps have gained on their own batches since the anchor. Then

    P/G = (signal − noise)/(signal + noise).

Near 1 the data are as good as fixed, however slow the progress, and exact steps stay. Near 0 they are fitting
noise, which stochastic steps average away at a fraction of the cost. Then exact steps stay only while the
held-out loss falls faster than 1/work², which stochastic steps seldom keep up. A small batch often passes
that test by luck, so a pass cancels one failure, and the anchor moves only when none is left. A run's first
step is a trial, which is undone if it fails.

On fixed data, first steps that are solved on samples of the rows have a test of their own. 1 − leverage is
the share of a row that the rest of its sample predicts. Near 0, no solve says anything of the rows that it
left out, and a gradient of all rows is worth more.

A batch that was too small for exact steps far from a solution may be enough near one. So each time that
stochastic steps have cut the loss tenfold, a few exact steps *challenge* them, on a copy of the weights. They
win if they cut the held-out loss tenfold again, and lose as soon as they fail the tests of P/G or leverage.

Stochastic steps start long, and would wreck a close fit. So they follow one *on probation*: they move a copy
until that beats the model, or plainly will not in time. Then exact steps go on.
"""

import math
from enum import Enum
from typing import NamedTuple

LARGE = 100_000  # parameters, above which a first exact step costs many stochastic ones, in time and memory
PATIENCE = 8  # the fewest stochastic steps on one batch that show the data to be fixed
TRIAL = 3  # exact steps on fixed data, within which λ has fallen far enough to show a sample's leverage
COPIES = 64  # of the parameters, which a challenge may need. They must fit in the memory budget
REVIEW = 32  # stochastic steps on probation between comparisons with the model

_CHALLENGE = 32  # exact steps at most, on a new batch each
_LONG_STAY = 32  # steps on one batch, beyond which the loop means to fit it
_SOLUTION = 1e-3  # of the loss, at most, is left by a solution. Noise or an energy leaves more
_CARRY_OVER = 0.5  # the least P/G
_STRIKES, _GRACE = 2, 1.5  # exact steps end at so many strikes, and so many times the anchor's work
_MOST_LEVERAGE = 0.95  # a sample predicts under a twentieth of each of its rows
_HARM = 10.0  # a loss that is higher than the anchor's by so many times that is undone at once
_BEST_ORDER, _WORST_ORDER = 2.0, 0.5  # stochastic steps lower a loss as work^−order, between these orders
_FALL = 10.0  # of the loss, which calls for a challenge, and which wins one
_CLOSE = 100.0  # a fit is close if it has gained so many times what is left
_ALLOWANCE = 4  # stochastic steps on probation get so many times the work of the exact ones


class Evidence(NamedTuple):
    """At a new batch, after exact steps."""

    loss: float  # on that batch
    anchor_loss: float  # on the same
    gain: float  # G
    first_loss: float  # of the run
    work: float  # of the run, in gradients
    anchor_work: float  # up to the anchor
    strikes: int  # earlier batches since the anchor that failed the test, less those that passed
    is_trial: bool = False  # the run has had one exact step
    steps: int = 1  # on the last batch


class Choice(NamedTuple):
    is_exact: bool
    moves_anchor: bool = False  # to the present weights
    goes_back: bool = False  # to the anchor
    strikes: int = 0  # from now on


def on_new_batch(seen: Evidence) -> Choice:
    progress = seen.anchor_loss - seen.loss
    is_fast = 0 < seen.loss < seen.anchor_loss * (seen.anchor_work / seen.work) ** _BEST_ORDER
    is_far_ahead = 0 < min(seen.loss, seen.anchor_loss) < seen.first_loss / seen.work**_BEST_ORDER
    is_harmed = _is_far_above(seen.loss, seen.anchor_loss)
    if is_far_ahead and not is_harmed:
        return Choice(is_exact=True, moves_anchor=True)
    if progress >= _CARRY_OVER * seen.gain or is_fast:
        return Choice(is_exact=True, moves_anchor=seen.strikes <= 1, strikes=max(seen.strikes - 1, 0))
    # An easier batch than the first has less to give.
    is_in_proportion = progress * abs(seen.first_loss) >= _CARRY_OVER * seen.gain * abs(seen.anchor_loss)
    if seen.is_trial and not (is_far_ahead or is_in_proportion):
        return Choice(is_exact=False, goes_back=True)
    if is_far_ahead or seen.strikes + 1 < _STRIKES or seen.work < _GRACE * seen.anchor_work:
        return Choice(is_exact=True, goes_back=is_harmed and may_undo(seen.steps), strikes=seen.strikes + 1)
    return Choice(is_exact=False, goes_back=progress < 0)


def may_undo(steps: int) -> bool:
    """So many on one batch, on the word of the next alone. More may be a stage of the program."""
    return steps <= _LONG_STAY


class Batch(NamedTuple):
    """One that the loop has just left."""

    first_loss: float
    loss: float
    leverage: float  # the mean over its rows, in the solve where that was largest
    rows: int  # 0 if the loss shows none
    parameters: int
    is_solved: bool
    is_counted: bool  # the loop gives a batch a number of steps, whether or not they solve it


def is_own_problem(last: Batch, loss: float, first_loss: float) -> bool:
    """Whether it was no sample, so that the next batch, which has this `loss`, is no test of it.

    A fit leaves about (1 − leverage)² of its rows' noise. So a far closer one has found none, and a batch
    that brings back the run's `first_loss`, or much of it, poses another problem. Any other solved batch is
    a sample only if it leaves most of the parameters free, and the loop goes by a count.
    """
    is_close = 0 <= last.loss < _SOLUTION * min(last.first_loss, first_loss)
    if is_close and not is_beyond_samples(last.leverage) and loss > _SOLUTION * first_loss:
        return True
    return last.is_solved and not (0 < 2 * last.rows < last.parameters and last.is_counted)


def is_beyond_samples(leverage: float) -> bool:
    """Whether a solve says nothing of rows that it has not seen, from the mean leverage of its own."""
    return leverage > _MOST_LEVERAGE


def has_failed_on_samples(steps: int, leverage: float, loss: float, first_loss: float) -> bool:
    """Of a run's first exact steps, on fixed data. A run that is near a solution goes on."""
    return 0 < steps <= TRIAL and is_beyond_samples(leverage) and loss > _SOLUTION * first_loss


def echoes(old: int, steps: int) -> int:
    """The steps that the loop gives a batch, after so many on one. Those may have been only its last."""
    return min(max(steps, old if 2 * steps > old else old // 2), _LONG_STAY)


def is_fixed(repeats: int, patience: int, echoes: int) -> bool:
    """From stochastic steps in a row on one batch. A loop that repeats its batches must stay long."""
    return repeats >= max(patience, _LONG_STAY if echoes > 1 else PATIENCE)


def recurs(number: float, expected: float) -> bool:
    """Whether a loss, or a gradient's norm, is a sign of the same data. Zero is none."""
    return expected != 0 and math.isclose(number, expected, rel_tol=1e-6)


def is_slowing(earlier: tuple[int, float], now: tuple[int, float]) -> bool:
    """Whether stochastic steps, from one (count, loss) to another, are slow enough to yield on fixed data."""
    (steps, loss), (more_steps, new_loss) = earlier, now
    return not 0 < new_loss < loss * math.pow(steps / more_steps, _WORST_ORDER)


class Mark(NamedTuple):
    """Of stochastic steps."""

    steps: int
    loss: float


def is_challenge_due(last: Mark, now: Mark) -> bool:
    """From the last challenge, or the first step. Challenges come ever more seldom."""
    return now.steps >= 2 * last.steps and is_far_below(now.loss, last.loss)


def challenge_length(patience: int) -> int:
    """It is won on two new batches, and `patience` is as long as two stay. 0 if that is too long to wait."""
    return _CHALLENGE + patience if patience < 2 * _LONG_STAY else 0


def is_far_below(loss: float, other: float) -> bool:
    return 0 < loss < other / _FALL


def _is_far_above(loss: float, other: float) -> bool:
    return loss - other > _HARM * abs(other) or math.isnan(loss)


class Bout(NamedTuple):
    """One step of a challenge."""

    loss: float  # the challenger's
    model_loss: float  # on the same batch
    wins: int  # new batches in a row on which the first was far below the second
    steps_left: int
    strikes: int = 0  # new batches on which P was under G/2, less the others


class Verdict(Enum):
    """For the steps that move the copy."""

    WON, LOST, OPEN = range(3)


def tally(wins: int, strikes: int, loss: float, model_loss: float, gain: float) -> tuple[int, int]:
    """A challenger's wins and strikes after a new batch. The model is its anchor."""
    is_win = is_far_below(loss, model_loss)
    passes = is_win or model_loss - loss >= _CARRY_OVER * gain
    return wins + 1 if is_win else 0, max(strikes - 1, 0) if passes else strikes + 1


def on_challenge(seen: Bout) -> Verdict:
    if seen.wins >= _STRIKES:
        return Verdict.WON
    is_lost = _is_far_above(seen.loss, seen.model_loss) or seen.strikes >= _STRIKES or not seen.steps_left
    return Verdict.LOST if is_lost else Verdict.OPEN


def needs_probation(gain: float, last_gain: float) -> bool:
    """From what exact steps have gained in all, and on their last batch, which is about what is left."""
    return gain > _CLOSE * max(last_gain, 0)


def gap_at_best(steps: float, copy: Mark, model_loss: float) -> float:
    """The copy's loss less the model's, after another number of steps, if that falls at the best order."""
    return (copy.loss - model_loss) * math.pow(copy.steps / steps, _BEST_ORDER)


def on_review(copy: Mark, model_loss: float, wins: int, exact_work: float) -> Verdict:
    """From the copy's loss and the model's, on one batch.

    Args:
        wins: reviews in a row at which the copy was no higher. One alone may be an outlier's doing.
    """
    if wins:
        return Verdict.WON if wins >= _STRIKES else Verdict.OPEN
    allowance = _ALLOWANCE * exact_work
    has_hope = copy.steps < allowance and gap_at_best(allowance, copy, model_loss) < abs(model_loss)
    return Verdict.OPEN if has_hope else Verdict.LOST
