"""The one iteration loop: propose a move, and commit it only when it has been accepted.

A step is *blind* if it cannot evaluate the point that it moves to, as under torch's LBFGS with `max_eval=1`.
It `_depart`s from its point, and the next step's first evaluation `_arrive`s and completes the secant pair.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from torchopt2.core import stopping
from torchopt2.core.iteration import Iteration, Move, Termination
from torchopt2.core.report import FINAL, Status
from torchopt2.core.state import Departure, Layout, M
from torchopt2.core.stepping import ClosureOptimizer
from torchopt2.core.stopping import Progress
from torchopt2.objective import habits
from torchopt2.objective.objective import NotRepeatedError, Objective, Point
from torchopt2.objective.point import Secant

_GO_ON = Termination(Status.RUNNING)
_NO_SEARCH = (
    "The closure computes no gradient, so the step uses the one in .grad, with no line search. Compute the "
    "loss inside the closure, outside torch.no_grad(), or pass line_search_fn=None."
)


class IterativeOptimizer(ClosureOptimizer[M]):
    """A method supplies `_propose` and `_steepest_descent`, and may supply `_learn`. The rest is here."""

    # What a method supplies.

    def _propose(self, iteration: Iteration[M]) -> Move | None:
        """Find an acceptable point, evaluated with its gradient, or return None."""
        raise NotImplementedError

    def _steepest_descent(self, iteration: Iteration[M]) -> Move | None:
        """Search along the negative gradient: the last resort when `_propose` fails."""
        raise NotImplementedError

    def _learn(self, iteration: Iteration[M], move: Move, secant: Secant) -> M | None:
        """The memory after an accepted move, updated in place if that is cheaper. No closure calls."""
        return move.memory

    def _leaner(self, options: dict[str, Any]) -> dict[str, Any] | None:
        """Options under which `_propose` needs less memory, if there are any."""
        return None

    def _shorten(self, iteration: Iteration[M], move: Move, share: float) -> Move | None:
        """At most that share of the move."""
        raise NotImplementedError

    def _check_termination(self, iteration: Iteration[M], *, failed: bool) -> Termination:
        """Judge a point where the run has gone quiet, or from which it has `failed` to move."""
        raise NotImplementedError

    def _is_check_due(self, iteration: Iteration[M]) -> bool:
        return stopping.is_due(iteration.progress, iteration.options, iteration.point)

    def _way_out(self, iteration: Iteration[M]) -> Move | None:
        """The method's own way down from a saddle, where even the user's tolerances do not end the run."""
        return None

    # The loop.

    def _take_step(self, objective: Objective, settings: dict[str, Any]) -> None:
        point = objective.start()
        if objective.is_blind and settings["line_search"] is not None:
            warnings.warn(_NO_SEARCH, stacklevel=1)
            settings["line_search"] = None
        self._descend(objective, point, settings)

    def _descend(self, objective: Objective, point: Point, settings: dict[str, Any]) -> None:
        """Iterate from a step's first evaluation, until the run is done or the step is over."""
        run, findings = self._run, objective.findings
        if findings.writes in ("somehow", "clamps"):
            point = habits.clamps_as_bounds(objective, point)
        iteration, share = self._resume(objective, point, settings)
        if run.status in FINAL or settings["lr"] == 0:
            return
        is_short = share < stopping.SHORT_BATCH
        outcome, iterations = self._status_at(iteration), 0
        while outcome.move is not None or outcome.status is Status.RUNNING:
            if iterations == settings["max_iter"]:
                return
            reweighted_before = findings.reweights
            if outcome.move is None:
                outcome = self._advance(iteration, share)
            # An attempt may show that the closure is not the function that it was taken for.
            if findings.reweights != reweighted_before:
                iteration, outcome = self._restart_with_weights_held(iteration), _GO_ON
                continue
            if findings.writes == "somehow":
                iteration, outcome = self._restart_with_writes_known(iteration), _GO_ON
                continue
            if (move := outcome.move) is None:
                run.memory = None
                break
            iterations += 1
            if objective.is_blind:
                return self._depart(iteration, move)
            self._commit(iteration, move, learn=not is_short)
            iteration = Iteration(objective, move.point, settings, run.memory, run.progress)
            outcome = (
                self._status_at(iteration)
                if outcome.status is Status.RUNNING
                else Termination(outcome.status)
            )
            run.status = Status.RUNNING if outcome.move else outcome.status
            if self._is_called_off(objective) or is_short:
                return
        run.status = outcome.status

    def _restart_with_weights_held(self, iteration: Iteration[M]) -> Iteration[M]:
        """The closure recomputes weights of its loss. The objective holds them from now on."""
        objective = iteration.objective
        point = objective.accepted = objective.repeat(iteration.point)
        return Iteration(objective, point, iteration.options, None, replace(self._run.progress, stalls=0))

    def _restart_with_writes_known(self, iteration: Iteration[M]) -> Iteration[M]:
        """The closure writes to the parameters. If it clamps them, its limits are bounds from now on."""
        run, point = self._run, habits.clamps_as_bounds(iteration.objective, iteration.point)
        run.memory, run.progress = None, replace(run.progress, grad_norm=point.grad_norm)
        return Iteration(iteration.objective, point, iteration.options, None, run.progress)

    def _resume(
        self, objective: Objective, point: Point, settings: dict[str, Any]
    ) -> tuple[Iteration[M], float]:
        """Bring the state up to date with a step's first evaluation.

        Returns the first iteration, and the rows of this batch over those of the last.
        """
        run, share, previous_loss = self._run, 1.0, None
        if run.layout != (layout := Layout.of(objective.vector)):
            run.layout, run.memory, run.departure, run.progress = layout, None, None, Progress()
        if run.departure is not None:
            self._arrive(objective, point, settings, run.departure)
        old = run.progress
        is_identical = (point.loss, point.grad_norm) == (old.loss, old.grad_norm)
        if is_identical or (old.is_near(point, objective.eps) and habits.jitters(objective, point)):
            # The closure is the last step's, so the run goes on.
            stalls = 0 if run.status is Status.SEARCH_FAILED else old.stalls  # the cause may have passed
            run.progress = replace(old, loss=point.loss, stalls=stalls, revisited=True, interrupted=False)
            if self._stays_done(settings):
                return Iteration(objective, point, settings, run.memory, run.progress), share
            previous_loss = point.loss if old.interrupted else None
        else:
            is_first = math.isnan(old.loss)
            share = objective.ranks.average(old.share(objective.sizes), objective.vector)
            run.progress = Progress.start(point, objective.sizes, is_first=is_first)
            if not is_first:  # New weights of the loss are no new data.
                previous_loss = point.loss if objective.findings.reweights else old.loss
        run.status = Status.RUNNING
        return Iteration(objective, point, settings, run.memory, run.progress, previous_loss), share

    def _stays_done(self, settings: dict[str, Any]) -> bool:
        """On the same closure. A failed search is tried again, and so are tolerances, which may be new."""
        status = self._run.status
        if status in (Status.CONVERGED_GRADIENT, Status.CONVERGED_CHANGE):
            return settings["tolerance_grad"] is None and settings["tolerance_change"] is None
        return status in FINAL and status is not Status.SEARCH_FAILED

    def _status_at(self, iteration: Iteration[M]) -> Termination:
        """How the run stands at the accepted point."""
        run, point, settings = self._run, iteration.point, iteration.options
        if (status := stopping.check(run.progress, settings, point)) is not Status.RUNNING:
            move = None if status is Status.UNBOUNDED else self._way_out(iteration)
            return Termination(Status.RUNNING if move else status, move)
        if not self._is_check_due(iteration):
            return _GO_ON
        outcome = self._termination(iteration, failed=False)
        if outcome == _GO_ON:
            run.progress = replace(run.progress, quiet=0, checks=run.progress.checks or 1)
        return outcome

    def _advance(self, iteration: Iteration[M], share: float) -> Termination:
        """The method's own move, or else steepest descent, which drops the memory, or else the reason."""
        if iteration.progress.stalls < stopping.PATIENCE and iteration.point.has_slope:
            move = self._try_to_propose(iteration)
            if move is None and (move := self._steepest_descent(iteration)) is not None:
                move = move._replace(details=replace(self._run.details, step_length=move.t))
            if move is not None:
                is_short = share < stopping.SHORT_BATCH and not iteration.objective.is_blind
                return Termination(
                    Status.RUNNING, self._shorten(iteration, move, share) if is_short else move
                )
        return self._termination(iteration, failed=True)

    def _try_to_propose(self, iteration: Iteration[M]) -> Move | None:
        with suppress(torch.linalg.LinAlgError, NotRepeatedError):  # failures like any other
            return self._holder.economy.propose(self._propose, iteration, self._leaner)
        return None

    def _termination(self, iteration: Iteration[M], *, failed: bool) -> Termination:
        """Look for a way down. Unless there is one, say why the run ends."""
        if iteration.objective.is_blind:
            return _GO_ON
        if (move := self._way_out(iteration)) is not None:
            return Termination(Status.RUNNING, move)
        status, move = self._check_termination(iteration, failed=failed)
        return Termination(status, move and Move(move.point, self._run.details, is_rescue=True))

    def _commit(self, iteration: Iteration[M], move: Move, *, learn: bool) -> None:
        """Make an accepted move the run's state. Unless it is to `learn`, the memory stays as it was."""
        run, secant = self._run, Secant.between(iteration.point, move.point)
        progress = stopping.advanced(run.progress, iteration.options, secant)
        if move.is_waiting:
            progress = replace(progress, change=stopping.Change(), stalls=0, quiet=0)
        memory, run.memory = run.memory, None  # An interrupted update must cost the history, not corrupt it.
        if move.is_rescue:
            memory, progress = None, replace(progress, checks=progress.checks + 1, stalls=0)
        elif learn:
            memory = self._learn(iteration, move, secant)
        else:
            progress = replace(progress, interrupted=True)
        iteration.objective.accepted = move.point
        run.memory, run.details, run.progress = memory, move.details, progress
        run.counts.iterations += 1

    def _depart(self, iteration: Iteration[M], move: Move) -> None:
        run, point = self._run, iteration.point
        iteration.objective.ranks.broadcast([move.point.x])
        iteration.objective.accepted = replace(point, x=move.point.x)
        run.memory, run.details, run.departure = move.memory, move.details, Departure(point.x, point.grad)
        run.counts.iterations += 1

    def _arrive(self, objective: Objective, point: Point, settings: dict[str, Any], start: Departure) -> None:
        run, old = self._run, Point(start.x, self._run.progress.loss, start.grad)
        iteration = Iteration(objective, old, settings, run.memory, run.progress)
        move, run.memory, run.departure = Move(point, run.details, run.memory), None, None
        run.memory, run.progress = self._learn(iteration, move, Secant.between(old, point)), Progress()
