"""Choose NewtonCG's preconditioner: the cheapest that fits, by a count of multiplications.

Counts, unlike timings, are the same in every run and on every rank.

Notation: J has m rows and n columns.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.kronecker import Kronecker
from torchopt2.curvature.preconditioners import BLOCK_ROWS, Cholesky, RowCholesky, Sketch, heavy_rows
from torchopt2.linalg.conjugate_gradient import Operator

NAMES = ("cholesky", "sketch", "kronecker", "lbfgs")

_FREE = 2**26  # multiplications that take no longer than the Python around them
_FILL = 30  # writing an entry of J costs about as much as so many multiplications

# Factorisations.
_TINY, _SMALL = 128, 1024  # parameters: a factorisation is free up to the first, and cheap up to the second
_OVERSAMPLING = 2.0  # with less, stiff directions leak out of a sketch and spoil the geodesic corrections
# RowCholesky subtracts nearly equal vectors. Once the trace of B is so many times λ, its steps are poorer
# than the others', which are then worth a multiple of its cost.
_CANCELLING, _IMPRECISE = 1e9, 4

# Kronecker.
_INEXACT = 8  # products that one CG iteration stands for, with the corrections' solves and a poorer step
_HARDENING = 1 / 3  # CG iterations grow about like this power of 1/λ
_SLOW = 3  # CG iterations from which a cheap factorisation pays
_SPREAD = 4  # its eigenvalues show about so many times more directions above λ than there are
_WORTH_EXACTNESS = 2**31  # the least that it must save a sum of squares, which exact solves take far lower


class _Candidate(NamedTuple):
    name: str
    cost: float
    build: Callable[[], Operator]


def may_factorise(wanted: Any, n: int, memory: dict[str, Any]) -> bool:
    """Whether a classifier's Jacobian, which takes a sweep for each class, is worth finding."""
    struggling = memory.get("kronecker", [0])[0] >= _SLOW
    return wanted in ("cholesky", "sketch") or n <= (_SMALL if struggling else _TINY)


def build(
    wanted: str, B: GaussNewton, damping: float, budget: int, memory: dict[str, Any]
) -> tuple[str, Operator | None]:
    """The preconditioner's name and r ↦ M⁻¹·r, or "lbfgs" and None if no other applies.

    Args:
        wanted: "auto", or a name, which gives way to the next in NAMES if it does not apply or fit.
        memory: holds "dimension", about how many eigenvalues of B exceed λ, and "kronecker", the CG
            iterations and the λ of the longest solve under that preconditioner.
    """
    offers = _Offers(B, damping, budget, memory, cut_rank=wanted == "sketch")
    candidates: list[_Candidate] = []
    for name in NAMES[0 if wanted == "auto" else NAMES.index(wanted) : -1]:
        candidates += getattr(offers, name)()
        if candidates and wanted != "auto":
            break
    if not candidates:
        return "lbfgs", None
    chosen = min(candidates, key=lambda c: c.cost)
    M = chosen.build()
    if isinstance(M, Sketch):
        memory["dimension"] = M.dimension
    elif isinstance(M, Kronecker) and B.has_factors:
        memory["dimension"] = M.dimension() / _SPREAD
    return chosen.name, M


@dataclass
class _Offers:
    """Each method gives the preconditioners of its name that apply to B and fit in `budget` bytes."""

    B: GaussNewton
    damping: float
    budget: int
    memory: dict[str, Any]
    cut_rank: bool  # a sketch that would not fit is made smaller

    def __post_init__(self) -> None:
        B = self.B
        self.m, self.n = B.rows, len(B.diagonal)
        self.wide = torch.float64.itemsize / B.diagonal.dtype.itemsize  # the Gram matrices are in float64
        self.fill = B.product_cost / 2 + _FILL * self.m * self.n

    def cholesky(self) -> Iterator[_Candidate]:
        B, damping, m, n = self.B, self.damping, self.m, self.n
        if B.has_factors and B.is_whole:
            heavy, trace = heavy_rows(B, damping)
            k = sum(jacobian.rows for jacobian in heavy)
            if 0 < 16 * k * k + 4 * sum(jacobian.nbytes for jacobian in heavy) <= self.budget:
                cost = self.wide * (k * k * B.local.gram_cost / 2 + k**3 / 6)
                cost *= _IMPRECISE if trace > _CANCELLING * damping else 1
                yield _Candidate("cholesky", cost, lambda: RowCholesky(B, damping, heavy))
        if B.has_factors and 8 * n * (3 * n + 2 * BLOCK_ROWS) <= self.budget:
            cost = self.fill + self.wide * (m * n * n / 2 + n**3 / 6)
            yield _Candidate("cholesky", cost, lambda: Cholesky(B, damping))

    def sketch(self) -> Iterator[_Candidate]:
        m, n = self.m, self.n
        # A sketch's sums, their QR factorisation and the scaled basis come to five copies of it.
        largest = (self.budget // (8 * n) - BLOCK_ROWS) // 5
        rank = min(int(_OVERSAMPLING * self.memory.get("dimension", 8)) + 32, m, n)
        rank = min(rank, largest) if self.cut_rank else rank
        if self.B.has_factors and 0 < rank <= largest:
            cost = _FREE + self.fill + m * n * rank + self.wide * (4 * n + m) * rank**2
            yield _Candidate("sketch", cost, lambda: Sketch(self.B, self.damping, rank))

    def kronecker(self) -> Iterator[_Candidate]:
        B, damping = self.B, self.damping
        if B.has_layers:
            iterations, then = self.memory.get("kronecker", (1, damping))
            cost = B.product_cost * _INEXACT * iterations * max(then / damping, 1) ** _HARDENING
            cost += _WORTH_EXACTNESS if B.is_square else _FREE
            yield _Candidate("kronecker", cost, lambda: Kronecker(B, damping))
