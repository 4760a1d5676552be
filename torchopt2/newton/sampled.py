"""An iteration for a sum of squares with many rows: many Gauss-Newton steps, each on a fresh sample.

    z ← x + lead
    repeat, for the work of about a dozen calls of the closure:
        draw a sample, and solve for v in the space of its rows           `sample_plan`, `by_rows`
        z ← z + v
        now and then, survey all rows at z
    x ← the lowest z of the surveys, if that is lower than x; otherwise a short gradient step

z may go uphill, which is how it crosses plateaus. The model holds x, which never does.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.core.iteration import Iteration
from torchopt2.curvature.sample import reading
from torchopt2.curvature.sample.sampler import Sampler
from torchopt2.linalg.devices import kind_of
from torchopt2.linalg.shapes import Vector
from torchopt2.newton import damping, sample_cost
from torchopt2.newton.by_rows import ByRows
from torchopt2.newton.sample_cost import Cost
from torchopt2.newton.sample_plan import FIRST_ROWS, Plan
from torchopt2.objective.objective import Point, read

# With fewer rows, parameters or entries of J than these, a step on all rows is cheap enough.
_MANY_ROWS, _MANY_PARAMETERS, _MANY_ENTRIES = 8 * FIRST_ROWS, 2**11, 2**25
_REACH = 0.5  # the least share of the parameters on which a few rows must depend
_ITERATION, _BETWEEN_SURVEYS = 32, 8  # their work, in surveys
_CALLS = 3  # of the closure in a step: at the start, for the tape and at the end
_ADAPT_EVERY = 5  # steps
_DIVERGED = 1e3  # times the loss at x
_ROUNDINGS = 10  # λ must exceed so many of JJ', or that is formed in float64
_LAST_STAGE = 8
# Near a solution, steps on all rows converge faster. They take over from a slow iteration if they are cheap.
_SLOW, _NEARLY_SOLVED, _CHEAP = 0.25, 1e-5, 2**35


@dataclass(frozen=True)
class Sampling:
    lead: Vector  # z − x
    step: Vector  # the last v
    plan: Plan
    ratio: float = damping.FIRST_RATIO  # λ over the weighted loss

    def restarted(self, plan: Plan | None = None, ratio: float | None = None) -> "Sampling":
        """From x."""
        zeros = torch.zeros_like(self.lead)
        return Sampling(zeros, zeros, plan or self.plan, ratio or self.ratio)


class Sampled(NamedTuple):
    point: Point  # the old one, if no lower was found
    sampling: Sampling | None  # None once steps on all rows are to take over
    damping: float
    is_waiting: bool  # for z to come down


def is_allowed(iteration: Iteration[Any]) -> bool:
    """By the options and the closure's habits."""
    objective, settings = iteration.objective, iteration.options
    is_default = settings["curvature"] != "hessian" and settings["preconditioner"] == "auto"
    is_free = settings["damping"] is None and settings["line_search"] is not None
    is_plain = not (objective.chunked or objective.opaque or objective.findings.misread)
    is_unheld = objective.free is None and objective.findings.writes == "no"
    has_calls = (settings["max_eval"] or math.inf) > _CALLS
    return is_default and is_free and is_plain and is_unheld and has_calls and objective.eps < 1e-6


def has_many_rows(iteration: Iteration[Any]) -> bool:
    objective, n = iteration.objective, len(iteration.point.x)
    if n < _MANY_PARAMETERS or (root := objective.graph(iteration.point)) is None:
        return False
    rows = objective.ranks.gather(lambda: reading.rows_to_sample(root, objective.vector))
    return all(rows) and sum(rows) >= max(_MANY_ROWS, _MANY_ENTRIES / n)


def are_rows_local(iteration: Iteration[Any]) -> bool:
    """Whether a sample would miss most of the parameters. J is then sparse, and a step on all rows cheap."""
    objective = iteration.objective
    root = objective.graph(iteration.point)
    assert root is not None
    return objective.ranks.any(lambda: reading.reach(root, objective.vector) < _REACH, objective.vector)


def sampled_step(iteration: Iteration[Any], sampling: Sampling | None) -> Sampled:
    """Raises DeclinedError."""
    objective, point, budget = iteration.objective, iteration.point, iteration.options["memory_budget"]
    sampler = Sampler(objective, point, int(budget) // 2)
    if sampling is None or len(sampling.plan.counts) != len(sampler.extents):
        zeros = torch.zeros_like(point.x)
        sampling = Sampling(zeros, zeros, Plan.first(sampler.extents))
    run = _Run(sampler, sampling, point.x, budget)
    is_over = run.go()
    objective.counts.products += run.steps
    trace = sum(run.state.plan.traces) or math.inf  # which bounds the curvature
    new = objective.aside(point.x - point.grad / trace if run.best is None else run.best)
    is_waiting = run.best is None or not new.loss < point.loss
    new = new if new.loss < point.loss else point
    sampling = replace(run.state, lead=point.x + run.state.lead - new.x)
    is_slow = _SLOW * point.loss < new.loss < _NEARLY_SOLVED * iteration.progress.first_loss
    is_over |= is_slow and sample_cost.of_sketch(sampler.extents, sampling.plan.counts, len(point.x)) < _CHEAP
    return Sampled(new, None if is_over else sampling, run.damping, is_waiting)


class _Run:
    """The steps of one iteration."""

    def __init__(self, sampler: Sampler, state: Sampling, x: Tensor, budget: float) -> None:
        self._sampler, self._x, self._budget, self.state = sampler, x, budget, state
        self._survey_work, self._least = sample_cost.of_survey(sampler.extents), sum(sampler.losses)
        self.best: Tensor | None = None
        self.steps, self.damping = 0, 0.0

    def go(self) -> bool:
        """Returns whether samples have done what they can."""
        self._survey()
        spent = unsurveyed = 0.0
        while (cost := self._step()) is not None:
            spent, unsurveyed = spent + cost.work, unsurveyed + cost.work
            is_last = spent + cost.work > _ITERATION * self._survey_work
            if is_last or unsurveyed >= _BETWEEN_SURVEYS * self._survey_work:
                spent, unsurveyed = spent + self._survey_work, 0.0
                self._survey()
                if self.state.ratio > damping.MOST_RATIO:
                    return True
                if self.state.plan.has_stalled:
                    return self._next_stage(cost)
            if is_last:
                return False
        self._go_back()
        return self.state.ratio > damping.MOST_RATIO

    def _step(self) -> Cost | None:
        """None if the sample's loss is 0 or not finite."""
        sampler, state, z = self._sampler, self.state, self._x + self.state.lead
        sample = sampler.draw(z, rows := state.plan.rows(sampler.extents))
        traces = [j.row_weights().sum() for j in sample.jacobians]
        numbers = read(*traces, *(r.dot(r) / 2 for r in sample.residuals))
        plan = state.plan.after_sample(numbers[: len(rows)], numbers[len(rows) :])
        if not (math.isfinite(sum(numbers)) and (shift := state.ratio * plan.weighted(plan.losses)) > 0):
            return None
        kind, row = kind_of(z.device), max(plan.traces) / max(rows)
        is_wide = shift < _ROUNDINGS * torch.finfo(z.dtype).eps * row and z.dtype != kind.wide
        penalty = sampler.diagonal, sampler.slope(z)
        subproblem = ByRows(
            sample, plan.weights, shift, state.step, *penalty, kind.wide if is_wide else z.dtype
        )
        model, ratio = subproblem.solve(), state.ratio
        cost = Cost.of(sample, sampler.extents, kind.wide_cost if is_wide else 1)
        if plan.steps % _ADAPT_EVERY == 0:
            nonlinearity = subproblem.nonlinearity(sampler.residuals(z + model.v))
            error, *leverages = read(nonlinearity, *subproblem.leverages())
            ratio = damping.next_ratio(ratio, error)
            plan = plan.resized(leverages, sampler.extents, self._room(cost))
        self.state = Sampling(state.lead + model.v, model.v, plan, ratio)
        self.steps, self.damping = self.steps + 1, shift
        return cost

    def _survey(self) -> None:
        z, plan = self._x + self.state.lead, self.state.plan
        losses, rise = self._sampler.survey(z)
        if not plan.weighted(losses) <= _DIVERGED * plan.weighted(self._sampler.losses):
            self._go_back()
            self._sampler.survey(self._x)
            return
        if self.steps and sum(losses) + rise < self._least:
            self.best, self._least = z, sum(losses) + rise
        self.state = replace(self.state, plan=plan.after_survey(losses))

    def _go_back(self) -> None:
        plan = replace(self.state.plan, losses=[], traces=[])
        self.state = self.state.restarted(plan, damping.ratio_after_failure(self.state.ratio))

    def _next_stage(self, cost: Cost) -> bool:
        """Steps on all rows take over from a large sample if their factors fit, and at last in any case."""
        plan, extents, room = self.state.plan, self._sampler.extents, self._room(cost)
        can_grow = room > 1.2 and 4 * sum(plan.rows(extents)) < sum(e.rows for e in extents)
        ratio = self.state.ratio if can_grow else damping.ratio_after_failure(self.state.ratio)
        self.state = self.state.restarted(plan.next_stage(room if can_grow else 1), ratio)
        if self.best is not None:
            self.state = replace(self.state, lead=self.best - self._x)
        return plan.stage >= _LAST_STAGE or (plan.stage > 0 and cost.bytes_of_all <= self._budget / 2)

    def _room(self, cost: Cost) -> float:
        return cost.room(_ITERATION * self._survey_work, self._budget)
