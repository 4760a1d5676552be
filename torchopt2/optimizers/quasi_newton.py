"""Quasi-Newton methods that keep a dense inverse matrix W and search along −W·g."""

from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import options
from torchopt2.core.iteration import Iteration, Secant
from torchopt2.core.objective import Point
from torchopt2.core.options import constructor_options
from torchopt2.linalg.deferred import DeferredMatrix
from torchopt2.linalg.quasi_newton import (
    Carried,
    bfgs_update,
    dfp_update,
    self_scaled_bfgs_update,
    ssbroyden_update,
)
from torchopt2.optimizers.dense import MEMORY_BUDGET
from torchopt2.optimizers.searching import SearchingOptimizer, SearchOption

_SELF_SCALED = {"broyden": ssbroyden_update, "bfgs": self_scaled_bfgs_update}
# Self-scaling only ever enlarges W, so t = 1 tends to overshoot. A search starts instead from a running
# geometric mean of the best steps, in which the newest has this weight.
_ADAPTATION = 0.3


class _DenseQuasiNewton(SearchingOptimizer):
    """The memory holds W as `factor`·`matrix`, and `product` = `matrix`·g. Subclasses supply the update."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        line_search: SearchOption = "strong_wolfe",
        memory_budget: int = MEMORY_BUDGET,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, constructor_options(locals()))

    def _dense_matrices(self, size: int, options: dict[str, Any]) -> int:
        return 1

    def _propose(self, iteration: Iteration) -> Point | None:
        memory, g = iteration.memory, iteration.point.grad
        if not memory:
            ray = self._ray(iteration, -g)
            return self._search(iteration, ray, self._first_step(iteration, ray))
        if iteration.previous_loss is not None:
            memory["product"] = DeferredMatrix(memory) @ g
        ray = self._ray(iteration, -memory["factor"] * memory["product"])
        return self._search(iteration, ray, memory.get("trial", 1.0))

    def _learn(self, iteration: Iteration, secant: Secant) -> None:
        memory, g = iteration.memory, secant.point.grad
        if not memory:
            if not secant.is_curved:
                return
            gamma = secant.sy / secant.y_norm / secant.y_norm
            matrix = torch.eye(len(g), dtype=g.dtype, device=g.device).mul_(gamma)
            memory.update(matrix=matrix, factor=1.0, product=gamma * iteration.point.grad)
        product = DeferredMatrix(memory) @ g  # the iteration's only pass over the matrix, besides the update
        self._update(iteration, secant, memory["factor"] * (product - memory["product"]), (g, product))
        memory["product"] = product

    def _update(self, iteration: Iteration, secant: Secant, Wy: Tensor, carried: Carried) -> None:
        """Make W·y = s, in place, unless the pair has no curvature."""
        raise NotImplementedError


class BFGS(_DenseQuasiNewton):
    """The method of Broyden, Fletcher, Goldfarb and Shanno (1970), in O(n²) time and memory.

    Args:
        params: parameters or parameter groups, which are optimized jointly.
        lr: scales the first trial step (default: 1).
        max_iter: iterations in one `step` (default: 20).
        max_eval: a hard cap on closure calls in one `step` (default: none).
        tolerance_grad: stop when no gradient entry is larger (default: relative).
        tolerance_change: stop when the loss and every parameter change by less (default: relative).
        line_search: a name, a configured search, or None for the fixed step `lr` (default: "strong_wolfe").
        memory_budget: refuse a problem whose matrix needs more bytes (default: 1 GiB).
        process_group: ranks to average over, for a model that DistributedDataParallel does not wrap.
    """

    def _update(self, iteration: Iteration, secant: Secant, Wy: Tensor, carried: Carried) -> None:
        bfgs_update(DeferredMatrix(iteration.memory), secant.s, secant.y, Wy, carried)


class DFP(_DenseQuasiNewton):
    """The method of Davidon (1959), Fletcher and Powell (1963). The arguments are `BFGS`'s."""

    _c2 = 0.1  # DFP is slow to correct a W that is too small unless its searches are nearly exact

    def _update(self, iteration: Iteration, secant: Secant, Wy: Tensor, carried: Carried) -> None:
        dfp_update(DeferredMatrix(iteration.memory), secant.s, secant.y, Wy, carried)


class SSBroyden(_DenseQuasiNewton):
    """The self-scaled Broyden method, which rescales W at every update.

    Args:
        update: "broyden" also picks the member of the Broyden family at each update, and "bfgs" is
            self-scaled BFGS (default: "broyden"). The other arguments are `BFGS`'s.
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
        update: Literal["broyden", "bfgs"] = "broyden",
        line_search: SearchOption = "strong_wolfe",
        memory_budget: int = MEMORY_BUDGET,
        process_group: Any = None,
    ) -> None:
        SearchingOptimizer.__init__(self, params, constructor_options(locals()))

    def _check_options(self, group: dict[str, Any]) -> None:
        super()._check_options(group)
        options.choice(group, "update", _SELF_SCALED)

    def _update(self, iteration: Iteration, secant: Secant, Wy: Tensor, carried: Carried) -> None:
        if not secant.is_curved:
            return
        memory, t = iteration.memory, iteration.details["step_length"]
        descent = secant.sy - t * secant.point.slope  # −s·g
        if "trial" in memory:
            sBs = t * descent  # since s = −t·W·g
            best = t * descent / secant.sy  # where the secant of φ' crosses zero
            if iteration.options["line_search"] is not None and best > 0:
                memory["trial"] = min(1.0, memory["trial"] ** (1 - _ADAPTATION) * best**_ADAPTATION)
        else:  # the first step was taken before W = γ·I was known
            sBs, memory["trial"] = secant.s_norm**2 / float(memory["matrix"][0, 0]), 1.0
        update = _SELF_SCALED[iteration.options["update"]]
        factor = update(DeferredMatrix(memory), memory["factor"], secant.s, secant.y, sBs, Wy, carried)
        if factor is not None:
            memory["factor"] = factor
