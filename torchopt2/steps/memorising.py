"""Whether a classifier has gone from learning its rows to memorising them.

Once it has nearly all of them right, it can lower its loss f by merely scaling up its weights z, and grows
ever surer of its mistakes on other rows. That shows in −g'z/f, the rate at which log f falls with log ‖z‖.
On rows that are new it stays near 0, since an error there costs what confidence gains.

The cure is noise: long steps leave only solutions that a disturbance does not undo, and the average removes
the disturbance. `Pace` applies it by the degree that is found here.
"""

from dataclasses import dataclass

_ONSET, _PLAIN = 0.3, 0.6  # of −g'z/f
_SPAN = 5  # g'z is averaged over the last such part of the run, since a few errors decide it
_FRESH = 0.05  # and a new batch has no more than this part in that
_OUTLIER = 50  # times the level: a larger g'z is cut to this
_SOLVED = 500  # a loss that falls so far in spite of the noise has found a rule that has no exceptions


@dataclass(frozen=True)
class Memorising:
    first_size: float  # the mean magnitude of the weights when the run began
    pull: float = 0.0  # the running mean of −g'z
    evidence: float = 0.0  # from 0 to 1. The cure hides the symptom, so this fades only as 1/k

    def after_batch(self, slope: float, level: float, batches: int) -> "Memorising":
        """`slope` is g'z."""
        limit = _OUTLIER * level
        pull = self.pull + min(_SPAN / batches, _FRESH) * (min(max(-slope, -limit), limit) - self.pull)
        now = min((pull / level - _ONSET) / (_PLAIN - _ONSET), 1) if level else 0
        return Memorising(self.first_size, pull, max(now, self.evidence * (1 - 1 / batches)))

    def degree(self, size: float, remaining: float) -> float:
        """From 0 to 1. Pretrained weights must not be shaken, so it counts only for what this run has added.

        Args:
            size: the mean magnitude of the weights.
            remaining: the part of the first loss that is left.
        """
        added = 1 - (self.first_size / size) ** 2 if size > self.first_size else 0
        return self.evidence * added**2 * min(_SOLVED * remaining, 1)
