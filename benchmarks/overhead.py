"""Time that LBFGS and SGD spend outside the closure, beside torch's."""

import math
import statistics
import time
from typing import Any

import torch
from torch import Tensor

import torchopt2
from benchmarks.isolation import Publish, Task, run_isolated
from benchmarks.options import Options, Results
from benchmarks.tables import number, table, verdict

PAIRS = 100
LBFGS_TARGETS = {1_000: 5.0, 100_000: 1.4}
SGD_SHAPES = [(6, 1_000), (100, 10_000)]  # tensors, and entries in each
SGD_TARGET = 0.95  # as fast as torch's, within the noise of the timing


def _two_passes(n: int) -> float:
    """Seconds for the two products with the history that an iteration cannot avoid, in the faster layout."""
    times = []
    for history in (
        torch.rand(2 * PAIRS, n, dtype=torch.float64),
        torch.rand(n, 2 * PAIRS, dtype=torch.float64).T,
    ):
        vector = torch.rand(n, dtype=torch.float64)
        for _ in range(10):
            start = time.perf_counter()
            (history @ vector) @ history
            times.append(time.perf_counter() - start)
    return min(times)


def _lbfgs_iteration(optimizer_class: Any, n: int, steps: int) -> float:
    """Median seconds per iteration with a full history, on a quadratic too ill-conditioned to converge."""
    x = torch.ones(n, dtype=torch.float64, requires_grad=True)
    curvatures = torch.logspace(0, 8, n, dtype=torch.float64)
    optimizer = optimizer_class(
        [x],
        max_eval=1000,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=PAIRS,
        line_search_fn="strong_wolfe",
    )
    inside = 0.0

    def closure() -> Tensor:
        nonlocal inside
        start = time.perf_counter()
        optimizer.zero_grad()
        loss = (curvatures * x * x).sum()
        loss.backward()
        inside += time.perf_counter() - start
        return loss

    def iterations() -> int:
        return (
            optimizer.state[x]["n_iter"]
            if optimizer_class is torch.optim.LBFGS
            else optimizer.report.iterations
        )

    for _ in range(PAIRS // 20 + 1):
        optimizer.step(closure)
    times = []
    for _ in range(steps):
        inside, before, start = 0.0, iterations(), time.perf_counter()
        optimizer.step(closure)
        times.append((time.perf_counter() - start - inside) / (iterations() - before))
    return statistics.median(times)


def _lbfgs(publish: Publish, n: int) -> None:
    steps = 20 if n < 10_000 else 5
    publish({"limit": _two_passes(n), "torch": _lbfgs_iteration(torch.optim.LBFGS, n, steps)})
    publish({"ours": _lbfgs_iteration(torchopt2.LBFGS, n, steps)})


def _sgd(publish: Publish, tensors: int, size: int) -> None:
    parameters = [torch.zeros(size, requires_grad=True) for _ in range(tensors)]
    for p in parameters:
        p.grad = torch.randn(size)
    classes = {"torch": torch.optim.SGD, "ours": torchopt2.SGD}
    optimizers = {name: build(parameters, lr=1e-3, momentum=0.9) for name, build in classes.items()}
    times: dict[str, list[float]] = {name: [] for name in optimizers}
    for _ in range(20):  # in turns, so that a drift in the machine's speed affects both
        for name, optimizer in optimizers.items():
            start = time.perf_counter()
            for _ in range(50):
                optimizer.step()
            times[name].append((time.perf_counter() - start) / 50)
    publish({name: statistics.median(values) for name, values in times.items()})


def measure(options: Options) -> Results:
    return {
        "lbfgs": list(run_isolated(Task(_lbfgs, {"n": n}, 120) for n in LBFGS_TARGETS)),
        "sgd": list(run_isolated(Task(_sgd, {"tensors": k, "size": size}, 60) for k, size in SGD_SHAPES)),
    }


def _row(case: str, run: Results, target: float) -> list[object]:
    mine, theirs, limit = (run.get(key, math.nan) for key in ("ours", "torch", "limit"))
    figures = map(number, [1e3 * mine, 1e3 * theirs, 1e3 * limit, mine / limit, theirs / mine])
    return [case, *figures, target, run.get("failure") or verdict(theirs / mine >= target)]


def render(results: Results) -> str:
    rows = [
        _row(f"`LBFGS`, {run['n']:,} parameters", run, LBFGS_TARGETS[run["n"]]) for run in results["lbfgs"]
    ]
    rows += [
        _row(f"`SGD`, {run['tensors']} tensors of {run['size']:,}", run, SGD_TARGET) for run in results["sgd"]
    ]
    header = [
        "Case",
        "Ours, ms",
        "torch, ms",
        "Two passes, ms",
        "Ours / two passes",
        "torch / ours",
        "Target",
        "Met",
    ]
    return table(header, rows)
