"""Epochs over data."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from torch import Tensor

from torchopt2.core import options
from torchopt2.core.base import BaseOptimizer
from torchopt2.core.loop import IterativeOptimizer
from torchopt2.core.report import Report, Status
from torchopt2.objective.closure import Closure
from torchopt2.training.batches import Loss, as_batches, is_fixed, length
from torchopt2.training.monitor import Callback, Monitor
from torchopt2.training.shares import EMPTY, Shares


def fit(
    optimizer: BaseOptimizer[Any],
    loss: Loss,
    data: Any,
    *,
    epochs: int = 1,
    batch_size: int | None = None,
    shuffle: bool = True,
    accumulate: bool = False,
    validation: Any = None,
    keep_best: bool = False,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    writer: Any = None,
) -> Report:
    """Take one `optimizer.step` for each batch of each epoch.

    When a step sees all rows, the run ends as soon as it is done. With minibatches it runs all its epochs,
    and the report's loss is that of the last batch.

    Args:
        loss: from a batch's columns, as arguments, to the mean loss over its rows (plus any penalty).
        data: columns with the same rows (tensors or arrays: one, a tuple or a dict, nested at will), a
            Dataset, a DataLoader or a list of batches.
        epochs: passes over the data (default: 1).
        batch_size: rows of the columns or of the Dataset in a batch (default: all).
        shuffle: put those rows in a new order for each epoch (default: True).
        accumulate: take one step an epoch on all rows, summed batch by batch, so that memory follows the
            batch size (default: False).
        validation: held-out data for `loss`, or a function as in `solve`. With minibatches it is scored once
            an epoch.
        keep_best, max_time, callback, progress, writer: as in `solve`.
    """
    options.count(locals(), "epochs")
    with Monitor(optimizer, max_iter=None, max_time=max_time, callback=callback, writer=writer) as monitor:
        dtype = next(p.dtype.to_real() for p in optimizer._parameters() if p.requires_grad)
        cut = partial(as_batches, loss=loss, dtype=dtype)
        batches = cut(data, batch_size=batch_size, shuffle=shuffle and not accumulate)
        steps = 1 if accumulate else length(batches)
        # If every step sees the same rows on every rank, one closure serves them all and the run can finish.
        fixed = monitor.average(lambda: [accumulate or is_fixed(batches)], 1) == [1]
        whole = [_closure(optimizer, _shares(loss, batches, monitor))] if fixed else None
        if not (validation is None or callable(validation)):
            held_out = cut(validation, batch_size=batch_size, shuffle=False, strict=False)
            validation = _shares(loss, held_out, monitor).total
        monitor.validate_with(validation, keep_best=keep_best, each_iteration=fixed)
        if progress:
            monitor.show_progress(steps and epochs * steps, steps=True)
        for _ in range(int(epochs)):
            for closure in whole or _minibatches(optimizer, loss, batches, monitor):
                monitor.step(closure)
                if fixed and optimizer.report.done:
                    return monitor.outcome()
                if monitor.stop:
                    return monitor.outcome(monitor.stop)
            monitor.validate()
        return monitor.outcome(Status.MAX_ITER)


def _shares(loss: Loss, batches: Iterable[Any], monitor: Monitor) -> Shares:
    return Shares(loss, batches, monitor, by_rows=monitor.ranks.count == 1 and length(batches) == 1)


def _minibatches(
    optimizer: BaseOptimizer[Any], loss: Loss, batches: Iterable[Any], monitor: Monitor
) -> Iterator[Closure]:
    """A closure for each batch, until some rank runs out."""
    # Reading the loss takes a forward pass, which would be a third of a fixed-rate step.
    by_rows = monitor.ranks.count == 1 or not isinstance(optimizer, IterativeOptimizer)
    remaining, batch, is_first = iter(batches), None, True

    def draw() -> list[bool]:
        """Fetch the next batch, and vote on whether the epoch is over."""
        nonlocal batch
        batch = next(remaining, None)
        return [batch is None]

    while not any(monitor.average(draw, 1)):
        is_first = False
        yield _closure(optimizer, Shares(loss, [batch], monitor, by_rows=by_rows))
    if is_first:
        raise ValueError(EMPTY)


def _closure(optimizer: BaseOptimizer[Any], shares: Shares) -> Closure:
    def closure() -> Tensor:
        optimizer.zero_grad()
        return shares.total(backward=True)

    return closure
