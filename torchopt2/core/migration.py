"""Each earlier checkpoint format, rewritten as the next one. What they lack takes its default."""

from collections.abc import Mapping
from typing import Any

import torch

from torchopt2.core.state import Totals

Data = Mapping[str, Any]


def from_format_1(method: str, old: Data) -> Data:
    """Format 1 kept one flat dictionary under state["run"]."""
    run = {
        "status": old["status"],
        "counts": {name: old[name] for name in ("iterations", "evaluations", "products")},
        "findings": {"second_derivative": old.get("autograd", "unknown"), "misread": "split" in old},
        "progress": {
            **old,
            "sizes": [round(old["memory"]["entries"])] if "entries" in old.get("memory", ()) else [],
        },
        "details": old["details"],
    }
    if "layout" in old:
        run["layout"] = dict(zip(("positions", "sizes", "dtype"), old["layout"], strict=True))
        run["memory"] = _memory(method, old["memory"]) if old["memory"] else None
    return run


def from_format_2(method: str, old: Data) -> Data:
    """Its noisy steps were another method's. The model holds their average, from which ours go on.

    They go on at the same count of steps, and so with steps that are as short and an average that is as long.
    `lr` scaled them whatever its size, and goes on doing so.
    """
    totals, memory, progress = Totals(), old.get("memory"), old["progress"]
    if memory and (noisy := memory.get("noisy")):
        totals.first_step, totals.peak = max(noisy["steps"], old["counts"]["iterations"]), 1.0
        memory = None
    return {
        **old,
        "findings": {**old["findings"], "changes": False},
        "progress": {**progress, "checks": progress.get("examinations", 0)},
        "memory": _newton_memory(memory) if memory and method == "NewtonCG" else memory,
        "anchor": None,
        "challenger": None,
        "probation": None,
        "totals": vars(totals),
    }


def _newton_memory(old: Data) -> Data:
    """The trust radius was kept with the previous step, and the pairs as S, Y and the triangle R of S·Y'."""
    stride, damping, pairs = old.get("stride") or {}, old.get("damping"), None
    if (saved := old.get("pairs")) and (k := len(saved["S"])):
        S, Y, R = (saved[name] for name in "SYR")
        inverse = torch.linalg.solve_triangular(R, torch.eye(k, dtype=R.dtype, device=R.device), upper=True)
        rows = torch.stack([S, Y], 1).flatten(0, 1)
        pairs = {"pairs": rows, "R_inverse": inverse, "YY": Y @ Y.T, "pushed": k, "gamma": 1.0}
    damping = damping and {**damping, "radius": stride.get("reach")}
    new = {"damping": damping, "previous_step": stride.get("last"), "pairs": pairs}
    new["experience"] = {**old.get("experience", {}), "leverage": 1.0}
    return {**old, **new, "sampling": None, "unsampled": None}


def _memory(method: str, old: Data) -> Data:
    if method in ("BFGS", "DFP", "SSBroyden"):
        return {**old, "matrix": {"settled": old["matrix"], "waiting": old.get("waiting")}}
    if method != "NewtonCG":
        return old
    new = {**old, "experience": old, "first_grad_norm": old.get("grad_norm")}
    if "damping" in old:
        new["damping"] = {"next": old["damping"], "last": old["last_damping"], "gain": old["gain"]}
        new["pairs"] = dict(zip("SYR", old["pairs"], strict=True))
    return new
