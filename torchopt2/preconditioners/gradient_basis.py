"""A preconditioner for gradients that change from batch to batch, learnt from those gradients alone.

View a parameter's gradient as a matrix G. The running means of GG' and G'G are Kronecker factors of the
gradients' covariance, which on minibatches is about a multiple of the Gauss-Newton matrix. In their
eigenbases L and R, the direction is the running mean of L'GR over its running root mean square. This is the
direction of SOAP (Vyas et al., 2024), with Nesterov's look-ahead. It reads no graph, so it suits any layer.

That gives all entries steps of one size, so each matrix's part is then scaled to suit its weights.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchopt2.linalg.shapes import Vector
from torchopt2.objective.point import read
from torchopt2.preconditioners.sides import Agree, Side

NAME = "gradient_basis"

_SQUARE = 0.02  # the share of a new gradient in the running mean of squares
_FLOOR = 1e-6  # of a typical entry: a smaller one is the round-off of a rotation
_WHOLE, _RANK = 130, 32  # a side longer than the first has only so many leading vectors
# A long left side costs as much as the right, and gains little unless the matrix is narrow and not too tall.
_NARROW, _TALL = 64, 768
_TABLE = 8192  # a matrix with more rows is a table, whose gradient costs less than a rotation
_POWER = 0.6  # of the weights' size, to which a matrix's steps are proportional
_SCALES = (0.1, 4.0)  # the range of that factor
# The steps that refresh the bases. At first the gradient soon turns out of a basis, and its leak into all the
# weak directions is then taken for signal. Later they settle.
_EARLY, _EVERY, _RARELY = (1, 2, 3, 4, 6, 8, 11, 15, 28), 20, 80
_CHUNK = 2**17  # entries that stay in a CPU's cache from one elementwise operation to the next


@dataclass(frozen=True)
class Block:
    """A matrix in the parameter vector. The `bias` that follows it there is one more column."""

    start: int
    rows: int
    columns: int
    bias: bool
    left: Side | None
    right: Side | None
    scale: float = 1.0

    def __post_init__(self) -> None:
        for side, size in ((self.left, self.rows), (self.right, self.columns + self.bias)):
            if side is not None and len(side.basis) != size:
                raise ValueError(f"a basis of {len(side.basis)} entries cannot span {size}")

    def copy(self) -> "Block":
        return replace(self, left=self.left and self.left.copy(), right=self.right and self.right.copy())

    def of(self, v: Tensor) -> Tensor:
        """Its part of a vector that is in the rotated bases."""
        width = self.columns + self.bias
        return v.as_strided((self.rows, width), (width, 1), self.start)

    def weight(self, v: Tensor) -> Tensor:
        """Its part of a plain vector, without the bias."""
        return v.as_strided((self.rows, self.columns), (self.columns, 1), self.start)

    def _pieces(self, v: Tensor) -> list[Tensor]:
        return [self.weight(v), v.as_strided((self.rows, 1), (1, 1), self.start + self.rows * self.columns)]

    def rotate(self, g: Tensor) -> Tensor:
        """G ← L'GR in place."""
        view = self.of(g)
        G = torch.cat(self._pieces(g), 1) if self.bias else view
        G = G if self.left is None else self.left.rotated(G.T).T
        return view.copy_(G if self.right is None else self.right.rotated(G))

    def rotate_back(self, d: Tensor, view: Tensor) -> None:
        """D ← scale·LDR' in place, where `view` is its part of d."""
        D = view * self.scale if self.bias else view.mul_(self.scale)
        D = D if self.left is None else self.left.rotated_back(D.T).T
        D = D if self.right is None else self.right.rotated_back(D)
        if self.bias:
            torch.split_with_sizes_copy(D, (self.columns, 1), 1, out=self._pieces(d))
        else:
            view.copy_(D)

    def observe(self, G: Tensor) -> None:
        if self.left is not None:
            self.left.observe(G.T)
        if self.right is not None:
            self.right.observe(G)

    def refresh(self, G: Tensor, mean: Tensor, square: Tensor, agree: Agree) -> None:
        if self.left is not None:
            self.left.refresh(G.T, mean.T, square.T, agree)
        if self.right is not None:
            self.right.refresh(G, mean, square, agree)


@dataclass(frozen=True)
class Moments:
    """The running means of the rotated gradient and of its square. They are updated in place."""

    mean: Vector
    square: Vector
    blocks: list[Block]

    def __post_init__(self) -> None:
        if any(b.start + b.rows * (b.columns + b.bias) > len(self.mean) for b in self.blocks):
            raise ValueError("a block lies outside the parameters")

    @classmethod
    def start(cls, shapes: Sequence[Sequence[int]], like: Tensor, budget: int) -> "Moments":
        """For parameters of these shapes, with bases for as many as `budget` bytes allow."""

        def side(size: int) -> Side | None:
            nonlocal budget
            rank = size if size <= _WHOLE else _RANK
            needed = (2 if rank == size else 3) * size * rank * like.element_size()
            if size == 1 or needed > budget:
                return None
            budget -= needed
            return Side.start(size, rank, like)

        blocks = []
        for start, rows, columns, bias in _matrices(shapes):
            right = side(columns + bias) if rows <= _TABLE else None
            left = side(rows) if rows <= (_TALL if columns <= _NARROW else _WHOLE) else None
            blocks.append(Block(start, rows, columns, bias and right is not None, left, right))
        return cls(torch.zeros_like(like), torch.zeros_like(like), blocks)

    def copy(self) -> "Moments":
        return Moments(self.mean.clone(), self.square.clone(), [block.copy() for block in self.blocks])

    def scaled_for(self, x: Tensor) -> tuple["Moments", float]:
        """With steps that suit the weights x, and their mean magnitude. A zero matrix counts as a new one."""
        weights = [block.weight(x) for block in self.blocks]
        *means, overall = read(*(torch.linalg.vector_norm(W, 1) / W.numel() for W in [*weights, x]))
        sizes = [max(mean, 0.5 / math.sqrt(W.shape[1])) for mean, W in zip(means, weights, strict=True)]
        typical = float(np.average(sizes, weights=[W.numel() for W in weights]))
        scales = (min(max((size / typical) ** _POWER, _SCALES[0]), _SCALES[1]) for size in sizes)
        blocks = [replace(b, scale=s) for b, s in zip(self.blocks, scales, strict=True)]
        return replace(self, blocks=blocks), overall

    def ascent(self, g: Tensor, step: int, share: float, agree: Agree) -> Tensor:
        """Give a new gradient of about unit length its `share` of the mean, and overwrite it with uphill."""
        views = [block.rotate(g) for block in self.blocks]
        if (refreshing := _is_refreshed(step)) or step % 2 == 0:
            for block, G in zip(self.blocks, views, strict=True):
                block.observe(G)
                if refreshing:
                    block.refresh(G, block.of(self.mean), block.of(self.square), agree)
        whole, floor = (g, self.mean, self.square), _FLOOR**2 / len(g)
        parts = (
            zip(*(v.split(_CHUNK) for v in whole), strict=True) if g.is_cpu and len(g) > _CHUNK else [whole]
        )
        for r, mean, square in parts:
            mean.lerp_(r, share)
            square.mul_(1 - _SQUARE).addcmul_(r, r, value=_SQUARE)
            r.lerp_(mean, 1 - share).mul_(square.add(floor).rsqrt_())
        for block, D in zip(self.blocks, views, strict=True):
            block.rotate_back(g, D)
        return g


def _is_refreshed(step: int) -> bool:
    return step in _EARLY or step % min(_EVERY * (1 + step // _EVERY**2), _RARELY) == 0


def _matrices(shapes: Sequence[Sequence[int]]) -> list[tuple[int, int, int, bool]]:
    """The start, rows, columns and bias of each matrix. Where there is none, all parameters make one row."""
    found, start = [], 0
    for shape, following in zip(shapes, [*shapes[1:], ()], strict=True):
        size = math.prod(shape)
        if len(shape) > 1:
            found.append((start, shape[0], size // shape[0], tuple(following) == (shape[0],)))
        start += size
    return found or [(0, 1, start, False)]
