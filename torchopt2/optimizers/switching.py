"""NewtonCG's choice between exact and stochastic steps, made before each step."""

import math
from typing import Any

import torch

from torchopt2 import integrations
from torchopt2.core.report import FINAL, Status
from torchopt2.core.state import Layout, Run
from torchopt2.objective import habits
from torchopt2.objective.closure import Closure
from torchopt2.objective.objective import Objective, Point
from torchopt2.optimizers import challenge, choice, holdout, probation
from torchopt2.optimizers.choice import Verdict
from torchopt2.optimizers.two_kinds import TwoKindsOptimizer


class _HandOverError(Exception):
    """Exact steps have been ruled out at `point`, which the model then holds, with `.grad` filled."""

    _is_known_to_all_ranks = True

    def __init__(self, objective: Objective, point: Point) -> None:
        penalty = float(objective.decay.gradient(point.x).dot(point.x)) / 2 if objective.decay else 0.0
        self.returned, self.loss = objective.first_loss, point.loss - penalty


class SwitchingOptimizer(TwoKindsOptimizer):
    """Asks `choice` for each step's kind. A step that compares two sets of weights begins as an exact one."""

    def _step(self, closure: Closure | None) -> Any:
        if not self.state:  # a new optimizer, or one that was reset as torch's are
            self._install(Run())
        run, (stochastic, advice), groups = self._run, self._helpers, self.param_groups
        lr = self._note_rates()
        advice.on_decay(run, groups)
        if groups[0]["mode"] == "exact" or not (closure is None or callable(closure)):
            return self._exact_step(closure)
        if closure is None and lr == 0:  # how torch's checkpoint helpers ask a new optimizer for its state
            return self._allocate()
        if closure is None or integrations.only_finishes_the_gradient(closure):
            loss = closure and torch.enable_grad()(closure)()
            run.counts.evaluations += closure is not None
            run.probation = None  # The gradient is the model's.
            with self._without_autocast():
                stochastic.step_from_grad(self._stochastic_setting(has_closure=False), loss)
        elif self._is_stochastic() and any(p.requires_grad for p in self._parameters()):
            run.probation = run.probation if run.probation and self._may_compare() else None
            with probation.on_the_copy(run, self._parameters()):
                loss = self._stochastic_step(closure)
        else:
            return self._exact_step(closure)
        self._after_stochastic_step(lr)
        return loss

    def _is_stochastic(self) -> bool:
        """Whether a step with a closure is, as far as is known before that is called."""
        run, first = self._run, self.param_groups[0]
        if first["mode"] == "noisy" or self._decays_decoupled() or run.findings.changes:
            return True
        if first["max_iter"] > 1:
            return False
        if run.details.mode == "noisy":
            return not (self._has_fixed_data() or self._is_comparing())
        return run.status is Status.NOT_STARTED and not self._allows_a_trial()

    def _has_fixed_data(self) -> bool:
        totals = self._run.totals
        return choice.is_fixed(totals.repeats, totals.patience, totals.echoes)

    def _has_one_rate(self) -> bool:
        """On data that may change, only stochastic steps can follow several."""
        return len({float(group["lr"]) for group in self.param_groups}) == 1

    def _allows_a_trial(self) -> bool:
        size = sum(p.numel() for p in self._parameters() if p.requires_grad)
        return size <= choice.LARGE and self._has_one_rate()

    def _allows_a_challenge(self) -> bool:
        size = sum(p.nbytes for p in self._parameters() if p.requires_grad)
        return choice.COPIES * size <= self.param_groups[0]["memory_budget"] and self._has_one_rate()

    def _may_compare(self) -> bool:
        """The model with a copy, on one batch, and take whichever kind of step wins."""
        first = self.param_groups[0]
        is_free = first["mode"] == "auto" and first["max_iter"] == 1 and first["max_eval"] is None
        is_possible = not (self._run.findings.changes or self._decays_decoupled())
        return is_free and is_possible and all(group["lr"] for group in self.param_groups)

    def _is_comparing(self) -> bool:
        totals, copy = self._run.totals, self._run.probation
        if copy is not None:
            return (totals.steps >= copy.review or self._has_fixed_data()) and self._may_compare()
        return totals.challenge > 0 and self._may_compare() and self._allows_a_challenge()

    def _exact_step(self, closure: Closure | None) -> Any:
        if self._decays_decoupled():
            raise ValueError(
                'decoupled_weight_decay is the gradient of no loss, so mode="exact" cannot follow it. Leave '
                "mode at its default, or make weight_decay an L2 penalty with decoupled_weight_decay=False."
            )
        try:
            return super()._step(closure)
        except _HandOverError as handed:
            returned, loss = handed.returned, handed.loss
        with probation.on_the_copy(self._run, self._parameters()), self._without_autocast():
            setting = self._stochastic_setting(has_closure=True)
            self._helpers.stochastic.step_from_grad(setting, loss, has_closure=True)
        self._after_stochastic_step(self._note_rates())
        return returned

    def _take_step(self, objective: Objective, settings: dict[str, Any]) -> None:
        run, point = self._settled_run(), self._start(objective)
        if run.layout != Layout.of(objective.vector):
            run.anchor = None
        is_auto, may_evaluate = settings["mode"] == "auto", settings["max_eval"] is None
        is_in_doubt = run.status in (Status.NOT_STARTED, Status.SEARCH_FAILED) or run.details.mode == "noisy"
        if is_auto and is_in_doubt and may_evaluate and habits.changes(objective, point):
            run.probation = None
            raise _HandOverError(objective, point)
        if self._is_comparing():
            return (self._review if run.probation else self._challenge)(objective, point, settings)
        if run.details.mode == "noisy":
            run.layout = None  # which drops the memory of a challenge that was broken off
            self._leave_stochastic_steps()
        if is_auto and settings["max_iter"] == 1:
            point, is_exact = holdout.before_step(run, objective, point, may_evaluate=may_evaluate)
            if not is_exact:
                if self._may_compare():
                    probation.begin(run, objective, point)
                raise _HandOverError(objective, point)
        if run.status not in FINAL and not (
            math.isnan(run.progress.loss) or run.progress.is_near(point, objective.eps)
        ):
            self._helpers.advice.on_new_batch(point.loss, run.progress.loss)
        return self._descend(objective, point, settings)

    def _start(self, objective: Objective) -> Point:
        """Exact steps can fit a batch so wildly that the next has no finite loss."""
        try:
            return objective.start()
        except FloatingPointError:
            if not self._may_compare() or (point := holdout.retreat(self._run, objective)) is None:
                raise
        raise _HandOverError(objective, point)

    def _descend(self, objective: Objective, point: Point, settings: dict[str, Any]) -> None:
        try:
            super()._descend(objective, point, settings)
        finally:
            holdout.after_step(self._run, objective)

    def _challenge(self, objective: Objective, point: Point, settings: dict[str, Any]) -> None:
        """Exact steps move the copy."""
        verdict, copy = challenge.step(self._run, objective, point, settings, self._try_to_propose)
        if verdict is Verdict.LOST:
            raise _HandOverError(objective, point)
        if verdict is Verdict.WON:
            self._resume_exact_steps(objective, copy, point, settings)
        else:
            self._count_a_wait(objective)

    def _review(self, objective: Objective, point: Point, settings: dict[str, Any]) -> None:
        """Stochastic steps have moved the copy."""
        verdict, copy = probation.review(self._run, objective, point)
        if verdict is Verdict.WON:
            objective.accepted, self._run.probation = copy, None
            raise _HandOverError(objective, copy)
        if verdict is Verdict.LOST or self._has_fixed_data():
            self._resume_exact_steps(objective, point, copy, settings)
        else:
            self._count_a_wait(objective)

    def _count_a_wait(self, objective: Objective) -> None:
        """A step that leaves the model as it is counts as an iteration too."""
        self._run.counts.iterations += 1
        self._is_called_off(objective)

    def _resume_exact_steps(
        self, objective: Objective, winner: Point, beaten: Point, settings: dict[str, Any]
    ) -> None:
        objective.accepted = winner
        holdout.after_stochastic_steps(self._run, winner, beaten)
        self._leave_stochastic_steps()
        self._descend(objective, winner, settings)
