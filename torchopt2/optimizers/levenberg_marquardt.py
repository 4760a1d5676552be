"""Nonlinear least squares by the method of Levenberg (1944) and Marquardt (1963)."""

import math
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import options
from torchopt2.core.iteration import Iteration
from torchopt2.core.objective import Point, read
from torchopt2.core.options import constructor_options
from torchopt2.linalg.least_squares import Solve
from torchopt2.optimizers.dense import MEMORY_BUDGET
from torchopt2.optimizers.linearisation import Linearisation
from torchopt2.optimizers.model_steps import GOOD, Trial, attempt, step_with_damping
from torchopt2.optimizers.searching import SearchingOptimizer

_RELIEF = 5  # what a good step divides λ by
_CORRECTIONS = 4  # of one step, each at the price of a closure call
_BEND = 0.5  # a correction longer than this share of the step is beyond the reach of the expansion
_REFINEMENTS = 20  # closure calls for one step whose decrease is lost in round-off


class LevenbergMarquardt(SearchingOptimizer):
    """Solves (J'J + λD)·s = −J'r for a loss that is a sum of squares, and adapts λ.

    The closure returns the residuals, or a loss made of `mse_loss`, squares and constant weights.

    Args:
        params: parameters or parameter groups, which are optimized jointly.
        lr: divides the first λ, and so scales the first step (default: 1).
        max_iter: iterations in one `step` (default: 1).
        max_eval: a hard cap on closure calls in one `step` (default: none).
        tolerance_grad: stop when no gradient entry is larger (default: relative).
        tolerance_change: stop when the loss and every parameter change by less (default: relative).
        scaling: D is the "identity", or for "marquardt" the largest diagonal of J'J so far, which makes the
            iterates independent of the parameters' units (default: "identity").
        geodesic: bend a step that the linear model predicts poorly, by geodesic acceleration. A closure
            that calls backward for several chunks gets straight steps (default: True).
        memory_budget: the most bytes for dense matrices; a larger problem is refused (default: 1 GiB).
        process_group: ranks to average over, for a model that DistributedDataParallel does not wrap.
    """

    _second_order = True
    _takes_residuals = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        scaling: Literal["identity", "marquardt"] = "identity",
        geodesic: bool = True,
        memory_budget: int = MEMORY_BUDGET,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, constructor_options(locals()))

    def _check_options(self, group: dict[str, Any]) -> None:
        super()._check_options(group)
        options.choice(group, "scaling", ("identity", "marquardt"))
        options.choice(group, "geodesic", (True, False))

    def _propose(self, iteration: Iteration) -> Point | None:
        point, settings = iteration.point, iteration.options
        model = Linearisation(iteration.objective, point, settings["memory_budget"])
        iteration.details["curvature"] = "gauss_newton"
        D = _scaling(iteration, model.diagonal)
        g = point.grad.to(D.dtype)

        def try_damping(damping: float) -> Trial | None:
            shift = damping * D
            solve = model.inverse(shift)
            v = solve(-g)
            (decrease,) = read(v.dot(shift * v - g) / 2)
            if not math.isfinite(decrease):
                return Trial(point, 0.0)
            trial = attempt(iteration, v.to(point.x.dtype), decrease)
            if trial is None or trial.rho > GOOD or trial.point.loss == math.inf:
                return trial
            # Residuals are differences, so the loss can be far noisier than one rounding.
            noise = iteration.objective.eps ** (2 / 3) * abs(point.loss)
            if trial.rho <= 0 and max(decrease, trial.point.loss - point.loss) <= noise:
                return _refined(iteration, solve, trial.point)
            if settings["geodesic"] and not iteration.objective.chunked:
                return _accelerated(iteration, model, solve, shift, trial, decrease)
            return trial

        # A linear residual would vanish at a damping of ‖g‖²/2f alone. Start bolder: a rejection is cheap.
        first = 0.1 * float(g.dot(g / D)) / (abs(point.loss) or 1.0) / settings["lr"]
        return step_with_damping(iteration, try_damping, first, _RELIEF)


def _scaling(iteration: Iteration, diagonal: Tensor) -> Tensor:
    """D. Keeping the largest values stops a parameter running off to where it is idle."""
    if iteration.options["scaling"] == "identity":
        return torch.ones_like(diagonal)
    largest = iteration.memory["scaling"] = diagonal.maximum(iteration.memory.get("scaling", diagonal))
    return torch.where(largest > 0, largest, largest.max())


def _accelerated(
    iteration: Iteration, model: Linearisation, solve: Solve, shift: Tensor, trial: Trial, decrease: float
) -> Trial:
    """Bend the step v to follow the residuals (Transtrum and Sethna, 2012).

    With J fixed, s ← s − (J'J + λD)⁻¹·(J'r(x + s) + λD·s) turns v into v + a/2, where a is the geodesic
    acceleration. Repeating it adds the higher orders.
    """
    x = iteration.point.x
    v = s = (trial.point.x - x).to(shift.dtype)
    for _ in range(_CORRECTIONS):
        s = s - solve(model.chord_gradient(trial.point) + shift * s)
        bend, length = read((s - v).dot(shift * (s - v)), v.dot(shift * v))
        if not bend <= _BEND**2 * length:
            break
        bent = attempt(iteration, s.to(x.dtype), decrease)
        if bent is None or not bent.point.loss < trial.point.loss:
            break
        trial = bent
        if trial.rho > GOOD:
            break
    return trial


def _refined(iteration: Iteration, solve: Solve, point: Point) -> Trial | None:
    """Go on by the gradient alone, where round-off in the loss hides the decrease.

    The loss settles when x has only half its digits. Repeating s = −(J'J + λD)⁻¹·g finds the others, and the
    decrement −g·s measures the error. The best iterate whose loss rounds no higher is taken.
    """
    start = iteration.point
    best, least = None, float(start.grad.dot(solve(start.grad).to(start.x.dtype)))
    before = math.inf
    for _ in range(_REFINEMENTS):
        step = solve(point.grad).to(point.x.dtype)
        decrement = float(point.grad.dot(step))
        if point.loss <= start.loss and decrement < least:
            best, least = Trial(point, 1.0), decrement
        if best is not None and decrement >= before:
            break
        before, point = decrement, iteration.objective.evaluate(point.x - step)
        if point.loss == math.inf:
            break
    return best
