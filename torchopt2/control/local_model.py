"""The termination check's look for a lower point: a Newton step by finite differences, free of any units.

Differences of the gradient give pairs (s, y = H·s). They are made conjugate, and each is taken just long
enough for s·y to rise above its round-off. Newton's step is then −Σ (g·s)/(s·y)·s, and promises
Σ (g·s)²/(2·s·y). With few variables the pairs span them all. With many they come from conjugate gradients,
after H has been equilibrated by random products. Only a decrease that the closure shows is believed.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.stopping import FEW
from torchopt2.curvature.draws import Draws
from torchopt2.linalg.gram import wide_dtype
from torchopt2.objective.objective import Objective, Point, read

_KRYLOV = 32  # directions, where the variables are more than FEW
_ROUNDS = 8  # of equilibration; each halves the logarithm of the imbalance
_KEPT_ENTRIES = 2**24  # the pairs of a larger problem are conjugate only to the latest ones
_VISIBLE = 16  # a change must exceed its round-off by this factor to count
_TRIES, _GROWTH = 8, 1e4  # for the length of one trial, and the most that it changes between them
_SMOOTH = 0.4  # the trapezoid rule misses by (1/2 − 1/p)·s·y on xᵖ, and by s·y/2 at a kink or a cliff
_SHRINKINGS = (2, 4, 16, 256)  # of the weights, on a plateau
_SEARCH = 20  # trials along a step, each four times longer or shorter than the last


class Survey(NamedTuple):
    lowest: Point  # that was seen
    is_minimum: bool  # as far as the pairs can tell
    is_flat: bool  # no direction showed positive curvature, and the point is no kink


class LocalModel:
    """One survey of the surroundings of `point`, whose loss has the relative precision `eps`."""

    def __init__(self, objective: Objective, point: Point, eps: float) -> None:
        self._objective, self._point, self._eps = objective, point, eps
        self._tiny = torch.finfo(point.x.dtype).tiny
        wide = wide_dtype(point.x.device)
        self._x, self._g = point.x.to(wide), point.grad.to(wide)
        self._free = objective.restrict(torch.ones_like(self._x))
        self._lowest = point
        # The quadratic model so far. Its pairs are scaled to s·y = 1.
        self._pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=max(_KEPT_ENTRIES // len(point.x), 1))
        self._step, self._residual = torch.zeros_like(self._x), self._g  # Newton's, and g + H·step
        self._promise = 0.0  # the decrease that the model predicts for that step
        self._grain = 0.0  # Σ Hᵢᵢ·(eps·xᵢ)²: what rounding x does to the loss
        # What the model leaves out.
        self._falling: Tensor | None = None  # a direction of negative curvature
        self._unmeasured: list[Tensor] = []  # the directions that showed no curvature
        self._rises: list[bool] = []  # for each trial, whether the loss rose visibly at its first length

    @property
    def _noise(self) -> float:
        """The least change of the loss that round-off cannot explain."""
        rounding = self._eps * abs(self._point.loss) + self._tiny
        return _VISIBLE * (rounding + self._grain) + math.sqrt(self._grain * abs(self._point.loss)) / 4

    def survey(self) -> Survey:
        start = self._point
        self._hold_inert_entries()
        self._build_model()
        aside, self._lowest = (
            self._lowest,
            start,
        )  # A difference may be taken far away, so it is the last choice.
        if self._promise > self._noise:
            self._search(self._step, self._promise)
        elif self._promise > (self._eps * _GROWTH) ** 2 * abs(start.loss) + self._grain * _VISIBLE:
            self._polish()
        if self._falling is not None:
            self._search(self._falling, 0.0)
        if not self._pairs:  # What saturates for large weights does not for small ones.
            for factor in _SHRINKINGS:
                self._try(self._x / factor - self._x)
        elif self._unmeasured and len(self._x) <= FEW:
            self._follow_valley()
        if self._lowest.loss >= start.loss - self._noise > aside.loss:
            self._lowest = aside
        is_minimum = start.loss - self._lowest.loss <= self._noise or self._has_reached_minimum()
        is_kink = bool(self._rises) and all(self._rises)
        return Survey(self._lowest, is_minimum, not (self._pairs or is_kink))

    def _hold_inert_entries(self) -> None:
        """Hold the entries whose gradient is zero by construction, such as unused rows and padding.

        Theirs stays zero nearby and at small weights, as at a saddle or on a plateau it does not. Or the
        loss changes with them, and their gradient does not show it.
        """
        suspects = (self._g == 0) * self._free
        if not suspects.any():
            return
        x, start, typical = self._x, self._point, self._x.abs().mean()
        shake = (x.abs() + torch.where(typical > 0, typical, 1)) * Draws(self._objective).distinct(len(x))
        shake *= _VISIBLE * math.sqrt(self._eps) / 2
        inert = suspects.clone()
        for k, step in enumerate((suspects * shake, shake, (x + shake) / _SHRINKINGS[-1] - x)):
            if not (trial := self._objective.evaluate((x + step).to(start.x.dtype))).has_grad:
                return
            if k == 0:
                (slope,) = read(trial.whole_grad.to(x).dot(step))
                if abs(trial.loss - start.loss) > 2 * abs(slope) + self._noise:
                    break
            if not inert.mul_(trial.whole_grad == 0).any():
                return
        self._free = self._free - inert

    def _build_model(self) -> None:
        """Measure the curvature along each direction in turn, and extend Newton's step by it."""
        for p in self._directions():
            for s_j, y_j in self._pairs:
                p = p - y_j.dot(p) * s_j
            if (pair := self._pair(p)) is None:
                self._unmeasured.append(p)
                continue
            s, y, sy = pair
            if sy < 0:
                self._falling = s
                continue
            s, y = s / math.sqrt(sy), y / math.sqrt(sy)
            slope, grain = read(self._g.dot(s), (y * self._x).square().sum())
            self._pairs.append((s, y))
            self._step, self._residual = self._step - slope * s, self._residual - slope * y
            self._promise += slope * slope / 2
            self._grain += self._eps**2 * grain

    def _slopes(self, point: Point) -> tuple[Tensor, Tensor]:
        """The pairs' s as rows, and the slope along each at `point`."""
        S = torch.stack([s for s, _ in self._pairs])
        return S, S.mv(point.grad.to(S))

    def _has_reached_minimum(self) -> bool:
        """A very short step leaves the pairs valid, and they then say whether it has gone all the way."""
        gain = self._point.loss - self._lowest.loss
        is_short = gain <= math.sqrt(self._eps) * abs(self._point.loss)
        if not (is_short and len(self._x) <= FEW and self._pairs and self._falling is None):
            return False
        (left_to_gain,) = read(self._slopes(self._lowest)[1].square().sum() / 2)
        return left_to_gain + abs(gain - self._promise) <= self._noise

    def _follow_valley(self) -> None:
        """Go down the unmeasured directions, and after each advance take Newton's step in the measured ones.

        The floor of a narrow, bent valley has a slope but no curvature to measure: a straight trial climbs
        the side before that shows.
        """
        P = torch.stack(self._unmeasured)
        slopes = P.mv(self._residual)
        (fall,) = read(slopes.norm())  # over a advance as long as x
        if not fall > _VISIBLE * self._noise:
            return
        advance = (slopes @ P) * (-_VISIBLE * self._noise / fall / fall)
        step, loss = self._step, self._point.loss
        for _ in range(_SEARCH):
            if not (trial := self._try(step + advance)).has_grad:
                return
            S, slopes = self._slopes(trial)
            advance = advance - slopes @ S
            before, loss = loss, self._try(step + advance).loss
            if not loss < before:
                return
            step, advance = step + advance, 2 * advance

    def _try(self, step: Tensor) -> Point:
        """Evaluate at x + step, and keep the point if it is the lowest so far."""
        x = (self._x + step * self._free).to(self._point.x.dtype)
        trial = self._objective.evaluate(x) if x.isfinite().all() else Point(self._point.x, math.inf)
        if trial.loss < self._lowest.loss and self._point.loss - trial.loss > self._cancelled(step):
            self._lowest = trial
        return trial

    def _cancelled(self, step: Tensor) -> float:
        """The round-off that a long step brings. A loss of exactly 0 may be a sum of terms of both signs."""
        size = sum((y.abs().dot(step.abs()).square() for _, y in self._pairs), step.new_zeros(()))
        return _VISIBLE * self._eps ** (2 if self._point.loss else 1) * float(size)

    def _directions(self) -> Iterator[Tensor]:
        """The axes if they are few, and else those of conjugate gradients. All are scaled like x."""
        x, free = self._x, self._free
        if len(x) <= FEW:
            for i, is_free in enumerate(free.tolist()):
                if is_free:
                    yield torch.where(x != 0, x.abs(), 1) * (torch.arange(len(x), device=x.device) == i)
            return
        draws, typical = Draws(self._objective), x.abs().mean()
        scale = free * (x.abs() + torch.where(typical > 0, typical / 1000, 1))
        for _ in range(_ROUNDS):  # Rescale until H does about as much to each variable.
            if (pair := self._pair(scale * draws.distinct(len(x)))) is None:
                break
            size = (scale * pair[1]).abs()
            scale = scale * torch.where(size > 0, size / size.mean(), 1).rsqrt().clamp(max=_GROWTH)
        for k in range(_KRYLOV):
            # One random direction meets the negative curvature of a maximum, where the gradient is 0.
            p = scale * (scale * self._residual if k else draws.distinct(len(x)))
            (largest,) = read((p / scale).nan_to_num(0, 0, 0).abs().max())
            before = self._step
            if largest > 0:
                yield p / largest
            if k and self._step is before:  # the same residual would give the same direction
                return

    def _pair(self, p: Tensor) -> tuple[Tensor, Tensor, float] | None:
        """s, y and s·y along ±p, trying first the side that is downhill and free; None if p is flat."""
        (slope,) = read(self._g.dot(p))
        if (box := self._objective.box) is not None and box.blocks(self._point.x, p).any():
            slope = 1.0
        sign = -1 if slope > 0 else 1
        return self._measure(sign * p) or self._measure(-sign * p)

    def _measure(self, p: Tensor) -> tuple[Tensor, Tensor, float] | None:
        """Lengthen the trial while round-off hides its curvature, and shorten it while it is no parabola.

        The pairs' errors leave p a part along them, which can drown its own curvature. Then p is aimed anew.
        """
        h, is_aimed = _VISIBLE * math.sqrt(self._eps) / 2, False
        short, long = 0.0, math.inf  # the lengths that are known to be too short and too long
        # The gradient resolves s·y far more finely than the loss does.
        least = _VISIBLE * (self._eps**1.5 * abs(self._point.loss) + 4 * self._grain) + self._tiny
        for tries in range(_TRIES):
            trial, factor = self._try(h * p), 1 / math.sqrt(_GROWTH)
            if tries == 0:
                self._rises.append(trial.loss > self._point.loss + self._noise)
            if trial.has_grad:
                s, y = trial.x - self._x, (trial.whole_grad - self._g) * self._free
                slope, whole = read(self._g.dot(s), s.dot(y))  # `whole` is s·y with the pairs' part left in
                for s_j, y_j in self._pairs:  # Rounding x, and the error in each y, have spoilt conjugacy.
                    overlap = s_j.dot(y)
                    s, y = s - overlap * s_j, y - overlap * y_j
                (sy,) = read(s.dot(y))
                miss = abs(trial.loss - self._point.loss - slope - whole / 2)
                is_smooth = miss <= _SMOOTH * abs(whole) + self._noise
                is_straight = abs(whole - sy) <= abs(sy) + least  # and not on its way up a valley's side
                if is_smooth and is_straight and abs(sy) > least:
                    return s, y, sy
                if is_smooth and not (is_straight or is_aimed):
                    p, is_aimed = s / h, True
                    continue
                if is_straight and (is_smooth or max(abs(whole), miss) < _GROWTH * self._noise):
                    factor = _VISIBLE * max(math.sqrt(least / abs(sy)), 1) if sy else _GROWTH
                    # A step too short for even its slope to show is safe to lengthen until that does.
                    factor = max(min(factor, _GROWTH), least / abs(slope) if slope else 0)
            short, long = (h, long) if factor > 1 else (short, h)
            h = h * factor if short < h * factor < long else math.sqrt(short * long)
        return None

    def _search(self, step: Tensor, promise: float) -> None:
        """Lengthen the step while the loss falls by more than its promise, or shorten it until it falls."""
        start, t = self._point.loss, 1.0
        loss = self._try(step).loss
        factor = 4 if loss <= start - 1.1 * promise + (0 if promise else self._noise) else 1 / 4
        for _ in range(_SEARCH):
            if factor < 1 and (loss < start - self._noise or t * promise <= self._noise):
                return
            t *= factor
            before, loss = loss, self._try(t * step).loss
            if factor > 1 and loss > before:
                return

    def _polish(self) -> None:
        """Take Newton's step although its gain cannot show, unless the loss rounds upwards there.

        The loss settles when x has half its digits, and this step supplies the others.
        """
        for t in (1, 0.999, 0.998):
            if (trial := self._try(t * self._step)).loss <= self._point.loss:
                self._lowest = trial
                return
