"""One noisy step of NewtonCG: a single preconditioned iteration on this batch, warm-started by the last.

Notation: z is the fast iterate, at which the closure is called, and x is an average of its recent values,
which the model holds between steps. Averaging takes the place of a decaying rate, and needs no end of the
run. Only a z that has been evaluated enters x.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.linalg.shapes import Vector
from torchopt2.objective.objective import BudgetSpentError, Objective, Point, read
from torchopt2.objective.vector import ParameterVector
from torchopt2.preconditioners.gradient_basis import Moments
from torchopt2.steps.memorising import Memorising
from torchopt2.steps.pace import Pace
from torchopt2.steps.probe import probed

_CLIP = 3.0  # times its running mean: a longer gradient is cut to this
_OUTLIER = 100  # times the next: such a gradient is of no use
_WARM_UP = 6  # steps, each of which measures the curvature
_PROBE, _PROBE_LATER, _LATER = 10, 20, 200  # after which every so many do
# A step that has just refreshed its bases costs far less than the next ones. So probes come a little before
# the round numbers, and before the early refreshes too.
_LEAD, _BEFORE_REFRESH = 3, (9, 12)
_YOUNG = 100  # steps, in which x is so near z that the running statistics of z serve it
_SETTLED = 2000  # steps, from which x moves so slowly that one review counts for no more than one batch
_TRUST = 0.3  # in one measurement, after the warm-up
_LAG = 0.25  # of the level: an x that is worse than z by this has been left behind
_SHIFT = 5  # so many spikes in a row are new data, and no bad batches
_UNKNOWN_ENTRIES = 1024  # stands for the size of a batch whose graph is not seen


@dataclass(frozen=True)
class NoisyMemory:
    x: Vector
    z: Vector
    moments: Moments
    pace: Pace
    steps: int = 0
    last_probe: int = 0  # the step. A probe or a review that meets an odd batch waits for the next
    last_review: int = 0
    averaged: int = 0  # steps since the average began
    spikes: int = 0  # in a row
    lags: int = 0  # reviews in a row that found x left behind
    probed: float | None = None  # the last batch's loss at z, if that is known
    repeats: int = 0  # probes in a row whose batch came again

    @classmethod
    def start(
        cls, vector: ParameterVector, point: Point, first_loss: float, first_size: Tensor | None, budget: int
    ) -> "NoisyMemory":
        """The first loss and size are those before any exact steps."""
        pace = Pace.start(point.loss - point.penalty, point.grad_norm, first_loss - point.penalty)
        if first_size is not None and (size := read(first_size)[0]):
            pace = replace(pace, memorising=Memorising(size))
        return cls(point.x, point.x, Moments.start(vector.shapes, point.x, budget), pace)

    def began_on_an_outlier(self, second: Point) -> bool:
        """The first batch has no others to be judged by until the second comes."""
        return self.steps == 1 and self.pace.grad_norm > _OUTLIER * second.grad_norm


class Arrival(NamedTuple):
    """The first evaluation of a step, the memory as it then stands, and the entries that the user has set."""

    point: Point
    memory: NoisyMemory
    edited: Tensor | None = None


def arrive(objective: Objective, memory: NoisyMemory) -> Arrival:
    """Evaluate the new batch at z. If z is to blame for a loss far too high, go back to x."""
    if not memory.steps:  # A rate of 0 has left it unused, and a first step overwrites its moments.
        memory = replace(memory, moments=memory.moments.copy())
    held, edited = _edits(objective.vector, memory.x)
    if edited is not None:
        memory = replace(memory, x=held.where(edited, memory.x), z=held.where(edited, memory.z))
    if _is_probed(memory.steps + 1, memory):
        objective.replay.note_generators()
    pace = memory.pace
    point = objective.start_ahead(memory.z, held, along=memory.z if pace.memorising else None)
    if point is None:
        return Arrival(objective.start(), _retreated(memory), edited)
    if (excess := point.loss - point.penalty - pace.mean) > pace.ceiling - pace.mean:
        with suppress(BudgetSpentError):
            if (home := objective.aside(memory.x)).loss - home.penalty - pace.mean < excess / 4:
                return Arrival(home, _retreated(memory), edited)
    if objective.findings.writes != "no":
        memory = replace(memory, z=point.x)
    return Arrival(point, memory, edited)


def _edits(vector: ParameterVector, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """What the model holds, and where that is not x. Only on the host is it free to ask if there is such."""
    if vector.is_seen_to_hold(x):
        return x, None
    held, expected = vector.read(), vector.rounded(x)
    return held, None if held.is_cpu and torch.equal(held, expected) else held != expected


def _retreated(memory: NoisyMemory) -> NoisyMemory:
    moments = replace(memory.moments, mean=torch.zeros_like(memory.x))
    return replace(memory, z=memory.x, moments=moments, pace=memory.pace.scaled(0.5), probed=None)


def noisy_step(
    objective: Objective, arrival: Arrival, rate: float, shares: Tensor | None, rows: float
) -> NoisyMemory:
    """The memory after a step from z. The old one outlasts a closure that raises.

    Args:
        rate: the largest `lr`.
        shares: each entry's `lr` over that, unless all are the same.
        rows: this batch's rows over the last one's, if it is short, and else 1.
    """
    point, memory, edited = arrival
    memory = _note_batch(objective, point, memory, is_short=rows < 1)
    step, is_ordinary = memory.steps, rows == 1 and not memory.spikes
    probing = is_ordinary and _is_probed(step, arrival.memory)
    reviewing = is_ordinary and _is_due(step, memory.last_review, _review_interval(objective, step))

    must_outlast = (probing or reviewing) and arrival.memory.steps > 0
    moments = memory.moments.copy() if must_outlast else memory.moments
    if probing:
        moments, size = moments.scaled_for(memory.x)
    unit = max(memory.pace.grad_norm, point.grad_norm / _CLIP, torch.finfo(point.grad.dtype).tiny)
    g = point.grad * (rows / unit) if probing else point.grad.mul_(rows / unit)
    d = moments.ascent(g, step, memory.pace.freshness, objective.ranks.broadcast)
    if shrinkage := memory.pace.shrinkage:  # not of biases and gains, whose size the walk does not set
        for block in moments.blocks:
            block.weight(d).add_(block.weight(memory.z), alpha=shrinkage)
    for mask in (point.free, shares):
        d = d if mask is None else d.mul_(mask)

    probe = None
    if probing:
        trust = 1 if step <= _WARM_UP else _TRUST
        pace, probe = probed(objective, point, memory.pace, memory.z, d, size, rate, trust)
        memory = replace(memory, pace=pace, last_probe=step)
    z = torch.add(memory.z, d, alpha=-rate * memory.pace.length, out=d) if probe is None else probe.x

    x = _averaged(memory, memory.z if probe is None else z, in_place=not reviewing and shares is None)
    if probe is None and (push := min(rate, 1) * memory.pace.push(memory.averaged)):
        z.lerp_(x, -push)
    if shares is not None:  # A rate of 0 holds its entries still.
        x, z = (v.where(shares > 0, memory.x) for v in (x, z))
    if edited is not None:  # Their average begins again, so that they move even if set at every step.
        x = z.where(edited, x)
    loss = None if probe is None else probe.loss
    memory = replace(memory, x=x, z=z, moments=moments, averaged=memory.averaged + 1, probed=loss)

    if step % _PROBE_LATER == 0:  # Unlike devices round differently. Once in a while costs little traffic.
        objective.ranks.broadcast([x, z])
    if reviewing:
        return _reviewed(objective, point, memory)
    if step <= _YOUNG and not memory.spikes:
        objective.replay.release_statistics()
    return memory


def _averaged(memory: NoisyMemory, z: Tensor, *, in_place: bool) -> Tensor:
    """x with z mixed in, unless a spike has cast doubt on z."""
    x, weight = memory.x, memory.pace.weight(memory.averaged)
    if memory.spikes:
        return x
    return x.lerp_(z, weight) if in_place and x is not memory.z else x.lerp(z, weight)


def _is_probed(step: int, last: NoisyMemory) -> bool:
    """A batch that has come twice may come again, and only a probe can show that."""
    interval = _PROBE if step < _LATER else _PROBE_LATER
    is_early = step <= _WARM_UP or step in _BEFORE_REFRESH
    return is_early or _is_due(step, last.last_probe, interval) or last.repeats > 0


def _is_due(step: int, last: int, interval: int) -> bool:
    return (step + _LEAD) // interval > (last + _LEAD) // interval


def _review_interval(objective: Objective, step: int) -> int:
    return _PROBE if objective.replay.has_statistics and step > _YOUNG else 2 * _PROBE_LATER


def _note_batch(objective: Objective, point: Point, memory: NoisyMemory, *, is_short: bool) -> NoisyMemory:
    pace, loss = memory.pace, point.loss - point.penalty
    spikes = memory.spikes + 1 if loss > pace.ceiling else 0
    if spikes == _SHIFT:
        fresh = replace(Pace.start(loss, point.grad_norm, loss), length=pace.length)
        return replace(
            memory, pace=fresh, steps=1, last_probe=0, last_review=0, averaged=0, spikes=0, repeats=0
        )
    if memory.steps and not is_short:
        entries = objective.ranks.average(max(objective.sizes, default=_UNKNOWN_ENTRIES), objective.vector)
        grad_norm = min(point.grad_norm, _CLIP * pace.grad_norm or math.inf)
        pace = pace.after_batch(loss, grad_norm, entries, math.nan if spikes else point.slope)
    if memory.steps == 1:
        may_memorise = pace.size > 0 and objective.classifies()
        pace = replace(pace, memorising=(pace.memorising or Memorising(pace.size)) if may_memorise else None)
    repeats, rounding = memory.repeats, 4 * torch.finfo(point.x.dtype).eps
    if memory.probed is not None:
        repeats = repeats + 1 if math.isclose(point.loss, memory.probed, rel_tol=rounding) else 0
    return replace(memory, pace=pace, steps=memory.steps + 1, spikes=spikes, repeats=repeats)


def _reviewed(objective: Objective, point: Point, memory: NoisyMemory) -> NoisyMemory:
    """Evaluate at x, which gathers running statistics that suit it, and shows if it keeps up with z."""
    try:
        loss = objective.gather_statistics(memory.x, min(max(_SETTLED / memory.steps, 1), _PROBE))
    except BudgetSpentError:
        return memory
    lags = memory.lags + 1 if loss - point.loss > _LAG * memory.pace.level else 0
    averaged = memory.averaged // 2 if lags > 1 else memory.averaged
    return replace(memory, last_review=memory.steps, lags=lags, averaged=averaged)
