"""Optimizers on the workloads at equal wall time."""

import math
import statistics
from collections.abc import Iterable

from benchmarks.contestants import BASELINE, CONTESTANTS, DEFAULT, OURS
from benchmarks.isolation import run_isolated
from benchmarks.options import Options, Results, selected
from benchmarks.screening import load_choices
from benchmarks.tables import number, spread, table, verdict
from benchmarks.trial import MINIMA, describe, final_error, score, trial
from benchmarks.workloads import WORKLOADS

# How many times lower than torch's LBFGS the score should be.
TARGETS = {
    ("poisson", "NewtonCG"): 1000,
    ("burgers", "NewtonCG"): 1000,
    ("surface", "NewtonCG"): 300,
    ("surface", "SSBroyden"): 300,
    ("surface32", "NewtonCG"): 30,
    ("wide", "NewtonCG"): 10,
    ("softmax", "NewtonCG"): 3,
    ("digits", "NewtonCG"): 1,
}
SPRINT_SEEDS = 7  # times as many where a run lasts a fraction of a second, and one hiccup can double it
MEASURES = {"softmax": "seconds to within 1e-9", "digits": "loss"}

Entries = dict[str, list[Results]]  # each optimizer's runs on one workload


def _race(options: Options, optimizers: Iterable[str], threads: int, jobs: int) -> Results:
    choices, tasks = load_choices(), []
    for workload in (name for name in WORKLOADS if selected(name, options.workloads)):
        seconds = options.scale * WORKLOADS[workload](0).seconds
        for seed in range(options.seeds * (SPRINT_SEEDS if workload in MINIMA else 1)):
            for optimizer in (name for name in optimizers if selected(name, options.optimizers)):
                configuration = choices.get(optimizer, {}).get(workload, next(iter(CONTESTANTS[optimizer])))
                tasks.append(trial(workload, optimizer, seed, seconds, configuration))
    runs = []
    for run in run_isolated(tasks, threads=threads, jobs=jobs):
        print(describe(run), flush=True)
        runs.append(run)
    return {"runs": runs, "threads": threads, "jobs": jobs}


def measure(options: Options) -> Results:
    return _race(options, CONTESTANTS, options.threads, options.jobs)


def measure_two_threads(options: Options) -> Results:
    return _race(options, ["NewtonCG", BASELINE], threads=2, jobs=1)


def by_workload(results: Results) -> dict[str, Entries]:
    grouped: dict[str, Entries] = {}
    order = list(CONTESTANTS)
    for run in sorted(results["runs"], key=lambda run: order.index(run["optimizer"])):
        grouped.setdefault(run["workload"], {}).setdefault(run["optimizer"], []).append(run)
    return {workload: grouped[workload] for workload in WORKLOADS if workload in grouped}


def entered(entries: Entries) -> Entries:
    return {name: runs for name, runs in entries.items() if "skipped" not in runs[0]}


def _median(runs: list[Results]) -> float:
    return statistics.median(map(score, runs))


def _ratio(entries: Entries, optimizer: str) -> float:
    return _median(entries[BASELINE]) / _median(entries[optimizer]) if BASELINE in entries else math.nan


def _measure_of(workload: str, entries: Entries) -> str:
    seconds = next(iter(entries.values()))[0]["seconds"]
    return f"{MEASURES.get(workload, 'test error')}, {seconds:g} s"


def _scores(runs: list[Results]) -> str:
    return spread([score(run) for run in runs])


def _notes(runs: list[Results]) -> str:
    notes = [f"seed {run['seed']}: {run['failure']}" for run in runs if "failure" in run]
    for ending in ("stopped", "diverged"):
        if count := sum(run.get("ending") == ending for run in runs):
            notes.append(f"{ending} early in {count} of {len(runs)}")
    if runs[0]["workload"] in MINIMA and math.isinf(_median(runs)):
        notes.append(f"final gap {number(statistics.median(map(final_error, runs)))}")
    return "; ".join(notes)


def render_targets(results: Results) -> str:
    rows = []
    for workload, entries in by_workload(results).items():
        for optimizer, runs in entered(entries).items():
            if (target := TARGETS.get((workload, optimizer))) and BASELINE in entries:
                ratio = _ratio(entries, optimizer)
                measured = [
                    _measure_of(workload, entries),
                    optimizer,
                    _scores(runs),
                    _scores(entries[BASELINE]),
                ]
                rows.append(
                    [f"`{workload}`", *measured, number(ratio), f"{target:,}", verdict(ratio >= target)]
                )
    header = ["Workload", "Measure, budget", "Optimizer", "Ours", "torch's LBFGS", "Ratio", "Target", "Met"]
    return table(header, rows) if rows else ""


def _losses(results: Results) -> str:
    lines, raced = [], False
    for workload, entries in by_workload(results).items():
        if "NewtonCG" in entries:
            raced, ours = True, _median(entries["NewtonCG"])
            for name, runs in entered(entries).items():
                if _median(runs) < ours:
                    who = f"our own `{name}`" if name in OURS else name
                    lines.append(f"- `{workload}`: {who}, {number(_median(runs))} against {number(ours)}.")
    if not raced:
        return ""
    return "### Where NewtonCG loses\n\n" + ("\n".join(lines) or "No other optimizer has a lower median.")


def _standings(workload: str, entries: Entries) -> str:
    rows = []
    for name, runs in sorted(entered(entries).items(), key=lambda entry: _median(entry[1])):
        configuration = "" if runs[0]["configuration"] == DEFAULT else runs[0]["configuration"]
        label = f"**{name}**" if name in OURS else name
        rows.append([label, configuration, _scores(runs), number(_ratio(entries, name)), _notes(runs)])
    rows += [
        [name, "", "–", "–", runs[0]["skipped"]] for name, runs in entries.items() if "skipped" in runs[0]
    ]
    header = ["Optimizer", "Configuration", "Median (least to most)", "Ratio", "Notes"]
    return f"### `{workload}`: {_measure_of(workload, entries)}\n\n{table(header, rows)}"


def render(results: Results) -> str:
    standings = [_standings(workload, entries) for workload, entries in by_workload(results).items()]
    workers = f"Threads for each run: {results['threads']}. Runs at a time: {results['jobs']}."
    return "\n\n".join(filter(None, [render_targets(results), _losses(results), *standings, workers]))
