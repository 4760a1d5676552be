"""The stochastic step. From a gradient g at y = x + u, with D from `direction` and t from `step_size`:

    s = t·D + γ·(t·D/|W|)²·W
    M ← β·M + (1 − β)·s
    u ← u − λ·M
    x ← x + (c/λ)·u,    u ← (1 − c)·u,    c = 1/(window·k + 1).

This is Schedule-Free averaging (Defazio et al., 2024): x averages the iterates z = x + u/λ, and y lies the
share λ of the way from x to z. Steps that are mostly noise make the weights grow as a random walk does, and
the second term of s takes that growth back. W is what the model holds, which is x or y.

Two statistics of each tensor adapt the rest. With r = min(ρ, 1), and a cut to ±β₀, the `momentum`:

    c ∝ max(ρ, 1),    γ ∝ r⁴,    β = max(−a, 0),    λ → λ₀·√r·(1 − (1 − φ)·β/β₀) + max(a, 0).

φ is `step_size.cooling`: a young run gains more by long steps than it loses by bouncing. λ only approaches
that value: a jump would throw y far along u, and set off the next jump.

The variance ratio ρ (Lo and MacKinlay, 1988) is the mean u² over what independent steps would give. It is
above 1 while z drifts, and falls to 0 as z bounces about a minimum.

The persistence a is a multiple of the running mean of sign(D·M), the sign correlation of successive steps.
Below 0 they cross a valley: the momentum cancels them, and a lower λ shortens y's own step, which is λ·M.
Above 0, y lags behind a gradient that persists, and in a game any lag feeds an oscillation. Far below 0 they
only bounce, and `step_size.brake` shortens them. A model that has no memory to spare for M keeps a = 0.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.stochastic.constants import Constants
from torchopt2.stochastic.direction import is_refreshed
from torchopt2.stochastic.pack import Pack, blocks, in_use
from torchopt2.stochastic.step_size import Rate, brake, cooling, for_round_off

_EPSILON = 1e-15  # ε, for a gradient of unit norm: an entry that is only round-off hardly moves
_REVIEW = 10  # updates between settings of the slow scales, and before ρ is measured
_RECENT = 0.2  # the newest reading's weight in a, and in λ


class Step(NamedTuple):
    """What an update takes from the run and from the user."""

    m: int  # gradients in the sum
    rate: Rate
    c: Tensor | float  # for one gradient
    fall: Tensor | float  # the share of its largest norm that the gradient has left: the least h, at a review
    decay: float  # AdamW's
    gate: Tensor | None  # 0 to leave the weights as they are, where the host does not know whether to


def update(pack: Pack, g: Tensor, step: Step, constants: Constants) -> Tensor:
    """Overwrites g, and returns the step sizes."""
    n, is_ahead, root_m = pack.entries[0]["gradients"], pack.entries[0]["is_ahead"], math.sqrt(step.m)
    direction = _direction(pack, g, constants)
    newest = _RECENT if step.gate is None else _RECENT * step.gate
    if pack.momentum is not None and n % 2 == 0:
        _note_persistence(pack, direction * pack.momentum, newest, constants)
    if is_reviewed(n):
        _adapt(pack, step, newest, constants)
    size = _step_size(pack.size, pack, step.rate._replace(scale=step.rate.scale * root_m), constants)
    weight, renewal = (step.m * step.c * pack.drift).clamp_(max=1), pack.renewal
    if step.gate is not None:
        weight, renewal = weight * step.gate, renewal * step.gate

    vectors = pack.weights, pack.lead, pack.momentum, direction
    scales = size, weight, renewal, pack.interpolation, pack.pull, pack.shrink
    for w, u, M, D, t, c, new, lam, pull, shrink in blocks(*vectors, *scales):
        s = D.mul_(t)
        s.addcmul_(w, s.square().mul_(shrink).clamp_(max=0.5))
        if step.decay:
            s.addcmul_(w * in_use(s, u), t, value=step.decay * root_m)
        s = s if M is None else M.lerp_(s, new)
        s = s if step.gate is None else s * step.gate
        u.addcmul_(s, lam, value=-1)
        if is_ahead:  # w is y, and not x
            w.addcmul_(s, lam, value=-1)
        w.addcmul_(u, pull * c)
        u.addcmul_(u, c, value=-1)
    return size


def is_reviewed(n: int) -> bool:
    """Whether the n-th update sets the slow scales."""
    return is_refreshed(n) or n % _REVIEW == 0


def _direction(pack: Pack, g: Tensor, constants: Constants) -> Tensor:
    """D, in the place of g. It is 0 where g is."""
    n, has_gradient = pack.entries[0]["gradients"], g.sign().abs_() if pack.matrices else None
    for matrices in pack.matrices:
        matrices.rotate(n, constants)
    b = square_weight(n, constants)
    for V, G in blocks(pack.square, g):
        V.lerp_(squares := G * G, b)
        G.mul_(torch.add(V, _EPSILON, out=squares).rsqrt_())
    for matrices in pack.matrices:
        matrices.rotate_back()
    return g if has_gradient is None else g.mul_(has_gradient)


def _note_persistence(pack: Pack, products: Tensor, newest: Tensor | float, constants: Constants) -> None:
    """a, from D·M. The 1 makes each sign a magnitude."""
    agreement = pack.norms(products.sign_().add_(1), 1).div_(pack.sizes).sub_(1)
    pack.scales["persistence"].lerp_(agreement.mul_(constants.response), newest)
    pack.spread_persistence()


def average_weight(k: int, constants: Constants) -> float:
    """c."""
    return 1 / (constants.window * k + 1)


def square_weight(n: int, constants: Constants) -> float:
    """b. At first V remembers the same share of the run as x does."""
    return max(average_weight(n - 1, constants), constants.square_weight)


def _step_size(size: Tensor, pack: Pack, rate: Rate, constants: Constants) -> Tensor:
    t = size * (rate.scale * (constants.step * cooling(pack.entries[0]["step"], constants)))
    return t.clamp_(max=rate.scale * rate.limit) if rate.limit < math.inf else t


def _adapt(pack: Pack, step: Step, newest: Tensor | float, constants: Constants) -> None:
    """Set the scales that change slowly. A table moves a few rows at a time, so ρ says nothing of its γ."""
    scales = pack.scales
    prior = (scales["caution"] * pack.prior).clamp_(min=_EPSILON)  # Its square must not underflow.
    magnitude = (pack.norms(pack.weights, 1) / pack.sizes).maximum(prior)
    scales["brake"].copy_(brake(scales["brake"], scales["persistence"], step.fall, constants))
    scales["size"].copy_((magnitude * prior).sqrt() * scales["brake"])
    if pack.has_vectors:
        scales["size"].mul_(for_round_off(pack.norms(pack.square, 1)).where(pack.is_vector, 1))
    ratio = _variance_ratio(pack, step.rate, constants)
    r = ratio.clamp(max=1)
    most = average_weight(1, constants) / average_weight(pack.entries[0]["step"], constants)
    scales["drift"].copy_(ratio.clamp(1, most))  # So c < 1, and u always shows the way back.
    scales["drift"].div_(constants.table**pack.is_table)
    a = scales["persistence"].clamp(-constants.momentum, constants.momentum)
    lowering = (1 - cooling(pack.entries[0]["step"], constants)) / constants.momentum
    interpolation = constants.interpolation * r.sqrt() * (1 + lowering * a.clamp(max=0)) + a.clamp(min=0)
    scales["interpolation"].lerp_(interpolation.clamp_(constants.least_interpolation, 1), newest)
    scales["shrink"].copy_(constants.shrink * (r**4 * pack.is_matrix).maximum(pack.is_table) / magnitude**2)
    pack.square.clamp_(min=_EPSILON**2)  # Subnormal numbers are slow.

    before = pack.interpolation
    pack.spread_scales()
    change = pack.interpolation / before - 1  # of u, so that x and z stay
    if pack.entries[0]["is_ahead"]:
        pack.weights.addcmul_(pack.lead, change)
    pack.lead.addcmul_(pack.lead, change)


def _variance_ratio(pack: Pack, rate: Rate, constants: Constants) -> Tensor:
    """ρ. Independent steps of size t leave u with the variance (λt)²/2c."""
    if pack.entries[0]["gradients"] < _REVIEW:
        return torch.ones_like(pack.prior)
    t = _step_size(pack.scales["size"], pack, rate, constants)
    walk = (pack.scales["interpolation"] * t).square() / (
        2 * average_weight(pack.entries[0]["step"], constants)
    )
    return (pack.norms(pack.lead, 2).square() / pack.sizes / walk).nan_to_num_(1, 1)
