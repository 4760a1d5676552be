"""The one iteration loop: propose a move, and commit it only when it has been accepted."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import frameworks, options, stopping
from torchopt2.core.base import BaseOptimizer
from torchopt2.core.closure import EXAMPLE, Closure, NoLossError
from torchopt2.core.iteration import Iteration, Secant
from torchopt2.core.objective import BudgetSpentError, NotRepeatedError, Objective, Point, read
from torchopt2.core.ranks import Ranks, refuse_sharded
from torchopt2.core.report import Status
from torchopt2.core.vector import ParameterVector

_NO_CHANGE = {"x": math.inf, "relative_x": math.inf, "loss": math.inf}


class IterativeOptimizer(BaseOptimizer):
    """A method supplies `_propose` and `_steepest_descent`, and may supply `_learn`. The rest is here."""

    _second_order: ClassVar[bool] = False  # the method differentiates the closure's graph again
    _takes_residuals: ClassVar[bool] = False
    _per_group: ClassVar[tuple[str, ...]] = ()  # the options that may differ between groups
    _step_supports_amp_scaling = True  # makes GradScaler announce itself, so that we can refuse it

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        defaults = dict(defaults)
        process_group = defaults.pop("process_group")
        super().__init__(params, defaults)
        self._transient["process_group"] = process_group

    def _check_options(self, group: dict[str, Any]) -> None:
        super()._check_options(group)
        options.count(group, "max_iter")
        options.count(group, "max_eval", optional=True)
        options.number(group, "tolerance_grad", optional=True)
        options.number(group, "tolerance_change", optional=True)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        refuse_sharded(group["params"])
        self._options()

    def _options(self) -> dict[str, Any]:
        names = (name for name in self.defaults if name not in self._per_group)
        return options.shared(type(self).__name__, self.param_groups, names)

    # What a method supplies.

    def _propose(self, iteration: Iteration) -> Point | None:
        """Find an acceptable point, evaluated with its gradient, or return None."""
        raise NotImplementedError

    def _steepest_descent(self, iteration: Iteration) -> Point | None:
        """Search along the negative gradient: the last resort when `_propose` fails."""
        raise NotImplementedError

    def _learn(self, iteration: Iteration, secant: Secant) -> None:
        """Update `iteration.memory`, in place if that is cheaper, from an accepted move. No closure calls."""

    def _prepare(self, vector: ParameterVector, options: dict[str, Any]) -> AbstractContextManager[Any]:
        """Refuse a problem that the method cannot take, and give the context in which a step runs."""
        return nullcontext()

    def _start(self, objective: Objective, options: dict[str, Any]) -> Point:
        """The first evaluation of a step."""
        return objective.start()

    def _stationarity(self, point: Point, options: dict[str, Any]) -> tuple[Tensor, float, float]:
        """The vector that vanishes at a solution, with its Euclidean norm and its largest entry."""
        return point.grad, point.grad_norm, point.grad_max

    def _is_saddle(self, objective: Objective, point: Point, options: dict[str, Any]) -> bool:
        """Whether `_propose` has a way down from a point that meets the tolerances. Its gradient may be 0."""
        return False

    # The loop.

    @torch.compiler.disable
    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take up to `max_iter` iterations, and return the closure's first loss."""
        name = type(self).__name__
        frameworks.refuse_gradient_scaling(self)
        if not callable(closure):
            raise TypeError(f"{name}.step needs a closure that computes the loss:\n{EXAMPLE}")
        frameworks.refuse_accumulation(name, closure)
        settings = self._options()
        self._check_options(settings)
        ranks = self._ranks()
        vector = ParameterVector(self._parameters())
        context = self._prepare(vector, settings)
        objective = Objective(
            closure,
            vector,
            ranks,
            self._run,
            max_eval=settings["max_eval"],
            second_order=self._second_order,
            residuals=self._takes_residuals,
        )
        with context, objective.session():
            try:
                point = self._start(objective, settings)
            except NoLossError:
                if frameworks.lightning_trainer(closure) is None:
                    raise
                return None  # Lightning's way to skip a batch
            try:
                self._descend(objective, point, settings)
            except BudgetSpentError:
                self._run["status"] = Status.MAX_EVAL.name
        return objective.first_loss

    def _descend(self, objective: Objective, point: Point, settings: dict[str, Any]) -> None:
        run = self._run
        previous_loss = self._resume(objective, point, settings)
        for _ in range(settings["max_iter"]):
            if run["status"] != Status.RUNNING.name or settings["lr"] == 0:
                return
            iteration = Iteration(objective, point, settings, dict(run["memory"]), previous_loss)
            accepted = self._try_proposal(iteration) if run["stalls"] < stopping.PATIENCE else None
            if accepted is None and run["stalls"] < stopping.PATIENCE and point.grad_max > 0:
                iteration = Iteration(objective, point, settings, {}, details=iteration.details)
                accepted = self._steepest_descent(iteration)
            if accepted is None:
                gradient, _, grad_max = self._stationarity(point, settings)
                status = stopping.check(run, settings, grad_max, objective.vector.dtype)
                if status is Status.RUNNING:
                    status = stopping.diagnose(objective, point, -gradient)
                run.update(status=status.name, memory={}, details={**run["details"], **iteration.details})
                return
            self._commit(iteration, accepted)
            point, previous_loss = accepted, None
            if (listener := self._transient.get("listener")) is not None:
                objective.publish()
                if objective.ranks.any(listener, objective.vector):
                    return

    def _try_proposal(self, iteration: Iteration) -> Point | None:
        """A factorisation or a repeated evaluation that fails leaves the last resort, like any failure."""
        try:
            return self._propose(iteration)
        except (torch.linalg.LinAlgError, NotRepeatedError):
            return None

    def _resume(self, objective: Objective, point: Point, settings: dict[str, Any]) -> float | None:
        """Bring the state up to date with a step's first evaluation; return the old loss if it differs."""
        run, vector = self._run, objective.vector
        layout = [vector.positions, vector.sizes, str(vector.dtype)]
        _, grad_norm, grad_max = self._stationarity(point, settings)
        if run.get("layout") != layout:
            run.update(layout=layout, memory={}, first_grad_max=0.0, loss=math.nan, grad_norm=math.nan)
        previous_loss: float | None = run["loss"]
        examined = False
        if (point.loss, grad_norm) == (run["loss"], run["grad_norm"]):
            previous_loss, examined = None, Status[run["status"]] in stopping.CONVERGED
            if run["status"] == Status.PRECISION_FLOOR.name:
                return None  # the same closure at the same point would meet the same floor
            if run["status"] == Status.SEARCH_FAILED.name:
                run["stalls"] = 0  # try again: the cause may have passed
        else:
            run.update(loss=point.loss, grad_norm=grad_norm, change=_NO_CHANGE.copy())
            run.update(stalls=0, least_grad_norm=grad_norm, first_grad_max=grad_max)
        self._judge(objective, point, settings, grad_max, examined=examined)
        return None if previous_loss is None or math.isnan(previous_loss) else previous_loss

    def _commit(self, iteration: Iteration, new: Point) -> None:
        run, old, objective = self._run, iteration.point, iteration.objective
        secant = Secant.between(old, new)
        s = secant.s
        _, grad_norm, grad_max = self._stationarity(new, iteration.options)
        progressed = new.loss != old.loss or grad_norm < run["least_grad_norm"]
        change = {"x": secant.s_norm, "relative_x": math.inf, "loss": abs(new.loss - old.loss)}
        if stopping.is_near(run, iteration.options, grad_max, change["loss"], s.dtype):
            change["x"], change["relative_x"] = read(
                s.abs().max(), (s / new.x.abs().clamp(min=1)).abs().max()
            )
        run["memory"] = {}  # An interrupt inside an in-place update must cost the history, not corrupt it.
        self._learn(iteration, secant)
        objective.accepted = new
        run.update(
            memory=iteration.memory,
            details=iteration.details,
            iterations=run["iterations"] + 1,
            loss=new.loss,
            grad_norm=grad_norm,
            first_grad_max=run["first_grad_max"] or grad_max,  # which was 0 if the run began at a saddle
            least_grad_norm=min(grad_norm, run["least_grad_norm"]),
            stalls=0 if progressed else run["stalls"] + 1,
            change=change,
        )
        self._judge(objective, new, iteration.options, grad_max)

    def _judge(
        self,
        objective: Objective,
        point: Point,
        settings: dict[str, Any],
        grad_max: float,
        examined: bool = False,
    ) -> None:
        """Set the status at the accepted point. One that has been `examined` is known to be no saddle."""
        run = objective.run
        judge = stopping.check if examined else stopping.confirmed
        status = judge(run, settings, grad_max, objective.vector.dtype)
        if status in stopping.CONVERGED and not examined:
            run["status"] = Status.RUNNING.name  # as it stays if the examination is interrupted
            if self._is_saddle(objective, point, settings):
                return
        run["status"] = status.name

    @contextmanager
    def _listening(self, listener: Callable[[], bool]) -> Iterator[None]:
        """Call `listener` after each accepted iteration. True ends the step."""
        self._transient["listener"] = listener
        try:
            yield
        finally:
            self._transient.pop("listener", None)

    def _ranks(self) -> Ranks:
        """Found at the first step, since a framework may wrap the model after it builds the optimizer."""
        parameters = self._parameters()
        ranks, known = self._transient.get("ranks", (None, 0))
        if ranks is None or known != len(parameters):
            refuse_sharded(parameters)
            ranks = Ranks(parameters, self._transient.get("process_group"))
            ranks.broadcast(parameters)
            self._transient["ranks"] = (ranks, len(parameters))
        return ranks
