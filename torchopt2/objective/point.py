"""One evaluation of the objective, and the difference of two."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2 import _torch


@dataclass(eq=False)
class Point:
    """An evaluation. Where the loss or the gradient is not finite, `loss` is +inf: "too far"."""

    x: Tensor
    loss: float
    _grad: Tensor | None = field(default=None, repr=False)
    grad_norm: float = math.nan
    grad_max: float = math.nan
    slope: float = math.nan  # along the direction that was given to `evaluate`
    free: Tensor | None = field(default=None, repr=False)  # the entries that may move from here, unless all
    whole: Tensor | None = field(default=None, repr=False)  # the closure's own gradient
    used: list[bool] | None = field(default=None, repr=False)  # which parameters have a gradient

    @property
    def grad(self) -> Tensor:
        assert self._grad is not None, "only the value was asked for"
        return self._grad

    @property
    def whole_grad(self) -> Tensor:
        return self.grad if self.whole is None else self.whole

    @property
    def has_grad(self) -> bool:
        return self._grad is not None

    @property
    def has_slope(self) -> bool:
        """Whether it has a gradient that is not zero. No method proposes a move from any other point."""
        return self.grad_max > 0


def read(*scalars: Tensor | float) -> list[float]:
    """Bring scalars to the host in one transfer, from the device of the first. Ranks share it as one."""
    if getattr(scalars[0], "is_cpu", False) and not _torch.may_be_in_mode():
        return list(map(float, scalars))
    tensors = [s for s in scalars if isinstance(s, Tensor)]
    values = iter(torch.stack([t.to(tensors[0].device) for t in tensors]).tolist() if tensors else ())
    return [float(next(values) if isinstance(s, Tensor) else s) for s in scalars]


class Secant(NamedTuple):
    """An accepted move: s = x₊ − x and y = g₊ − g, both from the same closure."""

    point: Point
    s: Tensor
    y: Tensor
    sy: float
    s_norm: float
    y_norm: float
    x_norm: float

    @classmethod
    def between(cls, old: Point, new: Point) -> "Secant":
        s, y = new.x - old.x, new.grad - old.grad
        sy, ss, yy, xx = read(s.dot(y), s.dot(s), y.dot(y), new.x.dot(new.x))
        return cls(new, s, y, sy, math.sqrt(ss), math.sqrt(yy), math.sqrt(xx) if xx < math.inf else 0.0)

    @property
    def is_curved(self) -> bool:
        """Whether s·y is positive beyond the round-off in that product."""
        return (
            torch.finfo(self.s.dtype).eps * self.s_norm * self.y_norm < self.sy < math.inf and self.y_norm > 0
        )
