"""An orthogonal basis Q for one side of a matrix, which follows the eigenvectors of its gradients.

Each function acts on the columns of a matrix G, as G ← GQ. For the rows, pass the transposes.

A short side holds Q whole. A long one follows only the r leading eigenvectors, which hold most of the
curvature. Its Q = I − WY' is the product of the r Householder reflections that take the first r axes to those
vectors. That costs 2r multiplications for each entry of G, and leaves the other axes nearly where they were.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from torchopt2.linalg.eigen import eigh, reflections

_log = logging.getLogger(__name__)

Agree = Callable[[list[Tensor]], None]  # makes eigenvectors, which are not unique, the same on all ranks
Columns = Annotated[Tensor, "k r"]

_MEMORY = 0.05  # the share of a new gradient in the covariance
_FLOOR = 1e-6  # of the largest variance: a leading vector with less stays where it is


@dataclass(frozen=True)
class Side:
    """It is updated in place."""

    basis: Columns  # Q, or Y
    covariance: Columns  # its first r columns, in that basis
    mirror: Columns | None = None  # W

    def __post_init__(self) -> None:
        if self.mirror is None and self.basis.shape[0] != self.basis.shape[1]:
            raise ValueError("a whole basis must be square")

    @classmethod
    def start(cls, size: int, rank: int, like: Tensor) -> "Side":
        """A long side starts at random, so that no eigenvector is orthogonal to it."""
        if rank == size:
            return cls(torch.eye(size, dtype=like.dtype, device=like.device), like.new_zeros(size, size))
        generator = torch.Generator().manual_seed(size)
        Y = reflections(torch.randn(size, rank, generator=generator, dtype=like.dtype, device="cpu")).to(like)
        return cls(Y, torch.zeros_like(Y), _mirror(Y))

    def copy(self) -> "Side":
        mirror = None if self.mirror is None else self.mirror.clone()
        return Side(self.basis.clone(), self.covariance.clone(), mirror)

    def rotated(self, G: Tensor) -> Tensor:
        """GQ, which may overwrite G."""
        return (
            G.mm(self.basis) if self.mirror is None else G.addmm_(G.mm(self.mirror), self.basis.T, alpha=-1)
        )

    def rotated_back(self, G: Tensor) -> Tensor:
        """GQ', which may overwrite G."""
        if self.mirror is None:
            return G.mm(self.basis.T)
        return G.addmm_(G.mm(self.basis), self.mirror.T, alpha=-1)

    def observe(self, G: Tensor) -> None:
        """Take in a gradient that is in this basis."""
        leading = G if self.mirror is None else G[:, : self.basis.shape[1]]
        self.covariance.addmm_(G.T, leading, beta=1 - _MEMORY, alpha=_MEMORY)

    def refresh(self, G: Tensor, mean: Tensor, square: Tensor, agree: Agree) -> None:
        """Make the covariance diagonal again, and carry the gradient and its running means over."""
        C, r = self.covariance, self.basis.shape[1]
        scale = C.diagonal().max().clamp(min=torch.finfo(C.dtype).tiny)
        try:
            values, E = eigh(C[:r] / scale)
        except torch.linalg.LinAlgError:
            _log.debug("A parameter keeps its basis.", exc_info=True)
            values, E = C.diagonal() / scale, torch.eye(r, dtype=C.dtype, device=C.device)
        if self.mirror is None:
            agree([E])
            for view, rotation in ((self.basis, E), (G, E), (mean, E), (square, E.square())):
                view.copy_(view @ rotation)
        else:
            values, E = values.flip(0), E.flip(1)
            power = (C / scale) @ E  # one step of subspace iteration
            power[:r].add_(E, alpha=_FLOOR)
            Y = reflections(self.rotated_back(power.T).T)
            agree([Y])
            self._move(Side(Y, C, _mirror(Y)), G, mean, square)
        C.zero_().diagonal().copy_(values * scale)

    def _move(self, new: "Side", G: Tensor, mean: Tensor, square: Tensor) -> None:
        """Squares follow the squared overlaps of the two bases, where either vector is a leading one."""
        assert self.mirror is not None and new.mirror is not None
        size, r = self.basis.shape
        axes = torch.eye(r, size, dtype=G.dtype, device=G.device)
        onto_leading = self.rotated(new.rotated_back(axes.clone())).square_().T
        from_leading = new.rotated(self.rotated_back(axes)).square_()
        leading = square @ onto_leading
        square[:, r:].addmm_(square[:, :r], from_leading[:, r:])
        square[:, :r] = leading
        for view in (G, mean):
            new.rotated(self.rotated_back(view))
        self.basis.copy_(new.basis)
        self.mirror.copy_(new.mirror)


def _mirror(Y: Tensor) -> Tensor:
    """W, with which the reflections in Y's columns multiply to I − WY'."""
    T = (Y.T @ Y).triu_()
    T.diagonal().mul_(0.5)
    W: Tensor = torch.linalg.solve_triangular(T, Y, upper=True, left=False)
    return W.contiguous()
