"""One run of a program, in a copy of its checkout. The clock runs from its first step to its last."""

import contextlib
import math
import os
import random
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from benchmarks.harness.isolation import Publish
from benchmarks.harness.referee import Finished
from benchmarks.public import scoring
from benchmarks.public.programs import PROGRAMS, Edits, Program
from torchopt2 import NewtonCG

RECIPE = "recipe"


def checkout(program: Program, checkouts: Path) -> Path:
    if program.repository is None:
        return Path(__file__).parent
    return checkouts / program.repository.split("/")[1].split("@")[0]


def edited(source: str, edits: Edits, **values: int) -> str:
    for pattern, replacement in edits.items():
        source, count = re.subn(pattern, replacement.format(**values), source)
        if not count:
            raise ValueError(f"The script has no {pattern!r}. Check out the commit that was raced.")
    return source


class _Stopwatch:
    def __init__(self, deadline: float) -> None:
        self.deadline, self._start = deadline, math.nan
        self._ends: list[float] = []  # of the steps

    def before_step(self, *_: object) -> None:
        if not self._ends:
            self._start = time.process_time()
        elif time.process_time() - self._start > self.deadline:
            raise Finished("time")

    def after_step(self, *_: object) -> None:
        self._ends.append(time.process_time() - self._start)

    def readings(self) -> dict[str, float]:
        """The pace is in seconds a step over the second half, since the first steps cost the most."""
        ends = [0.0, *self._ends]
        late = ends[len(self._ends) // 2 :]
        pace = (late[-1] - late[0]) / max(len(late) - 1, 1)
        return {"seconds": ends[-1], "steps": len(self._ends), "pace": pace}


def run(
    publish: Publish, program: str, optimizer: str, seed: int, length: int, deadline: float, checkouts: str
) -> None:
    """It changes the process for good, so each run needs its own."""
    chosen, watch = PROGRAMS[program], _Stopwatch(deadline)
    edits = {**chosen.edits, **({} if optimizer == RECIPE else chosen.swap)}
    names: dict[str, Any] = {"__name__": "__main__", "NewtonCG": NewtonCG, "scoring": scoring}
    register_optimizer_step_pre_hook(watch.before_step)
    register_optimizer_step_post_hook(watch.after_step)
    with (
        tempfile.TemporaryDirectory() as folder,
        open(os.devnull, "w") as silence,
        contextlib.redirect_stdout(silence),
        contextlib.redirect_stderr(silence),
    ):
        ignore = shutil.ignore_patterns(".git")
        shutil.copytree(checkout(chosen, Path(checkouts)), folder, ignore=ignore, dirs_exist_ok=True)
        script = Path(folder, chosen.script)
        if (ours := Path(__file__).parent / chosen.script).is_file():
            shutil.copy(ours, script)
        names["__file__"] = str(script)
        os.chdir(script.parent)
        sys.path[:0] = [str(script.parent), folder]
        sys.argv = [script.name, *chosen.arguments.format(length=length, seed=seed).split()]
        for set_seed in (random.seed, np.random.seed, torch.manual_seed):
            set_seed(seed)
        source = edited(script.read_text(encoding="utf-8"), edits, length=length, seed=seed)
        with contextlib.suppress(Finished):
            exec(compile(source, script, "exec"), names)
        torch.manual_seed(0)
        with torch.no_grad():
            publish({"score": chosen.score(names), **watch.readings()})
