"""What an optimizer says about its run."""

from dataclasses import dataclass
from enum import Enum


class Status(Enum):
    """Why the last step ended. `message` says what to do."""

    NOT_STARTED = "No step has been taken yet."
    RUNNING = "The loss is still falling; call step again."
    MAX_EVAL = "The step used all of max_eval. Call step again, or raise max_eval if the loss does not fall."
    CONVERGED_GRADIENT = "The gradient has vanished, or is within tolerance_grad. Nothing more is needed."
    CONVERGED_CHANGE = (
        "The loss has settled at a minimum, or it and the parameters changed by less than tolerance_change. "
        "Lower that if you gave it and the gradient is not small enough."
    )
    PRECISION_FLOOR = (
        "Round-off hides any further decrease. If this is not accurate enough, turn off any autocast, or use "
        "float64."
    )
    SEARCH_FAILED = (
        "No step along the negative gradient lowers the loss. Check a hand-written gradient, and look for a "
        "kink, the edge of the loss's domain, or data that change between the evaluations of one step."
    )
    BADLY_SCALED = (
        "The loss can still be lowered, but this method stalls: the problem is badly scaled. Standardise the "
        "inputs and give the parameters like sizes, or use float64, NewtonCG or LevenbergMarquardt."
    )
    PLATEAU = (
        "The loss is flat here, so nothing shows whether this is a minimum. Look for saturated units, "
        "and start from smaller parameters or nearer the data."
    )
    UNBOUNDED = "The loss falls without bound. Check its sign, or add a penalty or bounds."
    STALLED = (
        "The last gradients were all zero or not finite, so the parameters have stopped moving. Unless the "
        "loss is at its least, look for NaN or inf in the data, dead units, or a loss that is masked to zero."
    )
    MAX_ITER = "The run used all of max_iter, or all its epochs. Raise that limit to go on."
    MAX_TIME = "The run used all of max_time. Raise it to go on."
    STOPPED = "The callback stopped the run."

    @property
    def message(self) -> str:
        return self.value

    def __repr__(self) -> str:
        return f"Status.{self.name}"


FINAL = (
    Status.CONVERGED_GRADIENT,
    Status.CONVERGED_CHANGE,
    Status.PRECISION_FLOOR,
    Status.SEARCH_FAILED,
    Status.BADLY_SCALED,
    Status.PLATEAU,
    Status.UNBOUNDED,
)


@dataclass(frozen=True, kw_only=True)
class Report:
    """The state of a run after its last step. A field is None where it does not apply.

    Attributes:
        loss: at the accepted point.
        grad_norm: the Euclidean norm of the gradient there.
        iterations: accepted iterations, in all.
        evaluations: calls of the closure, in all.
        products: Hessian or Gauss-Newton products and solves on samples, in all.
        step_length: the multiple t of the search direction that the last iteration or update took.
        damping: λ in (B + λI)·d = −g.
        radius: of the trust region.
        curvature: "gauss_newton", "hessian" or "finite_difference".
        preconditioner: its name, or "sample" after steps on samples of the rows.
        cg_iterations: in the last iteration.
        mode: "exact" or "noisy", the kind of NewtonCG's last step. A noisy one gives its batch's `loss` and
            `grad_norm` from before the step. While steps are tried on a copy of the weights, those are the
            model's latest, and `step_length` is 0.
        declined: why NewtonCG's last exact step was off its fast path, a stored Jacobian, and the way out.
        validation_loss: the latest, in the reports of a `solve` or a `fit` that has a `validation`.
    """

    status: Status = Status.NOT_STARTED
    loss: float = float("nan")
    grad_norm: float = float("nan")
    iterations: int = 0
    evaluations: int = 0
    products: int = 0
    step_length: float | None = None
    damping: float | None = None
    radius: float | None = None
    curvature: str | None = None
    preconditioner: str | None = None
    cg_iterations: int | None = None
    mode: str | None = None
    declined: str | None = None
    validation_loss: float | None = None

    @property
    def done(self) -> bool:
        """Whether another step on the same closure would gain nothing. On new data it carries on."""
        return self.status in FINAL
