"""NewtonCG against torch's LBFGS on the problems of `habits`."""

import statistics

import torchopt2
from benchmarks.contestants import BASELINE, CONTESTANTS
from benchmarks.habits import HABITS, SECONDS
from benchmarks.isolation import run_isolated
from benchmarks.options import Options, Results, selected
from benchmarks.tables import number, spread, table
from benchmarks.trial import score, trial

RIVALS = ("NewtonCG", BASELINE)


def _path(habit: str) -> str:
    workload, names = HABITS[habit](0), []
    optimizer = torchopt2.NewtonCG(workload.model.parameters())
    for _ in range(20):
        optimizer.step(workload.loss)
        names += [optimizer.report.curvature, optimizer.report.preconditioner]
    return ", ".join(dict.fromkeys(names))


def measure(options: Options) -> Results:
    habits = [name for name in HABITS if selected(name, options.workloads)]
    tasks = [
        trial(habit, optimizer, seed, options.scale * SECONDS, next(iter(CONTESTANTS[optimizer])))
        for habit in habits
        for seed in range(options.seeds)
        for optimizer in RIVALS
    ]
    runs = list(run_isolated(tasks, jobs=options.jobs))
    return {"runs": runs, "paths": {habit: _path(habit) for habit in habits}}


def render(results: Results) -> str:
    rows = []
    for habit, path in results["paths"].items():
        runs = [run for run in results["runs"] if run["workload"] == habit]
        new, old = ([score(run) for run in runs if run["optimizer"] == name] for name in RIVALS)
        ratio = statistics.median(old) / max(statistics.median(new), 1e-300)
        rows.append([HABITS[habit].__doc__, path, spread(new), spread(old), number(ratio)])
    return table(["Habit", "Path", "NewtonCG", "torch's LBFGS", "Ratio"], rows)
