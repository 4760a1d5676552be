"""What the loop hands to a method: the state before a move, and the move once it is accepted."""

from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

from torchopt2.core.report import Status
from torchopt2.core.state import Details, M
from torchopt2.core.stopping import ROUNDINGS, Progress
from torchopt2.objective.objective import Objective, Point


@dataclass(frozen=True)
class Iteration(Generic[M]):
    """What a method is given to make one move.

    Attributes:
        point: the accepted point, with its gradient.
        memory: the method's own state; None at the start and after a failure.
        previous_loss: if the closure has changed since the last iteration, the loss that the old one had.
        is_challenge: a move is wanted only from a stored Jacobian, by a solve that shows its rows' leverage.
    """

    objective: Objective
    point: Point
    options: dict[str, Any]
    memory: M | None
    progress: Progress
    previous_loss: float | None = None
    is_challenge: bool = False

    @property
    def on_new_data(self) -> bool:
        """Whether the closure has changed by more than a GPU's order of summation explains."""
        if self.previous_loss is None:
            return False
        loss = self.point.loss
        return abs(loss - self.previous_loss) > ROUNDINGS * self.objective.eps * abs(loss)


class Move(NamedTuple):
    """A proposed point, with what the report and the method's memory are to be if it is accepted."""

    point: Point
    details: Details
    memory: Any = None
    is_rescue: bool = False  # a termination check made it, and not the method
    is_waiting: bool = False  # the method is at work on a longer move, so a short one ends nothing

    @property
    def t(self) -> float:
        assert self.details.step_length is not None, "no search made this move"
        return self.details.step_length

    def noting(self, **details: Any) -> "Move":
        """The same move with these fields of the report."""
        return self._replace(details=replace(self.details, **details))

    def remembering(self, memory: Any) -> "Move":
        """The same move with this memory."""
        return self._replace(memory=memory)


class Termination(NamedTuple):
    """What a termination check found: how the run stands, after `move` if there is one."""

    status: Status
    move: Move | None = None
