"""The clock of one timed run: it records the error against time and says when the run is over."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.harness.clock import Clock
from benchmarks.problems.base import Hosted, Workload

GAP = 1e-9  # a run on a problem with a known minimum ends this close to it
SAMPLES = 80  # error evaluations over a whole budget, besides the denser early ones
HELD_OUT_SAMPLES = 20  # evenly spaced, where the lowest counts; each can cost as much as ten steps
IDLE_STEPS = 20  # steps in a row that change neither the weights nor the last loss: the run has stopped
IDLE_EVALUATIONS = 500  # or this many evaluations, and a quarter of the budget, with no lower loss

Curve = list[tuple[float, float]]


def _reals(p: Tensor) -> Tensor:
    """A view through which writing leaves alone the version counters of a graph that a peer still holds."""
    return torch.view_as_real(p.data) if p.is_complex() else p.data


class Finished(Exception):
    """Ends a run from inside its closure or callback. The message is the reason."""


class Referee:
    """An optimizer evaluates `loss()` and calls `accept()` after each step, until either raises `Finished`.

    `accept` also moves on to the workload's next batch, if it has batches. With a known minimum the curve is
    the gap to it, read from every evaluation of the loss, so its resolution does not depend on how many
    iterations an optimizer packs into a step.
    """

    def __init__(
        self,
        workload: Workload | Hosted,
        seconds: float,
        on_sample: Callable[[Curve], None] = lambda curve: None,
    ) -> None:
        self.workload = workload
        self.parameters = workload.parameters()
        self.seconds = seconds
        self.minimum = workload.minimum
        self.on_sample = on_sample
        self.expects_descent = workload.next_batch is None
        self.steps = 0
        self.path: dict[str, None] = {}  # the kinds of step that the optimizer has reported, in order
        self.lowest = math.inf
        self.curve: Curve = [(0.0, workload.error() - (self.minimum or 0))]
        self._lowest_time = 0.0
        self._idle_evaluations = self._idle_steps = 0
        self._last_loss = self._accepted_loss = math.inf
        self._accepted, self._accepted_time = self.point(), 0.0
        self._next_batch()
        self.clock = Clock(self.parameters[0].device)

    def elapsed(self) -> float:
        return self.clock.elapsed()

    def check_deadline(self) -> float:
        now = self.elapsed()
        if now > self.seconds:
            raise Finished("time")
        return now

    def point(self) -> Tensor:
        return torch.cat([_reals(p).flatten() for p in self.parameters])

    def move_to(self, point: Tensor) -> None:
        views = [_reals(p) for p in self.parameters]
        for view, piece in zip(views, point.split([view.numel() for view in views]), strict=True):
            view.copy_(piece.view_as(view))

    def loss(self) -> Tensor:
        loss = self.workload.loss()
        now = self.check_deadline()
        with self.clock.paused():
            self._note_loss(loss.item(), now)
        return loss

    def accept(self, point: Tensor | None = None) -> None:
        """Credit the model's parameters, or `point`, unless the deadline has passed."""
        now = self.check_deadline()
        with self.clock.paused():
            point = self.point() if point is None else point.detach().to(self._accepted.device, copy=True)
            if not point.isfinite().all():
                raise Finished("diverged")
            # An optimizer that works on a copy of the weights leaves them alone, but sees new losses.
            is_idle = torch.equal(point, self._accepted) and self._last_loss == self._accepted_loss
            self._idle_steps, self._accepted_loss = self._idle_steps + 1 if is_idle else 0, self._last_loss
            if self._idle_steps >= IDLE_STEPS:
                raise Finished("stopped")
            self._accepted, self._accepted_time = point, now
            self.steps += 1
            if self._sample_is_due(now):
                self.sample()
            self._next_batch()

    def sample(self) -> None:
        """Add the error at the last credited point to the curve."""
        if self.minimum is None and self._accepted_time > self.curve[-1][0]:
            current = self.point()
            self.move_to(self._accepted)
            self.curve.append((self._accepted_time, self.workload.error()))
            self.move_to(current)
            self.on_sample(self.curve)

    def _note_loss(self, value: float, now: float) -> None:
        self._last_loss = value
        if value < self.lowest:
            self.lowest, self._lowest_time, self._idle_evaluations = value, now, 0
            if self.minimum is not None:
                self.curve.append((now, value - self.minimum))
                if value - self.minimum <= GAP:
                    raise Finished("reached")
        elif self.expects_descent:
            self._idle_evaluations += 1
            if self._idle_evaluations >= IDLE_EVALUATIONS and now - self._lowest_time > self.seconds / 4:
                raise Finished("stopped")

    def _sample_is_due(self, now: float) -> bool:
        last = self.curve[-1][0]
        if self.workload.overfits:
            interval = self.seconds / HELD_OUT_SAMPLES
            return now // interval > last // interval
        return now - last >= min(self.seconds / SAMPLES, max(last / 4, self.seconds / SAMPLES / 8))

    def _next_batch(self) -> None:
        if self.workload.next_batch:
            self.workload.next_batch()
