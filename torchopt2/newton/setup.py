"""What an exact iteration of NewtonCG chooses before it solves: B, λ, M, the pairs and the subproblem.

The memory budget goes half to the Jacobian's factors, a quarter to M and a quarter to the pairs.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.iteration import Iteration
from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.hessian import Hessian
from torchopt2.linalg.limited_memory import LimitedMemory
from torchopt2.newton import damping
from torchopt2.newton.by_cg import ByCG
from torchopt2.newton.damping import Damping
from torchopt2.newton.in_sketch import InSketch, layer_weights
from torchopt2.newton.preconditioners import choice
from torchopt2.newton.preconditioners.protocol import Experience, Preconditioner, Request
from torchopt2.newton.preconditioners.sketch import Sketch
from torchopt2.newton.subproblem import WholeSubproblem

Curvature = GaussNewton | Hessian

_UNFITTED = (
    "No exact solve for {:,} residuals and {:,} parameters fits in {:,.1f} MiB, a quarter of memory_budget. "
    "Raise memory_budget, or use fewer rows or a smaller model."
)
_FIRST_EUCLIDEAN = 0.9  # as after a step that removed nine tenths of the loss


def curvature(iteration: Iteration[Any], experience: Experience) -> tuple[Curvature, str | None]:
    """B, and why it is not a stored Jacobian's, unless that is by choice."""
    objective, point, settings = iteration.objective, iteration.point, iteration.options
    hessian = Hessian(objective, point)
    if settings["curvature"] == "hessian":
        return hessian, None
    lazy = not choice.may_factorise(settings["preconditioner"], len(point.x), experience)
    B = GaussNewton(objective, point, int(settings["memory_budget"]) // 2, lazy=lazy)
    if B.found and not (B.is_stored or iteration.is_challenge):  # Its products differentiate twice.
        evaluations = objective.counts.evaluations
        if not hessian.by_autograd():
            return hessian, B.declined
        if objective.counts.evaluations > evaluations and not objective.chunked:
            # Finding that out, which happens once, has cost us the graph.
            return curvature(iteration, experience)
    if not B.found and settings["curvature"] == "gauss_newton" and objective.counts.iterations == 0:
        message = "The loss's graph shows no squares or cross-entropy, so NewtonCG uses the Hessian."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return B if B.found else hessian, B.declined


def as_least_squares(B: Curvature) -> GaussNewton | None:
    """B, if the loss is a sum of squares whose Jacobian outlasts the graph."""
    return (
        B if isinstance(B, GaussNewton) and B.is_square and B.is_stored and not B.objective.chunked else None
    )


def shift(iteration: Iteration[Any], B: Curvature, record: Damping | None) -> float:
    """λ."""
    if (fixed := iteration.options["damping"]) is not None:
        return float(fixed)
    if record is None:
        return damping.first(iteration.point, B.product)
    if iteration.on_new_data and iteration.previous_loss is not None and record.radius is None:
        return record.on_new_data(iteration.point.loss - iteration.previous_loss)
    return record.next


def preconditioner(
    iteration: Iteration[Any],
    B: Curvature,
    shift: float,
    experience: Experience,
    previous_step: Tensor | None,
    record: Damping | None,
) -> tuple[Preconditioner, str | None]:
    """M, and why it is no exact solve, if memory alone ruled that out."""
    if not isinstance(wanted := iteration.options["preconditioner"], str):
        return choice.Given(None if wanted is None else "custom", wanted), None
    if isinstance(B, GaussNewton) and wanted != "lbfgs":
        # B may be singular, so M needs a shift even where the system has none.
        shift = shift or math.sqrt(B.objective.eps) * damping.first(B.point, B.product)
        if shift > torch.finfo(B.diagonal.dtype).tiny:
            budget, within = (
                int(iteration.options["memory_budget"]) // 4,
                _to_span(iteration, B, previous_step),
            )
            request = Request(B, shift, budget, experience, within=within, euclidean=_euclidean(B, record))
            M = choice.build(wanted, request, exact=iteration.is_challenge)
            is_unfitted = B.is_square and B.has_factors and request.refused >= set(choice.EXACT)
            return M, _UNFITTED.format(B.rows, len(B.diagonal), budget / 2**20) if is_unfitted else None
    return choice.Given("lbfgs"), None


def _euclidean(B: GaussNewton, record: Damping | None) -> float:
    """The least share of the Euclidean norm in a sketch's damping.

    The activations' norm alone leaves the weights up to twice as large, which raises the round-off and the
    error between the points. So it is used only as far as progress is slow.
    """
    if record is None:
        return _FIRST_EUCLIDEAN
    return record.gain / (record.gain + abs(B.point.loss)) if record.gain > 0 else 0.0


def _to_span(
    iteration: Iteration[Any], B: GaussNewton, previous_step: Tensor | None
) -> Callable[[], tuple[Tensor, ...]] | None:
    """If this step may be solved inside a sketch, what finds the last step and the layers' weights."""
    settings = iteration.options
    is_free = settings["damping"] is None and settings["geodesic"] and settings["line_search"] is not None
    if not (is_free and as_least_squares(B) and B.has_layers):
        return None
    return lambda: (torch.zeros_like(B.point.x) if previous_step is None else previous_step, layer_weights(B))


def pairs(iteration: Iteration[Any], saved: LimitedMemory | None) -> LimitedMemory | None:
    """A copy to add to, since the step may yet fail. None if no history is wanted, or two do not fit."""
    like, budget = iteration.point.grad, int(iteration.options["memory_budget"]) // 4
    if not (size := min(iteration.options["history_size"], budget // (4 * like.nbytes))):
        return None
    return LimitedMemory.empty(size, like) if saved is None else saved.copy(size)


def subproblem(
    iteration: Iteration[Any],
    B: Curvature,
    shift: float,
    M: Preconditioner,
    saved: LimitedMemory | None,
    first_grad_norm: float,
) -> tuple[WholeSubproblem, LimitedMemory | None]:
    """With the history to which its solve adds pairs, if it does."""
    if isinstance(B, GaussNewton) and isinstance(M, Sketch) and M.within:
        return InSketch(B, shift, M), None
    objective, point, max_iter = iteration.objective, iteration.point, iteration.options["max_cg_iter"]
    system = ByCG(B, objective, point, shift, M, max_iter, first_grad_norm, is_factored=M.name == "cholesky")
    if M.name == "lbfgs" and (copy := pairs(iteration, saved)) is not None:
        system.pairs = copy
        if saved is not None:
            system.M = partial(saved.times, first=M, gamma=saved.fitted_gamma(M))
    return system, system.pairs
