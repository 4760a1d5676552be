"""Optimizers on workloads at equal time: the one mechanism behind every race."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from benchmarks.harness.isolation import run_isolated
from benchmarks.harness.options import SEEDS, Options, Results, selected
from benchmarks.harness.scores import Entries, Runs, error_by, score
from benchmarks.harness.trial import trial
from benchmarks.peers.roster import CONTESTANTS, DEFAULT
from benchmarks.problems.catalogue import BUILDERS

# Times as many seeds where a run lasts a fraction of a second, and one hiccup can double it.
SPRINTS = {"softmax": 7}
FAR_BEHIND = 10  # for the races with long budgets and many peers


@dataclass(frozen=True)
class Race:
    """An optimizer whose first score is over `far_behind` times that of NewtonCG gets no further seeds."""

    workloads: Sequence[str]
    optimizers: Sequence[str]
    far_behind: float = math.inf

    def pairs(self, options: Options) -> list[tuple[str, str]]:
        return [
            (workload, optimizer)
            for workload in self.workloads
            for optimizer in self.optimizers
            if selected(workload, options.workloads) and selected(optimizer, options.optimizers)
        ]

    def measure(self, options: Options) -> Results:
        return run_pairs(self.pairs(options), options, far_behind=self.far_behind)


def run_pairs(
    pairs: list[tuple[str, str]], options: Options, seeds: int = SEEDS, far_behind: float = math.inf
) -> Results:
    """The optimizers of a workload take turns, so that a drift in the machine's speed affects them all."""

    def run(entrants: list[tuple[str, str, int]]) -> Iterator[Results]:
        queue = [trial(*entrant, options) for entrant in entrants]
        for result in run_isolated(queue, threads=options.threads, jobs=options.jobs):
            print(describe(result), flush=True)
            yield result

    runs = list(run([(*pair, 0) for pair in pairs]))
    dropped = outclassed(runs, far_behind)
    later = [
        (workload, optimizer, seed)
        for workload in dict(pairs)
        for seed in range(1, options.seed_count(seeds) * SPRINTS.get(workload, 1))
        for name, optimizer in pairs
        if name == workload and (workload, optimizer) not in dropped
    ]
    return {"runs": [*runs, *run(later)], "jobs": options.jobs}


def outclassed(first: Runs, factor: float) -> set[tuple[str, str]]:
    """The workloads and optimizers whose run scored over `factor` times what NewtonCG's did."""
    ours = {run["workload"]: score(run) for run in first if run["optimizer"] == "NewtonCG"}
    return {
        (run["workload"], run["optimizer"])
        for run in first
        if score(run) > factor * ours.get(run["workload"], math.inf) > 0
    }


def by_workload(results: Results) -> dict[str, Entries]:
    grouped: dict[str, Entries] = {}
    order = list(CONTESTANTS)
    for run in sorted(results["runs"], key=lambda run: (order.index(run["optimizer"]), run["seed"])):
        grouped.setdefault(run["workload"], {}).setdefault(run["optimizer"], []).append(run)
    return {workload: grouped[workload] for workload in BUILDERS if workload in grouped}


def describe(run: Results) -> str:
    name = run["optimizer"] + ("" if run["configuration"] == DEFAULT else f" ({run['configuration']})")
    outcome = run.get("skipped") or run.get("failure") or run["ending"]
    if "curve" in run and "skipped" not in run:
        outcome = (
            f"{error_by(run):.3e} by {run['curve'][-1][0]:.2f} s, {run.get('steps', '?')} steps ({outcome})"
        )
    return f"{run['workload']:<22} seed {run['seed']}  {name:<28} {outcome}"
