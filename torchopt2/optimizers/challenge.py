"""Gathers the evidence for `choice` while exact steps challenge a run of stochastic ones.

They move a copy of the weights. The model and the stochastic state wait, so a failure costs only its time.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchopt2.core.iteration import Iteration, Move
from torchopt2.core.state import Challenger, Layout, Run
from torchopt2.core.stopping import Progress
from torchopt2.newton.step import NewtonMemory
from torchopt2.objective.objective import Objective, Point
from torchopt2.optimizers import choice, holdout
from torchopt2.optimizers.choice import Verdict


def step(
    run: Run[NewtonMemory],
    objective: Objective,
    point: Point,
    settings: dict[str, Any],
    propose: Callable[[Iteration[NewtonMemory]], Move | None],
) -> tuple[Verdict, Point]:
    """From a step's first evaluation. Also returns the challenger's on the same batch."""
    vector, old, totals = objective.vector, run.challenger, run.totals
    if run.findings.writes != "no" or (old and not holdout.is_unedited(run, old, vector, point.x)):
        return Verdict.LOST, point  # The user has a hand in the weights, and the copy would miss that.
    if old is None:  # Only new batches can be won on, so the first step waits to see one.
        _wait(run, objective, point, Challenger(point.x, point.x.norm(), wins=0, loss=math.inf))
        return Verdict.OPEN, point
    is_new = not run.progress.is_near(point, objective.eps)
    if not is_new and totals.echoes == 1:
        return Verdict.LOST, point
    rival = point if old.loss == math.inf else objective.evaluate(old.x)
    if is_new:
        wins, strikes = choice.tally(old.wins, old.strikes, rival.loss, point.loss, old.gain)
        old = replace(old, wins=wins, strikes=strikes)
    bout = choice.Bout(rival.loss, point.loss, old.wins, totals.challenge - 1, old.strikes)
    if (verdict := choice.on_challenge(bout)) is not Verdict.OPEN:
        return verdict, rival
    if not rival.has_slope:
        return Verdict.LOST, rival

    objective.accepted = rival
    iteration = Iteration(objective, rival, settings, run.memory, Progress(), old.loss, is_challenge=True)
    try:
        move = propose(iteration)
    finally:
        objective.accepted = point
    if move is None or choice.is_beyond_samples(move.memory.leverage):
        return Verdict.LOST, rival
    run.memory, new = move.memory, move.point
    _wait(run, objective, point, replace(old, x=new.x, loss=new.loss, gain=old.gain + rival.loss - new.loss))
    totals.challenge -= 1
    return Verdict.OPEN, rival


def _wait(run: Run[NewtonMemory], objective: Objective, point: Point, challenger: Challenger) -> None:
    """The model stays at `point`."""
    run.layout, run.challenger = Layout.of(objective.vector), challenger
    run.progress = Progress.start(point, objective.sizes, is_first=False)
    run.details = replace(run.details, step_length=0.0)
