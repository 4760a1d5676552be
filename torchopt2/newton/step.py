"""One damped Newton iteration:

1. solve (B + λI)·v = −g                                  `setup`, a `Subproblem`
2. cut v to the trust radius, and add geodesic corrections   `geodesic`
3. search along that arc
4. take L-BFGS steps for as long as they pay                 `secant_steps`
5. update λ and the radius                                   `damping`

A sum of squares with many rows begins with iterations on samples instead: `sampled`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from torchopt2.control.ray import Ray
from torchopt2.control.searching import search
from torchopt2.core.iteration import Iteration, Move
from torchopt2.core.state import Details
from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.hessian import Hessian
from torchopt2.curvature.jacobian.sweep import DeclinedError
from torchopt2.linalg.limited_memory import LimitedMemory
from torchopt2.linalg.shapes import Vector
from torchopt2.line_search import Armijo
from torchopt2.newton import sampled, setup
from torchopt2.newton.damping import EXCELLENT, GOOD, Damping, Outcome
from torchopt2.newton.geodesic import Arc, CorrectedStep, corrected_step
from torchopt2.newton.preconditioners import choice
from torchopt2.newton.preconditioners.protocol import Experience
from torchopt2.newton.sample_plan import Plan
from torchopt2.newton.sampled import Sampling
from torchopt2.newton.secant_steps import secant_steps
from torchopt2.newton.setup import Curvature, as_least_squares
from torchopt2.newton.subproblem import Model, WholeSubproblem
from torchopt2.objective.ledger import Counts
from torchopt2.objective.objective import Point

# A Gauss-Newton step that leaves more than this share of a sum of squares has met residuals that will not
# vanish, whose curvature B lacks.
_LARGE_RESIDUAL = 0.995
_NEW_PROBLEM = 10  # new data that raise the loss so many times pose one
_SET_UP = 5  # about how many evaluations it costs to read a graph and build a preconditioner


@dataclass(frozen=True)
class NewtonMemory:
    damping: Damping | None = None
    experience: Experience = field(default_factory=Experience)
    pairs: LimitedMemory | None = None
    previous_step: Vector | None = None  # while steps have a trust radius
    straight: bool = True  # the last step needed no geodesic correction
    first_grad_norm: float | None = None  # of the first solve with the Hessian
    sampling: Sampling | None = None
    unsampled: str | None = None  # once a loss with many rows is sampled no more: why, or "" for no need

    @property
    def leverage(self) -> float:
        """The mean over the rows of the last solve, or 1 if that is unknown."""
        return self.sampling.plan.leverage if self.sampling else self.experience.leverage


def newton_step(iteration: Iteration[Any], memory: NewtonMemory) -> Move | None:
    if iteration.on_new_data and iteration.point.loss > _NEW_PROBLEM * (iteration.previous_loss or 0) > 0:
        old = memory.sampling
        anew = old and old.restarted(Plan(old.plan.counts))
        memory = replace(memory, sampling=anew, unsampled=memory.unsampled or None)
    is_open = memory.unsampled is None and sampled.is_allowed(iteration)
    if is_open and (memory.sampling or sampled.has_many_rows(iteration)):
        try:
            if memory.sampling or not sampled.are_rows_local(iteration):
                return _on_samples(iteration, memory)
            memory = replace(memory, unsampled="")
        except DeclinedError as error:
            # Samples that have served so far fail their check once round-off is all that is left.
            memory = replace(memory, unsampled="" if memory.sampling else str(error))
    return _on_all_rows(iteration, replace(memory, sampling=None))


def _on_samples(iteration: Iteration[Any], memory: NewtonMemory) -> Move:
    new, sampling, shift, is_waiting = sampled.sampled_step(iteration, memory.sampling)
    details = Details(float(not is_waiting), shift, None, "gauss_newton", "sample", 0, "exact")
    memory = NewtonMemory(sampling=sampling, unsampled=None if sampling else "")
    return Move(new, details, memory, is_waiting=is_waiting)


def _on_all_rows(iteration: Iteration[Any], memory: NewtonMemory) -> Move | None:
    objective, point, before = iteration.objective, iteration.point, replace(iteration.objective.counts)
    B, declined = setup.curvature(iteration, memory.experience)
    if iteration.is_challenge and not (isinstance(B, GaussNewton) and B.is_stored):
        return None
    shift = setup.shift(iteration, B, memory.damping)
    M, unfitted = setup.preconditioner(
        iteration, B, shift, memory.experience, memory.previous_step, memory.damping
    )
    if iteration.is_challenge and M.leverage == 1:
        return None
    if isinstance(B, Hessian):
        memory = replace(memory, first_grad_norm=memory.first_grad_norm or point.grad_norm)
    saved = None if iteration.on_new_data else memory.pairs
    subproblem, pairs = setup.subproblem(iteration, B, shift, M, saved, memory.first_grad_norm or 0)

    radius, kept = subproblem.first_radius(), memory.damping.radius if memory.damping else None
    has_radius = radius < math.inf
    if has_radius and kept is not None:
        radius = kept
    if (outcome := _solved(iteration, B, subproblem, radius, straight=memory.straight)) is None:
        return None
    # λ was chosen for the Euclidean norm. In a sketch's, large inputs put it 1/dimension over B's trace.
    first_scale = min(max(M.dimension or 0, objective.eps), 1) if kept is None else 1.0
    damping, new = Damping.after(outcome, radius, first_scale), outcome.new

    if _wants_secant_steps(iteration, B, outcome, has_radius=has_radius):
        # If B and M lack nothing, old pairs would mislead.
        is_complete = outcome.rho > EXCELLENT and M.name != "lbfgs"
        if pairs := pairs or setup.pairs(iteration, None if is_complete else saved):
            cost = _cost(B, before, objective.counts)
            new = secant_steps(
                objective, point, new, pairs, M, cost, is_complete=is_complete, by_gradient=not has_radius
            )
            damping = damping.after_secant_steps(point, outcome.new, new)

    memory = replace(
        memory,
        damping=damping,
        experience=choice.after_solve(memory.experience, M, subproblem.iterations, shift),
        pairs=pairs or saved,
        previous_step=outcome.new.x - point.x if has_radius else None,
        straight=outcome.path.straight,
    )
    details = Details(
        step_length=outcome.t,
        mode="exact",
        damping=shift,
        curvature=B.name,
        preconditioner=M.name,
        cg_iterations=subproblem.iterations,
        declined=" ".join(filter(None, (declined or unfitted, memory.unsampled))) or None,
    )
    return Move(new, details, memory)


def _solved(
    iteration: Iteration[Any], B: Curvature, subproblem: WholeSubproblem, radius: float, *, straight: bool
) -> Outcome | None:
    """Steps 1 to 3. `straight`: the last step needed no correction."""
    model, settings = subproblem.solve(), iteration.options
    if not model.slope < 0:
        return None
    path = CorrectedStep(1.0, None, straight)
    if settings["geodesic"] and (squares := as_least_squares(B)):
        path = corrected_step(squares, model, subproblem.correction, straight, radius)
    # After corrections the slope at the end is mostly the valley's wall, and tells the Wolfe search nothing.
    is_settled = radius < math.inf and not path.straight and settings["line_search"] == "wolfe"
    found = _search(iteration, model, path, is_settled=is_settled)
    return found and Outcome(model, path, iteration.point, *found)


def _search(
    iteration: Iteration[Any], model: Model, path: CorrectedStep, *, is_settled: bool
) -> tuple[Point, float, float] | None:
    """The new point on the path, the multiple t of v that it took, and ρ, which is 0 if the step was cut.

    Args:
        is_settled: ask no more of the path's end than a sufficient decrease.
    """
    objective, point, lr = iteration.objective, iteration.point, iteration.options["lr"]
    if path.end is not None:
        arc = Arc(objective, point, path.t * model.v, path.end, path.t * model.slope)
        if (move := arc.search(Armijo(), lr) if is_settled else search(iteration, arc)) is None:
            return None
        rho = model.agreement(1, path.end.loss - point.loss) if path.t == 1 else 0.0
        # A model that needed correcting was not excellent, whatever came of it.
        return move.point, move.t * path.t, rho if path.straight else min(rho, EXCELLENT)
    if (move := search(iteration, Ray(objective, point, model.v, model.slope), path.t)) is None:
        return None
    cut = move.t < min(lr, 1)
    return move.point, move.t, 0.0 if cut else model.agreement(move.t, move.point.loss - point.loss)


def _wants_secant_steps(
    iteration: Iteration[Any], B: Curvature, outcome: Outcome, *, has_radius: bool
) -> bool:
    settings = iteration.options
    if settings["preconditioner"] is None or settings["line_search"] is None:
        return False
    if has_radius and outcome.agreement > GOOD:  # A small decrease that B predicted shows no fault in B.
        return False
    # On a minibatch they would only overfit, and at the start we cannot tell whether this is one.
    if iteration.on_new_data or iteration.objective.counts.iterations == 0:
        return False
    return as_least_squares(B) is None or outcome.new.loss > _LARGE_RESIDUAL * iteration.point.loss


def _cost(B: Curvature, before: Counts, after: Counts) -> float:
    """Of a Newton step, in evaluations. Finite differences have been counted as those already."""
    product = 0 if B.name == "finite_difference" else 1 if isinstance(B, GaussNewton) and B.is_stored else 2
    return _SET_UP + after.evaluations - before.evaluations + product * (after.products - before.products)
