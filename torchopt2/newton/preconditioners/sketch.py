"""The inverse on a random subspace of J's rows."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.jacobian.factors import LayerJacobian, row_blocks
from torchopt2.curvature.metric import Metric, by_activations
from torchopt2.curvature.shard import BLOCK_ROWS, Shard
from torchopt2.linalg.gram import ShiftedCholesky, add_gram, wide_dtype
from torchopt2.newton.preconditioners.protocol import FREE, Offer, Request
from torchopt2.objective.objective import read

_OVERSAMPLING = 2.0  # with less, stiff directions leak out of a sketch and spoil the geodesic corrections
_INSIDE_OVERSAMPLING = 1.25  # a step that stays inside the subspace meets no such leak
# A run of such steps needs no products, does most of its work in float32, and has momentum to lose.
_INSIDE_WORTH = 4
# Rounding to float32 moves K by 1e-7 of the norm of J·S, spread over all its columns. The damping hides that
# while the square of that norm is under this, for each column. With a bound 20 times as high, poor steps can
# keep λ from ever falling to it. K'K squares the condition number, and so is always summed in float64.
_SINGLE_PRECISION = 1e11
_COPIED = 2**26  # bytes of layer factors, up to which they may be copied beyond the budget
_PROBES = 32  # random vectors, which give the dimension to within a few


def offer(request: Request) -> Offer | None:
    return (_offer(request, request.within) if request.within else None) or _offer(request, None)


def _offer(request: Request, within: Callable[[], Sequence[Tensor]] | None) -> Offer | None:
    B, m, n = request.B, request.B.rows, len(request.B.diagonal)
    # A sketch's sums, their QR factorisation and the scaled basis come to five copies of it.
    column = 5 * 8 * n + m * B.diagonal.element_size() * bool(within)
    largest = (request.budget - 8 * n * BLOCK_ROWS) // column
    oversampling = _INSIDE_OVERSAMPLING if within else _OVERSAMPLING
    rank = min(int(oversampling * request.experience.dimension) + 32, m, n)
    rank = min(rank, largest) if request.named and not within else rank
    if not (B.has_factors and 0 < rank <= largest):
        return None
    cost = request.fill_cost + m * n * rank + request.wide_cost * (4 * n + m) * rank**2
    cost /= _INSIDE_WORTH if within and request.experience.inside else 1
    damping, euclidean = request.damping, request.euclidean
    return Offer(FREE + cost, lambda: Sketch(B, damping, rank, within() if within else (), euclidean))


class Sketch:
    """Exact on a subspace that holds J's leading right singular vectors, and a scalar elsewhere.

    A network's Jacobian has few singular values above √λ, and `rank` random sums of its rows span them.
    With S = (λ + the penalties' diagonal)^(-1/2), V an orthonormal basis of those sums of J·S, and K = J·S·V,

        (B + λI)⁻¹ ≈ S·[V·(K'K + I)⁻¹·V' + c·(I − VV')]·S.

    Each column of V is orthogonal to the sums before it, so K's columns shrink with J's singular values. That
    keeps the small ones alive in K'K, whose condition number is far beyond its precision.

    Args:
        within: for a step that stays inside the subspace, the other steps that it should span, besides −g.
            K is then kept, as `rows`, and the damping is λ·N for the `metric` N of the layers' activations:
            V is orthonormal in that, and N⁻¹ stands for the last I.
        euclidean: the least share of I in N.
    """

    name: str | None = "sketch"
    dimension: float | None = None

    def __init__(
        self, B: GaussNewton, damping: float, rank: int, within: Sequence[Tensor] = (), euclidean: float = 0.0
    ) -> None:
        wide, self.within = wide_dtype(B.diagonal.device), within
        self._root = B.objective.restrict((B.diagonal + damping).sqrt())
        self._scale = scale = B.objective.restrict((B.diagonal + damping).rsqrt())

        # Only a step inside the subspace can bear float32, since no product will show up its errors.
        dtype = torch.float32 if within else wide
        Y = _row_sums(B, rank, scale, dtype)
        if dtype != wide and not read(Y.norm())[0] < (_SINGLE_PRECISION * rank) ** 0.5:
            Y = _row_sums(B, rank, scale, dtype := wide)
        # Penalties and held entries must stay as they are in B + λI.
        shares = (1 - damping * scale * scale).clamp(min=euclidean)
        self.metric = metric = by_activations(B, shares) if within else Metric()
        Y = metric.of_gradients(Y)
        if within:
            steps = metric.of_steps(torch.stack(list(within)) * self._root)
            more = torch.cat([metric.of_gradients(B.point.grad * scale)[None], steps])
            more /= more.abs().amax(1, keepdim=True).clamp(min=torch.finfo(more.dtype).tiny)
            Y = torch.cat([Y, more.to(dtype)])
        V = metric.to_steps(torch.linalg.qr(Y.T).Q.T).T
        B.objective.ranks.broadcast([V])  # Another device may give its columns other signs.
        self._V, rank = V.to(wide), V.shape[1]
        basis = V.to(scale.dtype) if scale.dtype.itemsize < dtype.itemsize else V
        self.rows = basis.new_empty(B.local.rows, rank) if within else None

        def projected(shard: Shard) -> Tensor:
            gram, start = V.new_zeros(rank, rank, dtype=wide), 0
            jacobians, rest = _scaled(shard, scale, dtype)
            for block in row_blocks(jacobians, BLOCK_ROWS, rest):
                K = block.mul_(rest).to(basis.dtype) @ basis
                add_gram(gram, K.to(wide).T)
                if self.rows is not None:
                    self.rows[start : (start := start + len(K))] = K
            return gram.view(-1)

        self._gram = B.total(projected, rank * rank, wide).view(rank, rank)
        self.factor = self.damped(1)
        # c is the inverse's mean eigenvalue: near 1 if the rank is ample, and a fair scale if not.
        self._outside = float(self.factor.quadratic(B.draws.signs(rank, _PROBES))) / _PROBES / rank
        self.dimension = rank * (1 - self._outside)  # Σ σ²/(σ² + λ)
        self.leverage = self.dimension / B.rows if within else 1.0

    def damped(self, times: float) -> ShiftedCholesky:
        """B + λI in the coordinates y, with so many times λ."""
        return ShiftedCholesky(self._gram, times)

    def __call__(self, r: Tensor) -> Tensor:
        V, b = self._V, (r * self._scale).to(self._V.dtype)
        inside = b @ V
        y = self.factor.solve(inside) - self._outside * inside
        outside = self.metric.to_steps(self.metric.of_gradients(b))
        return torch.addmv(outside, V, y, beta=self._outside).to(r.dtype) * self._scale

    def step(self, y: Tensor) -> Tensor:
        """S·V·y, the step with the coordinates y."""
        return self._V.mv(y).to(self._scale.dtype) * self._scale

    def coordinates(self, step: Tensor) -> Tensor:
        """The inverse of `step`."""
        return self.metric.times((step * self._root).to(self._V.dtype)) @ self._V

    def slopes(self, gradient: Tensor) -> Tensor:
        """The gradient with respect to the coordinates."""
        return (gradient * self._scale).to(self._V.dtype) @ self._V


def _scaled(shard: Shard, scale: Tensor, dtype: torch.dtype) -> tuple[list[LayerJacobian], Tensor]:
    """J·S as Jacobians times a diagonal. Plain layers are rounded to `dtype` first, which is quicker."""
    jacobians = shard.jacobians
    is_small = sum(j.nbytes for j in jacobians) <= _COPIED
    if dtype.itemsize >= scale.dtype.itemsize or not is_small or any(j.others for j in jacobians):
        return jacobians, scale
    largest = scale.max()  # J itself may be beyond the range of float32.
    return [j.times(largest, dtype) for j in jacobians], (scale / largest).to(dtype)


def _row_sums(B: GaussNewton, count: int, scale: Tensor, dtype: torch.dtype) -> Tensor:
    """The rows of J·S with random signs, dealt out to `count` sums."""

    def sums(shard: Shard) -> Tensor:
        jacobians, rest = _scaled(shard, scale, dtype)
        Y = rest.new_zeros(count, len(rest))
        for jacobian in jacobians:
            jacobian.add_row_sums(Y, B.draws.signs(jacobian.rows).to(Y.dtype))
        return Y.mul_(rest).view(-1).to(dtype)

    return B.total(sums, count * len(scale), dtype).view(count, -1)
