"""Hessian-free inexact Newton."""

from typing import Any, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import options
from torchopt2.core.iteration import Iteration
from torchopt2.core.objective import Point
from torchopt2.core.options import constructor_options
from torchopt2.core.ranks import NoSecondDerivativeError
from torchopt2.curvature import choice
from torchopt2.curvature.hessian import Hessian
from torchopt2.linalg.conjugate_gradient import Operator
from torchopt2.line_search import Armijo
from torchopt2.optimizers import geodesic
from torchopt2.optimizers.damping import EXCELLENT, Model
from torchopt2.optimizers.dense import MEMORY_BUDGET
from torchopt2.optimizers.newton_system import NewtonSystem
from torchopt2.optimizers.searching import SearchingOptimizer, SearchOption
from torchopt2.optimizers.secant_steps import secant_steps

# A Gauss-Newton step that leaves more than this share of a sum of squares has met residuals that will not
# vanish, whose curvature B lacks.
_LARGE_RESIDUAL = 0.995
# A batch with less than this share of the last one's rows, such as the end of an epoch, gets only that share
# of a step. Fitting its few rows exactly would undo the others.
_SMALL_BATCH = 0.5
_SET_UP = 5  # about how many evaluations it costs to read a graph and build a preconditioner


class NewtonCG(SearchingOptimizer):
    """Solves (B + λI)·v = −g by preconditioned conjugate gradients, then searches along v.

    With `curvature="hessian"`, `preconditioner=None` and `damping=0` it is the textbook method.

    Args:
        params: parameters or parameter groups, which are optimized jointly.
        lr: scales the first trial step (default: 1).
        max_iter: iterations in one `step` (default: 1).
        max_eval: a hard cap on closure calls in one `step` (default: none).
        tolerance_grad: stop when no gradient entry is larger (default: relative).
        tolerance_change: stop when the loss and every parameter change by less (default: relative).
        curvature: B. "auto" is the Gauss-Newton matrix where the loss's graph shows one, and else the
            Hessian; "gauss_newton" is the same, but warns if it must take the Hessian; or "hessian".
        preconditioner: "auto" chooses by size among "cholesky", "sketch", "kronecker" and "lbfgs". A named
            one gives way to the next of these if it does not apply or fit. Or None, or a function
            r ↦ M⁻¹·r on the trainable parameters flattened in order.
        damping: a fixed λ (default: adaptive).
        geodesic: bend the step to follow the residuals of a sum of squares (default: True).
        history_size: L-BFGS pairs to keep for the secant steps that follow a Newton step and for the
            "lbfgs" preconditioner; 0 turns both off (default: 100).
        max_cg_iter: a cap on the iterations of one solve (default: 100).
        memory_budget: bytes for Jacobian factors, the preconditioner and the pairs (default: 1 GiB).
        line_search: a name, a configured search, or None for the fixed step `lr` (default: "wolfe").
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
        curvature: Literal["auto", "hessian", "gauss_newton"] = "auto",
        preconditioner: str | Operator | None = "auto",
        damping: float | None = None,
        geodesic: bool = True,
        history_size: int = 100,
        max_cg_iter: int = 100,
        memory_budget: int = MEMORY_BUDGET,
        line_search: SearchOption = "wolfe",
        process_group: Any = None,
    ) -> None:
        super().__init__(params, constructor_options(locals()))

    def _check_options(self, group: dict[str, Any]) -> None:
        super()._check_options(group)
        options.choice(group, "curvature", ("auto", "hessian", "gauss_newton"))
        options.choice(group, "preconditioner", ("auto", *choice.NAMES, None), or_callable=True)
        options.number(group, "damping", optional=True)
        options.choice(group, "geodesic", (True, False))
        options.count(group, "history_size", least=0)
        options.count(group, "max_cg_iter")
        options.number(group, "memory_budget", least=1)  # 0.5, meant as GiB, would slow it in silence

    def _propose(self, iteration: Iteration) -> Point | None:
        objective, point, memory = iteration.objective, iteration.point, iteration.memory
        try:
            system = NewtonSystem(iteration)
            model = system.newton_step()
        except NoSecondDerivativeError as error:
            Hessian(objective, point).give_up(str(error))
            system = NewtonSystem(iteration)
            model = system.newton_step()
        iteration.details.update(system.details)

        if (share := system.share_of_batch()) < _SMALL_BATCH and iteration.on_new_data:
            ray = self._ray(iteration, model.v)
            return self._take(iteration, ray.search(Armijo(), share * ray.cautious(1.0)))
        evaluations = objective.run["evaluations"]
        if not model.slope < 0 or (found := self._advance(iteration, system, model)) is None:
            return None
        new, rho = found
        memory["damping"] = model.next_damping(iteration.details["step_length"], rho)
        if self._wants_secant_steps(iteration, system, new):
            cost = _SET_UP + system.iterations + objective.run["evaluations"] - evaluations
            newton = new
            new = secant_steps(objective, point, newton, system.pairs, system.first_matrix, cost, rho)
            if new.grad_norm < newton.grad_norm:  # λ's rule has not seen this progress
                memory["damping"] *= new.grad_norm / newton.grad_norm
        memory.update(last_damping=model.damping, gain=point.loss - new.loss, pairs=system.pairs.saved())
        return new

    def _advance(
        self, iteration: Iteration, system: NewtonSystem, model: Model
    ) -> tuple[Point, float] | None:
        """Search along the Newton step, bent if possible. Returns ρ too, which is 0 if the step was cut."""
        point, details = iteration.point, iteration.details
        t, end = 1.0, None
        if iteration.options["geodesic"] and (B := system.least_squares) is not None:
            t, end = geodesic.bend(B, model, system.solve_roughly, iteration.memory)
        if end is not None:
            arc = geodesic.Arc(iteration.objective, point, t * model.v, end)
            if (new := self._search(iteration, arc)) is None:
                return None
            details["step_length"] *= t
            rho = model.agreement(t, end.loss - point.loss) if t == 1 else 0.0
            # A model that needed correcting was not excellent, whatever came of it.
            return new, rho if iteration.memory["straight"] else min(rho, EXCELLENT)
        if (new := self._search(iteration, self._ray(iteration, model.v), t)) is None:
            return None
        t = details["step_length"]
        return new, model.agreement(t, new.loss - point.loss) if t >= min(iteration.options["lr"], 1) else 0.0

    @staticmethod
    def _wants_secant_steps(iteration: Iteration, system: NewtonSystem, new: Point) -> bool:
        settings = iteration.options
        if settings["preconditioner"] is None or settings["line_search"] is None:
            return False
        # On a minibatch they would only overfit, and at the start we cannot tell whether this is one.
        if iteration.on_new_data or iteration.objective.run["iterations"] == 0:
            return False
        return system.least_squares is None or new.loss > _LARGE_RESIDUAL * iteration.point.loss
