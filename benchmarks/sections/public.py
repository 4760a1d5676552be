"""Public programs against their own recipes, at equal CPU time, with only the optimizer's line changed."""

import math
import statistics
from collections.abc import Iterable

from benchmarks.harness.isolation import Job, run_isolated
from benchmarks.harness.options import Options, Results, selected
from benchmarks.harness.scores import Runs
from benchmarks.harness.tables import paragraphs, ratio, spread, table
from benchmarks.public.programs import PROGRAMS
from benchmarks.public.running import RECIPE, checkout, run

OURS = "NewtonCG"
PILOT = 0.1  # of a scheduled program's length, which shows how much of it NewtonCG can run in the same time
ALLOWANCE = 1800  # seconds

Entrant = tuple[str, str, int, float, float]  # program, optimizer, seed, length, deadline


def _run_all(entrants: Iterable[Entrant], options: Options) -> Runs:
    queue, runs = [], []
    for program, optimizer, seed, length, deadline in entrants:
        arguments = {"program": program, "optimizer": optimizer, "seed": seed, "deadline": deadline}
        arguments |= {"length": max(round(length), 1), "checkouts": str(options.checkouts.resolve())}
        queue.append(Job(run, arguments, ALLOWANCE))
    for result in run_isolated(queue, jobs=options.jobs):
        del result["checkouts"]
        print(result, flush=True)
        runs.append(result)
    return runs


def _pace(runs: Runs, program: str) -> float:
    """Seconds a step."""
    paces = [run["pace"] for run in runs if run["program"] == program and "score" in run]
    return statistics.median(paces) if paces else math.nan


def measure(options: Options) -> Results:
    """NewtonCG is stopped at the time that the recipe took on the same seed."""
    lengths = {
        name: options.scale * program.length
        for name, program in PROGRAMS.items()
        if selected(name, options.programs) and checkout(program, options.checkouts).is_dir()
    }
    seeds = range(options.seed_count())
    recipes = _run_all(
        ((name, RECIPE, s, n, math.inf) for name, n in lengths.items() for s in seeds), options
    )
    scheduled = [name for name in lengths if PROGRAMS[name].is_scheduled]
    pilots = _run_all(((name, OURS, 100, PILOT * lengths[name], math.inf) for name in scheduled), options)
    shares = {name: _pace(recipes, name) / _pace(pilots, name) for name in scheduled}
    entrants = [
        (name, OURS, recipe["seed"], share * lengths[name], recipe["seconds"])
        for recipe in recipes
        if "score" in recipe and math.isfinite(share := shares.get(name := recipe["program"], 10))
    ]
    return {"runs": recipes + _run_all(entrants, options), "jobs": options.jobs}


def _outcome(ours: list[float], theirs: list[float], *, higher_is_better: bool) -> str:
    """A median inside the recipe's range of seeds is level with it."""
    median = statistics.median(ours)
    if min(theirs) <= median <= max(theirs):
        return "level"
    return "win" if (median > max(theirs)) == higher_is_better else "**loss**"


def _row(name: str, runs: Runs) -> list[str]:
    program = PROGRAMS[name]
    sides = [[run for run in runs if run["optimizer"] == optimizer] for optimizer in (OURS, RECIPE)]
    if failure := next(
        (run["failure"] for run in runs if "failure" in run), None if all(sides) else "no run"
    ):
        return [f"`{name}`", program.measure, *5 * "–", f"**failed:** {failure}"]
    scores = [[run["score"] for run in side] for side in sides]
    steps, seconds = (
        ", ".join(f"{statistics.median(run[key] for run in side):,.0f}" for side in sides)
        for key in ("steps", "seconds")
    )
    medians = list(map(statistics.median, scores))
    outcome = _outcome(*scores, higher_is_better=program.higher_is_better)
    return [
        f"`{name}`",
        program.measure,
        *map(spread, scores),
        ratio(medians[0] / medians[1]),
        steps,
        seconds,
        outcome,
    ]


def render(results: Results) -> str:
    grouped = {name: [run for run in results["runs"] if run["program"] == name] for name in PROGRAMS}
    rows = [_row(name, runs) for name, runs in grouped.items() if runs]
    header = [
        "Program",
        "Measure",
        OURS,
        "Its recipe",
        "Ratio",
        "Steps of each",
        "Seconds of each",
        "Outcome",
    ]
    missing = [f"`{name}`" for name, runs in grouped.items() if not runs]
    return paragraphs(table(header, rows), f"Not run: {', '.join(missing)}." if missing else "")
