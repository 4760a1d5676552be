"""NewtonCG inside scientific-ML libraries, against torch's LBFGS and each library's usual recipe."""

import statistics

from benchmarks.harness.options import Results
from benchmarks.harness.racing import FAR_BEHIND, Race, by_workload
from benchmarks.harness.scores import lead
from benchmarks.harness.standings import against, in_full, overview, path, scores
from benchmarks.harness.tables import number, paragraphs, verdict
from benchmarks.peers.roster import TORCH_LBFGS
from benchmarks.problems.libraries import LIBRARIES

RECIPE = "recipe"
RACE = Race(list(LIBRARIES), ("NewtonCG", TORCH_LBFGS, RECIPE), FAR_BEHIND)
TARGET = 10  # times lower than the better rival's error, in the median over the rows


def _tally(results: Results) -> str:
    leads = [
        min(lead(entries, "NewtonCG", rival) for rival in entries if rival != "NewtonCG")
        for entries in by_workload(results).values()
        if "NewtonCG" in entries and len(entries) > 1
    ]
    if not leads:
        return ""
    ahead, typical = sum(ratio > 1 for ratio in leads), statistics.median(leads)
    return (
        f"NewtonCG is ahead of the best rival of this run on {ahead} of {len(leads)} rows, with a "
        f"median ratio of {number(typical)}. The target is every row, and {TARGET}. "
        f"Met: {verdict(ahead == len(leads) and typical >= TARGET)}."
    )


def render(results: Results) -> str:
    columns = {
        **against(TORCH_LBFGS),
        "Usual recipe": lambda _, entries: scores(entries, RECIPE),
        "Ratio to it": lambda _, entries: number(lead(entries, "NewtonCG", RECIPE)),
        "Path": lambda _, entries: path(entries),
    }
    return paragraphs(overview(results, columns), _tally(results), in_full(results))
