"""The Gauss-Newton matrix of one graph: the whole loss, one chunk of it, or one rank's share."""

import logging
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchopt2.curvature.autograd import HessianProduct, Pushforward, pull_back
from torchopt2.curvature.draws import Draws
from torchopt2.curvature.graph import Graph, Term, Use, Weights, is_selection, split, uses_under
from torchopt2.curvature.jacobian.computed import Chained
from torchopt2.curvature.jacobian.factors import LayerJacobian, row_blocks
from torchopt2.curvature.jacobian.probe import Probe
from torchopt2.curvature.jacobian.row_gram import gram_cost
from torchopt2.curvature.jacobian.sweep import DeclinedError, Sweep
from torchopt2.linalg.allocation import is_out_of_memory
from torchopt2.linalg.vector import ParameterVector
from torchopt2.objective.objective import read

_log = logging.getLogger(__name__)

# What reading a graph raises when torch's nodes are not as `graph` expects.
UNREADABLE = (AttributeError, IndexError, KeyError, TypeError, ValueError, RuntimeError)

BLOCK_ROWS = 512  # of a streamed Jacobian: few enough to stay in cache, enough for the matrix kernels
MAX_TERMS = 16  # more terms than this come from a Python loop, and one sweep each would be too slow
_FEW_PARAMETERS = 32  # so few have no layers worth finding


class Shard:
    """B = Σ J'·diag(h)·J over the convex terms + a diagonal + the exact Hessian of whatever is left.

    Attributes:
        terms: the convex terms, apart from the penalties.
        penalties: terms in single parameters, such as weight decay, which make up the diagonal.
        unstored: a probe for each term that has no Jacobian.
        declined: why some of B is left to autograd, unless that was asked for.

    `trusting` skips the checks of convexity, for a graph of the same form as one that has passed them.
    """

    def __init__(
        self, root: Tensor, vector: ParameterVector, draws: Draws, *, trusting: bool = False
    ) -> None:
        self._root, self._vector, self._draws = root, vector, draws
        self._graph = Graph(root, vector.parameters)
        terms, self._rest, self._linear = split(self._graph, trusting=trusting)
        self.terms: list[Term] = []
        self.penalties: list[Term] = []
        for term in terms:
            self._graph.include(term.z)
            (self.penalties if is_selection(self._graph, term.z) else self.terms).append(term)
        if vector.size <= _FEW_PARAMETERS:
            self.terms = _joined([self.terms], vector.dtype)
        elif len(self.terms) > MAX_TERMS:
            self.terms = _stacked(self.terms, vector.dtype)
        self.jacobians: list[LayerJacobian] = []
        self.unstored: list[Probe] = []
        self.has_layers = False
        self.declined: str | None = None
        if self._rest:
            self.declined = (
                f"The loss has a part, from {self._rest[0][0].node.name()}, that is not known to be convex, "
                "and takes its exact Hessian. Write it with squares, norms or cross-entropy if you can."
            )
        self._by_autograd = self.terms

    @property
    def has_rest(self) -> bool:
        return bool(self._rest)

    def agrees_with_autograd(self) -> bool:
        """Whether the gradients of the parts add up to the gradient of the loss."""
        vector = self._vector
        parts = [(term.z, term.slope) for term in self.terms + self.penalties] + self._rest + self._linear
        gradients = [vector.join(pull_back([y], vector.parameters, [seed])) for y, seed in parts]
        whole = vector.join(pull_back([self._root], vector.parameters, [None]))
        error, size = read((whole - sum(gradients)).abs().max(), sum(g.abs().max() for g in gradients))
        return error <= max(vector.eps, torch.finfo(self._root.dtype).eps) ** 0.25 * size

    def store(self, budget: int, *, lazy: bool = False) -> "Shard":
        """Find the terms' Jacobians, as far as `budget` bytes allow. Products then need no autograd.

        `lazy` leaves out cross-entropy, whose sweep for each class pays only in a factorisation.
        """
        for term in self.terms:
            self._graph.include(term.z)
        self._by_autograd, weights = [], Weights(self._graph)
        for term in self.terms:
            probe = None
            uses: list[Use] = []
            try:
                if self._vector.size <= _FEW_PARAMETERS:
                    loose = dict.fromkeys(range(len(self._vector.sizes)), "is one of a few")
                else:
                    uses, loose = uses_under(weights, term.z)
                probe = Probe(term, uses, self._vector, self._draws)
                self.has_layers |= any(use.is_product for use in uses)
                if not lazy or term.logits is None:
                    self.jacobians.append(Sweep(probe, loose, budget).jacobian())
                    budget -= self.jacobians[-1].nbytes
                    continue
            except DeclinedError as error:
                self.declined = self.declined or str(error)
            except UNREADABLE as error:
                if is_out_of_memory(error):
                    raise
                self.declined, probe = failure("Finding the Jacobian", error), None
            self.unstored.append(probe or Probe(term, [], self._vector, self._draws))
            self._by_autograd.append(term)
        return self

    @cached_property
    def diagonal(self) -> Tensor:
        """The penalties' part of B. Each entry of their z is one parameter, so J'·h is the diagonal."""
        outputs, seeds = [t.z for t in self.penalties], [t.h.to(t.z.dtype) for t in self.penalties]
        return self._vector.join(pull_back(outputs, self._vector.parameters, seeds))

    def product(self, v: Tensor) -> Tensor:
        """B·v."""
        vector, result = self._vector, self.diagonal * v
        for jacobian in self.jacobians:
            result += jacobian.transpose(jacobian.apply(v))
        if self._by_autograd:
            pairs = zip(self._by_autograd, self._pushforward(vector.split(v)), strict=True)
            live = [(term.argument, term.times(Jv)) for term, Jv in pairs if Jv is not None]
            result += vector.join(pull_back([z for z, _ in live], vector.parameters, [u for _, u in live]))
        if self._rest:
            result += self._rest_product(v)
        return result

    @cached_property
    def _pushforward(self) -> Pushforward:
        terms = self._by_autograd
        return Pushforward([t.argument for t in terms], self._vector.parameters, like=[t.z for t in terms])

    @cached_property
    def _rest_product(self) -> HessianProduct:
        return HessianProduct([edge for edge, _ in self._rest], [w for _, w in self._rest], self._vector)

    @property
    def rows(self) -> int:
        return sum(jacobian.rows for jacobian in self.jacobians)

    @property
    def product_cost(self) -> int:
        """Multiplications in a product with the stored Jacobians."""
        return 2 * sum(jacobian.cost for jacobian in self.jacobians)

    @property
    def chain_cost(self) -> int:
        """Multiplications that take the stored rows through any computed weights."""
        return sum(j.rows * b.pass_cost for j in self.jacobians for b in j.others if isinstance(b, Chained))

    @property
    def gram_cost(self) -> int:
        """Multiplications for each entry of J·J'."""
        return gram_cost(self.jacobians)

    def blocks(self, rows: int) -> Iterator[Tensor]:
        """The stored Jacobians as dense blocks of at most `rows` rows, all in one buffer."""
        return row_blocks(self.jacobians, rows, self._vector.zeros(0))

    def dense(self) -> Tensor:
        """The stored Jacobians as one matrix."""
        J = self._vector.zeros(0).new_empty(self.rows, self._vector.size)
        for jacobian, block in zip(self.jacobians, J.split([j.rows for j in self.jacobians]), strict=True):
            jacobian.fill(block)
        return J

    def change(self, root: Tensor) -> list[Tensor] | None:
        """√h·(z at another point − z here) for each term, or None if that graph is of another form."""
        terms = Shard(root, self._vector, self._draws, trusting=True).terms
        if [term.z.shape for term in terms] != [term.z.shape for term in self.terms]:
            return None
        pairs = zip(self.terms, terms, strict=True)
        return [((new.z - old.z) * old.root_h).reshape(-1).to(self._vector.dtype) for old, new in pairs]


def failure(doing: str, error: Exception) -> str:
    """Log an error that we recover from, and put it in words."""
    _log.info("%s failed.", doing, exc_info=error)
    message = str(error).partition("\n")[0]
    return (
        f"{doing} failed with {type(error).__name__}: {message}. The logger 'torchopt2' has the traceback at "
        "level INFO; please report it."
    )


def _stacked(terms: list[Term], dtype: torch.dtype) -> list[Term]:
    """Terms of one shape as one term with a new first axis."""
    by_shape: dict[torch.Size, list[Term]] = {}
    for term in terms:
        by_shape.setdefault(term.z.shape, []).append(term)
    if len(by_shape) > MAX_TERMS:
        return _joined([terms], dtype)
    return _joined(list(by_shape.values()), dtype)


def _joined(families: list[list[Term]], dtype: torch.dtype) -> list[Term]:
    """Each family of terms as one term."""

    def join(tensors: list[Tensor]) -> Tensor:
        if len({t.shape for t in tensors}) == 1:
            return torch.stack(tensors).to(dtype)
        return torch.cat([t.reshape(-1) for t in tensors]).to(dtype)

    def one(terms: list[Term]) -> Term:
        z, slope, h = (join([getattr(t, name) for t in terms]) for name in ("z", "slope", "h"))
        return Term(z, slope, h, all(term.is_square for term in terms))

    with torch.enable_grad():
        return [one(terms) if len(terms) > 1 else terms[0] for terms in families if terms]
