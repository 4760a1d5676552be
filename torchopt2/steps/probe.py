"""The cost in curvature of a noisy step, measured by trying the step on its own batch.

Along s, the cost s'Hs/2 is half the change of slope, or the change of loss that the first slope does not
explain. The second needs no backward pass. But it is right only if the gradient is that of the loss, which a
`detach` can spoil, so the first probe of a run checks the one against the other.
"""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchopt2.objective.objective import BudgetSpentError, Objective, Point, read
from torchopt2.steps.pace import Pace

_TRIES = 6  # at ever shorter lengths
# The mean of the two slopes may miss the change of loss by a part of that, and by a part of the cost.
_AGREEMENT, _CUBIC = 0.02, 0.3
_RESOLUTION = 1e-4  # of the level: the most round-off that a cost may have


def probed(
    objective: Objective,
    point: Point,
    pace: Pace,
    z: Tensor,
    d: Tensor,
    size: float,
    rate: float,
    trust: float,
) -> tuple[Pace, Point | None]:
    """The pace after trying the step from z against d, and the step's end if it is to be taken.

    Args:
        point: the evaluation at z. Its gradient is overwritten.
        size: the mean magnitude of the weights.
        trust: in one measurement.
    """
    (slope,) = read(point.grad.dot(d))
    is_resolved = objective.eps * abs(point.loss) < _RESOLUTION * pace.level * rate**2
    by_loss = bool(pace.loss_fits_slope) and is_resolved and objective.findings.writes == "no"
    with suppress(BudgetSpentError):
        for attempt in range(_TRIES):
            t = rate * pace.length
            trial = torch.add(z, d, alpha=-t, out=None if attempt else point.grad)
            end = objective.aside(trial, gradient=not by_loss, along=d)
            fall = point.loss - end.loss
            cost = t * abs(slope - end.slope) / 2 if end.has_grad else abs(t * slope - fall)
            if pace.affords(cost / max(rate, 1) ** 2):
                if pace.loss_fits_slope is None and is_resolved:
                    miss = abs(t * (slope + end.slope) / 2 - fall)
                    pace = replace(pace, loss_fits_slope=miss < _AGREEMENT * abs(fall) + _CUBIC * cost)
                end = Point(trial if objective.findings.writes == "no" else end.x, end.loss)
                return pace.after_probe(cost / rate**2, size, trust), end
            pace = pace.after_probe(cost / rate**2, size, max(trust, 0.5))
    return pace, None
