"""The symmetric rank-one quasi-Newton method, in a trust region."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core.iteration import Iteration, Secant
from torchopt2.core.objective import Point
from torchopt2.core.options import constructor_options
from torchopt2.linalg.quasi_newton import sr1_update
from torchopt2.linalg.trust_region import exact_step, steihaug
from torchopt2.line_search import StrongWolfe
from torchopt2.optimizers.dense import MEMORY_BUDGET
from torchopt2.optimizers.model_steps import EXACT_SIZE, step_in_region
from torchopt2.optimizers.searching import SearchingOptimizer

_MAX_PRODUCTS = 50  # with B in one subproblem, which keeps an iteration at O(n²)
_RESIDUAL = 1e-3  # at which those products stop, relative to the gradient


class SR1(SearchingOptimizer):
    """B₊ = B + rr'/r·s with r = y − Bs. B may be indefinite, so the step comes from a trust region.

    Args:
        params: parameters or parameter groups, which are optimized jointly.
        lr: scales the first trial step of the line search that finds the first radius (default: 1).
        max_iter: iterations in one `step` (default: 20).
        max_eval: a hard cap on closure calls in one `step` (default: none).
        tolerance_grad: stop when no gradient entry is larger (default: relative).
        tolerance_change: stop when the loss and every parameter change by less (default: relative).
        memory_budget: the most bytes for the dense matrix; a larger problem is refused (default: 1 GiB).
        process_group: ranks to average over, for a model that DistributedDataParallel does not wrap.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        memory_budget: int = MEMORY_BUDGET,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, constructor_options(locals()))

    def _dense_matrices(self, size: int, options: dict[str, Any]) -> int:
        return 1

    def _propose(self, iteration: Iteration) -> Point | None:
        point, g = iteration.point, iteration.point.grad
        if (B := iteration.memory.get("matrix")) is None:
            t = iteration.options["lr"] / point.grad_norm
            return self._take(iteration, self._ray(iteration, -g).search(StrongWolfe(), t))
        if len(g) <= EXACT_SIZE:
            eigen = torch.linalg.eigh(B)
            return step_in_region(iteration, lambda radius: exact_step(eigen, g, radius))
        return step_in_region(
            iteration, lambda radius: steihaug(B.mv, g, radius, tolerance=_RESIDUAL, max_iter=_MAX_PRODUCTS)
        )

    def _learn(self, iteration: Iteration, secant: Secant) -> None:
        memory, s = iteration.memory, secant.s
        if "matrix" not in memory:
            if not secant.is_curved:
                return
            # Below s·y/s·s, the first update keeps B positive definite.
            scale = secant.sy / secant.s_norm / secant.s_norm / 2
            memory.update(matrix=torch.diag(torch.full_like(s, scale)), radius=2 * secant.s_norm)
        sr1_update(memory["matrix"], s, secant.y)
