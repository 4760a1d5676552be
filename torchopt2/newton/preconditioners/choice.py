"""Choose the preconditioner: the cheapest that applies and fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchopt2.newton.preconditioners import cholesky, kronecker, row_cholesky, sketch
from torchopt2.newton.preconditioners.protocol import Experience, Offer, Preconditioner, Request

_BIDDERS: dict[str, list[Callable[[Request], Offer | None]]] = {
    "cholesky": [row_cholesky.offer, cholesky.offer],
    "sketch": [sketch.offer],
    "kronecker": [kronecker.offer],
    "lbfgs": [],  # pairs on top of the identity: what is left when no other applies
}
NAMES = tuple(_BIDDERS)
EXACT = ("cholesky", "sketch")

_TINY, _SMALL = 128, 1024  # parameters: a factorisation is free up to the first, and cheap up to the second
_SLOW = 3  # CG iterations under "kronecker" from which a cheap factorisation pays


@dataclass
class Given:
    """The user's own function, or the identity."""

    name: str | None
    function: Callable[[Tensor], Tensor] | None = None
    dimension: float | None = None
    leverage: float = 1.0

    def __call__(self, r: Tensor) -> Tensor:
        return r if self.function is None else self.function(r)


def may_factorise(wanted: Any, n: int, experience: Experience) -> bool:
    """Whether a classifier's Jacobian, which takes a sweep for each class, is worth finding."""
    struggling = experience.kronecker is not None and experience.kronecker[0] >= _SLOW
    return wanted in EXACT or n <= (_SMALL if struggling else _TINY)


def build(wanted: str, request: Request, *, exact: bool = False) -> Preconditioner:
    """`wanted` is "auto", or a name, which gives way to the next in NAMES if it does not apply or fit."""
    offers: list[Offer] = []
    for name in NAMES[0 if wanted == "auto" else NAMES.index(wanted) :]:
        if exact and name not in EXACT:
            continue
        bids = [offer for bid in _BIDDERS[name] if (offer := bid(replace(request, named=name == wanted)))]
        request.refused.update([] if bids else [name])
        offers += bids
        if offers and wanted != "auto":
            break
    return min(offers, key=lambda offer: offer.cost).build() if offers else Given("lbfgs")


def after_solve(experience: Experience, M: Preconditioner, iterations: int, damping: float) -> Experience:
    longest = experience.kronecker
    if M.name == "kronecker":  # The most so far, since a solve can also end early because it has stalled.
        longest = (iterations, damping) if longest is None or iterations >= longest[0] else longest
    inside = isinstance(M, sketch.Sketch) and M.rows is not None
    dimension = experience.dimension if M.dimension is None else M.dimension
    return Experience(dimension, longest, inside, M.leverage)
