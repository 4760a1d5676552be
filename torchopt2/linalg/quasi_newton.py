"""Dense quasi-Newton updates, in place, in O(n²) and with no n×n temporary.

Notation: s = x₊ − x and y = g₊ − g; B approximates the Hessian and W its inverse. An update that is not
safe leaves the matrix as it was, and says so in its result.

Every formula is unchanged when s and y are scaled together, so they are scaled to y·s = 1. That shortens
the formulas and keeps their terms in range whatever the scale of the loss.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.linalg.deferred import DeferredMatrix

Matrix = Tensor | DeferredMatrix

# SR1 skips a pair whose denominator is under this fraction of its bound (Nocedal and Wright).
SR1_SKIP = 1e-8
# A scalar factor is folded into its matrix beyond this or its reciprocal: rarely enough to cost nothing,
# and early enough to use little of single precision's range.
FOLD_FACTOR = 1e4

# A vector v and matrix·v. An update keeps the second current, in place, which saves a pass over the matrix.
Carried = tuple[Tensor, Tensor] | None


class _Pair(NamedTuple):
    """s and Wy, divided by √(y·s)."""

    s: Tensor
    Wy: Tensor
    h: float  # y·Wy/(y·s)
    ys: float  # y·s before the division


def _pair(s: Tensor, y: Tensor, Wy: Tensor) -> _Pair | None:
    """None unless y·s is positive beyond its round-off, which is relative to ‖s‖·‖y‖, and y·Wy > 0."""
    ys, yWy, bound = torch.stack([y @ s, y @ Wy, _norm(s) * _norm(y)]).tolist()
    if not (torch.finfo(s.dtype).eps * bound < ys < math.inf and 0 < yWy / ys < math.inf):
        return None
    root = math.sqrt(ys)
    return _Pair(s / root, Wy / root, yWy / ys, ys)


def _norm(v: Tensor) -> Tensor:
    """‖v‖, without the underflow or overflow of squaring its entries."""
    largest = v.abs().max().clamp(min=torch.finfo(v.dtype).tiny)
    norm: Tensor = largest * torch.linalg.vector_norm(v / largest)
    return norm


def _add_broyden(
    W: Matrix, pair: _Pair, carried: Carried, phi: float, tau: float = 1.0, factor: float = 1.0
) -> None:
    """W += [τ·ss' − Wy(Wy)'/h + φ·h·vv'] / factor, with v = s − Wy/h.

    All three terms lie in the span of s and Wy, so one rank-2 product does it. The terms in Wy(Wy)' are
    merged first: for BFGS (φ = 1) they cancel exactly.
    """
    s, Wy, h, _ = pair
    along_s = (tau + phi * h) * s - phi * Wy
    along_Wy = (phi - 1) / h * Wy - phi * s
    left, right = torch.stack([s, Wy]).mT, torch.stack([along_s, along_Wy])
    W.addmm_(left, right, alpha=1 / factor)
    if carried is not None:
        v, product = carried
        product.addmv_(left, right @ v, alpha=1 / factor)


def bfgs_update(W: Matrix, s: Tensor, y: Tensor, Wy: Tensor | None = None, carried: Carried = None) -> bool:
    """W₊ = (I − sy'/y·s)·W·(I − ys'/y·s) + ss'/y·s. Returns whether W changed."""
    pair = _pair(s, y, W @ y if Wy is None else Wy)
    if pair is not None:
        _add_broyden(W, pair, carried, phi=1.0)
    return pair is not None


def dfp_update(W: Matrix, s: Tensor, y: Tensor, Wy: Tensor | None = None, carried: Carried = None) -> bool:
    """W₊ = W − Wy(Wy)'/y·Wy + ss'/y·s. Returns whether W changed."""
    pair = _pair(s, y, W @ y if Wy is None else Wy)
    if pair is not None:
        _add_broyden(W, pair, carried, phi=0.0)
    return pair is not None


def sr1_update(B: Tensor, s: Tensor, y: Tensor) -> bool:
    """B₊ = B + rr'/r·s with r = y − Bs, which may be indefinite. Returns whether B changed."""
    r = y - B @ s
    rs, s_norm, r_norm, y_norm = torch.stack([r @ s, _norm(s), _norm(r), _norm(y)]).tolist()
    # The second term is the round-off that the subtraction leaves in r.
    if not s_norm * (SR1_SKIP * r_norm + 4 * torch.finfo(s.dtype).eps * y_norm) < abs(rs) < math.inf:
        return False
    r = r / math.sqrt(abs(rs))
    B.addr_(r, r, alpha=math.copysign(1.0, rs))
    return True


def self_scaled_bfgs_update(
    matrix: Matrix,
    factor: float,
    s: Tensor,
    y: Tensor,
    sBs: float,
    Wy: Tensor | None = None,
    carried: Carried = None,
) -> float | None:
    """BFGS on W/τ, with τ = min(1, 1/b). The arguments and result are `ssbroyden_update`'s."""
    pair = _pair(s, y, factor * (matrix @ y) if Wy is None else Wy)
    if pair is None:
        return None
    return _scaled_update(matrix, factor, pair, carried, phi=1.0, tau=min(1.0, 1 / _b(pair, sBs)))


def ssbroyden_update(
    matrix: Matrix,
    factor: float,
    s: Tensor,
    y: Tensor,
    sBs: float,
    Wy: Tensor | None = None,
    carried: Carried = None,
) -> float | None:
    """The self-scaled Broyden update of W = factor·matrix. Returns the new factor, or None if it skips.

    Args:
        matrix: changed in place.
        factor: the scalar part of W, kept apart so that dividing W by τ needs no pass over the matrix.
        s: the step.
        y: the change in the gradient.
        sBs: s·W⁻¹s, which is −t·(s·g) for the step s = −t·W·g.
        Wy: W·y, factor included, if the caller has it (default: computed here).
        carried: see `Carried`.
    """
    pair = _pair(s, y, factor * (matrix @ y) if Wy is None else Wy)
    if pair is None:
        return None
    phi, tau = _ssbroyden_scalars(_b(pair, sBs), pair.h, len(s), torch.finfo(s.dtype).eps)
    return _scaled_update(matrix, factor, pair, carried, phi, tau)


def _b(pair: _Pair, sBs: float) -> float:
    """b = s·Bs/y·s. The Cauchy-Schwarz inequality makes it at least 1/h, which stands in for a bad value."""
    b = sBs / pair.ys
    return b if 1 / pair.h < b < math.inf else 1 / pair.h


def _ssbroyden_scalars(b: float, h: float, n: int, eps: float) -> tuple[float, float]:
    """φ and τ of the self-scaled Broyden update."""
    a = b * h - 1
    r = min(1.0, 1 / b)
    # At a ≈ 0, s is parallel to Wy: v vanishes and all members of the family agree. θ would be round-off
    # divided by round-off, so take BFGS. The same goes for an a so large that a + 1 rounds to it.
    if n == 1 or not math.sqrt(eps) < a < 1 / eps:
        return 1.0, r
    # h·(1 − √(a/(1 + a))), rearranged so as not to cancel for large a.
    rho = min(1.0, 1 / (b * (1 + math.sqrt(a / (1 + a)))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = max(1 + a * theta, rho)  # the bound holds exactly, but 1 + (ρ − 1) can round to 0
    p = math.pow(sigma, -1 / (n - 1))
    tau = r * min(p, 1 / theta) if theta > 0 else min(r * p, sigma)
    return (1 - theta) / sigma, tau


def _scaled_update(
    matrix: Matrix, factor: float, pair: _Pair, carried: Carried, phi: float, tau: float
) -> float:
    """W₊ = [W − Wy(Wy)'/h + φ·h·vv']/τ + ss', with 1/τ going into the factor."""
    _add_broyden(matrix, pair, carried, phi, tau, factor)
    factor /= tau
    if 1 / FOLD_FACTOR < factor < FOLD_FACTOR:
        return factor
    matrix.mul_(factor)
    if carried is not None:
        carried[1].mul_(factor)
    return 1.0
