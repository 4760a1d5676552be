"""The direction of SOAP (Vyas et al., 2024), whose momentum `update` applies afterwards:

    G̃ = L'GR,    V ← V + b·(G̃² − V),    D = L (G̃ / √(V + ε)) R'.

L and R are the eigenvectors of the running means of GG' and G'G. These are Kronecker factors of the
gradients' covariance, which on minibatches is about a multiple of the Gauss-Newton matrix. As in
Adafactor (Shazeer and Stern, 2018), b is large at first, when the gradients change fastest: a V that lags
behind them lets D grow far beyond 1.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchopt2.stochastic.basis import Basis
from torchopt2.stochastic.constants import Constants

# The updates that refresh the bases. At first the gradient soon turns out of a basis, and its leak into the
# weak directions is then taken for signal. Later the bases settle.
_EARLY, _EVERY, _RARELY = (1, 2, 3, 4, 6, 8, 11, 15, 28), 30, 120


class Matrices(NamedTuple):
    """Matrices of one shape: their views of the gradient and of V, and their bases."""

    G: Tensor
    square: Tensor
    left: Basis | None
    right: Basis | None

    def rotate(self, n: int, constants: Constants) -> None:
        """G ← L'GR for the n-th gradient, from which L and R learn."""
        G, square, left, right = self
        self._both_sides(Basis.rotated)
        if (refreshing := is_refreshed(n)) or n % 2 == 0:
            for basis, gradient, V in ((left, G.mT, square.mT), (right, G, square)):
                if basis is not None:
                    basis.observe(gradient, constants.covariance_weight)
                    if refreshing:
                        basis.refresh(gradient, V)

    def rotate_back(self) -> None:
        """G ← LGR'."""
        self._both_sides(Basis.rotated_back)

    def _both_sides(self, rotated: Callable[[Basis, Tensor, Tensor | None], Tensor]) -> None:
        G, _, left, right = self
        if left is not None:
            transposed = G.mT
            halfway = rotated(left, transposed, transposed if right is None else None)
        if right is not None:
            rotated(right, G if left is None or halfway is transposed else halfway.mT, G)


def is_refreshed(n: int) -> bool:
    return n in _EARLY or n % min(_EVERY * (1 + n // _EVERY**2), _RARELY) == 0


def ranks(rows: int, columns: int, constants: Constants) -> tuple[int, int]:
    """How many eigenvectors the left and the right side follow.

    A long left side costs more than it gains. A very thin matrix, such as an image, has its signal in a few
    directions, and once those are axes it moves only as fast as a few entries would.
    """
    left = rows if rows <= constants.whole else 0
    right = columns if columns <= constants.whole else constants.rank * (columns <= rows * constants.thin)
    return left * (rows > 1), right * (columns > 1)


def is_table(G: Tensor) -> Tensor:
    """Whether a gradient reaches only a few rows, as an embedding's does.

    Such a matrix is not rotated. Whitening it would remove the bias of gradient descent to low rank, and a
    factorisation would memorise.
    """
    used = G.any(1).sum()
    return (used > 0) & (2 * used < len(G))
