"""The length of a noisy step, fixed in the loss and not in the weights.

Along a direction d, a step of length t costs t²·d'Hd/2 in curvature, and noise pays that at every step. So t
is set to make the cost a small share of the level of the loss. That needs no units: it gives a pretrained
layer a thirtieth of the step that it gives a sigmoid autoencoder.

Curvature does not see the flat directions, in which k steps of noise wander about t·√k. So the share is the
larger one only while that stays within the size of the weights.

A classifier that has learnt most of its rows has a loss that comes from the few others, and differs widely
between batches. Haste then only memorises those rows, so steps shorten and the average lengthens. But where
the weights are this run's own and it is seen to memorise, they are heated: the steps grow far longer, and a
shrinkage takes back what their walk adds to the weights.
"""

import math
from dataclasses import dataclass, replace

from torchopt2.steps.memorising import Memorising

_FIRST_LENGTH = 1e-3
_LEAST = 0.016  # the smaller share
# The larger share, and the part of the run over which the weights are averaged, before and after a deep fall.
# Until then noise is what limits a run, and long steps spoil features; a loss that falls so far has room.
_MOST, _WINDOW = (0.04, 0.2), (0.2, 0.1)
_SHALLOW, _DEEP = 5, 100  # the first loss over the level
_FRESH = (0.1, 0.04)  # the part of a new gradient in the momentum, likewise. A deep valley rewards a long one
_WANDER = 1.1  # times the mean size of the weights
_REACH = 0.4  # and no one step is longer than this, or it saturates units before the loss can show it
_MEMORY = 0.05  # the part of a new batch in the running means
_SPIKE = 10  # a loss that exceeds the mean by so many spreads is no ordinary batch's
_RELEASE = 0.002  # the level may rise by this in a step. If it rose freely, long steps would feed on the harm
_GROWTH = 3.0  # the most by which one measurement lengthens the step
_UNEVEN = 0.6  # of the level: with this spread between batches, a few rows hold most of the loss
_UNEVEN_WINDOW = 0.4
_PUSH, _PUSH_SPAN = 0.85, 30  # the most of the average's move that z repeats, and the fewest steps in that
_PUSH_ROOM = 1.6  # times the mean size of the weights: a walk this long leaves no room for a push
_HOT_SHARE, _HOT_STRIDE = 24, 0.1  # what full heat adds: times the larger share, and times the weights' size
_SHRINK = 0.3  # times (t/size)². A free walk adds t² to a weight's square, and this takes that back
_OVERRUN = 4  # a step that costs so many times the larger share is shortened before it is taken


@dataclass(frozen=True)
class Pace:
    """The step's length, and what the batches have shown of the loss."""

    first: float  # the size of the first loss, before any exact steps
    last: float  # the latest loss
    mean: float
    grad_norm: float  # its running mean
    level: float  # how much of the loss there may be to remove
    spread: float = 0.0  # the mean change from one batch to the next
    is_signed: bool = False  # a loss has been negative, so 0 is no floor
    length: float = _FIRST_LENGTH
    batches: int = 1
    size: float = 0.0  # the mean magnitude of the weights
    memorising: Memorising | None = None  # for a classifier
    loss_fits_slope: bool | None = None  # once a probe has shown it

    @classmethod
    def start(cls, loss: float, grad_norm: float, first: float) -> "Pace":
        return cls(abs(first), loss, loss, grad_norm, abs(loss), is_signed=loss < 0)

    @property
    def ceiling(self) -> float:
        """The highest loss that an ordinary batch has."""
        return self.mean + _SPIKE * self.spread + self.level if self.batches > 1 else math.inf

    def after_batch(self, loss: float, grad_norm: float, entries: float, slope: float) -> "Pace":
        """`entries` is the number of terms that the loss sums, and `slope` is g'z, if that is known."""
        loss, batches = min(loss, self.ceiling), self.batches + 1
        weight = max(_MEMORY, 1 / self.batches)
        mean = self.mean + max(_MEMORY, 2 / (batches + 1)) * (loss - self.mean)
        spread = self.spread + weight * (abs(loss - self.last) - self.spread)
        # A constant hides the floor, but not the scatter of the terms, which is about their excess over it.
        scatter, is_signed = spread * math.sqrt(entries), self.is_signed or loss < 0
        level = scatter / 2 if is_signed else min(mean, scatter or mean)
        if is_signed == self.is_signed and self.level > 0:
            level = min(level, self.level * (1 + _RELEASE + 3 / batches))
        norm = self.grad_norm + weight * (grad_norm - self.grad_norm)
        memorising = self.memorising
        if memorising and math.isfinite(slope):
            memorising = memorising.after_batch(slope, level, batches)
        return replace(
            self,
            last=loss,
            mean=mean,
            grad_norm=norm,
            level=level,
            spread=spread,
            is_signed=is_signed,
            batches=batches,
            memorising=memorising,
        )

    @property
    def heat(self) -> float:
        """From 0 to 1."""
        if self.memorising is None or not self.first:
            return 0
        return self.memorising.degree(self.size, remaining=self.level / self.first)

    @property
    def shrinkage(self) -> float:
        """The multiple of a weight that is added to the uphill direction."""
        heat = self.heat
        return _SHRINK * min(2 * heat, 1) * self.length / self.size**2 if heat else 0

    @property
    def evenness(self) -> float:
        """Near 1 if the batches have like losses, and near 0 if a few rows decide them."""
        return 1 / (1 + min(self.spread / (_UNEVEN * self.level), 100) ** 4) if self.level else 1

    @property
    def freshness(self) -> float:
        """The part of a new gradient in the momentum."""
        return self._by_evenness(_FRESH[0], self._by_fall(*_FRESH))

    def weight(self, averaged: int) -> float:
        """Of a new iterate, in an average that began so many steps ago."""
        window = self._by_evenness(_UNEVEN_WINDOW, self._by_fall(*_WINDOW))
        return 1 / (window * averaged + 1)

    def push(self, averaged: int) -> float:
        """The multiple of z − x that is added to z. It is a slow momentum, which needs no memory."""
        room = max(1 - self._walk / (_PUSH_ROOM * self.size), 0) if self.size else 0
        return self.evenness * min(room, _PUSH) * min(self.weight(averaged), 1 / _PUSH_SPAN)

    @property
    def _walk(self) -> float:
        return self.length * math.sqrt(self.batches)

    def _by_evenness(self, uneven: float, even: float) -> float:
        return self.evenness * even + (1 - self.evenness) * uneven

    def _by_fall(self, shallow: float, deep: float) -> float:
        fall = min(max(self.first / self.level, _SHALLOW), _DEEP) if self.level else _DEEP
        return shallow + (deep - shallow) * math.log(fall / _SHALLOW) / math.log(_DEEP / _SHALLOW)

    def affords(self, cost: float) -> bool:
        return cost <= _OVERRUN * (1 + _HOT_SHARE * self.heat) * self._by_fall(*_MOST) * self.level

    def after_probe(self, cost: float, size: float, trust: float) -> "Pace":
        """Go the part `trust` of the way, in the logarithm, to the length that one measurement asks for.

        Args:
            cost: of a step of the present length.
            size: the mean magnitude of the weights.
        """
        room = self.level / cost if cost else math.inf
        share = (self.evenness + _HOT_SHARE * self.heat) * self._by_fall(*_MOST)
        least, most = math.sqrt(_LEAST * room), math.sqrt(share * room)
        wander = size * (_WANDER / self._walk + _HOT_STRIDE * self.heat / self.length)
        factor = max(least, min(wander, most), 0.1)
        return replace(self, size=size).scaled(
            min(factor**trust, _GROWTH, max(_REACH * size, _FIRST_LENGTH) / self.length)
        )

    def scaled(self, factor: float) -> "Pace":
        return replace(self, length=self.length * factor)
