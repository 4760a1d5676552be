"""A norm for steps, which measures how far they move the layers' outputs.

A step leaves the linear model when it changes the activation functions' arguments. For a layer with inputs
a (and a 1 for its bias), that change has the mean square tr(ΔW·C·ΔW'), where C is the mean of aa'. A hidden
layer's inputs are nearly dependent, so most entries of ΔW can be far larger than the Euclidean norm allows.

N is the matrix of this norm. It is C + floor·I = LL' on each row of a layer, and I on all other parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.jacobian.blocks import Factor
from torchopt2.curvature.shard import Shard
from torchopt2.linalg.gram import wide_dtype

FLOOR = 0.01  # A change of the earlier layers stirs even the inputs that are silent now.
_RELATIVE_FLOOR = 1e-6  # of C's diagonal: with huge inputs, this keeps L within reach of float32
_WIDEST = 256  # inputs, beyond which L would cost a good share of the step


class Layer(NamedTuple):
    """The places of a weight and its bias (or −1) among the parameters, and how the weight is laid out."""

    weight: int
    bias: int
    transposed: int
    inputs: int

    @classmethod
    def of(cls, f: Factor) -> "Layer":
        return cls(f.weight, -1 if f.bias is None else f.bias, int(f.transposed), f.A.shape[-1])

    @property
    def parameters(self) -> list[int]:
        return [self.weight] if self.bias < 0 else [self.weight, self.bias]

    @property
    def side(self) -> int:
        """Of C."""
        return self.inputs + (self.bias >= 0)


class Metric:
    """N = LL'. Its methods take one vector, or one in each row. With no layers it is the Euclidean norm."""

    def __init__(
        self, sizes: Sequence[int] = (), layers: Sequence[Layer] = (), roots: Sequence[Tensor] = ()
    ) -> None:
        self._sizes, self._layers, self._roots = sizes, layers, roots
        self._inverses = [torch.linalg.solve_triangular(L, _identity(L), upper=False) for L in roots]
        self._squares = [L @ L.T for L in roots]

    def of_gradients(self, X: Tensor) -> Tensor:
        """L⁻¹·x: a gradient in coordinates where the norm is Euclidean."""
        return self._each_layer(X, [inverse.T for inverse in self._inverses])

    def of_steps(self, X: Tensor) -> Tensor:
        """L'·x: a step in those coordinates."""
        return self._each_layer(X, self._roots)

    def to_steps(self, X: Tensor) -> Tensor:
        """The inverse of `of_steps`."""
        return self._each_layer(X, self._inverses)

    def times(self, X: Tensor) -> Tensor:
        """N·x."""
        return self._each_layer(X, self._squares)

    def _each_layer(self, X: Tensor, matrices: Sequence[Tensor]) -> Tensor:
        """Multiply each layer's [W b] from the right."""
        if not self._layers:
            return X
        X = X.clone(memory_format=torch.contiguous_format)
        pieces = X.split_with_sizes(self._sizes, dim=-1)
        for layer, matrix in zip(self._layers, matrices, strict=True):
            q, piece = layer.inputs, pieces[layer.weight]
            W = piece.unflatten(-1, (q, -1)).mT if layer.transposed else piece.unflatten(-1, (-1, q))
            parts = [W] if layer.bias < 0 else [W, pieces[layer.bias][..., None]]
            product = torch.cat(parts, -1) @ matrix.to(X.dtype)
            for part, new in zip(parts, product.split(q, -1), strict=True):
                part.copy_(new)
        return X


def by_activations(B: GaussNewton, euclidean: Tensor) -> Metric:
    """The norm at B's point.

    Args:
        euclidean: for each entry of x, the least share of I that its layer's part of N must hold, in [0, 1].
    """
    sizes, wide = B.objective.vector.sizes, wide_dtype(euclidean.device)
    if not (layers := _agreed_layers(B)):
        return Metric()

    def sums(shard: Shard) -> Tensor:
        """Σ aa' for each layer, where a always ends in 1, so that the last entry counts the rows."""
        totals = {layer: euclidean.new_zeros(2 * (layer.inputs + 1,), dtype=wide) for layer in layers}
        for f in _factors(shard):
            if (total := totals.get(Layer.of(f))) is not None:
                A = F.pad(f.A.flatten(0, 1).to(wide), (0, 1), value=1.0)
                total.addmm_(A.T, A)
        return torch.cat([total.view(-1) for total in totals.values()])

    counts, shares, roots = [(layer.inputs + 1) ** 2 for layer in layers], euclidean.split(sizes), []
    for layer, total in zip(layers, B.total(sums, sum(counts), wide).split(counts), strict=True):
        C = total.view(layer.inputs + 1, -1)[: layer.side, : layer.side] / total[-1]
        C.diagonal().mul_(1 + _RELATIVE_FLOOR).add_(FLOOR)
        share = torch.cat([shares[i] for i in layer.parameters]).max().to(wide)
        L, failed = torch.linalg.cholesky_ex((1 - share) * C + share * _identity(C))
        roots.append(torch.where(failed == 0, L, _identity(C)))
    return Metric(sizes, layers, roots)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


def _factors(shard: Shard) -> list[Factor]:
    return [f for jacobian in shard.jacobians for f in jacobian.factors]


def _layers(shard: Shard) -> list[Layer]:
    """The forward use of each weight, where that can be told.

    A loss that differentiates the model also applies the weight to derivatives, on either side, but with no
    bias. Those inputs are not activations.
    """
    uses: dict[int, set[Layer]] = {}
    for f in _factors(shard):
        uses.setdefault(f.weight, set()).add(Layer.of(f))
    layers: list[Layer] = []
    for found in uses.values():
        layer, *others = {use for use in found if use.bias >= 0} or found
        is_tied = any(i in earlier.parameters for earlier in layers for i in layer.parameters)
        if not (others or is_tied) and layer.inputs <= _WIDEST:
            layers.append(layer)
    return layers


def _agreed_layers(B: GaussNewton) -> list[Layer]:
    """The first rank's, since another's share of the loss may have other terms."""
    layers, vector, ranks = _layers(B.local), B.objective.vector, B.objective.ranks
    if ranks.count == 1:
        return layers
    rows = layers + [Layer(0, 0, 0, 0)] * (len(vector.sizes) - len(layers))
    table = torch.tensor(rows, dtype=wide_dtype(vector.device), device=vector.device)
    ranks.broadcast([table])
    return [Layer(*map(int, row)) for row in table.tolist() if row[-1]]
