"""Show a run's progress: a bar in the terminal, and scalars in TensorBoard."""

import math
import os
from contextlib import ExitStack
from typing import Any

from tqdm.auto import tqdm

from torchopt2.core.report import Report

_SCALARS = ("loss", "grad_norm", "step_length", "damping", "radius", "cg_iterations")
_TIMED_BAR = "{l_bar}{bar}| {n:.1f}/{total:g} s{postfix}"


class Display(ExitStack):
    """Only the first rank draws a bar or opens a folder. A `writer` of the user's own works on any.

    Args:
        writer: a TensorBoard `SummaryWriter`, a folder for one, or None.
    """

    def __init__(self, writer: Any, *, is_first_rank: bool) -> None:
        super().__init__()
        self._writer, self._is_first_rank = writer, is_first_rank
        self._bar: Any = None
        self._unit = ""  # what the bar counts: "it", "step" or "s"

    def __enter__(self) -> "Display":
        if isinstance(self._writer, str | os.PathLike):
            folder, self._writer = os.fspath(self._writer), None
            if self._is_first_rank:
                from torch.utils.tensorboard import SummaryWriter

                self._writer = self.enter_context(SummaryWriter(folder))
        elif hasattr(self._writer, "flush"):
            self.callback(self._writer.flush)
        return self

    def open_bar(self, title: str, total: int | None, unit: str, max_time: float) -> None:
        """With no `total`, the bar counts seconds if there is a limit to those."""
        if self._is_first_rank:
            style: dict[str, Any] = {"total": total, "unit": unit}
            if total is None and max_time < math.inf:
                style = {"total": max_time, "unit": "s", "bar_format": _TIMED_BAR}
            self._bar, self._unit = self.enter_context(tqdm(desc=title, miniters=0, **style)), style["unit"]

    def show_iteration(self, report: Report, seconds: float) -> None:
        if self._bar is not None:
            note = "" if report.validation_loss is None else f", validation={report.validation_loss:.4e}"
            self._bar.set_postfix_str(f"loss={report.loss:.4e}{note}", refresh=False)
            self._bar.update(seconds - self._bar.n if self._unit == "s" else int(self._unit == "it"))
        if self._writer is not None:
            for name in _SCALARS:
                if (value := getattr(report, name)) is not None and not math.isnan(value):
                    self._writer.add_scalar(name, value, report.iterations)

    def show_step(self) -> None:
        if self._unit == "step":
            self._bar.update()

    def show_validation(self, loss: float, iterations: int) -> None:
        if self._writer is not None:
            self._writer.add_scalar("validation_loss", loss, iterations)
