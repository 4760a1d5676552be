"""One weight's columns of J, held in far fewer numbers than they have entries.

Where a layer row feeds only one group of z's rows, a row of J is a sum over the layer rows of its group.
Shapes: z has `rows` entries in m groups; U layer rows belong to a group (uses, pixels or tokens).
Vectors come as `pieces`, one for each weight, and so do matrices, whose pieces are ranges of columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, runtime_checkable

import torch
import torch.nn.functional as F
from torch import Tensor

Rows = slice | Tensor
Pieces = Sequence[Tensor]


class Layout(NamedTuple):
    """z as a tensor of these three axes, of which the middle one counts the groups."""

    before: int
    groups: int
    after: int

    @property
    def columns(self) -> int:
        """Entries in a group."""
        return self.before * self.after

    def of_rows(self, X: Tensor, rows: Rows) -> Tensor:
        """X, which has a row for each group, at the groups of some rows."""
        if self.columns == 1:
            return X[rows]
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(self.groups * self.columns), device=X.device)
        return X[rows // self.after % self.groups]

    def dot(self, G: Tensor, Z: Tensor) -> Tensor:
        """Each row of G times its group's row of Z, which is overwritten."""
        Z = Z.reshape(self.groups, -1)
        if self.columns == 1:
            return Z.mul_(G.view_as(Z)).sum(1)
        if self.before == 1:
            return torch.bmm(Z[:, None], G.view(self.groups, self.after, -1).mT).view(-1)
        return (G.view(*self, -1) * Z[:, None]).sum(3).view(-1)

    def sums(self, G: Tensor, u: Tensor) -> Tensor:
        """Σ u[k]·G[k] over the rows k of each group."""
        if self.columns == 1:
            S = G.view(self.groups, -1) * u[:, None]
        elif self.before == 1:
            S = torch.bmm(u.view(self.groups, 1, -1), G.view(self.groups, self.after, -1))
        else:
            S = (G.view(*self, -1) * u.view(*self, 1)).sum((0, 2))
        return S.view(self.groups, *G.shape[1:])


class Block(Protocol):
    @property
    def weights(self) -> list[int]:
        """Whose columns it holds."""

    @property
    def tensors(self) -> list[Tensor]:
        """What it stores."""

    @property
    def cost(self) -> int:
        """Multiplications in `apply`."""

    def apply(self, v: Pieces) -> Tensor:
        """J·v."""

    def add_transpose(self, out: Pieces, u: Tensor) -> None:
        """Add J'·u."""

    def add_rows(self, out: Pieces, rows: Rows) -> None:
        """Add some rows of J."""

    def row_weights(self) -> Tensor:
        """About the squared norm of each row."""


@runtime_checkable
class Summing(Protocol):
    """A block that can sum its rows without writing them out."""

    def add_row_sums(self, out: Pieces, weights: Tensor) -> None:
        """Add weights[k] times row k of J to row k mod the height of `out`."""


@dataclass
class Factor:
    """Row k is Σ G[k, u] ⊗ A[k's group, u]: G is (rows, U, p), A is (m, U, q), and the weight is p × q.

    G is the gradient that reaches the layer's output, A the layer's input. A `transposed` weight is q × p.
    """

    weight: int
    bias: int | None
    transposed: bool
    layout: Layout
    G: Tensor
    A: Tensor

    @property
    def weights(self) -> list[int]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    @property
    def tensors(self) -> list[Tensor]:
        return [self.G, self.A]

    @property
    def cost(self) -> int:
        return self.A.numel() * self.G.shape[-1] + self.G.numel()

    @property
    def shape(self) -> tuple[int, int]:
        """Of the weight."""
        p, q = self.G.shape[-1], self.A.shape[-1]
        return (q, p) if self.transposed else (p, q)

    def select(self, rows: Rows, dtype: torch.dtype) -> "Factor":
        if isinstance(rows, slice) and rows == slice(None):
            return replace(self, G=self.G.to(dtype), A=self.A.to(dtype))
        G, A = self.G[rows].to(dtype), self.layout.of_rows(self.A, rows).to(dtype)
        return replace(self, layout=Layout(1, len(G), 1), G=G, A=A)

    def sides(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """L and R, such that the k-th of these rows is L[k]'·R[k]."""
        G, A = self.G[rows], self.layout.of_rows(self.A, rows)
        return (A, G) if self.transposed else (G, A)

    def _matrix(self, piece: Tensor) -> Tensor:
        return piece.view(self.shape).T if self.transposed else piece.view(self.shape)

    def apply(self, v: Pieces) -> Tensor:
        Z = F.linear(self.A, self._matrix(v[self.weight]), None if self.bias is None else v[self.bias])
        return self.layout.dot(self.G, Z)

    def add_transpose(self, out: Pieces, u: Tensor) -> None:
        S = self.layout.sums(self.G, u).flatten(0, 1)
        self._matrix(out[self.weight]).addmm_(S.T, self.A.flatten(0, 1))
        if self.bias is not None:
            out[self.bias].add_(S.sum(0))

    def add_rows(self, out: Pieces, rows: Rows) -> None:
        L, R = self.sides(rows)
        target = out[self.weight].unflatten(1, (L.shape[2], -1))
        if L.shape[1] == 1:
            target.addcmul_(L.mT, R)
        else:
            target.add_(torch.bmm(L.mT, R))
        if self.bias is not None:
            out[self.bias].add_(self.G[rows].sum(1))

    def row_weights(self) -> Tensor:
        inputs = torch.linalg.vector_norm(self.A, dim=2).square_().add_(self.bias is not None)
        return self.layout.dot(torch.linalg.vector_norm(self.G, dim=2).square_(), inputs)


@dataclass
class Grouped:
    """A `Factor` for each of the E matrices of one weight: G is (rows, U, E, p) and A is (m, U, E, q)."""

    weight: int
    transposed: bool
    layout: Layout
    G: Tensor
    A: Tensor

    @property
    def weights(self) -> list[int]:
        return [self.weight]

    @property
    def tensors(self) -> list[Tensor]:
        return [self.G, self.A]

    @property
    def cost(self) -> int:
        return self.A.numel() * self.G.shape[-1] + self.G.numel()

    def _matrices(self, piece: Tensor) -> Tensor:
        (E, p), q = self.G.shape[-2:], self.A.shape[-1]
        return piece.unflatten(-1, (E, q, p)).mT if self.transposed else piece.unflatten(-1, (E, p, q))

    def apply(self, v: Pieces) -> Tensor:
        return self.layout.dot(self.G, torch.einsum("mueq,epq->muep", self.A, self._matrices(v[self.weight])))

    def add_transpose(self, out: Pieces, u: Tensor) -> None:
        self._matrices(out[self.weight]).add_(
            torch.einsum("muep,mueq->epq", self.layout.sums(self.G, u), self.A)
        )

    def add_rows(self, out: Pieces, rows: Rows) -> None:
        products = torch.einsum("kuep,kueq->kepq", self.G[rows], self.layout.of_rows(self.A, rows))
        self._matrices(out[self.weight]).add_(products)

    def row_weights(self) -> Tensor:
        return self.layout.dot(self.G.square().sum(3), self.A.square().sum(3))


@dataclass
class Lookup:
    """Row k is G[k, u] at the entry index[k's group, u]: G is (rows, U) and `index` is (m, U)."""

    weight: int
    layout: Layout
    G: Tensor
    index: Tensor

    @property
    def weights(self) -> list[int]:
        return [self.weight]

    @property
    def tensors(self) -> list[Tensor]:
        return [self.G, self.index]

    @property
    def cost(self) -> int:
        return self.G.numel()

    def apply(self, v: Pieces) -> Tensor:
        return self.layout.dot(self.G, v[self.weight][self.index])

    def add_transpose(self, out: Pieces, u: Tensor) -> None:
        out[self.weight].index_add_(0, self.index.view(-1), self.layout.sums(self.G, u).view(-1))

    def add_rows(self, out: Pieces, rows: Rows) -> None:
        out[self.weight].scatter_add_(1, self.layout.of_rows(self.index, rows), self.G[rows])

    def add_row_sums(self, out: Pieces, weights: Tensor) -> None:
        sums, index = out[self.weight], self.layout.of_rows(self.index, slice(None))
        targets = torch.arange(len(self.G), device=index.device)[:, None] % len(sums)
        sums.index_put_((targets, index), (self.G * weights[:, None]).to(sums.dtype), accumulate=True)

    def row_weights(self) -> Tensor:
        return self.G.square().sum(1)

    def add_diagonal(self, out: Pieces, times: float) -> None:
        """Add a multiple of diag(J'J), as if no row read an entry twice."""
        squares = self.G.square().view(*self.layout, -1).sum((0, 2))
        out[self.weight].index_add_(0, self.index.view(-1), squares.view(-1), alpha=times)
