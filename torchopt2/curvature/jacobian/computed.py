"""Weights that are computed from parameters: W = φ(x), so that J = ∂z/∂W · φ'(x).

Weight norm, masks, factorised and permuted weights are all of this kind. The graph of φ is tiny.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, saved_tensors_hooks

from torchopt2 import _torch
from torchopt2.curvature.autograd import differentiable_gradient, for_each, join_rows, pull_back, split_rows
from torchopt2.curvature.graph import Computed
from torchopt2.curvature.jacobian.blocks import Pieces, Rows
from torchopt2.curvature.jacobian.factors import LayerJacobian
from torchopt2.linalg.vector import as_real

_PASS = 40  # a pass through φ costs about so many multiplications for each entry of W


def size_of(weight: Computed) -> int:
    like = _torch.outputs(weight.node)[weight.output]
    return int(math.prod(like.shape) * (1 + like.dtype.is_complex))


class Chained:
    """The block for `parameters`, by index, given the Jacobian in the weights that they make."""

    def __init__(self, inner: LayerJacobian, sources: list[Computed], parameters: dict[int, Tensor]) -> None:
        self._inner, self._parameters = inner, list(parameters.values())
        self.weights, self.tensors = list(parameters), inner.tensors
        self.pass_cost = _PASS * sum(inner.sizes)  # for a product, and for each row that is written out
        self.cost = inner.cost + self.pass_cost
        likes = (_torch.outputs(node)[k] for node, k in sources)
        self._dW = [torch.zeros(t.shape, dtype=t.dtype, device=t.device, requires_grad=True) for t in likes]
        self._edges = [GradientEdge(*source) for source in sources]
        # Differentiating the first in the second multiplies by φ' transposed.
        self._forward: tuple[Sequence[Any], Sequence[Tensor]] = (self._edges, self._parameters)
        self._backward: Sequence[Tensor | None] = ()

    def detach(self) -> "Chained":
        """Record φ' and its transpose with copies of what they need, to outlast changes of the parameters."""
        dx = [torch.zeros_like(p, requires_grad=True) for p in self._parameters]
        with saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t):
            self._backward = differentiable_gradient(self._edges, self._parameters, self._dW)
            self._forward = (differentiable_gradient(self._backward, self._dW, dx), dx)
        return self

    def apply(self, v: Pieces) -> Tensor:
        x = torch.cat([v[i] for i in self.weights])[None]
        dW = pull_back(self._backward, self._dW, [t[0] for t in split_rows(x, self._parameters)])
        return self._inner.apply(join_rows(dW, self._inner.sizes, x)[0])

    def add_transpose(self, out: Pieces, u: Tensor) -> None:
        self._add_pulled([piece[None] for piece in out], self._inner.transpose(u)[None])

    def add_rows(self, out: Pieces, rows: Rows) -> None:
        first = out[self.weights[0]]
        self._add_pulled(out, self._inner.fill(first.new_empty(len(first), sum(self._inner.sizes)), rows))

    def add_row_sums(self, out: Pieces, weights: Tensor) -> None:
        """The rows are summed first, so that only the sums pass through φ."""
        first = out[self.weights[0]]
        self._inner.add_row_sums(sums := first.new_zeros(len(first), sum(self._inner.sizes)), weights)
        self._add_pulled(out, sums)

    def row_weights(self) -> Tensor:
        return self._inner.row_weights()

    def _add_pulled(self, out: Pieces, X: Tensor) -> None:
        """Add X·φ'."""

        def pull(*seeds: Tensor) -> list[Tensor]:
            pairs = zip(pull_back(*self._forward, seeds), self._parameters, strict=True)
            return [torch.zeros_like(p) if g is None else g for g, p in pairs]

        for i, rows in zip(self.weights, for_each(pull, split_rows(X, self._dW), len(X)), strict=True):
            out[i].add_(as_real(rows).reshape(len(X), -1))
