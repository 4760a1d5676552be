"""Parameters that are updated together, with their state side by side in one tensor for each quantity.

Their entries become views of those tensors. So an update costs a fixed number of operations, and a few more
for each shape of matrix, however many parameters there are.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby, repeat
from typing import Any

import torch
from torch import Tensor

from torchopt2._torch import foreach
from torchopt2.linalg.vector import as_real
from torchopt2.stochastic.basis import Basis
from torchopt2.stochastic.constants import Constants
from torchopt2.stochastic.direction import Matrices
from torchopt2.stochastic.entry import SCALES, SIDES, SLOW, SPARE, VECTORS, Entry, sides, wide
from torchopt2.stochastic.step_size import prior

CACHE = 2**17  # entries that stay in a CPU's cache from one operation to the next


def blocks(first: Tensor, *others: Tensor | None) -> Iterable[tuple[Any, ...]]:
    """A pack's vectors, and then any scales, in pieces that stay in the cache and need no large temporary."""
    if first.shape[1] <= CACHE or not first.is_cpu:
        return [(first, *others)]
    pieces = (repeat(t) if t is None or t.shape[1] == 1 else t.split(CACHE, 1) for t in others)
    return zip(first.split(CACHE, 1), *pieces, strict=False)


def in_use(g: Tensor, lead: Tensor) -> Tensor:
    """The entries that have a gradient or have had one. Weight decay leaves the others as they are."""
    return g.logical_or(lead)


def _is_same(a: Tensor, b: Tensor) -> bool:
    """`equal` takes one entry at a time, so wider ones are faster."""
    if a.numel() % 2 or a.storage_offset() % 2:
        return torch.equal(a, b)
    return torch.equal(a.view(-1).view(torch.int64), b.view(-1).view(torch.int64))


def kind(entry: Entry) -> tuple[tuple[int, ...], ...]:
    """Parameters of one kind are rotated in one batch."""
    bases = () if entry["is_table"] else (entry.get(f"{side}_vectors") for side in SIDES)
    return tuple(entry["weights"].shape), *(() if Q is None else tuple(Q.shape) for Q in bases)


class Pack:
    """Its vectors have one row for each parameter if all are of one size, and else a single row.

    Args:
        parameters, entries: sorted by kind, and alike in device, dtype and counts.
        scratch: room for a vector, which other packs may share.
    """

    def __init__(
        self, parameters: list[Tensor], entries: list[Entry], scratch: Tensor, constants: Constants
    ) -> None:
        self.parameters, self.entries = parameters, entries
        first, shapes = parameters[0], [entry["weights"].shape for entry in entries]
        self._shapes, self._lengths = shapes, [shape.numel() for shape in shapes]
        self._like = like = torch.empty(0, dtype=wide(first), device=first.device)
        self._rows = len(entries) if len(set(self._lengths)) == 1 else 1
        self._dtype, self._is_complex = first.dtype.to_real(), first.is_complex()

        self.weights, self.lead, self.square = map(self._joined, VECTORS)
        self.sum, self.momentum = (self._joined(name) if name in entries[0] else None for name in SPARE)
        self.scratch = scratch[: sum(self._lengths)].view(self._rows, -1)
        self._scratch_views, self._weight_views = self._views(self.scratch), self._views(self.weights)
        self.scales = dict(zip(SCALES, self._stacked(entries, "scales").T, strict=True))
        self._kept = [entry["scales"] for entry in entries]  # so that their ids stand for this pack alone
        self._pieces = {name: self._expanded(self.scales[name]) for name in SCALES}
        self.prior = like.new_tensor([prior(shape, constants) for shape in shapes])
        self.sizes = like.new_tensor(self._lengths)
        self.is_matrix = like.new_tensor([len(shape) > 1 for shape in shapes])
        self.is_vector = (self.is_matrix == 0) & (self.sizes > 1)
        self.has_vectors = any(len(shape) == 1 for shape in shapes)
        self.is_table = like.new_tensor([entry["is_table"] for entry in entries])
        self.matrices = self._matrices()
        self.set_by_user: Tensor | None = None  # the entries edited since the last update
        self.set_by_closure: Tensor | None = None
        self._most_momentum = constants.momentum
        self.spread_scales()

    def _views(self, vector: Tensor) -> list[Tensor]:
        pieces = vector.view(-1).split_with_sizes(self._lengths)
        return [piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]

    def _joined(self, name: str) -> Tensor:
        pieces = [entry[name].to(self._like).flatten() for entry in self.entries]
        is_joined = len(pieces) == 1 and pieces[0].untyped_storage().nbytes() == pieces[0].nbytes
        vector = (pieces[0] if is_joined else torch.cat(pieces)).view(self._rows, -1)
        for entry, view in zip(self.entries, self._views(vector), strict=True):
            entry[name] = view
        return vector

    def _stacked(self, entries: list[Entry], name: str) -> Tensor:
        batch = torch.stack([entry[name].to(self._like) for entry in entries])
        for entry, view in zip(entries, batch, strict=True):
            entry[name] = view
        return batch

    def _matrices(self) -> list[Matrices]:
        found, end = [], 0
        for (shape, *bases), members in groupby(self.entries, kind):
            entries = list(members)
            start, end = end, end + len(entries) * entries[0]["weights"].numel()
            if any(bases):
                G, V = (v.view(-1)[start:end].view(-1, *sides(shape)) for v in (self.scratch, self.square))
                found.append(Matrices(G, V, *(self._basis(entries, side) for side in SIDES)))
        return found

    def _basis(self, entries: list[Entry], side: str) -> Basis | None:
        names = [name for part in Basis._fields if (name := f"{side}_{part}") in entries[0]]
        return Basis(*(self._stacked(entries, name) for name in names)) if names else None

    def norms(self, vector: Tensor, order: int) -> Tensor:
        """One for each parameter."""
        if self._rows == len(self.entries):
            norms: Tensor = torch.linalg.vector_norm(vector, order, dim=1)
            return norms
        return torch.stack(foreach("norm", vector.split_with_sizes(self._lengths, 1), order))

    def _expanded(self, scale: Tensor) -> list[Tensor]:
        if self._rows == len(self.entries):
            return [scale[:, None]]
        return [number.expand(1, length) for number, length in zip(scale, self._lengths, strict=True)]

    def _spread(self, name: str) -> Tensor:
        """A copy of a scale, which has a number for each parameter, that fits the vectors."""
        return torch.cat(self._pieces[name], 1)

    def spread_scales(self) -> None:
        self.size, self.shrink, self.interpolation, self.drift = map(self._spread, SLOW)
        self.pull = 1 / self.interpolation - self.entries[0]["is_ahead"]  # of `weights`, by c·u
        self.spread_persistence()

    def spread_persistence(self) -> None:
        """As 1 − β."""
        self.renewal = self._spread("persistence").add_(1).clamp_(1 - self._most_momentum, 1)

    def hold(self, *, ahead: bool) -> None:
        """Make `weights` y if `ahead`, and else x."""
        if ahead != self.entries[0]["is_ahead"]:
            self.weights.add_(self.lead, alpha=1 if ahead else -1)
            for entry in self.entries:
                entry["is_ahead"] = int(ahead)
            self.spread_scales()

    def with_penalty(self, gradients: Sequence[Tensor], weight: float) -> tuple[list[Tensor], Tensor]:
        """The gradients plus those of weight·‖p‖²/2, and ‖p‖²."""
        g = self.read(gradients).clone()
        held = self.read(self.parameters)
        views = self._views(g.addcmul_(held, in_use(g, self.lead), value=weight))
        return views, held.square().sum()

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        """One tensor for each parameter as a vector, which is a view of them or `scratch`."""
        if (view := self._as_vector(tensors)) is not None:
            return view
        foreach("copy_", self._scratch_views, self._real(tensors))
        return self.scratch

    def write(self, *, ahead: float = 0) -> None:
        """Give the model its `weights`, plus `ahead` times the lead."""
        if not ahead:
            foreach("copy_", self._real(self.parameters), self._weight_views)
        elif (view := self._as_vector(self.parameters)) is not None:
            torch.add(self.weights, self.lead, alpha=ahead, out=view)
        else:
            torch.add(self.weights, self.lead, alpha=ahead, out=self.scratch)
            foreach("copy_", self._real(self.parameters), self._scratch_views)

    def _as_vector(self, tensors: Sequence[Tensor]) -> Tensor | None:
        """A large tensor has a pack to itself, and each copy of it is a pass through memory."""
        only = tensors[0]
        is_alike = len(tensors) == 1 and only.dtype is self.scratch.dtype and only.is_contiguous()
        return only.view(1, -1) if is_alike else None

    def adopt_edits(self, *, ahead: bool = False) -> Tensor | None:
        """Where the model no longer holds what `write` gave it, begin the average again from what it holds.

        Returns those entries. Only on the host is it free to ask whether there are any.
        """
        held = self.read(self.parameters)

        def written(weights: Tensor, lead: Tensor) -> Tensor:
            exact = weights + lead if ahead else weights
            return exact if self._dtype is held.dtype else exact.to(self._dtype).to(held.dtype)

        pieces = blocks(held, self.weights, self.lead)
        if held.is_cpu and all(_is_same(piece, written(w, u)) for piece, w, u in pieces):
            return None
        edited = held != written(self.weights, self.lead)
        torch.where(edited, held, self.weights, out=self.weights)
        self.lead.masked_fill_(edited, 0)
        return edited

    def _real(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return list(map(as_real, tensors) if self._is_complex else tensors)
