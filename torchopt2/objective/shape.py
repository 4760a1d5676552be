"""What the outline of a loss's graph tells: the size of its batch, its precision, and what it stands for."""

import math
from typing import Any

import torch
from torch import Tensor

from torchopt2 import _torch

_PRODUCTS = ("MvBackward", "MmBackward", "AddmmBackward", "DotBackward")
_LIKELIHOODS = ("LogSoftmax", "NllLoss", "BinaryCrossEntropy", "LogSigmoid", "CtcLoss")
_LOSSES = ("PowBackward", "MeanBackward", "SumBackward", "MseLoss", "Norm", "AbsBackward", "LogBackward")


def nodes(root: Tensor) -> list[Any]:
    """Every node of the graph under `root`, each after all the nodes that it passes gradients to."""
    order, seen = [], set()
    stack: list[tuple[Any, bool]] = [(root.grad_fn, False)]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node is not None and node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((child, False) for child, _ in node.next_functions)
    return order


def summed_sizes(root: Tensor) -> list[int]:
    """How many entries each of the loss's reductions sums. They follow the rows of the batch."""
    sizes, seen, stack = [], set(), list[Any]([root.grad_fn] if root.grad_fn else [])
    while stack:
        node = stack.pop()
        for child, k in node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                if (outputs := _torch.outputs(child, ())) and (shape := list(outputs[k].shape)):
                    if node.name().startswith("NllLoss"):  # It picks one class for each row.
                        del shape[min(1, len(shape) - 1)]
                    sizes.append(math.prod(shape))
                else:
                    stack.append(child)
    return sizes


def coarsest_eps(root: Tensor) -> float:
    """The precision of the narrowest tensor in the graph, such as one that autocast made."""
    dtypes = {meta.dtype for node in nodes(root) for meta in _torch.outputs(node, ())} | {root.dtype}
    return max(torch.finfo(d).eps for d in dtypes if d.is_floating_point or d.is_complex)


def entries(root: Tensor) -> int:
    """Of all the tensors in the graph: a measure of the work in one pass."""
    return sum(math.prod(meta.shape) for node in nodes(root) for meta in _torch.outputs(node, ()))


def is_likelihood(root: Tensor) -> bool:
    """Whether the loss holds a classifier's log-likelihood."""
    return any(node.name().startswith(_LIKELIHOODS) for node in nodes(root))


def is_prediction_error(value: Tensor) -> bool:
    """Whether one number is a model's output minus a target, which nobody would minimise as it stands."""
    if value.grad_fn is None or not value.grad_fn.name().startswith(("SubBackward", "RsubBackward")):
        return False
    names = [node.name() for node in nodes(value)]
    return any(n.startswith(_PRODUCTS) for n in names) and not any(k in n for n in names for k in _LOSSES)
