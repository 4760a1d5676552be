"""Searches for a step with sufficient decrease and a flattened slope."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torchopt2.line_search import interpolation
from torchopt2.line_search.interval import Interval
from torchopt2.line_search.line import Line, LineSearch
from torchopt2.line_search.trials import Point, Trials, check_between, check_max_trials


@dataclass(frozen=True)
class _WolfeSearch(LineSearch):
    """Bracket and zoom in one loop. Subclasses say which steps they accept."""

    c1: float = 1e-4
    c2: float = 0.9
    max_trials: int = 30

    def __post_init__(self) -> None:
        check_between("c1", self.c1, 0, 1)
        check_between("c2", self.c2, self.c1, 1)
        check_max_trials(self.max_trials)

    def __call__(self, line: Line, t: float) -> float | None:
        trials = Trials(line, t, self.max_trials, self.c1)
        interval = Interval(trials, trials.origin)
        # Most searches end with the proposed step, and need not ask the line for its resolution.
        trial = trials.value_and_slope(trials.proposed)
        if not self._accepts(trials, trial) and trial.t < trials.first and trials.remaining:
            trial = trials.value_and_slope(trials.first)
        while not self._accepts(trials, trial):
            interval.add(trial, too_high=self._too_high(interval, trial))
            step = interval.safeguard(self._guess(interval))
            if step is None or not trials.remaining:
                return trials.best_step
            trial = trials.value_and_slope(step)
        return trial.t

    @abstractmethod
    def _accepts(self, trials: Trials, trial: Point) -> bool: ...

    def _too_high(self, interval: Interval, trial: Point) -> bool:
        return not interval.trials.decreases(trial) or trial.value > interval.left.value

    def _guess(self, interval: Interval) -> float:
        return interval.cubic_guess()


@dataclass(frozen=True)
class StrongWolfe(_WolfeSearch):
    """Find a step with φ(t) ≤ c1·t·φ'(0) and |φ'(t)| ≤ c2·|φ'(0)|, by safeguarded cubic steps.

    Args:
        c1: the sufficient-decrease constant (default: 1e-4).
        c2: the curvature constant, above `c1`; smaller is more exact (default: 0.9).
        max_trials: the most steps tried in one search (default: 30).
    """

    name: ClassVar[str] = "strong_wolfe"

    def _accepts(self, trials: Trials, trial: Point) -> bool:
        return trials.decreases(trial) and abs(trial.slope) <= -self.c2 * trials.origin.slope


@dataclass(frozen=True)
class Wolfe(_WolfeSearch):
    """Find a step with φ(t) ≤ c1·t·φ'(0) and φ'(t) ≥ c2·φ'(0). The arguments are `StrongWolfe`'s."""

    name: ClassVar[str] = "wolfe"

    def _accepts(self, trials: Trials, trial: Point) -> bool:
        return trials.decreases(trial) and trial.slope >= self.c2 * trials.origin.slope


@dataclass(frozen=True)
class HagerZhang(_WolfeSearch):
    """Find a step that meets the Wolfe conditions or their approximate form.

    The approximate conditions are c2·φ'(0) ≤ φ'(t) ≤ (2·c1 − 1)·φ'(0) with φ(t) < 0. They, the bracket
    and the secant steps use only the sign of φ, so they outlast the digits of the loss.

    Args:
        c1: the sufficient-decrease constant δ, below 1/2 (default: 0.1).
        c2: the curvature constant σ, at least `c1` (default: 0.9).
        max_trials: the most steps tried in one search (default: 30).
    """

    name: ClassVar[str] = "hager_zhang"
    c1: float = 0.1

    def __post_init__(self) -> None:
        check_between("c1", self.c1, 0, 0.5)
        check_between("c2", self.c2, 0, 1)
        if self.c2 < self.c1:
            raise ValueError(f"c2 must be at least c1 = {self.c1}, got {self.c2}")
        check_max_trials(self.max_trials)

    def _accepts(self, trials: Trials, trial: Point) -> bool:
        slope0 = trials.origin.slope
        approximate = trial.value < 0 and trial.slope <= (2 * self.c1 - 1) * slope0
        return trial.slope >= self.c2 * slope0 and (approximate or trials.decreases(trial))

    def _too_high(self, interval: Interval, trial: Point) -> bool:
        return trial.value > 0

    def _guess(self, interval: Interval) -> float:
        left, right = interval.left, interval.right
        if right is None:
            return interpolation.secant(interval.behind, left)
        # A secant lands next to the flatter end when the other is far steeper. Values are then well above
        # round-off, and the cubic can use them.
        if 0 <= right.slope <= -10 * left.slope:
            return interpolation.secant(left, right)
        return interval.cubic_guess()
