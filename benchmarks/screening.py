"""Choose each peer's configuration for each workload, by runs on a seed that the race does not use."""

import json
from pathlib import Path

from benchmarks.contestants import CONTESTANTS
from benchmarks.isolation import run_isolated
from benchmarks.options import Options, Results, selected
from benchmarks.trial import describe, final_error, score, trial
from benchmarks.workloads import WORKLOADS

CHOICES = Path(__file__).with_name("peer_choices.json")
SEED = 100


def load_choices() -> dict[str, dict[str, str]]:
    return json.loads(CHOICES.read_text(encoding="utf-8"))


def _rank(run: Results) -> tuple[bool, float, float]:
    return "skipped" in run, score(run), final_error(run)


def screen(options: Options) -> None:
    """Update the table of choices for the selected peers and workloads, unless the runs were shortened."""
    choices = load_choices()
    for workload in (name for name in WORKLOADS if selected(name, options.workloads)):
        seconds = options.scale * WORKLOADS[workload](SEED).seconds
        for peer, configurations in CONTESTANTS.items():
            if len(configurations) > 1 and selected(peer, options.optimizers):
                tasks = [trial(workload, peer, SEED, seconds, name) for name in configurations]
                runs = sorted(run_isolated(tasks, jobs=options.jobs), key=_rank)
                print(*map(describe, runs), sep="\n", end="\n\n", flush=True)
                choices.setdefault(peer, {})[workload] = runs[0]["configuration"]
        if options.scale == 1:
            CHOICES.write_text(json.dumps(choices, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
