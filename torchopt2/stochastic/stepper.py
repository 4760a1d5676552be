"""Applies `update` to parameter groups, and keeps the model and the state in agreement.

With no closure the model holds y, where the next gradient must be taken. With one it holds the average x, and
`look_ahead` puts y there for the length of the call.
"""

from collections.abc import Callable, Hashable, Iterator, MutableMapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.linalg.vector import as_real
from torchopt2.stochastic import entry as entries
from torchopt2.stochastic.accumulation import Accumulation
from torchopt2.stochastic.clipping import Number, RunningNorm, is_usable, normalised, total_norm
from torchopt2.stochastic.constants import CONSTANTS, Constants
from torchopt2.stochastic.direction import is_table
from torchopt2.stochastic.entry import Entry
from torchopt2.stochastic.pack import Pack
from torchopt2.stochastic.packing import Member, Packing
from torchopt2.stochastic.step_size import Rate, caution
from torchopt2.stochastic.update import Step, average_weight, is_reviewed, update

State = MutableMapping[Tensor, Entry]
Groups = Sequence[dict[str, Any]]


class Options(NamedTuple):
    """Of a parameter group."""

    lr: float
    weight_decay: float
    decoupled_weight_decay: bool


class Gradient(NamedTuple):
    """What `.grad` holds, pack by pack, with any L2 penalty's part."""

    parts: list[tuple[Pack, Options, list[Tensor]]]
    norm: Number
    penalty: Number
    echoes: int = 1  # steps in a row that take it from one batch


class Stepper:
    """Holds nothing that `state`, `running_norm` and `accumulation` do not determine, and no group.

    Args:
        check: refuses parameters that cannot be stepped, before their state is touched.
    """

    def __init__(self, check: Callable[[list[Tensor]], None], constants: Constants = CONSTANTS) -> None:
        self.running_norm, self.accumulation = RunningNorm(), Accumulation()
        self._check, self._constants = check, constants
        self._packing = Packing(constants)
        self._signature: list[Hashable] = []
        self._packs: list[tuple[Pack, Any]] = []
        self._ahead: set[int] = set()  # the ids of the parameters into which `look_ahead` has put y

    def allocate(self, state: State, groups: Groups, parameters: Sequence[Tensor]) -> None:
        """Give a blank entry to each of these parameters that has none of its shape."""
        if new := [p for p in parameters if not _has_entry(state, p)]:
            everyone, budget = [p for group in groups for p in group["params"]], groups[0]["memory_budget"]
            longest = entries.longest_side(everyone, budget / 2, self._constants)
            is_small = entries.is_small((p for p in everyone if p.requires_grad), budget / 8)
            for p in new:
                entries.forget(state[p])
                state[p].update(entries.blank(p, longest, self._constants, is_small=is_small))

    def look_ahead(self, state: State, groups: Groups) -> bool:
        """Put y into the model, until `apply` or `come_back`. Returns whether y may differ from x."""
        moving = [(p, role) for p, role in _roles(groups) if p.requires_grad and _has_begun(state, p)]
        for pack, _ in self._arranged(state, groups, moving):
            pack.set_by_user = _either(pack.set_by_user, pack.adopt_edits())
            pack.hold(ahead=False)
            pack.write(ahead=1)
        self._ahead = {id(p) for p, _ in moving}
        return bool(moving)

    def come_back(self, leads: float = 0) -> None:
        """Put x into the model again, or the point that lies so many `leads` behind it."""
        for pack, _ in self._packs:
            pack.write(ahead=-leads)
        self._ahead = set()

    def retreat(self) -> None:
        """y was outside the loss's domain. Start again from what the model holds, with half the step size."""
        for pack, _ in self._packs:
            pack.adopt_edits()
            for vector in (pack.lead, pack.momentum):
                if vector is not None:
                    vector.zero_()
            pack.scales["persistence"].zero_()
            pack.scales["caution"].mul_(0.25)
            pack.scales["size"].mul_(0.5)
            pack.spread_scales()

    def gradient(self, state: State, groups: Groups, *, has_closure: bool, first_step: int = 0) -> Gradient:
        """Read `.grad`. Parameters that have one for the first time begin at k = `first_step`."""
        roles = _roles(groups)
        members = [
            (p, role if has_gradient else None)
            for p, role in roles
            if (has_gradient := p.grad is not None and (p.requires_grad or not has_closure))
            or id(p) in self._ahead
        ]
        parts = []
        penalty: Number = 0.0
        for pack, role in self._arranged(state, groups, members, first_step):
            if role is not None:
                options = _options(groups[role])
                gradients = [_dense(p.grad) for p in pack.parameters]
                if options.weight_decay and not options.decoupled_weight_decay:
                    gradients, square = pack.with_penalty(gradients, options.weight_decay)
                    penalty = penalty + options.weight_decay / 2 * square
                parts.append((pack, options, gradients))
        return Gradient(parts, total_norm([g for *_, gradients in parts for g in gradients]), penalty)

    def apply(self, gradient: Gradient, peak: float, steps: int, *, has_closure: bool) -> list[Tensor]:
        """Take in the next gradient, unless it is zero or not finite. Returns any updates' step sizes."""
        constants, sizes = self._constants, []
        self.running_norm = self.running_norm.after(gradient.norm, steps, constants)
        usable, divisor = is_usable(gradient.norm), self.running_norm.divisor(gradient.norm, constants)
        for pack, options, gradients in gradient.parts if usable is not False else ():
            m, is_due = pack.entries[0]["summed"] + 1, self.accumulation.is_due(pack, steps, constants)
            if is_due or has_closure:
                self._catch_up(pack, has_closure=has_closure)
            g = normalised(pack.read(gradients), divisor, usable, out=pack.scratch)
            self.accumulation.add(pack, g, is_due=is_due)
            if is_due:
                sizes.append(self._update(pack, g, m, options, peak, gradient))
            if is_due or has_closure:
                pack.write()
        for pack, role in self._packs:
            if has_closure and (role is None or usable is False):
                pack.write()
        self.accumulation.review(steps, constants)
        self._ahead = set()
        return sizes

    def _catch_up(self, pack: Pack, *, has_closure: bool) -> None:
        """With any edits of the model."""
        edited = pack.adopt_edits(ahead=id(pack.parameters[0]) in self._ahead)
        pack.hold(ahead=not has_closure)
        if has_closure:
            pack.set_by_closure = _either(pack.set_by_closure, edited)
        else:
            pack.set_by_user = pack.set_by_closure = None

    def _update(self, pack: Pack, g: Tensor, m: int, options: Options, peak: float, of: Gradient) -> Tensor:
        """Count m steps, and take them.

        x follows z at once where the user has set it, so that it moves even if it is set at every step. It
        stays where the closure has set it, which may be at a limit.
        """
        for entry in pack.entries:
            entry["step"] += m
            entry["gradients"] += 1
        constants, norm, gate = self._constants, of.norm, None
        share = self.running_norm.share(norm, constants)
        fall = self.running_norm.fall(norm, constants) if is_reviewed(pack.entries[0]["gradients"]) else 1.0
        if isinstance(norm, Tensor):
            share, gate = share.to(g), is_usable(norm).to(g)
            fall = fall.to(g) if isinstance(fall, Tensor) else fall
        c = share * average_weight(pack.entries[0]["step"], constants)
        if pack.set_by_user is not None:  # `update` cuts c to 1, after it has divided a table's.
            c = pack.set_by_user.to(g.dtype).mul_(constants.table).clamp_(min=c)
        if pack.set_by_closure is not None:
            c = (~pack.set_by_closure).to(g.dtype).mul_(c)
        pack.set_by_user = pack.set_by_closure = None
        decay = options.weight_decay if options.decoupled_weight_decay else 0.0
        rate = Rate.of(options.lr, peak).echoed(of.echoes)
        return update(pack, g, Step(m, rate, c, fall, decay, gate), constants)

    def _arranged(
        self, state: State, groups: Groups, roles: list[tuple[Tensor, Any]], first_step: int = 0
    ) -> list[tuple[Pack, Any]]:
        def signature() -> list[Hashable]:
            return [
                (role, id(state.get(p, {}).get("scales")), p.dtype, p.device, p.shape) for p, role in roles
            ]

        if signature() != self._signature:
            parameters = [p for p, _ in roles]
            self._check(parameters)
            self.allocate(state, groups, parameters)
            self._begin(state, [p for p in parameters if not state[p]["gradients"]], first_step)
            self._packs = self._packing.arrange([Member(p, state[p], role) for p, role in roles])
            self._signature = signature()
        return self._packs

    def _begin(self, state: State, parameters: list[Tensor], first_step: int) -> None:
        for p in parameters:
            state[p]["weights"] = as_real(p).to(entries.wide(p), copy=True)
        tables = [p.ndim > 1 and bool(is_table(_dense(p.grad).flatten(1))) for p in parameters]
        factors = caution([state[p]["weights"] for p in parameters], tables, self._constants)
        for p, factor, table in zip(parameters, factors, tables, strict=True):
            scales = entries.first_scales(state[p]["scales"], self._constants, factor)
            state[p].update(step=first_step, is_table=int(table), scales=scales)


def _roles(groups: Groups) -> Iterator[tuple[Tensor, int]]:
    """Each parameter that may move, once, with the index of the first group that has its options."""
    first: dict[Options, int] = {}
    for index, group in enumerate(groups):
        if (options := _options(group)).lr:
            role = first.setdefault(options, index)
            yield from ((p, role) for p in {id(p): p for p in group["params"]}.values() if p.numel())


def _either(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a | b


def _options(group: dict[str, Any]) -> Options:
    return Options(float(group["lr"]), float(group["weight_decay"]), group["decoupled_weight_decay"])


def _has_entry(state: State, p: Tensor) -> bool:
    return "weights" in (entry := state.get(p, {})) and entry["weights"].shape == as_real(p).shape


def _has_begun(state: State, p: Tensor) -> bool:
    entry = state.get(p, {})
    return bool(entry.get("gradients")) and (entry["weights"].shape == p.shape or _has_entry(state, p))


def _dense(gradient: Tensor | None) -> Tensor:
    assert gradient is not None
    return gradient if gradient.layout is torch.strided else gradient.to_dense()
