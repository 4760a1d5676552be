"""The exact inverse, by factoring J'J."""

from torch import Tensor

from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.shard import BLOCK_ROWS
from torchopt2.linalg.gram import ShiftedCholesky
from torchopt2.newton.preconditioners.protocol import Offer, Request


def offer(request: Request) -> Offer | None:
    B, m, n = request.B, request.B.rows, len(request.B.diagonal)
    if not B.has_factors or 8 * n * (3 * n + 2 * BLOCK_ROWS) > request.budget:
        return None
    cost = request.fill_cost + request.wide_cost * (m * n * n / 2 + n**3 / 6)
    return Offer(cost, lambda: Cholesky(B, request.damping))


class Cholesky:
    name: str | None = "cholesky"
    dimension: float | None = None

    def __init__(self, B: GaussNewton, damping: float) -> None:
        gram = B.normal_matrix()
        self._factor = ShiftedCholesky(gram, B.diagonal.to(gram.dtype) + damping)
        self.leverage = len(gram) / max(B.rows, len(gram))

    def __call__(self, r: Tensor) -> Tensor:
        return self._factor.solve(r).to(r.dtype)
