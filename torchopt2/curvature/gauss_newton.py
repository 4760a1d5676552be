"""The Gauss-Newton matrix of the whole objective, read off the loss's graph."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2._torch import TorchChangedError, plain_tensors
from torchopt2.curvature.draws import Draws
from torchopt2.curvature.shard import BLOCK_ROWS, UNREADABLE, Shard, failure
from torchopt2.linalg.allocation import is_out_of_memory
from torchopt2.linalg.gram import add_gram, wide_dtype
from torchopt2.objective.objective import Objective, Point

_CHECK_EVERY = 64  # iterations between checks of the split, which depends on the closure's code alone

_OPAQUE = (
    "No graph gives the gradient: the closure sets .grad by hand, or returns another loss than it "
    "differentiates. Leave .grad to backward, and return that loss."
)
_MISREAD = (
    "The terms read from the loss's graph did not add up to its gradient, or could not be read. Look for "
    "hooks that change gradients; the logger 'torchopt2' has any traceback at level INFO."
)
_ELSEWHERE = "Another rank has left the fast path; ask its optimizer why."


class _Counts(NamedTuple):
    """What a shard holds, in numbers that can be summed over chunks and ranks."""

    wrong: float  # shards whose terms could not be read, or did not add up to the loss
    torch_changed: float  # those that could not be read because torch lacks an interface
    declined: float  # shards that are off the fast path
    chunks: float
    terms: float  # convex ones, apart from penalties
    entries: float  # of those terms' arguments
    curved: float  # terms and penalties that are no squares
    rest: float  # shards with a part that is not known to be convex
    layers: float  # shards in which a weight multiplies data
    unstored: float  # terms with no stored Jacobian
    rows: float  # of the stored Jacobians
    chain_cost: float
    product_cost: float


_COUNTS = len(_Counts._fields)


class GaussNewton:
    """B at one point, summed over chunks and averaged over ranks.

    Attributes:
        found: the loss has convex terms and the split passed its check. Nothing else holds otherwise.
        declined: why some of B has no stored Jacobian, and the way out; or None. Set even if not `found`.
        diagonal: the part of B that comes from penalties on single parameters.
        entries: of the convex terms' arguments, on a rank.
        rows: of the stored Jacobians, in all.
        product_cost: multiplications in a product with them.
        chain_cost: those that take all their rows through the weights that are computed from parameters.
        has_factors: every term's Jacobian is stored.
        is_stored: B is the stored Jacobians' Gram matrix plus `diagonal`, with nothing left to autograd.
        is_square: the loss is a weighted sum of squares.
        has_layers: some weight multiplies data.
        local: this rank's shard, or its first chunk's.
    """

    name = "gauss_newton"

    def __init__(self, objective: Objective, point: Point, budget: int, *, lazy: bool = False) -> None:
        self.objective, self.point = objective, point
        self.draws = Draws(objective)
        self._budget, self._lazy = budget, lazy
        self._first: Shard | None = None
        self.found = not objective.opaque and not objective.findings.misread
        self.declined: str | None = None
        if not self.found:
            self.declined = _OPAQUE if objective.opaque else _MISREAD
            return
        (counts, self.diagonal), ranks = self._survey_all(), objective.ranks.count
        if counts.wrong and not counts.torch_changed:  # which fails at once, with its own message
            objective.findings.misread = True
        if counts.declined:
            self.declined = self.declined or _ELSEWHERE
        self.found = not counts.wrong and (counts.terms > 0 or not counts.rest)
        self.chunks, self.entries = counts.chunks, counts.entries
        self.rows, self.product_cost = round(counts.rows * ranks), counts.product_cost * ranks
        self.chain_cost = counts.chain_cost * ranks
        self.has_factors = self.rows > 0 and not counts.unstored
        self.has_layers = counts.layers > 0
        self.is_stored = not (counts.rest or counts.unstored)
        self.is_square = not (counts.rest or counts.curved)

    @property
    def local(self) -> Shard:
        assert self._first is not None
        return self._first

    @property
    def is_whole(self) -> bool:
        """Whether `local` is all there is."""
        return not self.objective.chunked and self.objective.ranks.count == 1

    def _survey_all(self) -> tuple[_Counts, Tensor]:
        if self.is_whole:  # The counts need not visit the device.
            root = self.objective.graph(self.point)
            assert root is not None
            return self._survey(root)

        def packed(root: Tensor) -> Tensor:
            counts, diagonal = self._survey(root)
            return torch.cat([diagonal.new_tensor(counts), diagonal])

        totals = self.objective.total(self.point, packed, _COUNTS + self.objective.vector.size)
        return _Counts(*totals[:_COUNTS].tolist()), totals[_COUNTS:]

    def _survey(self, root: Tensor) -> tuple[_Counts, Tensor]:
        vector = self.objective.vector
        try:
            with plain_tensors():
                shard = Shard(root, vector, self.draws)
                is_checked = self.objective.counts.iterations % _CHECK_EVERY == 0
                wrong = is_checked and not shard.agrees_with_autograd()
                shard.store(self._budget, lazy=self._lazy)
                diagonal = shard.diagonal
        except UNREADABLE as error:
            if is_out_of_memory(error):
                raise
            self.declined = failure("Reading the loss's graph", error)
            counts = _Counts(*_COUNTS * [1])._replace(torch_changed=isinstance(error, TorchChangedError))
            return counts, vector.zeros(vector.size)  # The other counts do not matter.
        self._first = self._first or shard
        self.declined = _MISREAD if wrong else self.declined or shard.declined
        counts = _Counts(
            wrong=wrong,
            torch_changed=0,
            declined=self.declined is not None,
            chunks=1,
            terms=len(shard.terms),
            entries=sum(term.z.numel() for term in shard.terms),
            curved=sum(not term.is_square for term in shard.terms + shard.penalties),
            rest=shard.has_rest,
            layers=shard.has_layers,
            unstored=len(shard.unstored),
            rows=shard.rows,
            product_cost=shard.product_cost,
            chain_cost=shard.chain_cost,
        )
        return counts, diagonal

    def total(
        self,
        part: Callable[[Shard], Tensor],
        size: int,
        dtype: torch.dtype | None = None,
        *,
        stored: bool = True,
    ) -> Tensor:
        """Add up `part(shard)`, a vector of `size` entries, over the chunks; average it over the ranks."""
        objective = self.objective
        if not objective.chunked:
            with plain_tensors():
                return objective.ranks.mean(lambda: part(self.local), size, objective.vector, dtype)

        def on_chunk(root: Tensor) -> Tensor:
            with plain_tensors():
                shard = Shard(root, objective.vector, self.draws)
                return part(shard.store(self._budget, lazy=self._lazy) if stored else shard)

        return objective.total(self.point, on_chunk, size, dtype)

    def product(self, v: Tensor) -> Tensor:
        """B·v, on the entries that may move. Unless `is_stored`, valid only until the next evaluation."""
        objective = self.objective
        objective.counts.products += 1
        objective.ranks.broadcast([v := objective.restrict(v)])
        return objective.restrict(self.total(lambda shard: shard.product(v), len(v), stored=False))

    def normal_matrix(self) -> Tensor:
        """The lower triangle of J'J, without ever holding J."""
        n, wide = len(self.diagonal), wide_dtype(self.diagonal.device)

        def part(shard: Shard) -> Tensor:
            gram = self.diagonal.new_zeros(n, n, dtype=wide)
            for block in shard.blocks(BLOCK_ROWS):
                add_gram(gram, self.objective.restrict(block).to(wide).T)
            return gram.view(-1)

        return self.total(part, n * n, wide).view(n, n)

    def chord_gradient(self, trial: Point) -> Tensor:
        """J'·r(trial) with J from here: the gradient at the latest evaluation, had J not changed."""
        objective, root = self.objective, self.objective.graph(trial)
        step = trial.x - self.point.x

        def part(shard: Shard) -> Tensor:
            if root is None or (changes := shard.change(root)) is None:
                return shard.product(step)  # as if the residuals were linear: no correction
            pulled = (jacobian.transpose(dz) for jacobian, dz in zip(shard.jacobians, changes, strict=True))
            return sum(pulled, shard.diagonal * step)

        return objective.restrict(self.point.grad + self.total(part, len(step)))
