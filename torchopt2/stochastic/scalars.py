"""Numbers that a step computes for the whole model, and does not read back from a device."""

from typing import Any

from torch import Tensor

Number = Any  # a float on the host, where reading is free, and a tensor on any other device


def plus(number: Number, term: Tensor, weight: int = 1) -> Number:
    if term.is_cpu:
        return number + weight * term.item()
    return number + weight * (term.to(number.device) if isinstance(number, Tensor) else term)
