"""What each mechanism of the stochastic step is worth, in equal steps on tasks that did not tune it."""

import math
import statistics
import time
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice
from unittest import mock

import torch

from benchmarks.harness.isolation import Job, Publish, run_isolated
from benchmarks.harness.options import Options, Results, selected
from benchmarks.harness.tables import table
from benchmarks.problems.catalogue import BUILDERS
from benchmarks.problems.unseen_loops import normalised_digits
from torchopt2 import NewtonCG
from torchopt2.stochastic import step_size, stepper, update
from torchopt2.stochastic.constants import CONSTANTS

STEPS = {"shifted_digits": 600, "gated_text": 400, "flow": 400, "heavy_tails": 3000, "two_towers": 600}
STEPS |= {"links": 2500, "bandit": 1500, "sound": 600, "two_layers": 50, "operator": 400}
STEPS |= {"normalised_digits": 400}
TASKS = BUILDERS | {"normalised_digits": normalised_digits}
SCORINGS = 5  # evenly spaced; the lowest counts

WHOLE = "nothing"
VARIANTS: dict[str, dict[str, float]] = {
    WHOLE: {},
    "the bases": {"whole": 0, "rank": 0},
    "the average": {"interpolation": 1, "least_interpolation": 1},
    "the interpolation, so y = z": {"interpolation": 1, "least_interpolation": 1},
    "the fall as 1/√k": {"hold": math.inf},
    "the brake": {"bounce": math.inf},
    "the early forgetting": {},
    "the persistence": {"response": 0},
    "the running means of a and λ": {},
    "the sums": {"signal": 0},
    "the variance ratio": {},
    "the shrinkage": {"shrink": 0},
    "the clipping": {"clip": math.inf},
    "the rule for tables": {},
    "the longer average of a table": {"table": 1},
    "the rule for trained matrices": {"trained": math.inf},
    "the rule for tiny weights": {"small": 1e-9},
    "the rule for gains": {},
    "the rule for round-off": {},
}
PATCHES = {
    "the variance ratio": mock.patch.object(
        update, "_variance_ratio", lambda p, *_: torch.ones_like(p.prior)
    ),
    "the average": mock.patch.object(stepper, "average_weight", lambda *_: CONSTANTS.table),  # so c = 1
    "the early forgetting": mock.patch.object(
        update, "square_weight", lambda n, c: max(1 / n, c.square_weight)
    ),
    "the rule for tables": mock.patch.object(stepper, "is_table", lambda _: False),
    "the running means of a and λ": mock.patch.object(update, "_RECENT", 1),
    "the rule for gains": mock.patch.object(step_size, "_for_gains", lambda _: 1.0),
    "the rule for round-off": mock.patch.object(update, "for_round_off", torch.ones_like),
}


def _train(publish: Publish, workload: str, without: str, seed: int, steps: int) -> None:
    task, losses, seconds = TASKS[workload](seed), [], 0.0
    method = stepper.Stepper(lambda _: None, replace(CONSTANTS, **VARIANTS[without]))
    state, groups = defaultdict(dict), NewtonCG(task.parameters()).param_groups
    with PATCHES.get(without, nullcontext()):
        for k, batch in enumerate(islice(task.batches(), steps)):
            start = time.process_time()
            with torch.no_grad():
                method.look_ahead(state, groups)
            task.model.zero_grad()
            task.loss(batch).backward()
            with torch.no_grad():
                method.apply(method.gradient(state, groups, has_closure=True), 1.0, k, has_closure=True)
            seconds += time.process_time() - start
            if (k + 1) * SCORINGS // steps > k * SCORINGS // steps:
                losses.append(task.score())
    publish({"loss": min(loss if math.isfinite(loss) else math.inf for loss in losses), "seconds": seconds})


def measure(options: Options) -> Results:
    queue = [
        Job(_train, {"workload": name, "without": without, "seed": seed, "steps": steps}, 600)
        for name, steps in ((name, math.ceil(options.scale * steps)) for name, steps in STEPS.items())
        if selected(name, options.workloads)
        for without in VARIANTS
        for seed in range(options.seed_count())
    ]
    return {"runs": list(run_isolated(queue, jobs=options.jobs)), "jobs": options.jobs}


def render(results: Results) -> str:
    runs = defaultdict(list)
    for run in results["runs"]:
        runs[run["without"], run["workload"]].append(run)
    names = [name for name in STEPS if (WHOLE, name) in runs]

    def ratios(without: str, key: str) -> dict[str, float]:
        def median(variant: str, name: str) -> float:
            return statistics.median(run.get(key, math.inf) for run in runs[variant, name])

        return {name: median(without, name) / median(WHOLE, name) for name in names}

    def row(without: str) -> list[str]:
        losses = ratios(without, "loss")
        extremes = [
            f"{losses[name]:.2f}, `{name}`" for name in (f(losses, key=losses.get) for f in (max, min))
        ]
        loss, seconds = (statistics.geometric_mean(r.values()) for r in (losses, ratios(without, "seconds")))
        return [without, f"{loss:.2f}", *extremes, f"{seconds:.2f}"]

    rows = [row(without) for without in VARIANTS if without != WHOLE]
    return table(["Without", "Loss", "Highest", "Lowest", "Time"], rows)
