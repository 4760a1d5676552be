"""The whole gradient is divided by max(n̄, ‖g‖/clip), where n̄ is a running mean of its clipped norm.

So the scale of the loss does not matter, and an outlying batch counts for no more than a few. A gradient far
below n̄ hardly moves the iterate, so the average gives that little weight: it has counted it already.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2._torch import foreach
from torchopt2.stochastic.constants import Constants

Number = Any  # a float on the host, where reading is free, and a tensor on any other device

_FIRST = 5  # steps, of which one is taken to be ordinary


def total_norm(gradients: Sequence[Tensor]) -> Number:
    """The same, to the last bit, in any order of the gradients."""
    narrow = [g for g in gradients if g.itemsize < 4]
    others = [g for g in gradients if g.itemsize >= 4] if narrow else list(gradients)
    norms = foreach("norm", others) if others else []
    norms += foreach("norm", narrow, 2, dtype=torch.float32) if narrow else []
    if all(norm.is_cpu for norm in norms):
        return math.hypot(*sorted(map(Tensor.item, norms)))
    device = next(norm.device for norm in norms if not norm.is_cpu)
    on_one = [norm if norm.device == device else norm.to(device) for norm in norms]
    return torch.linalg.vector_norm(torch.stack(on_one).sort().values)


def is_usable(norm: Number) -> Number:
    return (norm > 0) & (norm < math.inf)


def normalised(g: Tensor, divisor: Number, usable: Number, *, out: Tensor) -> Tensor:
    """Where the host does not know that g is not usable, the step is taken with zeros."""
    if isinstance(usable, Tensor):
        return torch.div(g, divisor.to(g.device), out=out).masked_fill_(~usable.to(g.device), 0)
    return torch.div(g, divisor, out=out)


class RunningNorm(NamedTuple):
    mean: Number = 0.0  # n̄, or 0 before the first usable gradient
    idle: Number = 0  # gradients in a row that were zero or not finite
    peak: Number = 0.0  # the largest n̄ since the first few steps

    def after(self, norm: Number, steps: int, constants: Constants) -> "RunningNorm":
        """At first n̄ is the least norm so far, as the first may be an outlier's."""
        if not isinstance(norm, Tensor):
            return self._after(norm, steps, constants, min, lambda test, a, b: a if test else b)
        mean, peak = (
            n.to(norm) if torch.is_tensor(n) else torch.full_like(norm, n) for n in (self.mean, self.peak)
        )
        return RunningNorm(mean, self.idle, peak)._after(norm, steps, constants, torch.minimum, torch.where)

    def _after(self, norm: Number, steps: int, constants: Constants, least: Any, where: Any) -> "RunningNorm":
        old = where(self.mean > 0, self.mean, norm)
        if steps < _FIRST:
            new = least(old, norm)
        else:
            new = old + constants.covariance_weight * (least(norm, constants.clip * old) - old)
        mean, idle = where(is_usable(norm), new, self.mean), where(is_usable(norm), 0, self.idle + 1)
        return RunningNorm(mean, idle, mean if steps < _FIRST else where(mean > self.peak, mean, self.peak))

    def divisor(self, norm: Number, constants: Constants) -> Number:
        least = norm / constants.clip
        return least.maximum(self.mean) if isinstance(norm, Tensor) else max(least, self.mean)

    def fall(self, norm: Number, constants: Constants) -> Number:
        """max(clip·n̄, ‖g‖) over the largest n̄, and at most 1."""
        fall = constants.clip * self.divisor(norm, constants) / self.peak
        return fall.nan_to_num_(0).clamp_(max=1) if isinstance(fall, Tensor) else min(fall, 1)

    def share(self, norm: Number, constants: Constants) -> Number:
        """min(clip·‖g‖/n̄, 1), the factor on the average's weight c."""
        if isinstance(norm, Tensor):
            return (constants.clip * norm / self.mean).nan_to_num_(1).clamp_(max=1)
        return min(constants.clip * norm / self.mean, 1)
