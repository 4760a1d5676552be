"""The loss over all the rows of all the ranks, as a sum over chunks."""

import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.training.batches import Loss, apply
from torchopt2.training.columns import count_rows
from torchopt2.training.means import Means, are_terms, is_close
from torchopt2.training.monitor import Monitor

EMPTY = "The data gave no batch. With drop_last=True, is the batch size above the number of rows?"
_NO_GRAPH = (
    "loss returned a value that does not depend on the parameters. It gets a batch's columns and must call "
    "the model itself, as in: lambda x, y: criterion(model(x), y)."
)


class _Chunk(NamedTuple):
    """What the first pass finds out about a chunk."""

    rows: int
    denominators: list[float]  # of each mean that the loss takes
    are_terms: list[bool]  # for each mean, whether the loss is linear in it


class Shares:
    """Weights each chunk's loss by its share. Their sum, averaged over the ranks, is the loss of one batch.

    It starts with a pass over the data, since a sampler may skip rows.

    Args:
        by_rows: weight the chunks by their rows alone, so that this pass need not call the loss.
    """

    def __init__(self, loss: Loss, chunks: Iterable[object], monitor: Monitor, *, by_rows: bool) -> None:
        self._loss, self._chunks, self._monitor = loss, chunks, monitor
        self._rows = 0
        self._own: list[float] = []  # each mean's denominator, summed over this rank's chunks
        self._totals: list[float | None] = []  # and averaged over the ranks, for the means that are weighted
        self._warned = False
        census: list[_Chunk] = []

        def count() -> list[float]:
            with nullcontext() if by_rows else monitor.aside():
                census.extend(_Chunk(count_rows(c), [], []) if by_rows else self._read(c) for c in chunks)
            self._rows = sum(chunk.rows for chunk in census)
            if not self._rows:
                raise ValueError(EMPTY)
            counts = [len(chunk.denominators) for chunk in census]
            return [self._rows, min(counts), max(counts), max(counts) ** 2]

        # The ranks can only average. They agree on a number if the mean of its square is its mean squared.
        self._mean_rows, fewest, most, square = monitor.average(count, 4)
        if not (is_close(fewest, most) and is_close(most**2, square)):
            self._doubt("it takes more means of some chunks than of others")
        elif most:
            self._weigh(census)

    def _read(self, chunk: object) -> _Chunk:
        rows = count_rows(chunk)
        with torch.enable_grad(), Means().watching() as means:
            value = apply(self._loss, chunk)
        return _Chunk(rows, [mean.denominator for mean in means.found], are_terms(means.found, value))

    def _weigh(self, census: list[_Chunk]) -> None:
        """Find each mean's denominator over all the data, unless weighting by rows comes to the same."""
        by_mean = list(zip(*(chunk.denominators for chunk in census), strict=True))
        self._own = list(map(sum, by_mean))
        nonlinear = [not all(flags) for flags in zip(*(chunk.are_terms for chunk in census), strict=True)]
        shared = self._monitor.average(lambda: [*self._own, *nonlinear], 2 * len(by_mean))
        needed = False
        for i, denominators in enumerate(by_mean):
            total, is_nonlinear = shared[i], shared[len(by_mean) + i]
            self._totals.append(None if is_nonlinear or not total else total)
            # Whole multiples of the rows are no accident of the order in which they came.
            follows_rows = not total or all(
                is_close(d / total, chunk.rows / self._mean_rows) and d % chunk.rows == 0
                for d, chunk in zip(denominators, census, strict=True)
            )
            if not follows_rows:
                needed |= not is_nonlinear
                if is_nonlinear and len(set(denominators)) > 1:
                    self._doubt("it is not linear in a mean whose rows count unequally")
        if not needed:
            self._totals = []

    def total(self, *, backward: bool = False) -> Tensor:
        """This rank's part of the loss, with one chunk's graph in memory at a time."""
        seen, found, parts = 0, [], []
        for chunk in self._chunks:
            seen += (rows := count_rows(chunk))
            weight = rows / self._mean_rows
            means = Means([total and total * weight for total in self._totals])
            # Under a fixed-rate method DistributedDataParallel averages, and should do so only once.
            with self._monitor.ranks.quiet() if seen < self._rows else nullcontext():
                with torch.enable_grad(), means.watching() if self._totals else nullcontext():
                    value = apply(self._loss, chunk)
                found.append([mean.denominator for mean in means.found])
                value = value if weight == 1 else value * weight
                if backward:
                    if not value.requires_grad:
                        raise ValueError(_NO_GRAPH)
                    value.backward()
            parts.append(value.detach())
            del means, value  # which hold the graph
        if seen != self._rows:
            raise ValueError(
                f"The data had {self._rows} rows and now has {seen}; each pass must give the same."
            )
        if self._totals:
            sums = map(sum, zip(*found, strict=False))
            if not all(
                is_close(a, b) for a, b, total in zip(sums, self._own, self._totals, strict=False) if total
            ):
                self._doubt("the number of entries that it averages changes from pass to pass")
        return sum(parts[1:], parts[0])

    def _doubt(self, reason: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"The loss summed over chunks or ranks may differ from that of one batch, because {reason}. "
                "Write it as a sum of means, each taken of every chunk.",
                RuntimeWarning,
                stacklevel=2,
            )
