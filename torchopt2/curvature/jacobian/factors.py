"""A term's whole Jacobian, as the sum of a few blocks.

Everything here is whitened: it describes √h·J, whose Gram matrix is the term's Gauss-Newton matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchopt2.curvature.jacobian.blocks import Block, Factor, Pieces, Rows, Summing

ALL = slice(None)
_SCRATCH = 2**19  # entries of a temporary, where rows are written out a few at a time: about a core's cache


@dataclass
class LayerJacobian:
    """√h·J.

    Attributes:
        sizes: of all the weights.
        factors: the plain layers, whose structure the preconditioners use.
        columns: dense, for the weights that have no structure or too few entries to need it.
    """

    rows: int
    sizes: list[int]
    factors: list[Factor] = field(default_factory=list)
    columns: dict[int, Tensor] = field(default_factory=dict)
    others: list[Block] = field(default_factory=list)

    @property
    def blocks(self) -> list[Block]:
        return [*self.factors, *self.others]

    @property
    def tensors(self) -> list[Tensor]:
        return [t for block in self.blocks for t in block.tensors] + list(self.columns.values())

    @property
    def nbytes(self) -> int:
        return sum(t.nbytes for t in self.tensors)

    @property
    def cost(self) -> int:
        """Multiplications in J·v."""
        return sum(block.cost for block in self.blocks) + sum(c.numel() for c in self.columns.values())

    @property
    def width(self) -> int:
        """At most so many entries are in a row of what `select` gives."""
        dense = {i for block in self.others for i in block.weights} | self.columns.keys()
        return sum(f.G[0].numel() + f.A[0].numel() for f in self.factors) + sum(self.sizes[i] for i in dense)

    def add_columns(self, i: int, block: Tensor) -> None:
        self.columns[i] = block + self.columns[i] if i in self.columns else block

    def apply(self, v: Tensor) -> Tensor:
        """J·v."""
        pieces, out = v.split_with_sizes(self.sizes), v.new_zeros(self.rows)
        for block in self.blocks:
            out += block.apply(pieces)
        for i, columns in self.columns.items():
            out.addmv_(columns, pieces[i])
        return out

    def transpose(self, u: Tensor) -> Tensor:
        """J'·u."""
        out = u.new_zeros(sum(self.sizes))
        pieces = out.split_with_sizes(self.sizes)
        for block in self.blocks:
            block.add_transpose(pieces, u)
        for i, columns in self.columns.items():
            pieces[i].addmv_(columns.T, u)
        return out

    def row_weights(self) -> Tensor:
        """About the squared norm of each row."""
        parts = [c.square().sum(1) for c in self.columns.values()] + [b.row_weights() for b in self.blocks]
        return sum(parts[1:], parts[0])

    def fill(self, out: Tensor, rows: Rows = ALL) -> Tensor:
        """Write some rows into `out`."""
        pieces = out.zero_().split_with_sizes(self.sizes, dim=1)
        for block in self.blocks:
            self.add_rows(block, pieces, rows)
        for i, columns in self.columns.items():
            pieces[i].add_(columns[rows])
        return out

    def add_rows(self, block: Block, out: Pieces, rows: Rows) -> None:
        """`block.add_rows`, in bounded memory."""
        width = sum(t[0].numel() for t in block.tensors) + sum(out[i].shape[1] for i in block.weights)
        for target, source in self._chunks(rows, max(1, _SCRATCH // width)):
            block.add_rows(out if target == ALL else [piece[target] for piece in out], source)

    def _chunks(self, rows: Rows, step: int) -> Iterator[tuple[slice, Rows]]:
        """Where each chunk lies among `rows`, and its rows."""
        chosen = range(self.rows)[rows] if isinstance(rows, slice) else rows
        for start in range(0, len(chosen), step):
            part = chosen[start : start + step]
            target = ALL if len(chosen) <= step else slice(start, start + step)
            yield target, slice(part.start, part.stop) if isinstance(part, range) else part

    def select(self, rows: Rows, dtype: torch.dtype) -> "LayerJacobian":
        """Some of the rows, as factors and columns alone."""
        count = len(range(self.rows)[rows] if isinstance(rows, slice) else rows)
        columns = {i: c[rows].to(dtype) for i, c in self.columns.items()}
        selected = LayerJacobian(count, self.sizes, [f.select(rows, dtype) for f in self.factors], columns)
        for block in self.others:
            like = block.tensors[0]
            out = [like.new_zeros(count, size * (i in block.weights)) for i, size in enumerate(self.sizes)]
            self.add_rows(block, out, rows)
            for i in block.weights:
                selected.add_columns(i, out[i].to(dtype))
        return selected

    def times(self, scalar: Tensor, dtype: torch.dtype) -> "LayerJacobian":
        """A multiple of a Jacobian that has factors and columns alone."""
        assert not self.others
        factors = [replace(f, G=(f.G * scalar).to(dtype), A=f.A.to(dtype)) for f in self.factors]
        columns = {i: (c * scalar).to(dtype) for i, c in self.columns.items()}
        return LayerJacobian(self.rows, self.sizes, factors, columns)

    def add_row_sums(self, Y: Tensor, weights: Tensor) -> None:
        """Add weights[k] times row k of J to row k mod len(Y) of Y, for about the cost of one product."""
        pieces, count = Y.split_with_sizes(self.sizes, dim=1), len(Y)

        def dealt(X: Tensor) -> Tensor:
            """Whole rounds, or less than one."""
            return X.unflatten(0, (-1, min(len(X), count))).transpose(0, 1).flatten(1, 2)

        def deals(rounds: int) -> list[slice]:
            whole = self.rows - self.rows % count
            edges = sorted({*range(0, whole, rounds * count), whole, self.rows})
            return [slice(*ends) for ends in pairwise(edges)]

        for f in self.factors:
            for rows in deals(max(1, 4 * _SCRATCH // (count * (f.G[0].numel() + f.A[0].numel())))):
                G, A = dealt(f.G[rows] * weights[rows, None, None]), dealt(f.layout.of_rows(f.A, rows))
                sums = torch.bmm(A.mT, G) if f.transposed else torch.bmm(G.mT, A)
                pieces[f.weight][: len(G)].add_(sums.flatten(1))
                if f.bias is not None:
                    pieces[f.bias][: len(G)].add_(G.sum(1))
        for i, columns in self.columns.items():
            for rows in deals(self.rows + 1):
                sums = dealt((columns[rows] * weights[rows, None])[:, None]).sum(1)
                pieces[i][: len(sums)].add_(sums)
        for block in self.others:
            if isinstance(block, Summing):
                block.add_row_sums(pieces, weights)
                continue
            for start in range(0, self.rows, count):
                rows = slice(start, min(start + count, self.rows))
                height = rows.stop - start
                out = [Y.new_zeros(height, size * (i in block.weights)) for i, size in enumerate(self.sizes)]
                self.add_rows(block, out, rows)
                for i in block.weights:
                    pieces[i][:height].addcmul_(out[i], weights[rows, None])


def row_blocks(jacobians: list[LayerJacobian], rows: int, like: Tensor) -> Iterator[Tensor]:
    """The Jacobians as dense blocks of at most `rows` rows, all in one buffer."""
    buffer = like.new_empty(0)
    for jacobian in jacobians:
        for start in range(0, jacobian.rows, rows):
            height = min(rows, jacobian.rows - start)
            if len(buffer) < height:
                buffer = like.new_empty(height, sum(jacobian.sizes))
            yield jacobian.fill(buffer[:height], slice(start, start + height))
