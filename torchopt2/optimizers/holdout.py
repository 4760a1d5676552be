"""Gathers the evidence for `choice` during exact steps, and goes back to the anchor when told to."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchopt2.core.report import FINAL
from torchopt2.core.state import Anchor, Copy, Layout, Run
from torchopt2.linalg.vector import ParameterVector
from torchopt2.objective.objective import Objective, Point
from torchopt2.optimizers import choice

_SET_UP = 5  # gradients: about what an exact step costs besides its evaluations and products


def before_step(
    run: Run[Any], objective: Objective, point: Point, *, may_evaluate: bool
) -> tuple[Point, bool]:
    """From a step's first evaluation: the point from which to go on, and whether by an exact step."""
    if (anchor := run.anchor) is None:
        run.anchor = Anchor(point.x, point.x.norm(), point.loss, point.loss, _work(run))
    elif run.progress.is_near(point, objective.eps):
        return _on_same_data(run, anchor, objective, point, may_evaluate=may_evaluate)
    elif _was_own_problem(run, anchor, point) or _is_edited(anchor, point):
        run.anchor = _moved(anchor, point, work_so_far(run, anchor))  # The run keeps the credit for its work.
    else:
        anchor = replace(anchor, is_counted=True)
        return _on_new_batch(run, anchor, objective, point, may_evaluate=may_evaluate)
    return point, True


def _moved(anchor: Anchor, point: Point, work: int) -> Anchor:
    return replace(
        anchor, x=point.x, norm=point.x.norm(), loss=point.loss, work=work, gain=0.0, strikes=0, steps=0
    )


def _on_same_data(
    run: Run[Any], anchor: Anchor, objective: Objective, point: Point, *, may_evaluate: bool
) -> tuple[Point, bool]:
    if run.status in FINAL:
        run.anchor = replace(anchor, is_counted=True)
        return point, True
    sampling = run.memory and run.memory.sampling
    leverage = sampling.plan.leverage if sampling else 0.0
    has_failed = choice.has_failed_on_samples(run.counts.iterations, leverage, point.loss, anchor.first_loss)
    if not (has_failed and may_evaluate) or _is_edited(anchor, point):
        return point, True
    run.totals.patience = choice.PATIENCE  # So the stochastic steps get time to gather speed.
    return _back_at(anchor, objective) or point, False


def _on_new_batch(
    run: Run[Any], anchor: Anchor, objective: Objective, point: Point, *, may_evaluate: bool
) -> tuple[Point, bool]:
    old = run.progress
    anchor_loss = objective.evaluate(anchor.x, gradient=False).loss if may_evaluate else anchor.loss
    work, gain = work_so_far(run, anchor), anchor.gain + old.first_loss - old.loss
    losses = point.loss, anchor_loss, gain, anchor.first_loss
    is_trial = may_evaluate and run.counts.iterations == 1
    seen = choice.Evidence(*losses, work, anchor.work, anchor.strikes, is_trial, anchor.steps)
    chosen = choice.on_new_batch(seen)
    if chosen.goes_back and may_evaluate and (back := _back_at(anchor, objective)) is not None:
        point, gain = back, 0.0
    if not chosen.is_exact:
        _give_way(run, anchor)
    if chosen.moves_anchor:
        run.anchor = _moved(anchor, point, work)
    else:
        run.anchor = replace(anchor, gain=gain, strikes=chosen.strikes, steps=0)
    return point, chosen.is_exact


def _was_own_problem(run: Run[Any], anchor: Anchor, point: Point) -> bool:
    old, shape = run.progress, (sum(run.progress.sizes), len(anchor.x))
    last = choice.Batch(
        old.first_loss, old.loss, anchor.leverage, *shape, run.status in FINAL, anchor.is_counted
    )
    return choice.is_own_problem(last, point.loss, anchor.first_loss)


def _is_edited(anchor: Anchor, point: Point) -> bool:
    """By the user, since the last step. Such a model never goes back."""
    return bool(anchor.norm != point.x.norm())


def retreat(run: Run[Any], objective: Objective) -> Point | None:
    """A step's first evaluation was not finite. Make it at the anchor, from which exact steps give way.

    Returns None if the model must not go back. If the anchor fails too, so that the batch is at fault, the
    model keeps its weights.
    """
    anchor, vector, held = run.anchor, objective.vector, objective.vector.read()
    if not (anchor and choice.may_undo(anchor.steps) and is_unedited(run, anchor, vector, held)):
        return None
    vector.write(anchor.x)
    try:
        with objective.replay.again():
            point = objective.start()
    except BaseException:
        vector.write(held)
        raise
    _give_way(run, anchor)
    return point


def _give_way(run: Run[Any], anchor: Anchor) -> None:
    """Tell the stochastic steps how long a batch stays."""
    run.totals.patience = max(run.totals.patience, 2 * anchor.steps)
    run.totals.echoes = choice.echoes(1, anchor.steps)


def is_unedited(run: Run[Any], copy: Anchor | Copy, vector: ParameterVector, x: Tensor) -> bool:
    """Whether the model, which holds x, still has the run's layout and the weights that it had."""
    return run.layout == Layout.of(vector) and bool(copy.norm == x.norm())


def _back_at(anchor: Anchor, objective: Objective) -> Point | None:
    """None if the closure has no gradient there."""
    if not (back := objective.evaluate(anchor.x)).has_grad:
        return None
    objective.accepted = back
    return back


def after_step(run: Run[Any], objective: Objective) -> None:
    """The last solves of a batch may be heavily damped, so its leverage is the largest of all."""
    if (old := run.anchor) is not None and objective.accepted is not None:
        leverage = max(old.leverage if old.steps else 0.0, run.memory.leverage if run.memory else 0.0)
        run.anchor = replace(old, norm=objective.accepted.x.norm(), steps=old.steps + 1, leverage=leverage)


def after_stochastic_steps(run: Run[Any], winner: Point, beaten: Point) -> None:
    """Exact steps count on from their work, and are measured against the loss that they left."""
    x, steps = winner.x, run.totals.steps
    first_loss = winner.loss + choice.gap_at_best(1, choice.Mark(steps, beaten.loss), winner.loss)
    run.anchor = Anchor(x, x.norm(), winner.loss, first_loss, _work(run) - steps, steps)


def work_so_far(run: Run[Any], anchor: Anchor) -> int:
    return _work(run) - anchor.first_work


def _work(run: Run[Any]) -> int:
    return run.counts.evaluations + run.counts.products + _SET_UP * run.counts.iterations
