"""A run of NewtonCG's stochastic steps: the closure if there is one, the step, and the record of it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.core.numbers import STOCHASTIC
from torchopt2.core.report import Status
from torchopt2.core.state import Run
from torchopt2.core.stopping import Progress
from torchopt2.distributed.averaging import average_gradients
from torchopt2.distributed.ranks import Ranks, refuse_sharded
from torchopt2.linalg.vector import ParameterVector
from torchopt2.objective.closure import Closure, not_finite
from torchopt2.objective.domain import is_domain_error
from torchopt2.objective.point import read
from torchopt2.objective.single_call import SingleCall
from torchopt2.optimizers import choice
from torchopt2.stochastic.accumulation import Accumulation
from torchopt2.stochastic.clipping import Number, RunningNorm
from torchopt2.stochastic.stepper import Gradient, Groups, State, Stepper

_STALLED = 20  # steps in a row with no usable gradient
_RETREATS = (0, 2, 16)  # leads behind x, at which to try a closure that has failed at y
_LOOK_EVERY = 20  # steps, or that part of the run: so often a second call shows whether the data still change


class Setting(NamedTuple):
    """What a step takes from its optimizer."""

    state: State
    groups: Groups
    trainable: list[Tensor]
    ranks: Ranks | None  # if there are several, and the step must know of them
    averages: bool  # over the ranks, even if a wrapper of the model could


@dataclass
class _Unread:
    """The last step's numbers, which stay on the device until the report is asked for."""

    loss: Any
    penalty: Number
    grad_norm: Number
    sizes: list[Tensor]


def _on_any_rank(holds: bool, setting: Setting) -> bool:
    return setting.ranks.any(lambda: holds, ParameterVector(setting.trainable)) if setting.ranks else holds


class StochasticRun:
    def __init__(self, run: Run[Any]) -> None:
        self._run, self._call = run, SingleCall()
        self.stepper = Stepper(refuse_sharded)
        totals = run.totals
        self.stepper.running_norm = RunningNorm(totals.running_norm, totals.idle, totals.peak_norm)
        self.stepper.accumulation = Accumulation(totals.sum_size, totals.sum_cross, totals.sum_square)
        self._unread: _Unread | None = None
        self._has_warned = False
        self._wrapper_averages: bool | None = None  # unknown before the first closure

    def step_from_grad(self, setting: Setting, loss: Any = None, *, has_closure: bool = False) -> None:
        """A gradient that is not finite is skipped, as a GradScaler would skip it."""
        if setting.ranks is not None and not has_closure:
            average_gradients(setting.ranks, setting.trainable)
        gradient, totals = self._gradient(setting, has_closure=has_closure), self._run.totals
        totals.echoes = totals.echoes if has_closure else 1  # Only a closure can show when they end.
        if gradient.parts:
            self._apply(setting, gradient, loss, has_closure=has_closure)

    def step_with(self, closure: Closure, setting: Setting, *, calls: int | None, looks: bool) -> Any:
        """Call the closure at y. If y is outside the loss's domain, call it at x, and then behind x.

        Args:
            calls: at most.
            looks: now and then, find out whether the data have stopped changing.
        """
        totals, may_look = self._run.totals, looks and calls != 1
        is_foretold = not math.isnan(totals.expected_loss)
        looks = may_look and (is_foretold or totals.repeats > 0 or self._has_slowed(setting))
        has_moved = self.stepper.look_ahead(setting.state, setting.groups)
        retreats = _RETREATS[: calls and calls - 1] if has_moved else ()
        for tries in range(len(retreats) + 1):
            try:
                loss, reported, gradient = self._evaluate(closure, setting, watch=looks)
                break
            except Exception as error:
                is_outside = isinstance(error, FloatingPointError) or is_domain_error(error)
                if tries == len(retreats) or not is_outside:
                    raise
                self.stepper.come_back(retreats[tries])
        if tries:
            self.stepper.retreat()
        if is_foretold:
            looks &= self._note_repeat(setting, loss, gradient.norm)
        totals.echoes = totals.echoes if may_look else 1
        self._apply(setting, gradient, reported, has_closure=True)
        if looks and not tries:
            self._look(closure, setting, float(loss), gradient.norm)
        return loss

    def _has_slowed(self, setting: Setting) -> bool:
        """It is asked of the last step's loss only now and then, and is false at other times."""
        totals = self._run.totals
        interval = max(_LOOK_EVERY, 2 ** (totals.steps // _LOOK_EVERY).bit_length(), 8 * totals.patience)
        # A look just before a round number of steps would miss the repeats of a loop that counts to it.
        if totals.steps != 1 and (totals.steps + 2) % interval:
            return False
        self.settle()
        earlier = choice.Mark(totals.marked_step, totals.marked_loss)
        now = choice.Mark(totals.steps, self._run.progress.loss)
        totals.marked_step, totals.marked_loss = now
        if self._run.probation is None:
            self._consider_challenge(now, setting)
        return _on_any_rank(totals.steps > 1 and choice.is_slowing(earlier, now), setting)

    def _consider_challenge(self, now: choice.Mark, setting: Setting) -> None:
        totals = self._run.totals
        last = choice.Mark(totals.challenged_step, totals.challenged_loss)
        if _on_any_rank(choice.is_challenge_due(last, now), setting):
            totals.challenge = choice.challenge_length(totals.patience)
        if totals.challenge or math.isnan(last.loss):
            totals.challenged_step, totals.challenged_loss = now

    def _evaluate(self, closure: Closure, setting: Setting, *, watch: bool) -> tuple[Any, Any, Gradient]:
        """This rank's loss, the loss to report, and the gradient.

        If it fails, the model holds x, its old buffers and no gradient.
        """

        def call() -> Any:
            watched = watch or not self._call.has_watched
            return self._call(closure, setting.trainable, self._run.findings, watch=watched)

        self._run.counts.evaluations += 1
        try:
            loss, reported = self._averaged(call, setting)
            gradient = self._gradient(setting, has_closure=True)
            if isinstance(gradient.norm, Tensor):
                self._call.undo(unless=gradient.norm.isfinite())
            # Ranks share the gradient but not the loss, and must decide alike.
            elif not math.isfinite(gradient.norm + (0 if setting.ranks else float(loss))):
                raise not_finite(float(reported))
        except BaseException:
            self.stepper.come_back()
            self._call.undo()
            for p in setting.trainable:
                p.grad = None
            raise
        return loss, reported, gradient

    def _averaged(self, call: Callable[[], Any], setting: Setting) -> tuple[Any, Any]:
        """DistributedDataParallel is left to average if the first closure called it, and backward once."""
        ranks, parameters = setting.ranks, setting.trainable
        if ranks is None or (self._wrapper_averages and not setting.averages):
            loss = call()
            return loss, loss
        with ranks.noting_coverage() as covered:
            losses = average_gradients(ranks, parameters, call)
        if self._wrapper_averages is None:
            is_unusual = self._call.backward_calls != 1 or not covered.issuperset(map(id, parameters))
            self._wrapper_averages = not ranks.any(lambda: is_unusual, ParameterVector(parameters))
        return losses

    def _gradient(self, setting: Setting, *, has_closure: bool) -> Gradient:
        totals = self._run.totals
        first_step = 0 if totals.steps else totals.first_step
        return self.stepper.gradient(*setting[:2], has_closure=has_closure, first_step=first_step)

    def _apply(self, setting: Setting, gradient: Gradient, loss: Any, *, has_closure: bool) -> None:
        run, sizes, gradient = self._run, [], gradient._replace(echoes=self._run.totals.echoes)
        if gradient.parts:
            sizes = self.stepper.apply(gradient, run.totals.peak, run.totals.steps, has_closure=has_closure)
            run.totals.steps += 1
            run.counts.iterations += 1
        else:
            self.stepper.come_back()
        torch.clear_autocast_cache()  # which holds casts of the old weights
        if not sizes and self._unread is not None:  # The gradient has only been summed.
            sizes = self._unread.sizes
        run.status = Status.RUNNING
        run.details = run.details if run.details.mode == "noisy" else STOCHASTIC
        self._unread = _Unread(loss, gradient.penalty, gradient.norm, sizes)
        if not (isinstance(gradient.norm, Tensor) or math.isfinite(gradient.norm)):
            self.settle()

    def _look(self, closure: Closure, setting: Setting, loss: float, norm: Number) -> None:
        """Take this closure's loss at the next step's y. If that step finds the same, so are the data.

        A loss that is still this step's may be at its floor on all data. Then the gradient must recur too.
        """
        run, ranks = self._run, setting.ranks
        self.stepper.look_ahead(setting.state, setting.groups)
        run.counts.evaluations += 1
        try:
            run.totals.expected_loss = float(
                self._call.again(closure, setting.trainable, run.findings, ranks)
            )
        except Exception as error:
            if not is_domain_error(error):
                raise
        finally:
            self.stepper.come_back()
        if math.isnan(run.totals.expected_loss):  # Every rank must make the next comparison.
            run.totals.expected_loss = math.inf
        run.totals.expected_norm = float(norm) if run.totals.expected_loss == loss else math.nan

    def _note_repeat(self, setting: Setting, loss: Any, norm: Number) -> bool:
        """After a look. Returns whether another is due: while the batch stays, or after an unusual stay."""
        totals = self._run.totals
        differs = not (
            choice.recurs(float(loss), totals.expected_loss)
            and (math.isnan(totals.expected_norm) or choice.recurs(float(norm), totals.expected_norm))
        )
        totals.expected_loss = math.nan
        if not _on_any_rank(differs, setting):
            totals.repeats += 1
            return True
        repeats, totals.repeats = totals.repeats, 0
        patience, echoes = max(totals.patience, 2 * repeats), choice.echoes(totals.echoes, repeats + 1)
        is_unusual = patience > totals.patience or echoes < totals.echoes
        totals.patience, totals.echoes = patience, echoes
        return is_unusual

    def settle(self) -> None:
        """Read the last step's numbers into the run."""
        if (unread := self._unread) is None:
            return
        run, self._unread = self._run, None
        is_number = isinstance(unread.loss, float) or (
            torch.is_tensor(unread.loss) and unread.loss.numel() == 1
        )
        loss = unread.loss.detach().sum() if torch.is_tensor(unread.loss) and is_number else unread.loss
        totals, sums = run.totals, self.stepper.accumulation
        norm, loss, penalty, mean, idle, totals.peak_norm, totals.sum_cross, totals.sum_square, *sizes = read(
            unread.grad_norm,
            loss if is_number else math.nan,
            unread.penalty,
            *self.stepper.running_norm,
            sums.cross,
            sums.square,
            *(t.max() for t in unread.sizes),
        )
        length = max(sizes, default=run.details.step_length or 0.0)  # of the latest update
        run.progress = Progress(loss + penalty, norm)
        run.details = replace(STOCHASTIC, step_length=0.0 if idle else length)
        totals.running_norm, totals.idle, totals.sum_size = mean, int(idle), sums.size
        run.status = Status.STALLED if idle >= _STALLED else Status.RUNNING
        if not (math.isfinite(norm) or self._has_warned):
            self._has_warned = True
            warnings.warn(
                "The gradient is not finite, so NewtonCG skips this step and any like it. Look for NaN or "
                "inf in the data, and for a log, a square root or a division outside its domain.",
                RuntimeWarning,
                stacklevel=2,
            )
