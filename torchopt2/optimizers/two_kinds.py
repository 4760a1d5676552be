"""What NewtonCG needs to take either kind of step: their common options, and a stochastic run's state."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2 import integrations
from torchopt2.control.searching import SearchingOptimizer
from torchopt2.core import checkpoint, numbers, options
from torchopt2.core.codec import DamagedError
from torchopt2.core.state import Details, Run, Totals
from torchopt2.core.stopping import Progress
from torchopt2.linalg.vector import ParameterVector
from torchopt2.newton.step import NewtonMemory
from torchopt2.objective.closure import Closure, NoLossError
from torchopt2.objective.decay import Decay
from torchopt2.objective.objective import Objective
from torchopt2.optimizers.advice import Advice
from torchopt2.optimizers.stochastic_run import Setting, StochasticRun
from torchopt2.stochastic import entry as entries


@contextmanager
def _autocast_off(kind: str) -> Iterator[tuple[str, torch.dtype]]:
    dtype = torch.get_autocast_dtype(kind)
    with torch.autocast(kind, enabled=False):
        yield kind, dtype


class _Helpers(NamedTuple):
    stochastic: StochasticRun
    advice: Advice


class TwoKindsOptimizer(SearchingOptimizer[NewtonMemory]):
    """Exact steps go through the loop. A stochastic step needs none: it is one iteration, and never done."""

    _per_group = ("lr", "weight_decay", "decoupled_weight_decay", "momentum")

    @property
    def _step_supports_amp_scaling(self) -> bool:  # type: ignore[override]
        """Where steps may be stochastic, GradScaler is to unscale the gradients and skip overflows."""
        return bool(self.param_groups[0]["mode"] == "exact")

    def _options(self) -> dict[str, Any]:
        largest = {name: max(float(g[name]) for g in self.param_groups) for name in ("lr", "weight_decay")}
        # No exact step is taken under a decoupled decay, and none has a momentum.
        return super()._options() | largest | {"decoupled_weight_decay": False, "momentum": 0.0}

    def _objective(self, closure: Closure, vector: ParameterVector, settings: dict[str, Any]) -> Objective:
        objective = super()._objective(closure, vector, settings)
        objective.decay = Decay.of(self.param_groups, vector)
        rates = vector.option(self.param_groups, "lr")
        if 0 in rates and any(rates):
            objective.held_still = [rate == 0 for rate in rates]
        return objective

    def _decays_decoupled(self) -> bool:
        """Such a decay is the gradient of no loss, so no search can follow it."""
        return any(group["decoupled_weight_decay"] and group["weight_decay"] for group in self.param_groups)

    def _note_rates(self) -> float:
        """The largest rate. A scheduler leaves the one that it scales in "initial_lr"."""
        largest, totals = 0.0, self._run.totals
        for group in self.param_groups:
            if not (type(lr := group["lr"]) is float and 0 <= lr < math.inf):
                options.number(group, "lr")
            largest = max(largest, float(lr))
            totals.peak = max(totals.peak, largest, float(group.get("initial_lr", 0)))
        return largest

    # Stochastic steps.

    def _stochastic_step(self, closure: Closure) -> Any:
        integrations.refuse_accumulation(type(self).__name__, closure)
        first = self.param_groups[0]
        calls = 1 if self._run.findings.changes else first["max_eval"]
        looks = first["mode"] == "auto" and not self._decays_decoupled()
        setting = self._stochastic_setting(has_closure=True)
        try:
            with self._without_autocast() as autocast:
                call = torch.autocast(*autocast)(closure) if autocast else closure
                return self._helpers.stochastic.step_with(call, setting, calls=calls, looks=looks)
        except NoLossError:
            if integrations.lightning_trainer(closure) is None:
                raise
            return None  # Lightning's way to skip a batch

    def _without_autocast(self) -> Any:
        """A context for our own algebra, which gives the arguments of the user's autocast, if any."""
        kind = self.param_groups[0]["params"][0].device.type if self.param_groups[0]["params"] else "cpu"
        if not (torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)):
            return nullcontext()
        return _autocast_off(kind)

    def _stochastic_setting(self, *, has_closure: bool) -> Setting:
        """With no closure and no `process_group`, a step knows nothing of any other ranks."""
        run = self._run
        if run.details.mode == "exact":
            run.totals.first_step = run.counts.iterations
        run.memory = run.anchor = run.challenger = None
        run.layout, run.totals.challenge = run.layout if run.probation else None, 0
        is_unwrapped = self._holder.process_group is not None
        ranks = self._ranks() if (has_closure or is_unwrapped) and self._ranks().count > 1 else None
        trainable = [p for p in self._parameters() if p.requires_grad]
        # `solve` and `fit` promise that no rank waits for one that has raised, which DDP's collectives would.
        averages = is_unwrapped or self._holder.listener is not None
        return Setting(self.state, self.param_groups, trainable, ranks, averages)

    def _after_stochastic_step(self, lr: float) -> None:
        advice, totals = self._helpers.advice, self._run.totals
        advice.on_rate(self._run, lr)
        if 0 < totals.marked_step == totals.steps - 1 and self._run.probation is None:
            advice.on_progress(totals.marked_loss)
        self._show_counts()
        if self._holder.listener is not None:
            self._ranks().any(self._holder.listener, ParameterVector(self._parameters()))

    def _leave_stochastic_steps(self) -> None:
        run = self._run
        for entry in self.state.values():
            entries.forget(entry)
        run.challenger = run.probation = None
        run.progress, run.details = Progress(), Details(mode="exact")
        run.totals = Totals(peak=run.totals.peak, patience=2 * run.totals.repeats)
        self._holder.stochastic = self._helpers._replace(stochastic=StochasticRun(run))

    # State.

    @property
    def _helpers(self) -> _Helpers:
        if self._holder.stochastic is None:
            self._holder.stochastic = _Helpers(StochasticRun(self._run), Advice())
        helpers: _Helpers = self._holder.stochastic
        return helpers

    def _install(self, run: Run[NewtonMemory]) -> None:
        self._holder.stochastic = None
        super()._install(run)

    def _settled_run(self) -> Run[NewtonMemory]:
        self._helpers.stochastic.settle()
        return self._run

    def _allocate(self) -> None:
        """torch's distributed checkpoints load only the keys that `state` already has."""
        if not self.state:
            self._install(Run())
        if self.param_groups[0]["mode"] != "exact":
            trainable = [p for p in self._parameters() if p.requires_grad]
            # A frozen parameter's entry may be of a shape that it no longer has.
            kept = [p for p in self._parameters() if p.requires_grad or "weights" in self.state.get(p, ())]
            self._helpers.stochastic.stepper.allocate(self.state, self.param_groups, kept)
            for p in trainable[:1]:
                self.state[p].update(
                    {checkpoint.KEY: checkpoint.FORMAT, checkpoint.NUMBERS: numbers.of(Run())}
                )

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state and the options that `torch.load(weights_only=True)` can open."""
        self._allocate()
        return super().state_dict()

    def _saved_run(self) -> dict[str, Any]:
        run = self._settled_run()
        if self.param_groups[0]["mode"] == "exact":
            return super()._saved_run()
        whole = {checkpoint.KEY: checkpoint.FORMAT} if numbers.suffice_for(run) else super()._saved_run()
        return whole | {checkpoint.NUMBERS: numbers.of(run)}

    def __getstate__(self) -> dict[str, Any]:
        """The entries are views, each of which a pickle would store with all that it is a view of."""
        state = super().__getstate__()
        state["state"] = copy.copy(state["state"])
        state["state"].update(
            {p: checkpoint.map_leaves(entry, checkpoint.plain) for p, entry in self.state.items()}
        )
        return state

    def _restored(self, p: Tensor, entry: dict[str, Any], path: str) -> dict[str, Any]:
        if entry.keys() & {*entries.COUNTS, *entries.VECTORS} and (fault := entries.fault(entry, p)):
            raise DamagedError(f"in {path}, {fault}")
        return entry
