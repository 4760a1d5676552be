"""Runs that work in one process and in two. Under torchrun, each rank saves the results of all of them."""

import math
import os
import sys
import time
import traceback
import warnings
from contextlib import ExitStack, nullcontext
from dataclasses import asdict
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchopt2
from tests.contract.imitations import Memory, OtherRounding
from tests.contract.problems import closure_of
from tests.newton.many_rows import Poisson
from tests.optimizers.smooth_fit import Fit, is_waiting
from tests.training.problems import flat, network, squared_error, table
from torchopt2 import LBFGS, SGD, NewtonCG, fit, solve
from torchopt2.distributed.ranks import Ranks
from torchopt2.linalg.vector import ParameterVector

ROWS, FIRST_SHARD = 50, 37
DEVICE = "cpu"  # or under NCCL, this rank's GPU
ON_GPUS = ("exact", "chunks", "ddp", "preconditioner", "float32", "fault", "stop", "rounding", "out_of_step")

# Methods that draw nothing at random, so that two ranks must follow the path of one process.
EXACT = {
    "hessian": partial(NewtonCG, curvature="hessian", preconditioner=None),
    "cholesky": partial(NewtonCG, preconditioner="cholesky"),
    "SGD": partial(SGD, lr=0.1, momentum=0.5),
    **{
        name: getattr(torchopt2, name)
        for name in ("Newton", "TrustRegion", "LevenbergMarquardt", "BatchGD", "MiniBatchGD")
    },
    **{
        name: partial(getattr(torchopt2, name), max_iter=2)
        for name in ("LBFGS", "BFGS", "DFP", "SR1", "SSBroyden", "NonlinearCG")
    },
}


class OnceDifferentiableCosh(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cosh()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].sinh()


PRECONDITIONERS = ("auto", "cholesky", "sketch", "kronecker", "lbfgs", None)
UNLIKE = {
    "unrecognised": lambda r: r.cosh().log().mean(),
    "coupled_rows": lambda r: (r - r.mean()).square().mean(),
    "no_second_derivative": lambda r: OnceDifferentiableCosh.apply(r).mean(),
}
FAULTS = ("nan", "infinite_gradient", "linalg", "exception", "interrupt")
FAULTY_CALLS = (1, 2, 3)
WIDE = 48  # enough parameters for NewtonCG to keep the Jacobian as layer factors


def rank():
    return dist.get_rank() if dist.is_initialized() else 0


def shard(dtype=torch.float64):
    """Uneven shards of the table, or all of it in a single process."""
    data = tuple(column.to(DEVICE) for column in table(ROWS, dtype))
    return tuple(c.tensor_split([FIRST_SHARD])[rank()] for c in data) if dist.is_initialized() else data


def wrap(model, **options):
    return DistributedDataParallel(model.to(DEVICE), **options) if dist.is_initialized() else model


def outcome(model, report):
    named = {"status": report.status.name, "declined": bool(report.declined)}  # Each rank has its own reason.
    return {"x": flat(model).cpu(), **asdict(report), **named}


def train(make, epochs=3, dtype=torch.float64, width=6, ddp=(), **options):
    model = wrap(network(dtype, width), **dict(ddp))
    report = fit(make(model.parameters()), squared_error(model), shard(dtype), epochs=epochs, **options)
    return outcome(model, report)


def weighted(make, **options):
    """Class weights, and ignored labels of which the second rank has more than its share."""
    torch.manual_seed(0)
    model, (x, y) = wrap(nn.Linear(2, 3).double()), table(ROWS)
    labels = torch.bucketize(y[:, 0], y.new_tensor([-0.1, 0.2]))
    labels[30:45] = -100
    data = [c.tensor_split([FIRST_SHARD])[rank()] if dist.is_initialized() else c for c in (x, labels)]

    def loss(x, labels):
        return (
            F.cross_entropy(model(x), labels, x.new_tensor([1, 5, 0.3]))
            + next(model.parameters()).norm() / 50
        )

    options = options if dist.is_initialized() else {}
    return outcome(model, fit(make(model.parameters()), loss, data, epochs=3, validation=data, **options))


def ordinary_closure(model, optimizer, dtype=torch.float64):
    x, y = shard(dtype)
    weight = len(x) / ROWS * (dist.get_world_size() if dist.is_initialized() else 1)

    def closure():
        optimizer.zero_grad()
        loss = weight * F.mse_loss(model(x), y)
        loss.backward()
        return loss

    return closure


def unwrapped(name):
    """No wrapper, a plain loop of steps, and a second rank that starts from other parameters."""
    model = network()
    if rank():
        nn.init.ones_(model[0].weight)
    optimizer = EXACT[name](model.parameters(), process_group=dist.group.WORLD)
    closure = ordinary_closure(model, optimizer)
    for _ in range(3):
        optimizer.step(closure)
    return outcome(model, optimizer.report)


def independent():
    """Neither a wrapper nor a group: each rank has a problem of its own."""
    x = torch.zeros(1, requires_grad=True)
    solve(LBFGS([x]), lambda: (x - 1 - rank()).square().sum())
    return x.item()


def faulty(kind, fault, call):
    """The second rank's closure goes wrong at one call, and training then goes on."""
    model = wrap(network())
    optimizer = kind(model.parameters())
    healthy, calls, error = ordinary_closure(model, optimizer), [], None

    def closure():
        calls.append(None)
        if rank() == 0 or len(calls) != call:
            return healthy()
        if fault == "nan":
            return healthy() * math.nan
        if fault == "infinite_gradient":
            loss = healthy()
            next(model.parameters()).grad[0, 0] = math.inf
            return loss
        raise {"linalg": torch.linalg.LinAlgError, "exception": OSError, "interrupt": KeyboardInterrupt}[
            fault
        ]

    try:
        while len(calls) < call:
            solve(optimizer, closure, max_iter=1)
    except BaseException as raised:
        error = type(raised).__name__
    after_fault = flat(model).cpu()
    return {
        "error": error,
        "after_fault": after_fault,
        **outcome(model, solve(optimizer, healthy, max_iter=1)),
    }


def stopped_by_one_rank(kind, reason):
    model = wrap(network())
    optimizer = kind(model.parameters())
    option = {
        "callback": {"callback": lambda report: report.iterations == 3},
        "max_time": {"max_time": 0},
        "max_iter": {"max_iter": 2},
        "error": {"callback": lambda report: 1 / 0},
    }[reason]
    try:
        return outcome(
            model, solve(optimizer, ordinary_closure(model, optimizer), **(option if rank() else {}))
        )
    except Exception as error:
        return type(error).__name__


def batch_norm_and_dropout(kind):
    torch.manual_seed(rank())
    layers = nn.Linear(2, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.1), nn.Linear(6, 1)
    model = wrap(nn.Sequential(*layers).double())
    report = fit(kind(model.parameters()), squared_error(model), shard(), epochs=3)
    return {**outcome(model, report), **model.state_dict()}


def unlike(name):
    """The second rank's loss is of a kind that denies it the first rank's path."""
    model, (x, y) = wrap(network(width=WIDE)), shard()
    loss = UNLIKE[name] if rank() else lambda r: r.square().mean()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return outcome(model, solve(NewtonCG(model.parameters()), lambda: loss(model(x) - y), max_iter=2))


def between_adam_steps():
    """The wrapper must average for Adam both before and after our steps."""
    model = wrap(network())
    adam, ours = torch.optim.Adam(model.parameters(), 0.01), LBFGS(model.parameters(), max_iter=2)
    for optimizer in (adam, ours, adam, adam, ours):
        optimizer.step(ordinary_closure(model, optimizer))
    return outcome(model, ours.report)


def on_unlike_devices(make, width=6):
    """The same run twice. In the second, the second rank rounds all but its own data's work differently."""
    results = []
    for rounding in nullcontext(), OtherRounding() if rank() else nullcontext():
        model = wrap(network(torch.float32, width))
        optimizer = make(model.parameters())
        closure = ordinary_closure(model, optimizer, torch.float32)
        with rounding:
            results.append(outcome(model, solve(optimizer, closure, max_iter=4)))
    return results


COLLECTIVES = ("all_reduce", "broadcast", "all_gather", "all_gather_into_tensor", "barrier")


def stochastic(style, is_wrapped=True):
    """Each rank draws its own batches and masks. Also counts our collectives in 30 later steps."""
    torch.manual_seed(0)
    layers = nn.Linear(2, WIDE), nn.BatchNorm1d(WIDE), nn.Tanh(), nn.Dropout(0.1), nn.Linear(WIDE, WIDE)
    inner, (x, y) = nn.Sequential(*layers, nn.Linear(WIDE, 1)), shard(torch.float32)
    model, group = (wrap(inner), None) if is_wrapped else (inner, dist.group.WORLD)
    optimizer = NewtonCG(model.parameters(), mode="noisy", process_group=group)
    torch.manual_seed(rank())

    def train_for(steps):
        for rows in torch.randint(len(x), (steps, 12 + 4 * rank())):
            closure = closure_of(optimizer, lambda rows=rows: F.mse_loss(model(x[rows]), y[rows]))
            if style == "closure":
                optimizer.step(closure)
            else:
                closure()
                optimizer.step()

    train_for(70)
    with ExitStack() as stack:
        spies = [stack.enter_context(patch.object(dist, n, wraps=getattr(dist, n))) for n in COLLECTIVES]
        train_for(30)
    error = squared_error(inner.eval())(*table(ROWS, torch.float32)).item()
    return {"x": flat(model), "collectives": sum(spy.call_count for spy in spies)}, error


def on_a_copy(kind):
    """A challenge or a probation to its end, on each rank's own batches."""
    fit = Fit(32, 500, mode="noisy") if kind == "challenge" else Fit(12, 50, noise=0.01)
    fit.model, fit.steps = wrap(fit.model), 10_000 * rank()
    fit.run().set(mode="auto").until(is_waiting)
    before = fit.error()
    fit.until(lambda fit: not is_waiting(fit), most=1000).run(3)
    return {"x": fit.point(), "mode": fit.optimizer.report.mode, "ratio": fit.error() / before}


def sharded_steps(name):
    """Steps on DTensor parameters, and the same on whole ones."""
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.tensor import Shard, distribute_tensor

    whole = [torch.linspace(-1, k + 1, 12).view(4, 3) for k in range(2)]
    mesh, ends = init_device_mesh("cpu", (2,)), []
    for tensors in ([distribute_tensor(t.clone(), mesh, [Shard(0)]) for t in whole], whole):
        optimizer = getattr(torchopt2, name)([t.requires_grad_() for t in tensors], lr=0.1)
        for _ in range(3):
            optimizer.step(closure_of(optimizer, lambda ts=tensors: ts[0].pow(4).sum() + ts[1].pow(2).sum()))
        values = [t.detach() if tensors is whole else t.full_tensor().detach() for t in tensors]
        ends.append((values, optimizer.report.grad_norm, optimizer.report.loss))
    return ends


def short_of_memory(limit):
    model = wrap(network(width=WIDE))
    optimizer = NewtonCG(model.parameters(), preconditioner="cholesky")
    closure = ordinary_closure(model, optimizer)
    with warnings.catch_warnings(record=True) as caught, Memory(limit) if rank() else nullcontext():
        warnings.simplefilter("always")
        report = solve(optimizer, closure, max_iter=5)
    return {**outcome(model, report), "warnings": [str(warning.message) for warning in caught]}


def out_of_step():
    model = wrap(network())
    optimizer = (NewtonCG if rank() else LBFGS)(model.parameters())
    try:
        return optimizer.step(ordinary_closure(model, optimizer))
    except RuntimeError as error:
        return str(error)


def logged(folder):
    train(LBFGS, epochs=1, writer=folder)
    dist.barrier()
    return len(list(folder.iterdir()))


def wide_mean():
    parameters = [torch.zeros(1, requires_grad=True)]
    value = torch.tensor([1 + 1e-12 * rank()], dtype=torch.float64)
    return Ranks(parameters, dist.group.WORLD).mean(
        lambda: value, 1, ParameterVector(parameters), value.dtype
    )


def traffic(kind):
    """The sizes of the all-reduces and of the broadcasts in a second step, and that step's counts."""
    model = wrap(network(width=WIDE))
    optimizer = kind(model.parameters())
    optimizer.step(closure := ordinary_closure(model, optimizer))
    before = optimizer.report
    with (
        patch.object(dist, "all_reduce", wraps=dist.all_reduce) as sums,
        patch.object(dist, "broadcast", wraps=dist.broadcast) as copies,
    ):
        optimizer.step(closure)
    after, sizes = optimizer.report, [[len(c.args[0]) for c in m.call_args_list] for m in (sums, copies)]
    return sizes, after.evaluations - before.evaluations, after.products - before.products


def sharded():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    model = fully_shard(network(torch.float32), mesh=init_device_mesh("cpu", (2,)))
    try:
        return NewtonCG(model.parameters()) and None
    except ValueError as error:
        return str(error)


MAKERS = {"NewtonCG": NewtonCG, "LBFGS": partial(LBFGS, max_iter=5), "SGD": EXACT["SGD"]}
CHUNKS = {"batch_size": 16, "accumulate": True}  # three chunks on the first rank, one on the second


def sampled():
    """Each rank has half of the points, and only the first has the boundary."""
    problem = Poisson(points=4096)
    count = dist.get_world_size() if dist.is_initialized() else 1
    optimizer = NewtonCG(problem.parameters(), process_group=dist.group.WORLD if count > 1 else None)

    def loss():
        inside = problem.residuals(slice(rank(), None, count)).square().mean()
        return inside if rank() else inside + count * problem.model(problem.edge).square().mean()

    while optimizer.report.products < 60:
        optimizer.step(closure_of(optimizer, loss))
    report = optimizer.report
    return {"x": flat(problem.model), "error": problem.error(), "preconditioner": report.preconditioner}


SCENARIOS = {
    **{("exact", name): partial(train, make) for name, make in EXACT.items()},
    **{("chunks", name): partial(train, EXACT[name], **CHUNKS) for name in ("hessian", "LBFGS", "SGD")},
    **{("weighted", name): partial(weighted, EXACT[name], **CHUNKS) for name in ("hessian", "LBFGS", "SGD")},
    **{("weighted", name, "whole"): partial(weighted, EXACT[name]) for name in ("LBFGS", "SGD")},
    **{("unwrapped", name): partial(unwrapped, name) for name in ("cholesky", "LBFGS")},
    **{
        ("ddp", option): partial(train, EXACT["cholesky"], ddp={option: True})
        for option in ("find_unused_parameters", "static_graph", "gradient_as_bucket_view")
    },
    ("adam",): between_adam_steps,
    **{
        ("preconditioner", name): partial(train, partial(NewtonCG, preconditioner=name), epochs=7, width=WIDE)
        for name in PRECONDITIONERS
    },
    **{("unlike", name): partial(unlike, name) for name in UNLIKE},
    ("float32",): partial(train, NewtonCG, epochs=7, dtype=torch.float32),
    ("chunked_gauss_newton",): partial(train, NewtonCG, epochs=6, **CHUNKS),
    **{("minibatches", name): partial(train, make, epochs=2, batch_size=8) for name, make in MAKERS.items()},
    **{("buffers", name): partial(batch_norm_and_dropout, MAKERS[name]) for name in ("NewtonCG", "LBFGS")},
    **{
        ("fault", name, fault, call): partial(faulty, MAKERS[name], fault, call)
        for name in ("NewtonCG", "LBFGS")
        for fault in FAULTS
        for call in FAULTY_CALLS
    },
    **{
        ("stop", name, reason): partial(stopped_by_one_rank, make, reason)
        for name, make in MAKERS.items()
        for reason in ("callback", "max_time", "max_iter", "error")
    },
    **{("traffic", name): partial(traffic, EXACT[name]) for name in ("hessian", "LBFGS")},
    **{("rounding", name): partial(on_unlike_devices, make) for name, make in EXACT.items() if name != "SGD"},
    **{
        ("rounding", "wide", name): partial(on_unlike_devices, partial(NewtonCG, preconditioner=name), WIDE)
        for name in ("sketch", "kronecker", "lbfgs")
    },
    **{("memory", limit): partial(short_of_memory, limit) for limit in (300_000,)},
    **{("stochastic", style): partial(stochastic, style) for style in ("closure", "bare")},
    ("stochastic", "unwrapped"): partial(stochastic, "bare", is_wrapped=False),
    **{("copy", kind): partial(on_a_copy, kind) for kind in ("challenge", "probation")},
    **{("dtensor", name): partial(sharded_steps, name) for name in ("SGD", "LARS", "LAMB")},
    ("sampled",): sampled,
    ("out_of_step",): out_of_step,
    ("independent",): independent,
    ("wide_mean",): wide_mean,
    ("sharded",): sharded,
}


def main(folder, backend):
    scenarios = {**SCENARIOS, ("logged",): partial(logged, folder / "runs")}
    if backend == "nccl":
        global DEVICE
        torch.cuda.set_device(DEVICE := f"cuda:{os.environ['LOCAL_RANK']}")
        scenarios = {key: run for key, run in scenarios.items() if key[0] in ON_GPUS}
    warnings.simplefilter("error", RuntimeWarning)  # no scenario should fall back to finite differences
    dist.init_process_group(backend, timeout=timedelta(seconds=60))
    results = {}
    for key, run in scenarios.items():
        try:
            results[key] = (run(), None)
        except Exception:
            results[key] = (None, traceback.format_exc())
    torch.save(results, folder / f"{rank()}.pt")
    time.sleep(0.1)  # as in the example
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
