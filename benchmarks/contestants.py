"""How each optimizer is driven in a race, and the configurations among which each peer is screened."""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

import torchopt2
from benchmarks.referee import Finished, Referee
from benchmarks.workloads import LeastSquares

UNLIMITED = 10**9
DENSE_LIMIT = 10_000  # parameters; above it a dense method needs gigabytes, and seconds for each step


class NotApplicable(Exception):
    """The optimizer cannot take this workload."""


def _closure(referee: Referee, optimizer: torch.optim.Optimizer) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = referee.loss()
        loss.backward()
        return loss

    return closure


def _step_loop(referee: Referee, optimizer: torch.optim.Optimizer, closure: Callable[..., Tensor]) -> None:
    while True:
        optimizer.step(closure)
        referee.accept()


def _restart_while_improving(referee: Referee, run: Callable[[], object]) -> None:
    """Give a solver that gave up early the rest of its time."""
    while True:
        before = referee.lowest
        run()
        if not referee.lowest < before:
            raise Finished("stopped")


def _require_small(referee: Referee) -> None:
    if len(referee.point()) > DENSE_LIMIT:
        raise NotApplicable("too large for a dense matrix")


def run_ours(referee: Referee, name: str) -> None:
    try:
        optimizer = getattr(torchopt2, name)(referee.parameters)
        closure = _closure(referee, optimizer)
        optimizer.step(closure)
    except (ValueError, MemoryError, RuntimeError) as error:
        if name == "SSBroyden" and len(referee.point()) > DENSE_LIMIT:
            raise NotApplicable("too large for a dense matrix") from error
        raise
    referee.accept()
    _step_loop(referee, optimizer, closure)


def run_torch_lbfgs(referee: Referee) -> None:
    """One endless step, so that no search is cut short and no evaluation is repeated."""
    optimizer = torch.optim.LBFGS(
        referee.parameters,
        max_iter=UNLIMITED,
        max_eval=UNLIMITED,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=100,
        line_search_fn="strong_wolfe",
    )
    evaluate = _closure(referee, optimizer)

    def closure() -> Tensor:
        before = referee.lowest
        loss = evaluate()
        if referee.lowest < before:  # it has no callback, so every new lowest point is credited
            referee.accept()
        return loss

    _step_loop(referee, optimizer, closure)


def run_adam(referee: Referee, rate: float) -> None:
    """Full batch, with a cosine decay of the rate over the time budget."""
    referee.expects_descent = False
    optimizer = torch.optim.Adam(referee.parameters, lr=rate, fused=True)
    closure = _closure(referee, optimizer)
    while True:
        optimizer.param_groups[0]["lr"] = (
            rate * math.cos(math.pi / 2 * referee.elapsed() / referee.seconds) ** 2
        )
        optimizer.step(closure)
        referee.accept()


def run_scipy(referee: Referee, method: str, **options: float) -> None:
    parameters, dtype = referee.parameters, referee.parameters[0].dtype
    second_order = method != "L-BFGS-B"
    graph: dict[str, Any] = {}
    accepted = referee.point().double().numpy()

    def flat(pieces: tuple[Tensor, ...]) -> Tensor:
        return torch.cat([piece.flatten() for piece in pieces])

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        referee.move_to(torch.from_numpy(x))
        loss = referee.loss()
        gradient = flat(torch.autograd.grad(loss, parameters, create_graph=second_order))
        graph.update(x=x.copy(), gradient=gradient)
        return loss.item(), gradient.detach().double().numpy()

    def product(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        referee.check_deadline()
        if not np.array_equal(x, graph["x"]):
            value_and_gradient(x)
        pieces = torch.autograd.grad(
            graph["gradient"], parameters, torch.tensor(v, dtype=dtype), retain_graph=True
        )
        return flat(pieces).double().numpy()

    def callback(x: np.ndarray) -> None:
        accepted[:] = x
        referee.accept(torch.from_numpy(x).to(dtype))

    def run() -> None:
        scipy.optimize.minimize(
            value_and_gradient,
            accepted.copy(),
            method=method,
            jac=True,
            hessp=product if second_order else None,
            callback=callback,
            options={"maxiter": UNLIMITED, **options},
        )

    _restart_while_improving(referee, run)


def run_torchmin(referee: Referee, method: str, **options: float) -> None:
    import torchmin

    if method == "bfgs":
        _require_small(referee)
    optimizer = torchmin.Minimizer(
        referee.parameters, method=method, max_iter=UNLIMITED, callback=referee.accept, options=options
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        return referee.loss()

    _restart_while_improving(referee, lambda: optimizer.step(closure))


def run_torchzero(referee: Referee, method: str) -> None:
    import torchzero as tz

    if method in ("BFGS", "SSVM"):
        _require_small(referee)
    if method == "NewtonCGSteihaug":
        modules = [tz.m.NewtonCGSteihaug()]
    else:
        direction = tz.m.LBFGS(history_size=100) if method == "LBFGS" else getattr(tz.m, method)()
        modules = [direction, tz.m.StrongWolfe(tol_change=0, fallback=True)]
    optimizer = tz.Optimizer(referee.parameters, *modules)

    def closure(backward: bool = True) -> Tensor:
        with torch.enable_grad():  # a physics-informed loss needs a graph even for its value
            loss = referee.loss()
        if backward:
            optimizer.zero_grad()
            loss.backward()
        return loss

    _step_loop(referee, optimizer, closure)


class _Residuals(nn.Module):
    def __init__(self, workload: LeastSquares) -> None:
        super().__init__()
        self.model, self.residual = workload.model, workload.residual

    def forward(self, rows: Tensor) -> Tensor:
        return self.residual(self.model, rows)


def run_levenberg_marquardt(referee: Referee, solver: str, factor: float, floor: float) -> None:
    import torch_levenberg_marquardt as tlm

    workload = referee.workload
    if not isinstance(workload, LeastSquares):
        raise NotApplicable("not a sum of squares")
    _require_small(referee)
    logging.getLogger(tlm.__name__).setLevel(logging.ERROR)  # it logs each failed factorisation, then retries
    damping = tlm.damping.StandardDampingStrategy(dec_factor=1 / factor, inc_factor=factor, min_value=floor)
    module = tlm.training.LevenbergMarquardtModule(
        _Residuals(workload), damping_strategy=damping, solve_method=solver
    )
    zeros = torch.zeros_like(workload.rows[:, :1])
    while True:
        module.training_step(workload.rows, zeros)
        referee.accept()


def run_scimba(referee: Referee, method: str) -> None:
    from scimba_torch.optimizers.ssbroyden import SSBroyden

    _require_small(referee)
    # Importing SciMBA sets a default device, which slows every torch call, and a default dtype,
    # from which the optimizer takes that of its matrix.
    torch.set_default_device(None)
    torch.set_default_dtype(referee.parameters[0].dtype)
    optimizer = SSBroyden(referee.parameters, tolerance_grad=1e-300, method=method)
    torch.set_default_dtype(torch.float32)
    _step_loop(referee, optimizer, _closure(referee, optimizer))


OURS = ("NewtonCG", "LBFGS", "SSBroyden")
BASELINE = "torch-LBFGS"
DEFAULT = "default"

_scipy_lbfgs = partial(run_scipy, method="L-BFGS-B", ftol=0, gtol=0, maxfun=UNLIMITED)
CONTESTANTS: dict[str, dict[str, Callable[[Referee], None]]] = {
    **{name: {DEFAULT: partial(run_ours, name=name)} for name in OURS},
    BASELINE: {DEFAULT: run_torch_lbfgs},
    "Adam": {f"rate {rate}": partial(run_adam, rate=rate) for rate in (0.003, 0.01, 0.03)},
    "SciPy": {
        "L-BFGS-B, 30 pairs": partial(_scipy_lbfgs, maxcor=30),
        "L-BFGS-B, 100 pairs": partial(_scipy_lbfgs, maxcor=100),
        "Newton-CG": partial(run_scipy, method="Newton-CG", xtol=0),
        "trust-ncg": partial(run_scipy, method="trust-ncg", gtol=0),
    },
    "pytorch-minimize": {
        "l-bfgs": partial(run_torchmin, method="l-bfgs", gtol=0, xtol=0, gtd_tol=0),
        "bfgs": partial(run_torchmin, method="bfgs", gtol=0, xtol=0, gtd_tol=0),
        "newton-cg": partial(run_torchmin, method="newton-cg", xtol=0),
        "trust-ncg": partial(run_torchmin, method="trust-ncg", gtol=0),
    },
    "torchzero": {
        method: partial(run_torchzero, method=method)
        for method in ("LBFGS", "BFGS", "SSVM", "NewtonCGSteihaug")
    },
    "torch-levenberg-marquardt": {
        "LU, damping ×10": partial(run_levenberg_marquardt, solver="solve", factor=10, floor=1e-10),
        "Cholesky, damping ×3": partial(run_levenberg_marquardt, solver="cholesky", factor=3, floor=1e-16),
    },
    "SciMBA": {method: partial(run_scimba, method=method) for method in ("ssbroyden", "ssbfgs")},
}
