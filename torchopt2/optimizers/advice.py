"""Warnings for a run of NewtonCG that has gone wrong, or that a habit of AdamW is spoiling."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from torchopt2._torch import foreach
from torchopt2.core.state import Run
from torchopt2.stochastic.constants import CONSTANTS
from torchopt2.stochastic.step_size import ADAM_SIZED

_SLOW, _PATIENCE = 0.02, 20  # a share of the peak rate, and the fewest steps below it that are a habit
_ADAMW_DECAY = 0.01  # AdamW's default. As an L2 penalty this much is seldom meant
_ERASED = 0.5  # of the weights' first norm
_STREAK = 5  # more bad batches than good ones, or bad measurements in a row, show a run to have gone wrong
_FAR = 3.0  # above the least loss on a new batch, by so many times that
_FIRST_CHECK = 16  # iterations. The next come at twice as many


class Advice:
    """Each warning comes once."""

    def __init__(self) -> None:
        self._given: set[str] = set()
        self._last_rate = 0.0
        self._first_norm: tuple[int, float] | None = None  # of so many tensors
        self._least_fresh, self._first_mark = math.inf, math.nan
        self._overfitted = self._risen = 0

    def _give(self, topic: str, message: str) -> None:
        if topic not in self._given:
            self._given.add(topic)
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def on_new_batch(self, fresh: float, fitted: float) -> None:
        """From the loss on a new batch, and the one that exact steps left on the last."""
        least = self._least_fresh = min(self._least_fresh, fresh)
        is_overfitted = fresh > (low := max(least, fitted)) + _FAR * abs(low)
        self._overfitted = self._overfitted + 1 if is_overfitted else max(self._overfitted - 1, 0)
        if self._overfitted >= _STREAK:
            self._give(
                "overfitting",
                f"The loss on new data, {fresh:.3g}, is far above the {fitted:.3g} that NewtonCG left on the "
                f"last, and has been as low as {least:.3g}: exact steps are fitting each sample's noise. Use "
                'more rows, fewer steps on each sample, or mode="noisy".',
            )

    def on_progress(self, loss: float) -> None:
        """From the loss that stochastic steps measure now and then."""
        first = self._first_mark = loss if math.isnan(self._first_mark) else self._first_mark
        self._risen = self._risen + 1 if loss > first + _FAR * abs(first) > 0 else 0
        if self._risen >= _STREAK:
            self._give(
                "rising",
                f"The loss has risen from {first:.3g} to {loss:.3g}, and stayed high for many steps. Unless "
                "the data have changed, NewtonCG's steps are too long for this model: try lr=0.1.",
            )

    def on_rate(self, run: Run[Any], lr: float) -> None:
        """After a stochastic step at this largest rate. The end of a decay, or a warm-up, is no habit."""
        totals = run.totals
        if totals.peak >= ADAM_SIZED and totals.steps and 0 < lr < _SLOW * totals.peak:
            totals.slowed += 1
            if totals.slowed >= _PATIENCE and totals.slowed > 0.9 * totals.steps and lr <= self._last_rate:
                self._give(
                    "lr",
                    f"lr={lr:.2g} makes NewtonCG's steps {1 / lr:.0f} times shorter than its own, because lr "
                    f"has been {totals.peak:.2g} and so scales them. If these rates were meant for Adam, "
                    "give the first one to the constructor too, or remove them.",
                )
        elif lr * CONSTANTS.step > 1:
            self._give(
                "lr",
                f"lr={lr:.2g} multiplies NewtonCG's own steps, and makes them longer than the weights "
                "themselves. To keep a ratio between groups, give the fastest lr=1 and the others less.",
            )
        self._last_rate = lr

    def on_decay(self, run: Run[Any], groups: Sequence[dict[str, Any]]) -> None:
        """Before any step."""
        k = run.counts.iterations
        if self._first_norm is not None and (k < _FIRST_CHECK or k & (k - 1)):
            return
        strong = [g for g in groups if g["weight_decay"] >= _ADAMW_DECAY and not g["decoupled_weight_decay"]]
        if not (weights := [p for group in strong for p in group["params"] if p.ndim > 1]):
            return
        norm = math.hypot(*map(float, foreach("norm", weights)))
        if self._first_norm is None or self._first_norm[0] != len(weights):
            self._first_norm = len(weights), norm
        elif norm < _ERASED * self._first_norm[1]:
            self._give(
                "weight_decay",
                f"weight_decay={float(strong[0]['weight_decay']):g} has shrunk the weights to "
                f"{norm / self._first_norm[1]:.0%} of their size. It is an L2 penalty on the loss, which is "
                "far stronger than AdamW's decay of that value. For AdamW's, pass "
                "decoupled_weight_decay=True.",
            )
