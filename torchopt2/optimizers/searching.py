"""The step control that most methods share: a line search along their direction."""

from contextlib import AbstractContextManager
from typing import Any, ClassVar

from torch import Tensor

from torchopt2.core import options
from torchopt2.core.iteration import Iteration
from torchopt2.core.loop import IterativeOptimizer
from torchopt2.core.objective import Point
from torchopt2.core.vector import ParameterVector
from torchopt2.curvature.autograd import differentiable_kernels
from torchopt2.line_search import LineSearch, NewtonSearch, StrongWolfe, resolve
from torchopt2.optimizers.dense import refuse_if_too_large
from torchopt2.optimizers.ray import Ray

SearchOption = str | LineSearch | None


class SearchingOptimizer(IterativeOptimizer):
    """Connects the loop to the line searches. A method with no `line_search` option gets the last resort."""

    _c2: ClassVar[float] = 0.9  # the curvature constant of a Wolfe search that is given by name

    def _check_options(self, group: dict[str, Any]) -> None:
        super()._check_options(group)
        resolve(group.get("line_search"))
        if "memory_budget" in group:
            options.number(group, "memory_budget")

    def _dense_matrices(self, size: int, options: dict[str, Any]) -> int:
        """How many `size` × `size` matrices the method holds at its peak."""
        return 0

    def _prepare(self, vector: ParameterVector, options: dict[str, Any]) -> AbstractContextManager[Any]:
        if count := self._dense_matrices(vector.size, options):
            needed = count * vector.size**2 * vector.dtype.itemsize
            refuse_if_too_large(type(self).__name__, needed, options["memory_budget"])
        if self._second_order or isinstance(resolve(options.get("line_search")), NewtonSearch):
            return differentiable_kernels()
        return super()._prepare(vector, options)

    def _ray(self, iteration: Iteration, d: Tensor) -> Ray:
        return Ray(iteration.objective, iteration.point, d)

    @staticmethod
    def _first_step(iteration: Iteration, ray: Ray) -> float:
        """The trial step of a method that knows no curvature yet: a move of unit length."""
        largest = ray.d.abs().max()
        length = float((ray.d / largest).norm() * largest)
        return 1 / length if length > 0 else 1.0

    def _search(self, iteration: Iteration, ray: Ray, t: float = 1.0) -> Point | None:
        """Search along the ray from the trial step lr·t."""
        search = resolve(iteration.options["line_search"], self._c2)
        if search is not None and iteration.on_new_data:
            t = ray.cautious(t)
        return self._take(iteration, ray.search(search, iteration.options["lr"] * t))

    def _steepest_descent(self, iteration: Iteration) -> Point | None:
        gradient, norm, _ = self._stationarity(iteration.point, iteration.options)
        ray = self._ray(iteration, -gradient)
        return self._take(iteration, ray.search(StrongWolfe(), ray.cautious(1 / norm)))

    @staticmethod
    def _take(iteration: Iteration, found: tuple[float, Point] | None) -> Point | None:
        if found is None:
            return None
        iteration.details["step_length"], point = found
        return point
