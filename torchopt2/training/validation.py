"""What a validation loss says about a run: its best weights, and whether training still helps."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.report import Report

# A rise must be this large and last this many checks, since a physics loss spikes while a front forms.
RISE, PATIENCE = 2, 5
# An error falls as the root of a squared loss, so by 30 times while the loss falls by this much.
FALL = 1000


class _Losses(NamedTuple):
    training: float
    validation: float


class Parting:
    """Warns once, when the validation loss rises or stalls while the training loss falls."""

    def __init__(self) -> None:
        # The losses when the validation loss was at its lowest, and when it last halved.
        self._lowest = self._halved = _Losses(math.inf, math.inf)
        self._above = 0  # checks in a row that found it risen
        self._warned = False

    def note(self, training: float, validation: float) -> None:
        if validation < self._lowest.validation:
            self._lowest = _Losses(training, validation)
        if validation <= self._halved.validation / 2:
            self._halved = _Losses(training, validation)
        lowest = self._lowest.validation
        risen = not validation <= lowest + (RISE - 1) * abs(lowest) and training < self._lowest.training
        self._above = self._above + 1 if risen else 0
        stalled = validation > 0 and 0 <= FALL * training < self._halved.training < math.inf
        if not self._warned and (stalled or self._above >= PATIENCE):
            self._warned = True
            before = self._halved if stalled else self._lowest
            warnings.warn(
                "The validation loss has parted from the training loss: it went from "
                f"{before.validation:.3g} to {validation:.3g} while the training loss fell from "
                f"{before.training:.3g} to {training:.3g}. "
                "The model is fitting its points and not the problem. Use more points, a smaller model or a "
                "penalty; keep_best=True ends with the weights of the lowest validation loss.",
                RuntimeWarning,
                stacklevel=2,
            )


class Best:
    """A copy of the weights with the lowest validation loss so far, and the report on them."""

    def __init__(self) -> None:
        self.report: Report | None = None
        self._loss = math.inf
        self._copies: list[tuple[Tensor, Tensor]] = []

    def offer(self, loss: float, report: Report, tensors: Sequence[Tensor]) -> None:
        if loss < self._loss:
            self._copies = [(t, t.detach().clone()) for t in {id(t): t for t in tensors}.values()]
            self._loss, self.report = loss, report

    @torch.no_grad()
    def restore(self) -> None:
        for tensor, copy in self._copies:
            if not torch.equal(tensor, copy):
                tensor.copy_(copy)
                tensor.grad = None
        torch.clear_autocast_cache()
