"""The linear system of one NewtonCG iteration: (B + λI)·v = −g, with a preconditioner M."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.iteration import Iteration
from torchopt2.core.objective import read
from torchopt2.curvature import choice
from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.hessian import Hessian
from torchopt2.linalg.conjugate_gradient import CGResult, Operator, cg, inverse_of
from torchopt2.linalg.pairs import Pairs
from torchopt2.optimizers import damping
from torchopt2.optimizers.secant_steps import MAX_STEPS

Callback = Callable[[Tensor, Tensor], bool]

_CG_PAIRS = 32  # taken from one solve for the "lbfgs" preconditioner
_SOLVED = 1e-4  # a relative residual beyond which no Gauss-Newton step improves
_PAYING = 0.35  # the threshold of `_while_it_pays`


class NewtonSystem:
    """Chooses B, λ and M at the iteration's point, and solves with them.

    The memory budget goes half to the Jacobian's factors, a quarter to M and a quarter to the pairs.

    Attributes:
        first_matrix: r ↦ M⁻¹·r, without the pairs.
        iterations: of CG, for the Newton step.
    """

    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        settings, memory, g = iteration.options, iteration.memory, iteration.point.grad
        self._B = _curvature(iteration)

        if settings["damping"] is not None:
            self._damping = float(settings["damping"])
        elif "damping" in memory:
            self._damping = damping.inherited(iteration)
        else:
            self._damping = damping.first(iteration.point, self._B.product)

        self._name, self.first_matrix = self._preconditioner()
        room = MAX_STEPS + _CG_PAIRS * (self._name == "lbfgs")
        saved = None if iteration.on_new_data else memory.get("pairs")
        self.pairs = Pairs(saved, settings["history_size"], room, _share(iteration, 4), g)
        self._M = self.first_matrix
        if self._name == "lbfgs":
            self._M = self.pairs.inverse(self._M, self.pairs.fitted_gamma(self._M))
        self.iterations = 0

    @property
    def details(self) -> dict[str, Any]:
        chosen = {"curvature": self._B.name, "preconditioner": self._name, "damping": self._damping}
        return {**chosen, "cg_iterations": self.iterations}

    @property
    def least_squares(self) -> GaussNewton | None:
        """B, if the loss is a sum of squares whose Jacobian outlasts the graph."""
        B = self._B
        if isinstance(B, GaussNewton) and B.is_square and B.is_stored and not B.objective.chunked:
            return B
        return None

    def share_of_batch(self) -> float:
        """The size of the loss's terms over their size in the last iteration, where both are known."""
        memory, entries = self._iteration.memory, self._B.entries if isinstance(self._B, GaussNewton) else 0
        last, memory["entries"] = memory.get("entries", 0), entries
        return entries / last if entries and last else 1.0

    def newton_step(self) -> damping.Model:
        point, memory = self._iteration.point, self._iteration.memory
        b = -point.grad
        callbacks = [self._collecting_pairs(b)] if self._name == "lbfgs" else []
        if isinstance(self._B, GaussNewton):
            rtol = _SOLVED
            callbacks.append(_while_it_pays(b))
        else:  # The forcing term that makes convergence superlinear, free of the loss's scale.
            rtol = min(0.5, math.sqrt(point.grad_norm / memory.setdefault("grad_norm", point.grad_norm)))
        result = self._solve(b, rtol, self._iteration.options["max_cg_iter"], callbacks)
        self.iterations = result.iterations
        if self._name == "kronecker":
            # The most so far, since a solve can also end early because it has stalled.
            memory["kronecker"] = max(memory.get("kronecker", []), [result.iterations, self._damping])
        if result.iterations:
            Bv = b - result.residual - self._damping * result.x
            return damping.Model(point.grad, result.x, Bv, self._damping)
        return self._downhill()

    def solve_roughly(self, b: Tensor) -> Tensor:
        return self._solve(b, _SOLVED, max(self.iterations, 1), [_while_it_pays(b)]).x

    def _solve(self, b: Tensor, rtol: float, max_iter: int, callbacks: list[Callback]) -> CGResult:
        restrict = self._iteration.objective.restrict
        return cg(
            lambda v: self._B.product(v).add_(v, alpha=self._damping),
            b,
            preconditioner=lambda r: restrict(self._M(r)),
            rtol=rtol,
            max_iter=max_iter,
            callback=lambda x, r: any(callback(x, r) for callback in callbacks),
        )

    def _downhill(self) -> damping.Model:
        """CG met non-positive curvature at once: go along −g, as far as the curvature's size suggests."""
        point = self._iteration.point
        unit = -point.grad / point.grad_norm
        Bu = self._B.product(unit).nan_to_num(0, 0, 0)
        curvature = abs(float(unit.dot(Bu))) + self._damping
        length = point.grad_norm / curvature if curvature > 0 else math.inf
        length = length if length < math.sqrt(torch.finfo(unit.dtype).max) else 1.0
        return damping.Model(point.grad, length * unit, length * Bu, self._damping)

    def _preconditioner(self) -> tuple[str | None, Operator]:
        iteration, B = self._iteration, self._B
        wanted, g = iteration.options["preconditioner"], iteration.point.grad
        if not isinstance(wanted, str):
            return None if wanted is None else "custom", inverse_of(wanted, g)
        name, M = "lbfgs", None
        if isinstance(B, GaussNewton) and wanted != "lbfgs":
            # B may be singular, so M needs a shift even where the system has none.
            shift = self._damping or math.sqrt(B.objective.eps) * damping.first(iteration.point, B.product)
            if shift > torch.finfo(g.dtype).tiny:
                name, M = choice.build(wanted, B, shift, _share(iteration, 4), iteration.memory)
        return name, inverse_of(M, g)

    def _collecting_pairs(self, b: Tensor) -> Callback:
        """Each CG step s comes with y = (B + λI)·s, which makes a pair (Morales and Nocedal, 2000)."""
        before, last = (torch.zeros_like(b), b), len(self.pairs) + _CG_PAIRS

        def callback(x: Tensor, r: Tensor) -> bool:
            nonlocal before
            if len(self.pairs) < last:
                self.pairs.push(x - before[0], before[1] - r)
                before = (x, r)
            return False

        return callback


def _share(iteration: Iteration, parts: int) -> int:
    """One of so many equal parts of the memory budget, in bytes."""
    return int(iteration.options["memory_budget"]) // parts


def _curvature(iteration: Iteration) -> GaussNewton | Hessian:
    objective, point, settings = iteration.objective, iteration.point, iteration.options
    hessian = Hessian(objective, point)
    if settings["curvature"] == "hessian":
        return hessian
    lazy = not choice.may_factorise(settings["preconditioner"], len(point.x), iteration.memory)
    B = GaussNewton(objective, point, _share(iteration, 2), lazy=lazy)
    if B.found and not B.is_stored:  # Its products differentiate twice.
        evaluations = objective.run["evaluations"]
        if not hessian.by_autograd():
            return hessian
        if objective.run["evaluations"] > evaluations and not objective.chunked:
            return _curvature(iteration)  # Finding that out, which happens once, has cost us the graph.
    if not B.found and settings["curvature"] == "gauss_newton" and objective.run["iterations"] == 0:
        message = "The loss's graph shows no squares or cross-entropy, so NewtonCG uses the Hessian."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return B if B.found else hessian


def _while_it_pays(b: Tensor) -> Callback:
    """End CG when an iteration gains under _PAYING times the average so far.

    The residual norm would mislead here: it is ruled by stiff directions, in which there is little to gain.
    """
    gains = [0.0]

    def callback(x: Tensor, r: Tensor) -> bool:
        gains.extend(read(x.dot(b + r)))  # twice the decrease of x·Ax/2 − b·x
        return (len(gains) - 1) * (gains[-1] - gains[-2]) <= _PAYING * gains[-1]

    return callback
