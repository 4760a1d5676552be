"""The benchmarks' clock, scoring and page rewriting. Nothing here is timed."""

import contextlib
import itertools
import math
from pathlib import Path

import pytest
import torch

from benchmarks.harness import scores
from benchmarks.harness.options import Options
from benchmarks.harness.racing import outclassed
from benchmarks.harness.referee import Finished, Referee
from benchmarks.harness.tables import replace_block, table
from benchmarks.peers.driving import drive
from benchmarks.problems import workloads
from benchmarks.problems.base import Hosted
from benchmarks.public import running


def test_the_pace_of_a_public_program_leaves_out_its_slow_start(monkeypatch):
    clock = iter([100, 109, 112, 114, 116, 118])
    monkeypatch.setattr(running.time, "process_time", lambda: next(clock))
    stopwatch = running._Stopwatch(math.inf)
    stopwatch.before_step()
    for _ in range(5):
        stopwatch.after_step()
    assert stopwatch.readings() == {"seconds": 18, "steps": 5, "pace": 2}


def test_only_an_optimizer_far_behind_is_spared_further_seeds():
    errors = {"NewtonCG": 1.0, "ahead": 0.01, "near": 9.0, "far": 11.0, "failed": math.nan}
    runs = [
        {"workload": "w", "optimizer": k, "measure": "last", "curve": [(0, e)]} for k, e in errors.items()
    ]
    assert outclassed(runs, 10) == {("w", "far"), ("w", "failed")}
    assert not outclassed(runs, math.inf) and not outclassed(runs[1:], 10)


def test_a_step_that_ends_after_the_deadline_gets_no_credit():
    workload = workloads.miniature()
    referee = Referee(workload, seconds=10)
    referee.elapsed = iter([9, 11]).__next__
    referee.move_to(referee.point() / 2)
    in_time = workload.error()
    referee.accept()
    referee.move_to(referee.point() / 2)
    with pytest.raises(Finished):
        referee.accept()
    referee.sample()
    assert referee.curve[-1] == (9, in_time)


def test_only_the_marked_block_is_rewritten():
    page = "a\n<!-- x:start -->\nold\n<!-- x:end -->\nb\n<!-- y:start -->\nkept\n<!-- y:end -->\n"
    content = table(["h"], [[r"\1"]])
    rewritten = replace_block(page, "x", content)
    assert rewritten == page.replace("old", "\n| h |\n| --- |\n| \\1 |\n")
    assert replace_block(rewritten, "x", content) == rewritten
    with pytest.raises(ValueError, match="z:start"):
        replace_block(page, "z", content)


def test_a_filtered_or_shortened_run_is_published_only_on_request():
    assert Options(jobs=2, nist=Path()).published
    for change in [
        {"scale": 0.5},
        {"seeds": 1},
        {"threads": 2},
        {"cap": 5},
        {"device": "cuda"},
        {"workloads": ["wide"]},
        {"optimizers": ["Adam"]},
    ]:
        assert not Options(**change).published
        assert Options(**change, publish=True).published
        assert len(Options(**change).departures()) == 1


def test_each_step_gets_a_new_batch():
    workload, drawn = workloads.miniature(), []
    workload.next_batch = lambda: drawn.append(None)
    referee = Referee(workload, seconds=10)
    referee.elapsed = itertools.count().__next__
    with pytest.raises(Finished, match="time"):
        drive(referee, lambda parameters: torch.optim.SGD(parameters, 0.1))
    assert len(drawn) == referee.steps + 1 == 6


def test_steps_in_a_librarys_own_loop_are_credited():
    workload = workloads.miniature()

    def train(make):
        optimizer = make(workload.parameters())
        while True:
            optimizer.zero_grad()
            workload.loss().backward()
            optimizer.step()

    referee = Referee(Hosted(workload.model, train, workload.error, 3), seconds=3)
    referee.elapsed = itertools.count(1).__next__
    with pytest.raises(Finished, match="time"):
        drive(referee, lambda parameters: torch.optim.SGD(parameters, 0.1))
    times, errors = zip(*referee.curve, strict=True)
    assert times == (0, 1, 2, 3) and errors[-1] < errors[0]


def test_complex_weights_are_moved_whole():
    workload = workloads.miniature()
    workload.model.z = torch.nn.Parameter(torch.tensor([1 + 2j], dtype=torch.complex128))
    referee = Referee(workload, seconds=10)
    referee.move_to(2 * referee.point())
    assert workload.model.z.item() == 2 + 4j


def run(measure, *curve):
    return {"seed": 0, "measure": measure, "curve": curve}


def test_a_held_out_loss_counts_at_its_lowest_and_an_error_at_its_last():
    curve = (0, 3.0), (1, 1.0), (2, 2.0)
    assert scores.score(run("lowest", *curve)) == 1
    assert scores.score(run("last", *curve)) == 2
    assert scores.score(run("last", *curve, (3, math.nan))) == math.inf
    assert scores.score({"failure": "never began"}) == math.inf


def test_sooner_compares_the_times_to_the_rivals_lowest_loss():
    entries = {"a": [run("lowest", (0, 9), (2, 3), (4, 1))], "b": [run("lowest", (0, 9), (6, 3), (8, 4))]}
    assert scores.sooner(entries, "a", "b") == 3
    assert scores.sooner(entries, "b", "a") == 0


@pytest.mark.parametrize(("losses_change", "steps"), [(False, 20), (True, 50)])
def test_weights_that_stand_still_end_a_run_only_if_the_loss_does_too(losses_change, steps):
    workload, calls = workloads.miniature(), itertools.count()
    workload.loss = lambda: torch.tensor(1.0 + losses_change * next(calls))
    referee = Referee(workload, 1e6)
    with contextlib.suppress(Finished):
        for _ in range(50):
            referee.loss()
            referee.accept()
    assert referee.steps == steps
