"""The bookkeeping every search shares: the cap on trials, the best step so far, and field checks."""

import math
from typing import NamedTuple

from torchopt2.line_search.line import Line

# A loss that still falls this many first trials away is taken to be unbounded below. The figure leaves
# room for a first trial that is 1e20 too short.
REACH = 1e30
# Keeps sums and small multiples of steps finite.
LONGEST_STEP = 1e300


class Point(NamedTuple):
    """A step with φ and φ' there. The slope is NaN where it is not known."""

    t: float
    value: float
    slope: float = math.nan


class Trials:
    """Evaluates a line, counts the trials, and remembers the lowest one with sufficient decrease."""

    def __init__(self, line: Line, t: float, max_trials: int, c1: float = 0.0) -> None:
        self.line = line
        self.c1 = c1
        self.remaining = max_trials
        self.origin = self.best = Point(0.0, 0.0, line.slope0)
        self.proposed = min(max(t, math.ulp(0.0)), LONGEST_STEP)

    @property
    def resolution(self) -> float:
        return self.line.resolution

    @property
    def first(self) -> float:
        """The proposed step, unless that is so short that it would only evaluate the origin again."""
        return min(max(self.proposed, self.resolution), LONGEST_STEP)

    @property
    def longest(self) -> float:
        return min(REACH * self.first, LONGEST_STEP)

    @property
    def best_step(self) -> float | None:
        """What a search answers when it cannot meet its full conditions."""
        return self.best.t if self.best.value < 0 else None

    def decreases(self, point: Point) -> bool:
        """Sufficient decrease, φ(t) ≤ c1·t·φ'(0); strictly below 0 even if that bound underflows."""
        return point.value < 0 and point.value <= self.c1 * point.t * self.origin.slope

    def value(self, t: float) -> Point:
        """Try `t` without a backward pass."""
        return self._record(Point(t, self.line.value(t)))

    def value_and_slope(self, t: float) -> Point:
        """Try `t` with a backward pass."""
        return self._record(Point(t, *self.line.value_and_slope(t)))

    def _record(self, point: Point) -> Point:
        self.remaining -= 1
        if not math.isfinite(point.value):
            return Point(point.t, math.inf)
        if self.decreases(point) and point.value < self.best.value:
            self.best = point
        return point


def check_between(name: str, value: float, low: float, high: float) -> None:
    """Raise unless `value` is a number with low < value < high."""
    if not isinstance(value, int | float) or not low < value < high:
        raise ValueError(f"{name} must be a number strictly between {low} and {high}, got {value!r}")


def check_max_trials(value: int) -> None:
    """Raise unless `value` is a positive integer."""
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise ValueError(f"max_trials must be a positive integer, got {value!r}")
