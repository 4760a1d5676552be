"""The state of a run. Each part is a small typed value with one owner; only `codec` makes it plain data."""

import math
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from torchopt2.core.report import Report, Status
from torchopt2.core.stopping import Progress
from torchopt2.linalg.shapes import Scalar, Vector
from torchopt2.linalg.vector import ParameterVector
from torchopt2.objective.ledger import Counts, Findings

M = TypeVar("M")  # a method's memory


@dataclass(frozen=True)
class Details:
    """The fields of the Report that a method fills in."""

    step_length: float | None = None
    damping: float | None = None
    radius: float | None = None
    curvature: str | None = None
    preconditioner: str | None = None
    cg_iterations: int | None = None
    mode: str | None = None
    declined: str | None = None


@dataclass(frozen=True)
class Layout:
    """The parameter vector that a memory is for."""

    positions: list[int]
    sizes: list[int]
    dtype: str

    @classmethod
    def of(cls, vector: ParameterVector) -> "Layout":
        return cls(vector.positions, vector.sizes, str(vector.dtype))


@dataclass(frozen=True)
class Departure:
    """The point from which a step moved without evaluating. The next step's gradient completes the pair."""

    x: Vector
    grad: Vector


@dataclass(frozen=True)
class Anchor:
    """The weights against which NewtonCG measures its exact steps on new batches."""

    x: Vector
    norm: Scalar  # of the weights that the last step left. It shows whether the user has changed them
    loss: float  # at x, on the batch that was then new
    first_loss: float  # at the first anchor
    first_work: int  # in gradients, before that
    work: int = 0  # from there to x
    gain: float = 0.0  # on the steps' own batches since x, without the present one
    strikes: int = 0  # new batches since x that failed their test, less those that passed
    steps: int = 0  # on the present batch
    leverage: float = 1.0  # the largest of their solves
    is_counted: bool = False  # the loop has left a batch unsolved, or stepped on after it was solved


@dataclass(frozen=True)
class Copy:
    """Of the weights, on which one kind of NewtonCG's steps competes for the model."""

    x: Vector
    norm: Scalar  # of the model's weights. It shows whether the user has changed them
    wins: int  # comparisons in a row


@dataclass(frozen=True)
class Challenger(Copy):
    """Exact steps move it, while the stochastic ones wait."""

    loss: float  # at x, on the last batch
    gain: float = 0.0  # on the steps' own batches
    strikes: int = 0  # new batches that failed their test, less those that passed


@dataclass(frozen=True)
class Probation(Copy):
    """Stochastic steps move it, until it beats what the exact ones left."""

    model_loss: float  # at the last review
    model_grad_norm: float
    exact_work: int  # in gradients
    review: int  # the count of stochastic steps at which the next is due


@dataclass
class Totals:
    """What NewtonCG's stochastic steps keep for the run as a whole. Each parameter has the rest."""

    steps: int = 0  # since the last exact step
    first_step: int = 0  # the step count at which the parameters begin, for the steps that came before
    peak: float = 0.0  # the largest `lr` so far
    slowed: int = 0  # steps at a tiny share of that
    running_norm: float = 0.0
    peak_norm: float = 0.0  # the largest that it has been
    idle: int = 0  # steps in a row whose gradient was zero or not finite
    sum_size: int = 1  # with the next two, the `Accumulation`
    sum_cross: float = 0.0
    sum_square: float = 0.0
    expected_loss: float = math.nan  # of the next step, if its data are the same
    expected_norm: float = math.nan  # of its gradient, where the loss alone would not show that
    repeats: int = 0  # steps in a row that had the expected loss
    patience: int = 0  # repeats that are known to be no sign of fixed data
    echoes: int = 1  # steps that the loop gives each batch
    marked_step: int = 0  # the last at which progress was measured
    marked_loss: float = math.nan
    challenged_step: int = 0  # the mark from which the loss must fall before the next challenge
    challenged_loss: float = math.nan
    challenge: int = 0  # exact steps that are left to the present one


@dataclass
class Run(Generic[M]):
    """Everything that changes during a run. The loop alone assigns to its fields."""

    status: Status = Status.NOT_STARTED
    counts: Counts = field(default_factory=Counts)
    findings: Findings = field(default_factory=Findings)
    progress: Progress = field(default_factory=Progress)
    details: Details = field(default_factory=Details)
    layout: Layout | None = None
    memory: M | None = None
    departure: Departure | None = None
    anchor: Anchor | None = None
    challenger: Challenger | None = None
    probation: Probation | None = None
    totals: Totals = field(default_factory=Totals)

    def report(self) -> Report:
        totals = vars(self.counts) | vars(self.details)
        loss, grad_norm = self.progress.loss, self.progress.grad_norm
        if self.probation is not None:  # The progress is the copy's.
            loss, grad_norm = self.probation.model_loss, self.probation.model_grad_norm
            totals["step_length"] = 0.0
        return Report(status=self.status, loss=loss, grad_norm=grad_norm, **totals)
