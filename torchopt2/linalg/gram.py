"""Damped least squares through the Cholesky factor of a Gram matrix."""

import torch
from torch import Tensor

from torchopt2.linalg.devices import kind_of

BLOCK = 128  # rows of one product: enough for the matrix kernels, few enough to skip most of a triangle
ELEMENTWISE = 20  # one pass over a tensor costs about as much as so many multiplications for each entry


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype for small algebra: a Gram matrix squares the condition number."""
    return kind_of(device).wide


def add_gram(gram: Tensor, X: Tensor) -> Tensor:
    """Add X·X' to the lower triangle of `gram`, at little over half the cost of the full product."""
    for start in range(0, len(X), BLOCK):
        stop = start + BLOCK
        gram[start:stop, :stop].addmm_(X[start:stop], X[:stop].T)
    return gram


def mirror(gram: Tensor) -> Tensor:
    """Copy the lower triangle onto the upper. LAPACK reads only one, but torch promises that of no device."""
    for start in range(0, len(gram), BLOCK):
        rows = slice(start, start + BLOCK)
        gram[:start, rows] = gram[rows, :start].T
        gram[rows, rows] = gram[rows, rows].tril() + gram[rows, rows].tril(-1).T
    return gram


def solve_factored(L: Tensor, b: Tensor) -> Tensor:
    """(LL')⁻¹·b for a lower triangular L."""
    y = torch.linalg.solve_triangular(L, b[:, None], upper=False)
    x: Tensor = torch.linalg.solve_triangular(L.T, y, upper=True)
    return x.squeeze(1)


class ShiftedCholesky:
    """Solves (gram + diag(shift))·x = b, from the lower triangle of a positive semidefinite `gram`.

    If round-off makes the sum indefinite, the diagonal is raised until it factors.

    Attributes:
        probed: the `quadratic` of any `probes`, read from the device with the factorisation's status.
    """

    def __init__(self, gram: Tensor, shift: Tensor | float, probes: Tensor | None = None) -> None:
        diagonal = mirror(gram).diagonal().clone()
        limits = torch.finfo(gram.dtype)
        for attempt in range(12):  # a factor of 100 each, from one rounding to past the diagonal itself
            extra = 0 if attempt == 0 else (diagonal + limits.tiny) * (limits.eps * 100.0**attempt)
            gram.diagonal().copy_(diagonal + shift + extra)
            self._lower, failed = torch.linalg.cholesky_ex(gram.T)  # by columns, as LAPACK has it
            probed = gram.new_zeros(()) if probes is None else self.quadratic(probes)
            has_failed, self.probed = torch.stack([failed.to(probed.dtype), probed]).tolist()
            if not has_failed:
                break
        gram.diagonal().copy_(diagonal)

    def solve(self, b: Tensor) -> Tensor:
        return solve_factored(self._lower, b.to(self._lower.dtype))

    def inverse_diagonal(self) -> Tensor:
        L = self._lower
        identity = torch.eye(len(L), dtype=L.dtype, device=L.device)
        diagonal: Tensor = torch.linalg.solve_triangular(L, identity, upper=False).square_().sum(0)
        return diagonal

    def quadratic(self, X: Tensor) -> Tensor:
        """The sum of x·solve(x) over the columns of X."""
        solved = torch.linalg.solve_triangular(self._lower, X.to(self._lower.dtype), upper=False)
        total: Tensor = solved.square().sum()
        return total
