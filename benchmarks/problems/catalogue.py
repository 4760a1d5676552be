"""Every workload of the races, by family and by name."""

from collections.abc import Callable

from benchmarks.problems.base import Hosted, Workload
from benchmarks.problems.fine_tuning import FINE_TUNING
from benchmarks.problems.habits import HABITS
from benchmarks.problems.idioms import IDIOMS
from benchmarks.problems.large import LARGE
from benchmarks.problems.libraries import LIBRARIES
from benchmarks.problems.long_loops import LONG_LOOPS
from benchmarks.problems.loop_habits import LOOP_HABITS
from benchmarks.problems.loops import LOOPS
from benchmarks.problems.pinns import PINNS
from benchmarks.problems.programs import PROGRAMS
from benchmarks.problems.task import Task
from benchmarks.problems.unseen_loops import UNSEEN_LOOPS
from benchmarks.problems.workloads import WORKLOADS

Builders = dict[str, Callable[..., Workload | Hosted | Task]]

FAMILIES: dict[str, Builders] = {
    "race": WORKLOADS,
    "habits": HABITS,
    "idioms": IDIOMS,
    "pinns": PINNS,
    "programs": PROGRAMS,
    "libraries": LIBRARIES,
    "loops": LOOPS,
    "loop_habits": LOOP_HABITS,
    "long_loops": LONG_LOOPS,
    "unseen_loops": UNSEEN_LOOPS,
    "fine_tuning": FINE_TUNING,
    "large": LARGE,
}
BUILDERS: Builders = {name: builder for family in FAMILIES.values() for name, builder in family.items()}
TASKS = [*LOOPS, *FINE_TUNING, *LOOP_HABITS, *LONG_LOOPS, *UNSEEN_LOOPS]


def build(name: str, seed: int) -> Workload | Hosted:
    problem = BUILDERS[name](seed)
    return problem.workload() if isinstance(problem, Task) else problem


def expand(names: list[str]) -> list[str]:
    """The workloads that these names of workloads and families stand for."""
    return list(dict.fromkeys(member for name in names for member in FAMILIES.get(name, [name])))
