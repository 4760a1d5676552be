"""How many rows of each term a sample takes, and how it weighs the terms: functions of a few numbers.

    rows:      grow while their mean leverage exceeds 0.6, so that they outnumber the effective dimension
    weights:   W = 1/trace(JJ') for each term at first (Wang, Yu and Perdikaris, 2022), and then 1

A run has stages, each of which ends when ‖r‖²_W has stopped falling. Only the first is weighted. Each later
one doubles the sample or, if that cannot grow, damps more.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torchopt2.curvature.sample.sampler import Extent

FIRST_ROWS = 256
_LEVERAGE, _GROWTH = 0.6, 1.05
_MOST_WEIGHT = 1e6
_NEW = 0.2  # the weight of a sample in a running mean
_PROGRESS = 0.9  # of the last mark
_PATIENCE, _LATER_PATIENCE = 250, 30  # steps with no new mark, if they are also half of the stage


@dataclass(frozen=True)
class Plan:
    """Each list has an entry for each term."""

    counts: list[float]  # of rows
    traces: list[float] = field(default_factory=list)  # running means
    losses: list[float] = field(default_factory=list)  # running means
    stage: int = 0
    steps: int = 0  # in this stage
    marked_step: int = 0
    marked_losses: list[float] = field(default_factory=list)
    leverage: float = 0.0  # the mean over the rows of the last sample that was measured

    @classmethod
    def first(cls, extents: Sequence[Extent]) -> "Plan":
        """Rows go as the root of a term's size, so that a short term, like a boundary's, is not lost."""
        return cls(_least(extents))

    def rows(self, extents: Sequence[Extent]) -> list[int]:
        return [min(math.ceil(count), e.rows) for count, e in zip(self.counts, extents, strict=True)]

    @property
    def weights(self) -> list[float]:
        largest = max(self.traces, default=0.0)
        if self.stage or not 0 < largest < math.inf:
            return [1.0] * len(self.counts)
        return [largest / max(trace, largest / _MOST_WEIGHT) for trace in self.traces]

    def weighted(self, losses: Sequence[float]) -> float:
        return sum(w * loss for w, loss in zip(self.weights, losses, strict=True))

    def after_sample(self, traces: Sequence[float], losses: Sequence[float]) -> "Plan":
        traces, losses = _running(self.traces, traces), _running(self.losses, losses)
        return replace(self, traces=traces, losses=losses, steps=self.steps + 1)

    def resized(self, leverages: Sequence[float], extents: Sequence[Extent], room: float) -> "Plan":
        """The sample may grow `room`-fold."""
        factors = (min(max(share / _LEVERAGE, 1 / _GROWTH), _GROWTH, room) for share in leverages)
        parts = zip(self.counts, factors, _least(extents, self.stage), extents, strict=True)
        counts = [min(max(n * factor, min(n, least)), e.rows) for n, factor, least, e in parts]
        leverage = sum(n * share for n, share in zip(self.counts, leverages, strict=True)) / sum(self.counts)
        return replace(self, counts=counts, leverage=leverage)

    def after_survey(self, losses: Sequence[float]) -> "Plan":
        if self.marked_losses and not self.weighted(losses) < _PROGRESS * self.weighted(self.marked_losses):
            return self
        return replace(self, marked_step=self.steps, marked_losses=list(losses))

    @property
    def has_stalled(self) -> bool:
        is_weighted = self.stage == 0 and len(self.counts) > 1
        patience = _PATIENCE if is_weighted else _LATER_PATIENCE
        return self.steps - self.marked_step > max(patience, self.steps / 2)

    def next_stage(self, room: float) -> "Plan":
        return Plan([count * min(room, 2) for count in self.counts], stage=self.stage + 1)


def _least(extents: Sequence[Extent], stage: int = 0) -> list[float]:
    roots = [math.sqrt(e.rows * e.width) for e in extents]
    return [
        2**stage * FIRST_ROWS * root / sum(roots) / e.width for root, e in zip(roots, extents, strict=True)
    ]


def _running(means: Sequence[float], values: Sequence[float]) -> list[float]:
    return [mean + _NEW * (value - mean) for mean, value in zip(means or values, values, strict=True)]
