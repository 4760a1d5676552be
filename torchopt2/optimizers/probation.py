"""Gathers the evidence for `choice` while stochastic steps are on probation.

They move a copy of the weights, which is in the model only for the length of a step.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchopt2.core.state import Layout, Probation, Run
from torchopt2.linalg.vector import ParameterVector
from torchopt2.objective.objective import Objective, Point
from torchopt2.optimizers import choice, holdout
from torchopt2.optimizers.choice import Verdict


def begin(run: Run[Any], objective: Objective, point: Point) -> None:
    """Where exact steps give way at `point`, if that is a close fit.

    A model with running statistics gets none, since those would follow the copy.
    """
    if (anchor := run.anchor) is None or not anchor.work or objective.replay.advanced:
        return
    if choice.needs_probation(anchor.first_loss - point.loss, run.progress.first_loss - run.progress.loss):
        run.layout, x, work = Layout.of(objective.vector), point.x, holdout.work_so_far(run, anchor)
        run.probation = Probation(x, x.norm(), 0, point.loss, point.grad_norm, work, choice.REVIEW)


@contextmanager
def on_the_copy(run: Run[Any], parameters: Sequence[Tensor]) -> Iterator[None]:
    """Put the copy into the model, if there is one. The user's edit of the model ends the probation."""
    if (old := run.probation) is not None:
        vector = ParameterVector(parameters)
        if not holdout.is_unedited(run, old, vector, held := vector.read()):
            old = run.probation = run.layout = None
    if old is None:
        yield
        return
    vector.write(old.x)
    try:
        yield
    finally:
        vector.follow()
        run.probation = replace(old, x=vector.read())
        vector.write(held)


def review(run: Run[Any], objective: Objective, point: Point) -> tuple[Verdict, Point]:
    """From a step's first evaluation. Also returns the copy's on the same batch."""
    old, steps = run.probation, run.totals.steps
    assert old is not None
    if not holdout.is_unedited(run, old, objective.vector, point.x):
        return Verdict.WON, point
    copy = objective.evaluate(old.x)
    wins = old.wins + 1 if copy.loss <= point.loss else 0
    run.probation = replace(
        old, model_loss=point.loss, model_grad_norm=point.grad_norm, review=steps + choice.REVIEW, wins=wins
    )
    return choice.on_review(choice.Mark(steps, copy.loss), point.loss, wins, old.exact_work), copy
