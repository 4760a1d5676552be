"""The exact inverse, by factoring JJ'."""

import torch
from torch import Tensor

from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.jacobian.blocks import Rows
from torchopt2.curvature.jacobian.factors import ALL
from torchopt2.curvature.jacobian.row_gram import row_gram, with_fewer_uses
from torchopt2.linalg.gram import ShiftedCholesky, wide_dtype
from torchopt2.newton.preconditioners.protocol import Offer, Request

_NEGLIGIBLE = 1500  # a trace spreads over hundreds of directions, so CG meets far less than this bound
# This inverse subtracts nearly equal vectors. Once the trace of B is so many times λ, its steps are poorer
# than the others', which are then worth a multiple of its cost.
_CANCELLING, _IMPRECISE = 1e9, 4
_ROUNDINGS = 10  # of the trace. With a smaller λ the difference would be all round-off, and M not positive


def offer(request: Request) -> Offer | None:
    B, damping = request.B, request.damping
    if not (B.has_factors and B.is_whole):
        return None
    heavy, trace = heavy_rows(B, damping)
    jacobians = B.local.jacobians
    counts = [
        j.rows if isinstance(rows, slice) else len(rows) for j, rows in zip(jacobians, heavy, strict=True)
    ]
    k = sum(counts)
    copies = sum(count * j.width for count, j in zip(counts, jacobians, strict=True))
    if not 0 < 8 * (2 * k * k + 2 * copies) <= request.budget:
        return None
    cost = request.wide_cost * (k * k * B.local.gram_cost / 2 + k**3 / 6)
    cost *= _IMPRECISE if trace > _CANCELLING * damping else 1
    cost += B.chain_cost * k / B.rows
    least = _ROUNDINGS * torch.finfo(wide_dtype(B.diagonal.device)).eps * trace
    return Offer(cost, lambda: RowCholesky(B, max(damping, least), heavy))


def heavy_rows(B: GaussNewton, damping: float) -> tuple[list[Rows], float]:
    """The rows of each Jacobian, without the lightest, and about the trace of J'J.

    A classifier's curvature ends up in its few hard samples. What is left out has a trace under
    _NEGLIGIBLE·λ, which bounds the condition number that CG meets.
    """
    jacobians = B.local.jacobians
    weights = [jacobian.row_weights() for jacobian in jacobians]
    joined = torch.cat(weights)
    trace = float(joined.sum())
    if B.is_square:  # Its rows weigh much alike, and the geodesic corrections need them all.
        return [ALL] * len(jacobians), trace
    least, bound = joined.max(), _NEGLIGIBLE * (damping + B.diagonal.mean())
    for halvings in (32, 16, 8, 4, 2, 1):  # Bisect the threshold's exponent, which is quicker than a sort.
        lower = least * 0.5**halvings
        least = torch.where(joined.dot((joined < 2 * lower).to(joined.dtype)) > bound, lower, least)
    return [(weight >= least).nonzero().squeeze(1) for weight in weights], trace


class RowCholesky:
    """The inverse by factoring a matrix with one row for each residual. For a diagonal D,

        (J'J + D⁻¹)⁻¹ = D − D·J'·(J·D·J' + I)⁻¹·J·D.

    D⁻¹ is λ plus the penalties' diagonal, averaged over each parameter tensor.
    """

    name: str | None = "cholesky"
    dimension: float | None = None

    def __init__(self, B: GaussNewton, damping: float, heavy: list[Rows]) -> None:
        wide, sizes = wide_dtype(B.diagonal.device), B.objective.vector.sizes
        pairs = zip(B.local.jacobians, heavy, strict=True)
        selected = (j.select(rows, wide) for j, rows in pairs if isinstance(rows, slice) or len(rows))
        self._jacobians = [with_fewer_uses(j, B.objective.vector.eps) for j in selected]
        weights = 1 / (torch.stack([piece.mean() for piece in B.diagonal.split(sizes)]).to(wide) + damping)
        self._D = torch.cat([weight.expand(size) for weight, size in zip(weights, sizes, strict=True)])
        gram = row_gram(self._jacobians, weights)
        self._factor = ShiftedCholesky(gram, 1.0, B.draws.signs(len(gram), 1) if B.is_square else None)
        # Hutchinson's estimate of 1 − the mean diagonal of (J·D·J' + I)⁻¹
        self.leverage = 1 - self._factor.probed / len(gram)

    def __call__(self, r: Tensor) -> Tensor:
        z = self._D * r
        solved = self._factor.solve(torch.cat([jacobian.apply(z) for jacobian in self._jacobians]))
        for jacobian, u in zip(self._jacobians, solved.split([j.rows for j in self._jacobians]), strict=True):
            z.addcmul_(self._D, jacobian.transpose(u), value=-1)
        return z.to(r.dtype)
