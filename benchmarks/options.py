"""What the command line tells a section."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

Results = dict[str, Any]  # a section's raw measurements, as stored in JSON


@dataclass(frozen=True)
class Options:
    workloads: list[str] | None = None
    optimizers: list[str] | None = None
    problems: list[str] | None = None
    seeds: int = 3
    scale: float = 1.0
    threads: int = 1
    jobs: int = 1
    nist: Path | None = None
    long_optimizer: str = "NewtonCG"
    points: int = 20_000
    verbose: bool = False

    @property
    def complete(self) -> bool:
        """Whether the run is the documented one, so that its results may replace the published ones."""
        filtered = self.workloads or self.optimizers or self.problems
        return not filtered and self.seeds >= 3 and self.scale == 1 and self.threads == 1


def selected(name: str, names: list[str] | None) -> bool:
    return not names or name in names
