"""NewtonCG's choice between exact and noisy steps, made before each step."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from torchopt2.core.report import Status
from torchopt2.core.state import Details, Layout
from torchopt2.core.stopping import SHORT_BATCH, Progress
from torchopt2.objective import frameworks
from torchopt2.objective.closure import Closure
from torchopt2.objective.decay import Decay
from torchopt2.objective.objective import Objective, Point
from torchopt2.objective.vector import ParameterVector
from torchopt2.preconditioners import gradient_basis
from torchopt2.steps import regime
from torchopt2.steps.newton_step import NewtonMemory
from torchopt2.steps.noisy import Arrival, NoisyMemory, arrive, noisy_step
from torchopt2.steps.searching import SearchingOptimizer

_SAME_DATA = 2  # noisy steps in a row on one batch, after which exact steps take over


class SwitchingOptimizer(SearchingOptimizer[NewtonMemory]):
    """Exact steps go through the loop. A noisy step needs none: it is one iteration, and is never done."""

    _per_group = ("lr", "weight_decay")

    def _options(self) -> dict[str, Any]:
        largest = {name: max(float(group[name]) for group in self.param_groups) for name in self._per_group}
        return super()._options() | largest

    def _is_noisy(self, settings: dict[str, Any]) -> bool:
        """Whether this step is noisy, as far as is known before its closure is called."""
        if settings["mode"] != "auto" or settings["max_iter"] > 1:
            return bool(settings["mode"] == "noisy")
        memory = self._run.memory or NewtonMemory()
        if memory.noisy is not None:
            return memory.noisy.repeats < _SAME_DATA
        if len({float(group["lr"]) for group in self.param_groups}) > 1:  # Only noisy steps can follow them.
            return memory.stream is not None or self._run.counts.iterations == 0
        return memory.stream is not None and memory.stream.is_spent

    def _prepare(self, vector: ParameterVector, options: dict[str, Any]) -> AbstractContextManager[Any]:
        return nullcontext() if self._is_noisy(options) else super()._prepare(vector, options)

    def _objective(self, closure: Closure, vector: ParameterVector, settings: dict[str, Any]) -> Objective:
        objective = super()._objective(closure, vector, settings)
        objective.second_order = objective.agrees_on_points = not self._is_noisy(settings)
        objective.decay = Decay.of(self.param_groups, vector)
        rates = vector.option(self.param_groups, "lr")
        if 0 in rates and any(rates):
            objective.held_still = [rate == 0 for rate in rates]
        return objective

    def _take_step(self, objective: Objective, settings: dict[str, Any]) -> None:
        run, memory = self._run, self._run.memory or NewtonMemory()
        spare, self._holder.spare = self._holder.spare, None
        if not objective.second_order:
            objective.vector.recycle(spare)
            fits = memory.noisy is not None and run.layout == Layout.of(objective.vector)
            arrival = arrive(objective, memory.noisy) if memory.noisy and fits else objective.start()
            return self._take_noisy_step(objective, arrival, settings)

        old, point = run.progress, objective.start()
        may_switch = settings["mode"] == "auto" and settings["max_iter"] == 1
        if may_switch and regime.is_never_worth_it(objective, point, old):
            return self._take_noisy_step(objective, point, settings)
        first_size = memory.first_size
        if run.layout != Layout.of(objective.vector):
            first_size = point.x.abs().mean() if may_switch else None
        if memory.noisy is not None:
            run.memory, run.progress, run.details = None, Progress(), Details(mode="exact")
        self._descend(objective, point, settings)
        stream = regime.after_exact_step(memory.stream, objective, old, run) if may_switch else None
        if run.memory is not None or stream is not None:
            run.memory = replace(run.memory or NewtonMemory(), stream=stream, first_size=first_size)

    def _take_noisy_step(
        self, objective: Objective, first: Arrival | Point, settings: dict[str, Any]
    ) -> None:
        run, vector = self._run, objective.vector
        if isinstance(first, Arrival) and first.memory.began_on_an_outlier(first.point):
            first = first.point
        if isinstance(first, Point):
            exact, budget = run.memory or NewtonMemory(), int(settings["memory_budget"]) // 2
            first_loss = exact.stream.first if exact.stream else first.loss
            first_size = exact.first_size if run.layout == Layout.of(vector) else None
            first = Arrival(first, NoisyMemory.start(vector, first, first_loss, first_size, budget))
        objective.replay.withhold_statistics()
        point, memory = first.point, first.memory
        if rate := settings["lr"]:
            rates = [lr / rate for lr in vector.option(self.param_groups, "lr")]
            shares = vector.spread(rates) if min(rates) < 1 else None
            rate /= frameworks.unit_rate(objective.closure, self.defaults["lr"])
            rows = objective.ranks.average(run.progress.share(objective.sizes), vector)
            gradients = vector.gradients()
            memory = noisy_step(objective, first, rate, shares, rows if rows < SHORT_BATCH else 1)
            objective.accepted = Point(memory.x, point.loss)
            vector.set_gradients(gradients)
            run.counts.iterations += 1
        run.layout, run.memory, run.status = Layout.of(vector), NewtonMemory(noisy=memory), Status.RUNNING
        run.progress = Progress(point.loss, point.grad_norm, sizes=objective.sizes, is_first=False)
        run.details = Details(rate * memory.pace.length, preconditioner=gradient_basis.NAME, mode="noisy")
        if (old := first.memory.z).is_cpu and old is not memory.z and old is not first.memory.x:
            self._holder.spare = old
        self._is_called_off(objective)
