"""A run of stochastic steps as a dictionary of numbers, which torch's distributed checkpoints can flatten."""

import math
from collections.abc import Mapping
from typing import Any

from torchopt2.core.codec import encode
from torchopt2.core.report import Status
from torchopt2.core.state import Details, Run

STOCHASTIC = Details(preconditioner="gradient_basis", mode="noisy")

_STATUSES = (Status.NOT_STARTED, Status.RUNNING, Status.STALLED)
_FINDINGS = ("residuals", "changes")  # The others matter only to exact steps, which find them again.


def suffice_for(run: Run[Any]) -> bool:
    return run.layout is None and (run.details.mode == "noisy" or run.status is Status.NOT_STARTED)


def of(run: Run[Any]) -> dict[str, int | float]:
    return {
        "status": _STATUSES.index(run.status) if run.status in _STATUSES else 1,
        "loss": run.progress.loss,
        "grad_norm": run.progress.grad_norm,
        "step_length": math.nan if run.details.step_length is None else run.details.step_length,
        **vars(run.counts),
        **vars(run.totals),
        **{name: int(getattr(run.findings, name)) for name in _FINDINGS},
    }


def encoded_run(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `of`, as far as the plain data that `codec` decodes and checks."""
    run: dict[str, Any] = encode(Run())
    run["status"] = _STATUSES[numbers["status"]].name
    for part, names in (
        *((part, run[part]) for part in ("counts", "totals")),
        ("progress", ("loss", "grad_norm")),
    ):
        run[part].update({name: numbers[name] for name in names})
    run["findings"].update({name: bool(numbers[name]) for name in _FINDINGS})
    if numbers["status"]:
        length = numbers["step_length"]
        run["details"] = encode(STOCHASTIC) | {"step_length": None if math.isnan(length) else length}
    return run
