"""The one owner of λ in (B + λI)·v = −g, and of the trust radius Δ. With ρ = actual / predicted decrease:

    no Δ:      λ ← 2λ if ρ < 0.25,   λ/3 if ρ > 0.6,   λ/25 if ρ > 0.95          (Levenberg-Marquardt)
    with Δ:    λ ← λ · (f₊/f) · (‖v‖/1.25Δ)^1.5                                   (Moré, 1978)
    sampled:   λ = c·f,   c ← 1.5c if ‖r₊ − r − Jv‖ > 0.4‖r‖,   c/1.5 if it is under 0.03‖r‖

A network's λ falls by many orders of magnitude during a run, while the length over which geodesic corrections
converge hardly changes. So that length is kept as Δ, a longer step is cut to it, and λ is steered toward it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchopt2.linalg.conjugate_gradient import Operator
from torchopt2.newton.geodesic import CorrectedStep
from torchopt2.newton.subproblem import Model
from torchopt2.objective.objective import Point

POOR, GOOD, EXCELLENT = 0.25, 0.6, 0.95  # grades of ρ

# λ falls faster than it rises, because a poor step is shortened and not lost.
_RISE, _FALL, _PLUNGE = 2.0, 3.0, 25.0
_NEW_RISE, _NEW_FALL = 3.0, 5.0  # on new data, where the evidence for a fall is scarcer
_CATCH_UP = 0.01

_CORRECTIONS = 8  # Δ grows while a step needs fewer: they cost less than another Jacobian.
_SHRINK, _CREEP, _LEAP = 0.8, 1.1, 3.0  # of Δ, after a poor, a middling and an uncorrected step
_SURPLUS = 1.25  # A step that is too long is cut at no cost, while a short one wastes its Jacobian.
_MOST_RISE, _MOST_FALL = 4.0, 10.0  # of λ in one iteration with a Δ

FIRST_RATIO, _LEAST_RATIO, MOST_RATIO = 0.1, 1e-6, 1e6  # c. Above the last, samples are of no use
_LINEAR, _CURVED, _RATIO_STEP = 0.03, 0.4, 1.5


class Outcome(NamedTuple):
    """Where the search along a corrected step ended."""

    model: Model
    path: CorrectedStep
    old: Point
    new: Point
    t: float  # the multiple of v
    rho: float  # 0 if the search cut the step

    @property
    def agreement(self) -> float:
        """ρ of the step that the trust radius and the corrections left."""
        return self.model.agreement(self.path.t, self.new.loss - self.old.loss)


@dataclass(frozen=True)
class Damping:
    """λ and Δ for the next iteration, with the last iteration's λ and decrease."""

    next: float
    last: float
    gain: float
    radius: float | None = None

    @classmethod
    def after(cls, outcome: Outcome, radius: float, first_scale: float = 1.0) -> "Damping":
        """`radius` limited the step. `first_scale` converts a Euclidean λ to the norm of a first Δ."""
        last, gain = outcome.model.damping, outcome.old.loss - outcome.new.loss
        if radius == math.inf:
            return cls(_by_ratio(outcome), last, gain)
        radius = _next_radius(radius, outcome)
        scale = first_scale if outcome.agreement > GOOD else 1.0
        return cls(_toward_radius(radius, outcome) * scale, last, gain, radius)

    def after_secant_steps(self, start: Point, newton: Point, end: Point) -> "Damping":
        """λ falls with the gradient, unless Δ steers it."""
        has_fallen = self.radius is None and end.grad_norm < newton.grad_norm
        fall = end.grad_norm / newton.grad_norm if has_fallen else 1.0
        return replace(self, next=self.next * fall, gain=start.loss - end.loss)

    def on_new_data(self, rise: float) -> float:
        """λ where the loss on a new batch is higher by `rise` than on the last one, if no Δ steers it.

        ρ is no guide then, as a step can fit its own batch and no other. What counts is the share of its
        decrease that shows on the new batch.
        """
        carried_over = rise < (1 - POOR) * self.gain
        return max(self.next, self.last * (1 / _NEW_FALL if carried_over else _NEW_RISE))


def first(point: Point, product: Operator) -> float:
    """0.1·‖g‖²/f, which for a sum of squares is at most a fifth of the curvature along g.

    That bound stands in where a constant in the loss makes f meaningless.
    """
    unit = point.grad / point.grad_norm
    by_loss = 0.1 * point.grad_norm * (point.grad_norm / abs(point.loss)) if point.loss else math.inf
    damping = min(by_loss, 0.2 * abs(float(unit.dot(product(unit)))))
    return damping if math.isfinite(damping) else 0.0


def next_ratio(ratio: float, nonlinearity: float) -> float:
    """c after a step on a sample. ρ is no guide there, since momentum may carry the step uphill."""
    if nonlinearity < _LINEAR:
        return max(ratio / _RATIO_STEP, _LEAST_RATIO)
    return ratio if nonlinearity <= _CURVED else ratio * _RATIO_STEP


def ratio_after_failure(ratio: float) -> float:
    return _MOST_RISE * max(ratio, FIRST_RATIO)


def _by_ratio(outcome: Outcome) -> float:
    model, rho = outcome.model, outcome.rho
    if rho < POOR:
        # λ = (1/t − 1)·v·Bv/v·v would have shortened v to t·v. However far λ has fallen, it returns at once
        # to a small fraction of that; the whole would undo what the corrections allow.
        return max(_RISE * model.damping, _CATCH_UP * (1 / min(outcome.t, 0.9) - 1) * model.rayleigh)
    if rho > GOOD and not model.is_undamped:
        return model.damping / (_PLUNGE if rho > EXCELLENT else _FALL)
    return model.damping


def _next_radius(radius: float, outcome: Outcome) -> float:
    path, rho = outcome.path, outcome.agreement
    length = path.t * outcome.model.length
    if rho <= POOR:
        return _SHRINK * length
    if path.halved or rho <= GOOD:
        growth = _CREEP
    else:
        growth = max(1, (_CORRECTIONS / path.corrections) ** 0.5) if path.corrections else _LEAP
    return max(radius, growth * length) if path.t == 1 and rho > GOOD else growth * length


def _toward_radius(radius: float, outcome: Outcome) -> float:
    """At a given length, λ falls with the loss. At a given loss, the length goes about as λ^(−2/3)."""
    model, old, new = outcome.model, outcome.old, outcome.new
    left = new.loss / old.loss if 0 < new.loss < old.loss else 1.0
    excess = min(model.length / (_SURPLUS * radius), _MOST_RISE) if radius > 0 else 1.0
    least = 1 if model.is_undamped else 1 / _MOST_FALL
    return model.damping * min(max(left * math.pow(excess, 1.5), least), _MOST_RISE)
