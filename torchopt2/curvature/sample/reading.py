"""From one recorded call of the closure to its `Squares`, checked against that call."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchopt2._torch import plain_tensors
from torchopt2.curvature.autograd import pull_back
from torchopt2.curvature.draws import Draws
from torchopt2.curvature.graph import Graph, Term, is_selection, split
from torchopt2.curvature.jacobian.sweep import DeclinedError
from torchopt2.curvature.sample.slicing import Slice, UntapedError
from torchopt2.curvature.sample.squares import Drawn, SlicedTerm, Squares, as_rows
from torchopt2.curvature.sample.tape import Tape
from torchopt2.curvature.shard import MAX_TERMS, UNREADABLE
from torchopt2.linalg.vector import ParameterVector
from torchopt2.objective.point import read

_WIDEST = 32  # entries in a row of a term, each of which takes a sweep
_CHECKED = 64  # rows
_AGREEMENT = 0.05  # of the residuals. Round-off that is larger would hide a sample's progress too
_MOST_FIXED = 0.1  # the share of the work that a sample may need whatever its size

_COUPLED = (
    "The loss's rows cannot be computed apart, so each step pays for all of them. {} Without that, NewtonCG "
    "would work on a sample."
)
_UNTAPED = "It passes through a custom autograd Function, or assigns to a slice of a tensor."
_MIXED = (
    "Some operation mixes them, as batch norm or a mean does, or round-off is all that is left of the loss."
)


def rows_to_sample(root: Tensor, vector: ParameterVector) -> int:
    """The entries of r, if the loss is a sum of squares in a few long terms. Otherwise 0."""
    try:
        with plain_tensors():
            terms, _ = _squares(Graph(root, vector.parameters))
    except UNREADABLE:  # The step on all rows meets this too, and reports it.
        return 0
    return sum(term.z.numel() for term in terms)


def reach(root: Tensor, vector: ParameterVector) -> float:
    """The share of the loss's parameters on which a few of its rows depend. For tables it is small."""
    with plain_tensors():
        outputs = [term.z for term in _squares(Graph(root, vector.parameters))[0]]

    def reached(seed: Callable[[Tensor], Tensor]) -> Tensor:
        return vector.join(pull_back(outputs, vector.parameters, list(map(seed, outputs)))).count_nonzero()

    few, every = read(reached(_ones_in_a_few_rows), reached(torch.ones_like))
    return few / max(every, 1)


def _ones_in_a_few_rows(z: Tensor) -> Tensor:
    seed, axis = torch.zeros_like(z), _row_axis(z)
    seed.movedim(axis, 0)[:: max(z.shape[axis] // _CHECKED, 1)] = 1
    return seed


def _row_axis(z: Tensor) -> int:
    return z.shape.index(max(z.shape))


def squares(root: Tensor, tape: Tape, vector: ParameterVector, draws: Draws, share: float) -> Squares:
    """The terms are multiplied by `share`. Raises DeclinedError."""
    graph = Graph(root, vector.parameters)
    with tape.recording():  # Some terms are made from the graph's tensors.
        terms, penalties = _squares(graph)
    if not terms:
        raise DeclinedError("The loss is no longer a sum of squares, so NewtonCG cannot work on a sample.")
    try:
        sliced = [_sliced(term, tape, graph, vector, share) for term in terms]
    except UntapedError:
        raise DeclinedError(_COUPLED.format(_UNTAPED)) from None
    fixed, work = sum(t.z.fixed_work for t in sliced), sum(t.z.row_work * len(t.target) for t in sliced)
    if fixed > _MOST_FIXED * work or not _agree(sliced, terms, draws):
        raise DeclinedError(_COUPLED.format(_MIXED))

    def pulled(seeds: list[Tensor]) -> Tensor:
        return vector.join(pull_back([t.z for t in penalties], vector.parameters, seeds))

    pairs = zip(sliced, terms, strict=True)
    losses = torch.stack([_residuals(part, term).square().sum().to(vector.dtype) / 2 for part, term in pairs])
    diagonal = pulled([t.h.to(t.z.dtype) for t in penalties])
    return Squares(sliced, losses, diagonal, pulled([t.slope for t in penalties]))


def _squares(graph: Graph) -> tuple[list[Term], list[Term]]:
    """The terms and the penalties; neither unless the loss is a sum of squares in a few long terms."""
    found, rest, linear = split(graph)
    for term in found:
        graph.include(term.z)
    penalties = [term for term in found if is_selection(graph, term.z)]
    terms = [term for term in found if all(term is not penalty for penalty in penalties)]
    are_long = all(term.z.ndim and 0 < term.z.numel() <= _WIDEST * max(term.z.shape) for term in terms)
    if rest or linear or len(terms) > MAX_TERMS or not (are_long and all(term.is_square for term in found)):
        return [], []
    return terms, penalties


def _sliced(term: Term, tape: Tape, graph: Graph, vector: ParameterVector, share: float) -> SlicedTerm:
    z, axis = tape.value(term.z), _row_axis(term.z)
    untaped = {data for data, node in tape.sources.items() if node in graph.inputs}
    target = as_rows(term.z.detach() - torch.where(term.h > 0, term.slope / term.h, 0), axis)
    return SlicedTerm(Slice(z, axis, untaped), axis, as_rows(term.root_h, axis) * share**0.5, target, vector)


def _residuals(sliced: SlicedTerm, term: Term) -> Tensor:
    """The closure's own."""
    return sliced.root_h * (as_rows(term.z.detach(), sliced.axis) - sliced.target)


def _agree(sliced: list[SlicedTerm], terms: list[Term], draws: Draws) -> bool:
    """Whether the slices give the closure's residuals on some random rows."""
    errors, sizes = [], []
    for part, term in zip(sliced, terms, strict=True):
        rows, expected = draws.order(len(part.target))[:_CHECKED], _residuals(part, term)
        try:
            found = part.residuals(Drawn(rows, part.root_h[rows]))
            errors.append((found - expected[rows]).square().mean() * expected.numel())
        except (IndexError, RuntimeError):  # An operation needs as many rows as it had.
            return False
        sizes.append(expected.square().sum())
    error, size = read(sum(errors), sum(sizes))
    return error <= _AGREEMENT**2 * size
