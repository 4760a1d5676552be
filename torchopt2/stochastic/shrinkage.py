"""The weight decay γ·(t·D/|W|)²·W. Steps make W² grow as a random walk does, and γ = 1/2 takes all that back:

    γ = shrink·max(h, 0)·√r/2,    h = the running mean of sign(−⟨g, W⟩), over the whole model.

The outward pull h is near 0 where the loss sets the size of the weights, as in a regression, and there a
decay only biases the fit. It is near 1 where larger weights lower the loss of batch after batch. A classifier
that has most of its rows right then only grows surer of its mistakes on the others. Where r = min(ρ, 1) is
small, the steps bounce about a minimum and add little growth.

A table moves a few rows at a time, and nothing holds the others back, so its γ is 1/2. A vector's is 0.
"""

from collections.abc import Sequence
from functools import reduce

from torch import Tensor

from torchopt2.stochastic.constants import Constants
from torchopt2.stochastic.pack import Pack
from torchopt2.stochastic.scalars import Number, plus


def slope(pack: Pack, g: Tensor) -> Tensor:
    """The pack's part of ⟨g, W⟩."""
    return g.view(-1).dot(pack.weights.view(-1))


def outward_pull(h: Number, slopes: Sequence[Tensor], constants: Constants) -> Number:
    """h after one more gradient. Only its sign counts, so the order of the sum does not show."""
    whole: Number = reduce(plus, slopes, 0.0)
    if isinstance(whole, Tensor):
        return h + constants.covariance_weight * (-whole.sign().nan_to_num_() - h)
    return h + constants.covariance_weight * ((whole < 0) - (whole > 0) - h)


def shrinkage(pack: Pack, h: Number, root_r: Tensor, constants: Constants) -> Tensor:
    """γ for each parameter."""
    h = h.to(root_r) if isinstance(h, Tensor) else h
    return (constants.shrink * h * root_r * pack.is_matrix).maximum(pack.is_table) / 2
