"""Gradients that are mostly noise are summed, and m of them share the cost of one update:

    g = (g₁ + … + gₘ)/√m,    t ← √m·t,    c ← m·c,    m = min(1 + σ/q, √(k/k₀), 16).

This is the square-root rule (Malladi et al., 2022), under which the iterates follow the same diffusion while
noise dominates the sum. q = ⟨gᵢ, gⱼ⟩/‖gⱼ‖² is the correlation of two gradients at one point, so 1/q is about
the gradient noise scale (McCandlish et al., 2018) in batches, and σ bounds the signal's share of the sum.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchopt2.stochastic.clipping import Number
from torchopt2.stochastic.constants import Constants
from torchopt2.stochastic.pack import Pack

_MOST = 16  # beyond this the update's cost no longer shows
_PAIR_EVERY = 16  # steps: so often two gradients are summed even if m is 1, to measure q
_REVIEW_EVERY, _KEPT = 64, 0.85  # steps between readings of q, and the weight that older pairs then keep


@dataclass
class Accumulation:
    """The sums are over the pairs i < j of each update."""

    size: int = 1  # m, as far as q allows
    cross: Number = 0.0  # Σ ⟨gᵢ, gⱼ⟩
    square: Number = 0.0  # Σ ‖gⱼ‖²

    def is_due(self, pack: Pack, steps: int, constants: Constants) -> bool:
        """Whether one more gradient completes the pack's sum. A tensor's first gradient never waits."""
        count, k = pack.entries[0]["summed"] + 1, pack.entries[0]["step"]
        if pack.sum is None or not pack.entries[0]["gradients"]:
            return True
        wanted = max(self.size, 2 if steps % _PAIR_EVERY == 0 and constants.signal else 1)
        return count >= wanted or (count + 1) ** 2 * constants.hold > k

    def add(self, pack: Pack, g: Tensor, *, is_due: bool) -> None:
        """Add g to the pack's sum or, if an update is due, make g that whole sum over √m."""
        earlier = pack.entries[0]["summed"]
        if pack.sum is None or (is_due and not earlier):
            return
        if earlier:
            flat = g.view(-1)
            self.cross = _plus(self.cross, flat.dot(pack.sum.view(-1)), 1)
            self.square = _plus(self.square, flat.dot(flat), earlier)
        pack.sum.add_(g)
        if is_due:
            torch.div(pack.sum, math.sqrt(earlier + 1), out=g)
            pack.sum.zero_()
        for entry in pack.entries:
            entry["summed"] = 0 if is_due else earlier + 1

    def review(self, steps: int, constants: Constants) -> None:
        """m at most doubles, since a few pairs can make q seem 0."""
        if steps % _REVIEW_EVERY == 0 and (square := float(self.square)) > 0:
            cross, most = float(self.cross), min(2 * self.size, _MOST)
            self.size = int(min(1 + constants.signal * square / cross, most)) if cross > 0 else most
            self.cross, self.square = _KEPT * cross, _KEPT * square


def _plus(total: Number, term: Tensor, weight: int) -> Number:
    if term.is_cpu:
        return total + weight * term.item()
    return total + weight * (term.to(total.device) if isinstance(total, Tensor) else term)
