"""The L-BFGS inverse matrix in compact form (Byrd, Nocedal and Schnabel, 1994).

Scale each pair so that s·y = 1, which does not change W. With the pairs as rows of S and Y, and R the upper
triangle of S·Y' (oldest pair first),

    W·g = γ·g + S'·R⁻'·[(I + γ·YY')·a − γ·Y·g] − γ·Y'·a,    a = R⁻¹·S·g.

We keep R⁻¹ rather than R. Dropping the oldest pair then only deletes a row and a column, and a new pair
adds one column, so the small matrices can stay in the ring buffer's order and nothing is ever shifted.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor


class LimitedMemory:
    """A ring of `size` pairs. It goes on, in place, from `saved`, unless that is empty or of another size.

    Attributes:
        gamma: the first matrix is γ·I. `push` sets it to s·y / y·y.
    """

    def __init__(self, saved: Mapping[str, Any], size: int) -> None:
        self._size, self._pushed, self.gamma = size, 0, 1.0
        self._projected: tuple[Tensor, Any] | None = None
        if saved and len(saved["pairs"]) == 2 * size:
            self._pushed, self.gamma = saved["pushed"], saved["gamma"]
            self._tensors = {name: saved[name] for name in ("pairs", "R_inverse", "YY")}
            self._take_views()

    def __len__(self) -> int:
        return min(self._pushed, self._size)

    def saved(self) -> dict[str, Any]:
        return {**self._tensors, "pushed": self._pushed, "gamma": self.gamma} if self._pushed else {}

    def _take_views(self) -> None:
        """Of the parts in use. The rows are s₀, y₀, s₁, y₁, …"""
        k, tensors = len(self), self._tensors
        self._rows = tensors["pairs"][: 2 * k]
        self._columns, self._pairs = self._rows.T, _small(self._rows)
        self._R_inverse, self._YY = _small(tensors["R_inverse"])[:k, :k], _small(tensors["YY"])[:k, :k]
        self._weights = self._rows.new_empty(2 * k)
        self._of_S, self._of_Y = _small(self._weights)[::2], _small(self._weights)[1::2]

    def _project(self, g: Tensor) -> Any:
        """s₀·g, y₀·g, s₁·g, y₁·g, …: the first of the two passes over the history. The last one is kept."""
        if self._projected is None or self._projected[0] is not g:
            self._projected = (g, _small(self._rows.mv(g)))
        return self._projected[1]

    @np.errstate(all="ignore")
    def direction(self, g: Tensor) -> Tensor:
        """−W·g."""
        if not self._pushed:
            return -self.gamma * g
        gamma, projection = self.gamma, self._project(g)
        a = self._R_inverse @ projection[::2]
        self._of_S[:] = (a + gamma * (self._YY @ a - projection[1::2])) @ self._R_inverse
        self._of_Y[:] = -gamma * a
        return torch.addmv(g, self._columns, self._weights, beta=-gamma, alpha=-1)

    @np.errstate(all="ignore")
    def push(
        self, s: Tensor, y: Tensor, sy: float, y_norm: float, gradients: tuple[Tensor, Tensor] | None = None
    ) -> None:
        """Add a pair with s·y > 0 in place of the oldest.

        Given `gradients` (g, g₊) with y = g₊ − g, the pair's inner products are differences of the
        projections that `direction` needs anyway, which saves a third pass.
        """
        size, slot, scale = self._size, self._pushed % self._size, sy**-0.5
        before = self._project(gradients[0]) if gradients and self._pushed else None
        if not self._pushed:
            shapes = {"pairs": (2 * size, len(s)), "R_inverse": (size, size), "YY": (size, size)}
            self._tensors = {name: _zeros(shape, s) for name, shape in shapes.items()}
        self._pushed, self.gamma, self._projected = self._pushed + 1, sy / y_norm / y_norm, None
        if self._pushed <= size:
            self._take_views()
        pair = self._pairs[2 * slot : 2 * slot + 2]
        pair[0], pair[1] = _small(s), _small(y)
        pair *= scale

        products = 1.0 * self._project(gradients[1] if gradients else y)  # a copy, in either library
        if before is not None:
            products[: len(before)] -= before
        products *= scale
        R_inverse, YY = self._R_inverse, self._YY
        YY[slot] = YY[:, slot] = products[1::2]
        YY[slot, slot] = y_norm / sy * y_norm
        R_inverse[slot] = 0  # the oldest pair's column has no other entry
        R_inverse[:, slot] = -(R_inverse @ products[::2])
        R_inverse[slot, slot] = 1


def _zeros(shape: tuple[int, int], like: Tensor) -> Tensor:
    """On the CPU, from NumPy, which asks Linux for huge pages: a pass over a long history is a tenth faster.

    Aligned as torch aligns, or BLAS could round otherwise after a checkpoint has been loaded.
    """
    if not like.is_cpu:
        return like.new_zeros(shape)
    size = shape[0] * shape[1] * like.element_size()
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return torch.from_numpy(memory[start : start + size].view(like.numpy().dtype).reshape(shape))


def _small(tensor: Tensor) -> Any:
    """On the CPU, a NumPy view: outside the two passes the cost is in the calls, and NumPy's are cheaper."""
    return tensor.numpy() if tensor.is_cpu else tensor
