"""One parameter's state, as it stands in `optimizer.state`: numbers, and tensors in float32 or wider."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt2.linalg.vector import as_real
from torchopt2.stochastic.basis import Basis
from torchopt2.stochastic.constants import Constants
from torchopt2.stochastic.direction import ranks

Entry = dict[str, Any]

COUNTS = (
    "step",  # k, which sets the step size and the average's weight. 0 in an entry that has not begun
    "gradients",  # n, how many the moments have seen. A sum counts as one
    "summed",  # gradients in the sum, which wait for an update and are not yet counted in k
    "is_ahead",  # 1 if the model holds y, and 0 if it holds x
    "is_table",
)
VECTORS = (
    "weights",  # what the model holds, before any rounding to its dtype
    "lead",  # u = y − x
    "square",  # V
)
SPARE = ("sum", "momentum")  # two more vectors, where there is memory to spare
SLOW = ("size", "shrink", "interpolation", "drift")  # scales that are set every few updates
SCALES = ("caution", "persistence", *SLOW, "brake")  # in the tensor "scales"
SIDES = ("left", "right")


def wide(p: Tensor) -> torch.dtype:
    return torch.promote_types(p.dtype.to_real(), torch.float32)


def sides(shape: Sequence[int]) -> tuple[int, int]:
    """A tensor as a matrix: its first axis against the others. A vector is a row."""
    return (shape[0], math.prod(shape[1:])) if len(shape) > 1 else (1, math.prod(shape))


def blank(p: Tensor, longest: float, constants: Constants, *, is_small: bool) -> Entry:
    """An entry that has not begun, with bases for the sides that are no longer than `longest`."""
    shape, vectors = as_real(p).shape, VECTORS + SPARE if is_small else VECTORS
    entry: Entry = dict.fromkeys(COUNTS, 0)
    entry |= {name: torch.zeros(shape, dtype=wide(p), device=p.device) for name in vectors}
    entry["scales"] = like = first_scales(entry["weights"], constants)
    for name, (side, rank) in zip(SIDES, _bases(shape, constants), strict=True):
        if rank and side <= longest:
            parts = Basis.start(side, rank, like)._asdict()
            entry |= {f"{name}_{part}": tensor for part, tensor in parts.items() if tensor is not None}
    return entry


def first_scales(like: Tensor, constants: Constants, caution: float = 1.0) -> Tensor:
    first = {"caution": caution, "persistence": 0, "interpolation": constants.interpolation}
    return like.new_tensor([first.get(name, 1) for name in SCALES])


def forget(entry: Entry) -> None:
    """Remove what is the stochastic step's. The optimizer may keep more in an entry."""
    ours = (*COUNTS, *VECTORS, *SPARE, "scales")
    for name in [name for name in entry if name in ours or name.startswith(SIDES)]:
        del entry[name]


def is_small(parameters: Iterable[Tensor], budget: float) -> bool:
    """Whether the `SPARE` vectors fit in `budget` bytes."""
    return len(SPARE) * sum(as_real(p).numel() * wide(p).itemsize for p in parameters) <= budget


def longest_side(parameters: Iterable[Tensor], budget: float, constants: Constants) -> float:
    """The longest side for which all the bases up to that length fit in `budget` bytes."""
    bases = sorted(
        (*pair, wide(p).itemsize) for p in parameters for pair in _bases(as_real(p).shape, constants)
    )
    for side, rank, itemsize in bases:
        if (budget := budget - (2 if rank == side else 3) * side * rank * itemsize) < 0:
            return side - 1
    return math.inf


def _bases(shape: Sequence[int], constants: Constants) -> list[tuple[int, int]]:
    """The length and the rank of the left and the right side."""
    return list(zip(sides(shape), ranks(*sides(shape), constants) if len(shape) > 1 else (0, 0), strict=True))


def fault(entry: Entry, p: Tensor) -> str | None:
    """Why this cannot be an entry for p, if it cannot."""
    shape = tuple(as_real(p).shape)
    vectors = VECTORS + SPARE if entry.keys() & SPARE or entry.get("summed") else VECTORS
    expected = dict.fromkeys(vectors, shape) | {"scales": (len(SCALES),)}
    for name, side in zip(SIDES, sides(shape), strict=True):
        if any(key.startswith(name) for key in entry):
            rank = getattr(entry.get(f"{name}_vectors"), "shape", (side,))[-1]
            expected |= {f"{name}_{part}": (side, rank) for part in Basis._fields[: 2 + (rank != side)]}
    for name in COUNTS:
        if not isinstance(entry.get(name), int) or entry[name] < 0:
            return f"{name} cannot be {entry.get(name)!r:.60}"
    for name, size in expected.items():
        if not isinstance(entry.get(name), Tensor) or entry[name].shape != size:
            return f"{name} must be a tensor of shape {size}"
    return None
