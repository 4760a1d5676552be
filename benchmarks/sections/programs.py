"""Scientific programs at their usual sizes: NewtonCG's choice of step, and its steps on samples."""

from benchmarks.harness.options import Results
from benchmarks.harness.racing import Race
from benchmarks.harness.standings import overview, versus
from benchmarks.peers.roster import FORCED, TORCH_LBFGS
from benchmarks.problems.large import LARGE
from benchmarks.problems.programs import PROGRAMS

CHOICE = Race(list(PROGRAMS), ("NewtonCG", *FORCED, "Adam"))
SIZE = Race(list(LARGE), ("NewtonCG", TORCH_LBFGS, "SOAP"))


def render_choice(results: Results) -> str:
    return overview(results, versus(*CHOICE.optimizers))


def render_size(results: Results) -> str:
    return overview(results, versus(*SIZE.optimizers))
