"""The step size of a tensor W with m columns (a vector is a row), at its k-th step:

t = η · h · φ · √(|W|·s),    s = κ·prior/√m,    |W| = max(mean magnitude of W, s).
"""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.stochastic.constants import Constants
from torchopt2.stochastic.entry import sides

ADAM_SIZED = 0.05  # a peak `lr` below this was meant for Adam
_ADAM_STEPS = 10.0  # such an `lr` limits the step size to so many times itself
_SPIKE = 1.08  # times the largest singular value of a random matrix, which varies by less once its sides ...
_SIDE = 16  # ... are this long
_POWER_ITERATIONS = 12
_ROUND_OFF = 1e-7  # of ‖g‖². Round-off has given a vector up to 1e-8, in bfloat16, and real gradients 5e-6


class Rate(NamedTuple):
    """What the user's `lr` does to a step size t: it becomes scale·min(t, limit)."""

    scale: float = 1.0
    limit: float = math.inf

    @classmethod
    def of(cls, lr: float, peak: float) -> "Rate":
        """`peak` is the largest `lr` that any group has had."""
        return cls(lr) if peak >= ADAM_SIZED else cls(lr / peak, _ADAM_STEPS * peak)

    def echoed(self, e: int) -> "Rate":
        """With t/√e for t, where each batch gets e steps.

        They all follow one draw of the noise, so they move as far as e² independent steps would.
        """
        return Rate(self.scale / math.sqrt(e), self.limit * math.sqrt(e))


def cooling(k: int, constants: Constants) -> float:
    """φ = min(1, √(k₀/k))."""
    return min(math.sqrt(constants.hold / k), 1)


def prior(shape: Sequence[int], constants: Constants) -> float:
    """The magnitude that is usual for a new tensor of this shape."""
    return constants.prior / math.sqrt(sides(shape)[1])


def brake(h: Tensor, a: Tensor, least: Tensor | float, constants: Constants) -> Tensor:
    """h·exp(a + a₀) for the persistence a, cut to lie between `least` and 1.

    D is of one size however small the gradient, so with no noise the iterates end by bouncing at a distance t
    from the minimum. As in Kesten's rule (1958) and Rprop, changes of sign shorten the step. Noise keeps a
    near 0, and so h at 1. Two batches that take turns alternate the signs too, but shorter steps do not make
    their gradients smaller. So `least` follows the gradient's norm.
    """
    return (h * (a + constants.bounce).exp()).clamp_(min=least).clamp_(max=1)


def for_round_off(share: Tensor) -> Tensor:
    """√(v/(v + 10⁻⁷)), a factor on the step size of a vector that has the share v of the mean ‖g‖².

    The gradient of a bias before batch norm is only round-off, which D would turn into whole steps. They cost
    nothing in training, but the running mean cannot follow them, and `model.eval()` is ruined.
    """
    return (share / (share + _ROUND_OFF)).sqrt()


def caution(weights: Sequence[Tensor], tables: Sequence[bool], constants: Constants) -> list[float]:
    """κ, a factor on each tensor's prior, for what the first weights say of the model.

    A tensor's steps are about √κ times as long, and still grow with its weights.

    A pretrained model's N trained matrices share the step that a few may take, and so do its vectors. New
    matrices, such as a head or an adapter, keep theirs.
    """
    wide = [W.ndim > 1 and min(W.flatten(1).shape) >= _SIDE for W in weights]
    trained = [is_wide and _is_trained(W.flatten(1)) for W, is_wide in zip(weights, wide, strict=True)]
    share = min(constants.trained / max(sum(trained), 1), 1) ** 2
    layers = [
        W for W, is_wide, is_table in zip(weights, wide, tables, strict=True) if is_wide and not is_table
    ]
    most = _for_hidden_gain(layers, constants)
    is_network = any(W.ndim > 1 for W in weights)
    return [
        min(share if known or W.ndim < 2 else 1.0, most, _for_gains(W) if is_network else 1.0)
        for W, known in zip(weights, trained, strict=True)
    ]


def _for_gains(W: Tensor) -> float:
    """1/n for a vector of n ones, which are a normalisation's gains. Each scales a whole unit."""
    return 1 / len(W) if W.ndim == 1 and bool((W == 1).all()) else 1.0


def _for_hidden_gain(layers: Sequence[Tensor], constants: Constants) -> float:
    """(q/small)³, between q/2 and 1, where q is the median of the layers' mean magnitudes over their priors.

    A stack of layers with tiny weights passes a signal only if the model multiplies them, as a sine network
    does by 30. It then multiplies the steps too.
    """
    ratios = [q for W in layers if (q := float(W.abs().mean()) / prior(W.shape, constants)) > 0]
    q = statistics.median_high(ratios) if len(ratios) > 1 else 1.0
    return min(max((q / constants.small) ** 3, q / 2), 1)


def _is_trained(W: Tensor) -> bool:
    """Whether W has a singular value beyond the Marchenko-Pastur edge, σ·(√rows + √columns)."""
    v = W.sum(0)
    for _ in range(_POWER_ITERATIONS):
        v = W.mT @ (W @ torch.nn.functional.normalize(v, dim=0))
    edge = W.norm() / math.sqrt(W.numel()) * sum(map(math.sqrt, W.shape))
    return bool(v.norm().sqrt() > _SPIKE * edge)
