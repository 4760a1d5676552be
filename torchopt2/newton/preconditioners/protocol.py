"""What a preconditioner is, and how it bids for an iteration.

Costs are counts of multiplications, which, unlike timings, are the same in every run and on every rank.
Notation for this folder: J has m rows and n columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from torch import Tensor

from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.linalg.devices import kind_of

FREE = 2**26  # multiplications that take no longer than the Python around them
_FILL = 30  # writing an entry of J costs about as much as so many multiplications


class Preconditioner(Protocol):
    """r ↦ M⁻¹·r for a positive definite M ≈ B + λI."""

    name: str | None
    dimension: float | None  # about how many eigenvalues of B exceed λ, if M can tell
    leverage: float  # their number over m, or a bound on that. Near 1, no row of J predicts another

    def __call__(self, r: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Experience:
    """What earlier iterations have shown about the costs."""

    dimension: float = 8.0  # the last estimate
    kronecker: tuple[int, float] | None = None  # the CG iterations and the λ of its longest solve
    inside: bool = False  # the last step was solved inside a sketch
    leverage: float = 1.0  # of its preconditioner


@dataclass(frozen=True)
class Request:
    """B + λI, to be inverted within `budget` bytes. A preconditioner that is `named` shrinks to fit."""

    B: GaussNewton
    damping: float
    budget: int
    experience: Experience
    named: bool = False
    within: Callable[[], tuple[Tensor, ...]] | None = None  # finds the `within` of a `Sketch`
    euclidean: float = 0.0  # see `Sketch`
    refused: set[str] = field(default_factory=set)  # gains the names that were asked and made no offer

    @property
    def wide_cost(self) -> float:
        """Of a multiplication in a Gram matrix. Ranks on unlike devices take their mean, to choose alike."""
        vector = self.B.objective.vector
        kind = kind_of(vector.device)
        return self.B.objective.ranks.average(1 if vector.dtype == kind.wide else kind.wide_cost, vector)

    @property
    def fill_cost(self) -> float:
        """Of writing J out."""
        return self.B.product_cost / 2 + self.B.chain_cost + _FILL * self.B.rows * len(self.B.diagonal)


class Offer(NamedTuple):
    """What a preconditioner expects to cost, for building it and for the solve, and how to build it."""

    cost: float
    build: Callable[[], Preconditioner]
