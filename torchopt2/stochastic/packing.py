"""Which parameters share a pack. The packs are kept for as long as that stays the same."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.stochastic.constants import Constants
from torchopt2.stochastic.entry import Entry, wide
from torchopt2.stochastic.pack import CACHE, Pack, kind

_BATCH = 2**24  # entries in a pack on any other device, which bounds the temporary tensors


class Member(NamedTuple):
    parameter: Tensor
    entry: Entry
    role: Hashable  # only members with the same role share a pack


class Packing:
    def __init__(self, constants: Constants) -> None:
        self._constants = constants
        self._packs: dict[tuple[Hashable, ...], Pack] = {}
        self._scratch: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def arrange(self, members: Sequence[Member]) -> list[tuple[Pack, Hashable]]:
        """Packs for the members, each with its role. They do not depend on the members' order."""
        alike = defaultdict(list)
        for member in members:
            p, entry, role = member
            counts = (entry[name] for name in ("step", "gradients", "summed", "is_ahead"))
            alike[(role, p.device, p.dtype, "sum" in entry, *counts)].append(member)
        runs = [run for candidates in alike.values() for run in _runs(candidates)]
        runs.sort(key=_entries, reverse=True)  # The largest sets the size of the scratch tensor.
        old, self._packs, arranged = self._packs, {}, []
        for run in runs:
            parameters, entries, roles = map(list, zip(*run, strict=True))
            pack = old.pop(_key(run), None) or Pack(parameters, entries, self._room(run), self._constants)
            self._packs[_key(run)] = pack  # A new pack has changed the key.
            arranged.append((pack, roles[0]))
        return arranged

    def _room(self, run: list[Member]) -> Tensor:
        device, dtype = key = run[0].parameter.device, wide(run[0].parameter)
        if len(self._scratch.get(key, ())) < _entries(run):
            self._scratch[key] = torch.empty(_entries(run), dtype=dtype, device=device)
        return self._scratch[key]


def _key(run: list[Member]) -> tuple[Hashable, ...]:
    """An entry gets new "scales" when it joins a pack, and when it begins again in another shape."""
    first = run[0].parameter
    return first.device, first.dtype, *(id(member.entry["scales"]) for member in run)


def _entries(run: list[Member]) -> int:
    return sum(member.entry["weights"].numel() for member in run)


def _runs(members: list[Member]) -> Iterator[list[Member]]:
    """A kind with many entries has packs of its own, and the other kinds share."""
    limit = CACHE if members[0].parameter.is_cpu else _BATCH
    shared: list[Member] = []
    for _, same in groupby(sorted(members, key=lambda m: kind(m.entry)), lambda m: kind(m.entry)):
        batch = list(same)
        if _entries(batch) > CACHE // 2:
            count = max(limit // _entries(batch[:1]), 1)
            yield from (batch[i : i + count] for i in range(0, len(batch), count))
            continue
        if _entries(shared + batch) > limit:
            yield shared
            shared = []
        shared += batch
    if shared:
        yield shared
