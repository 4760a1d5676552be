"""Approximate inverses of B + λI from the rows of the Jacobian. They change the speed, never the answer."""

import torch
from torch import Tensor

from torchopt2.curvature.factors import LayerJacobian
from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.row_gram import row_gram
from torchopt2.curvature.shard import Shard
from torchopt2.linalg.gram import ShiftedCholesky, add_gram, wide_dtype

_NEGLIGIBLE = 1500  # a trace spreads over hundreds of directions, so CG meets far less than this bound
BLOCK_ROWS = 512  # of a streamed Jacobian: few enough to stay in cache, enough for the matrix kernels


def normal_matrix(B: GaussNewton) -> Tensor:
    """The lower triangle of J'J, without ever holding J."""
    n, wide = B.objective.vector.size, wide_dtype(B.objective.vector.device)

    def part(shard: Shard) -> Tensor:
        gram = B.diagonal.new_zeros(n, n, dtype=wide)
        for block in shard.blocks(BLOCK_ROWS):
            add_gram(gram, B.objective.restrict(block).to(wide).T)
        return gram.view(-1)

    return B.total(part, n * n, wide).view(n, n)


class Cholesky:
    """The exact inverse, by factoring J'J."""

    def __init__(self, B: GaussNewton, damping: float) -> None:
        gram = normal_matrix(B)
        self._factor = ShiftedCholesky(gram, B.diagonal.to(gram.dtype) + damping)

    def __call__(self, r: Tensor) -> Tensor:
        return self._factor.solve(r).to(r.dtype)


def heavy_rows(B: GaussNewton, damping: float) -> tuple[list[LayerJacobian], float]:
    """The Jacobians without their lightest rows, and about the trace of J'J.

    A classifier's curvature ends up in its few hard samples. What is left out has a trace under
    _NEGLIGIBLE·λ, which bounds the condition number that CG meets.
    """
    jacobians = B.local.jacobians
    weights = [jacobian.row_weights() for jacobian in jacobians]
    joined = torch.cat(weights)
    trace = float(joined.sum())
    if B.is_square:  # Its rows weigh much alike, and the geodesic corrections need them all.
        return jacobians, trace
    least, bound = joined.max(), _NEGLIGIBLE * (damping + B.diagonal.mean())
    for halvings in (32, 16, 8, 4, 2, 1):  # Bisect the threshold's exponent, which is quicker than a sort.
        lower = least * 0.5**halvings
        least = torch.where(joined.dot((joined < 2 * lower).to(joined.dtype)) > bound, lower, least)
    kept = [(weight >= least).nonzero().squeeze(1) for weight in weights]
    return [j.select(rows) for j, rows in zip(jacobians, kept, strict=True) if len(rows)], trace


class RowCholesky:
    """The inverse by factoring a matrix with one row for each residual. For a diagonal D,

        (J'J + D⁻¹)⁻¹ = D − D·J'·(J·D·J' + I)⁻¹·J·D.

    D⁻¹ is λ plus the penalties' diagonal, averaged over each parameter tensor.
    """

    def __init__(self, B: GaussNewton, damping: float, jacobians: list[LayerJacobian]) -> None:
        wide, sizes = wide_dtype(B.diagonal.device), B.objective.vector.sizes
        self._jacobians = [jacobian.to(wide) for jacobian in jacobians]
        weights = 1 / (torch.stack([piece.mean() for piece in B.diagonal.split(sizes)]).to(wide) + damping)
        self._D = torch.cat([weight.expand(size) for weight, size in zip(weights, sizes, strict=True)])
        self._factor = ShiftedCholesky(row_gram(self._jacobians, weights), 1.0)

    def __call__(self, r: Tensor) -> Tensor:
        z = self._D * r
        solved = self._factor.solve(torch.cat([jacobian.apply(z) for jacobian in self._jacobians]))
        for jacobian, u in zip(self._jacobians, solved.split([j.rows for j in self._jacobians]), strict=True):
            z.addcmul_(self._D, jacobian.transpose(u), value=-1)
        return z.to(r.dtype)


class Sketch:
    """Exact on a subspace that holds J's leading right singular vectors, and a scalar elsewhere.

    A network's Jacobian has few singular values above √λ, and `rank` random sums of its rows span them.
    With K = J·(λ + the penalties' diagonal)^(-1/2) and V an orthonormal basis of those sums,

        (K'K + I)⁻¹ ≈ V·(V'K'KV + I)⁻¹·V' + c·(I − VV').

    Attributes:
        dimension: Σ σ²/(σ² + λ) on the subspace: about how many singular values lie above √λ.
    """

    def __init__(self, B: GaussNewton, damping: float, rank: int) -> None:
        n, wide = len(B.diagonal), wide_dtype(B.diagonal.device)
        self._scale = scale = B.objective.restrict((B.diagonal + damping).rsqrt())

        def sums(shard: Shard) -> Tensor:
            Y = scale.new_zeros(rank, n)
            for jacobian in shard.jacobians:
                jacobian.add_row_sums(Y, B.draws.signs(jacobian.rows))
            return Y.view(-1)

        self._V = V = torch.linalg.qr((B.total(sums, rank * n).view(rank, n) * scale).to(wide).T).Q
        basis = (V * scale[:, None]).to(scale.dtype)

        def projected(shard: Shard) -> Tensor:
            gram = V.new_zeros(rank, rank)
            for block in shard.blocks(BLOCK_ROWS):
                add_gram(gram, (block @ basis).to(wide).T)
            return gram.view(-1)

        self._factor = ShiftedCholesky(B.total(projected, rank * rank, wide).view(rank, rank), 1.0)
        # c is the inverse's mean eigenvalue: near 1 if the rank is ample, and a fair scale if not.
        self._outside = self._factor.trace_of_inverse() / rank
        self.dimension = rank * (1 - self._outside)

    def __call__(self, r: Tensor) -> Tensor:
        V, b = self._V, (r * self._scale).to(self._V.dtype)
        inside = b @ V
        z = torch.addmv(b, V, self._factor.solve(inside) - self._outside * inside, beta=self._outside)
        return z.to(r.dtype) * self._scale
