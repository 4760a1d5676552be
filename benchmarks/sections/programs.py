"""Scientific programs at their usual sizes: NewtonCG's choice of step, and its steps on samples."""

from benchmarks.harness.options import Results
from benchmarks.harness.racing import Race
from benchmarks.harness.scores import Entries, sooner
from benchmarks.harness.standings import overview, versus
from benchmarks.peers.roster import FORCED, TORCH_LBFGS
from benchmarks.problems.large import LARGE
from benchmarks.problems.programs import PROGRAMS

CHOICE = Race(list(PROGRAMS), ("NewtonCG", *FORCED, "Adam"))
SIZE = Race(list(LARGE), ("NewtonCG", TORCH_LBFGS, "SOAP"))


def _price(_: str, entries: Entries) -> str:
    """The defaults' time to their own error over that of the sooner forced mode."""
    ratios = [sooner(entries, mode, "NewtonCG") for mode in FORCED]
    ratio = max((ratio for ratio in ratios if ratio >= 0), default=None)
    return "–" if ratio is None else f"{ratio:.2f}" if ratio > 1 else "1 or less"


def render_choice(results: Results) -> str:
    return overview(results, versus(*CHOICE.optimizers) | {"Price of the choice": _price})


def render_size(results: Results) -> str:
    return overview(results, versus(*SIZE.optimizers))
