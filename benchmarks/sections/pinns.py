"""Physics-informed networks that the literature calls hard, against the methods that it recommends."""

from benchmarks.harness.options import Results
from benchmarks.harness.racing import FAR_BEHIND, Race
from benchmarks.harness.scores import Entries, halfway, median
from benchmarks.harness.standings import against, in_full, overview
from benchmarks.harness.tables import number, paragraphs, verdict
from benchmarks.peers.roster import TORCH_LBFGS
from benchmarks.problems.pinns import PINNS

RACE = Race(
    list(PINNS), ("NewtonCG", "SSBroyden", TORCH_LBFGS, "Adam+LBFGS", "SOAP", "SciMBA-ENG"), FAR_BEHIND
)
TARGET_ERRORS = {"convection": 1e-3, "wave": 1e-2, "reaction32": 1e-4, "helmholtz32": 1e-4}


def _met(workload: str, entries: Entries) -> str:
    judged = workload in TARGET_ERRORS and "NewtonCG" in entries
    return verdict(median(entries["NewtonCG"]) <= TARGET_ERRORS[workload]) if judged else ""


def at_half_time(_: str, entries: Entries) -> str:
    return number(halfway(entries["NewtonCG"])) if "NewtonCG" in entries else "–"


def render(results: Results) -> str:
    columns = {
        **against(TORCH_LBFGS),
        "NewtonCG at half time": at_half_time,
        "Target error": lambda workload, _: (
            f"{TARGET_ERRORS[workload]:.0e}" if workload in TARGET_ERRORS else ""
        ),
        "Met": _met,
    }
    return paragraphs(overview(results, columns), in_full(results))
