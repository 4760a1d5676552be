"""A preconditioner of one Kronecker eigenbasis for each layer, with corrected eigenvalues.

A layer's block of J'J is Σ (g ⊗ a)(g ⊗ a)' over its rows. Its two partial traces, Σ ‖a‖²·gg' and Σ ‖g‖²·aa',
have eigenvectors L and R, and the block is taken to be diagonal in the basis L ⊗ R (George et al., 2018).
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchopt2._torch import plain_tensors
from torchopt2.curvature.gauss_newton import GaussNewton
from torchopt2.curvature.jacobian.blocks import Factor, Lookup
from torchopt2.linalg.eigen import eigh
from torchopt2.linalg.kronecker import KroneckerEigenbasis
from torchopt2.newton.preconditioners.by_axis import by_axis
from torchopt2.newton.preconditioners.protocol import FREE, Offer, Request

_log = logging.getLogger(__name__)

_MAX_SIDE = 2048  # a larger factor keeps the standard basis: its eigenvectors would cost more than they save
_COPIES = 4  # so many copies of a layer's factors exist while it is analysed
_LEAST = 2**20  # bytes for sampled layer rows under any budget: from fewer, the bases would be noise
_INEXACT = 8  # one CG iteration is charged as so many products, for the corrections' solves and a poorer step
_HARDENING = 1 / 3  # CG iterations grow about like this power of 1/λ
_SPREAD = 4  # the layers' eigenvalues overcount the directions above λ by about this factor
# Exact solves take a sum of squares far lower, so there this preconditioner must save so many multiplications
_WORTH_EXACTNESS = 2**31
# and so many times more if the loss holds derivatives, whose terms cancel as no layer's basis can show.
_EQUATION = 16


def offer(request: Request) -> Offer | None:
    B, damping = request.B, request.damping
    if not (B.has_layers or B.has_factors):
        return None
    iterations, damping_then = request.experience.kronecker or (1, damping)
    cost = B.product_cost * _INEXACT * iterations * max(damping_then / damping, 1) ** _HARDENING

    def build() -> Kronecker:
        with B.objective.ranks.apart():
            return Kronecker(B, damping, request.budget)

    is_equation = B.objective.ranks.any(lambda: B.objective.differentiates, B.objective.vector)
    worth = _WORTH_EXACTNESS * (_EQUATION if is_equation else 1)
    return Offer(cost + (worth if B.is_square else FREE), build)


@dataclass
class _Layer:
    """A weight and its bias, as one matrix of outputs × inputs with the bias as the last input."""

    weight: int  # the parameter's index
    bias: int | None
    transposed: bool  # the weight is stored as inputs × outputs
    block: KroneckerEigenbasis

    def as_matrix(self, pieces: Sequence[Tensor]) -> Tensor:
        """A view of the weight's piece of a vector, as outputs × inputs."""
        piece, outputs = pieces[self.weight], len(self.block.eigenvalues)
        return piece.view(-1, outputs).T if self.transposed else piece.view(outputs, -1)


class Kronecker:
    """Built from one shard. With several ranks, each applies its own and the results are averaged."""

    name: str | None = "kronecker"
    dimension: float | None = None
    leverage = 1.0

    def __init__(self, B: GaussNewton, damping: float, budget: int) -> None:
        self._objective = B.objective
        shard, sizes = B.local, B.objective.vector.sizes
        chunks = B.chunks
        factors = [f for jacobian in shard.jacobians for f in jacobian.factors]
        with plain_tensors():
            for probe in shard.unstored:
                factors += probe.factors(max(budget, _LEAST) // (_COPIES * len(shard.unstored)))
            lookups = [lookup for probe in shard.unstored for lookup in probe.lookups()]
        lookups += [b for jacobian in shard.jacobians for b in jacobian.others if isinstance(b, Lookup)]
        looked_up = {lookup.weight for lookup in lookups}

        # Parameters outside the layers get a diagonal.
        self._diagonal = B.diagonal + damping
        pieces = self._diagonal.split_with_sizes(sizes)
        shifts = [piece.mean() for piece in pieces]
        for jacobian in shard.jacobians:
            for i, block in jacobian.columns.items():
                pieces[i].add_(block.square().sum(0), alpha=chunks)
        for lookup in lookups:
            lookup.add_diagonal(pieces, chunks)
        for probe in shard.unstored:
            for i, gradient in enumerate(probe.gradient.split_with_sizes(sizes)):
                if i not in looked_up:
                    pieces[i].add_(gradient.square().mean(), alpha=chunks)
        with plain_tensors():
            self._by_axis = by_axis(B, looked_up.union(*(f.weights for f in factors)), shifts, budget)

        self._layers: list[_Layer] = []
        for weight in dict.fromkeys(f.weight for f in factors):
            taken = {layer.bias for layer in self._layers}
            uses = [f for f in factors if f.weight == weight]
            layer = _analyse([f for f in uses if f.shape == uses[0].shape], taken)
            layer.block.eigenvalues.mul_(chunks).add_(shifts[weight])
            self._layers.append(layer)
        if B.has_factors:  # Σ e/(e + λ) over the layers' eigenvalues e
            vector = B.objective.vector
            counts = ((1 - shifts[layer.weight] / layer.block.eigenvalues).sum() for layer in self._layers)
            total = B.objective.ranks.mean(lambda: sum(counts, vector.zeros(1)), 1, vector)
            self.dimension = float(total) / _SPREAD

    def __call__(self, r: Tensor) -> Tensor:
        self._objective.ranks.broadcast([r])
        return self._objective.ranks.mean(lambda: self._apply(r), len(r), self._objective.vector)

    def _apply(self, r: Tensor) -> Tensor:
        z, sizes = r / self._diagonal, self._objective.vector.sizes
        sources, targets = r.split_with_sizes(sizes), z.split_with_sizes(sizes)
        for i, block in self._by_axis.items():
            targets[i].copy_(block.solve(sources[i].view_as(block.eigenvalues)).flatten())
        for layer in self._layers:
            R, Z = layer.as_matrix(sources), layer.as_matrix(targets)
            if layer.bias is not None:
                R = torch.cat([R, sources[layer.bias][:, None]], dim=1)
            solved = layer.block.solve(R)
            Z.copy_(solved[:, : Z.shape[1]])
            if layer.bias is not None:
                targets[layer.bias].copy_(solved[:, -1])
        return z


def _analyse(uses: list[Factor], taken: set[int | None]) -> _Layer:
    """The bias joins its weight as one more input, which is 1 in the uses that add it and 0 in the others."""
    main = next((f for f in uses if f.bias is not None and f.bias not in taken), None)
    bias, transposed = (None, uses[0].transposed) if main is None else (main.bias, main.transposed)
    sides = []
    for f in uses:
        G = f.G.unflatten(0, f.layout).transpose(0, 1).flatten(1, 2)  # (m, columns, U, p)
        outputs, inputs = (G, f.A[:, None]) if f.transposed == transposed else (f.A[:, None], G)
        sides.append(
            (outputs, inputs if bias is None else F.pad(inputs, (0, 1), value=float(f.bias == bias)))
        )
    left, right = _basis(sides), _basis([pair[::-1] for pair in sides])
    first, *others = (_energies(outputs, left).T @ _energies(inputs, right) for outputs, inputs in sides)
    return _Layer(uses[0].weight, bias, transposed, KroneckerEigenbasis((left, right), sum(others, first)))


def _basis(pairs: list[tuple[Tensor, Tensor]]) -> Tensor | None:
    """The eigenvectors of Σ ‖y‖²·xx' over the rows of each pair (X, Y); None for the standard basis."""
    width = pairs[0][0].shape[-1]
    if not 1 < width <= _MAX_SIDE:
        return None
    covariance = pairs[0][0].new_zeros(width, width)
    for X, Y in pairs:
        rows = (X * torch.linalg.vector_norm(Y, dim=(1, 3), keepdim=True)).reshape(-1, width)
        covariance.addmm_(rows.T, rows)
    try:
        return eigh(covariance)[1]
    except torch.linalg.LinAlgError:
        _log.debug("A layer keeps the standard basis.", exc_info=True)
        return None


def _energies(X: Tensor, basis: Tensor | None) -> Tensor:
    """The squared coordinates of each layer row, summed over the output columns."""
    squares = (X if basis is None else X @ basis).square()
    return (squares.sum(1) if X.shape[1] > 1 else squares).reshape(-1, X.shape[-1])
