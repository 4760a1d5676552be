"""What every optimizer of the package has: checked options, a report and checkpoints."""

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import checkpoint, options
from torchopt2.core.report import Report, Status

_RUN = "run"


class BaseOptimizer(torch.optim.Optimizer):
    """Everything that changes during a run lives in `state`, and nothing holds on to a group.

    That is what lets pickling, deepcopy and the frameworks' wrappers work.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if kwargs:
            parameters = inspect.signature(cls.__init__).parameters
            if all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
                options.refuse_unknown(cls.__name__, kwargs, list(parameters)[1:])
        return super().__new__(cls)

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._check_options(defaults)
        self._transient: dict[str, Any] = {}  # what belongs to this process and is never saved
        super().__init__(params, defaults)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__.setdefault("_transient", {})
        self.defaults.pop("differentiable", None)  # torch adds it, and it is no option of ours

    def _check_options(self, group: dict[str, Any]) -> None:
        """Raise ValueError for an invalid option. Subclasses extend this."""
        options.number(group, "lr")

    def _check_group(self, group: dict[str, Any]) -> None:
        """Check a new group, with its parameters, against the others. Subclasses extend this."""
        options.refuse_misspelt(type(self).__name__, group, ["params", *self.defaults])
        self._check_options(group)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
        except Exception:
            self.param_groups.pop()
            raise

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    @property
    def _run(self) -> dict[str, Any]:
        """The state that belongs to no single parameter."""
        run: dict[str, Any] = self.state[_RUN]  # type: ignore[index]
        if not run:
            run.update(status=Status.NOT_STARTED.name, iterations=0, evaluations=0, products=0, details={})
        return run

    @property
    def report(self) -> Report:
        """How the run stands after the last step."""
        if _RUN not in self.state:
            return Report()
        run = self._run
        return Report(
            status=Status[run["status"]],
            loss=float(run.get("loss", "nan")),
            grad_norm=float(run.get("grad_norm", "nan")),
            iterations=run["iterations"],
            evaluations=run["evaluations"],
            products=run["products"],
            **run["details"],
        )

    def _header(self) -> dict[str, Any]:
        method = next(c for c in type(self).__mro__ if c.__module__.startswith("torchopt2.")).__name__
        return checkpoint.header(method, self.param_groups)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state and the options that `torch.load(weights_only=True)` can open."""
        saved = checkpoint.map_leaves(super().state_dict(), checkpoint.plain)
        return {**saved, checkpoint.HEADER: self._header()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a checkpoint. One that does not fit is refused and changes nothing."""
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        checkpoint.verify(state_dict, self._header())
        saved_groups = state_dict["param_groups"]
        groups = list(map(checkpoint.restored_group, saved_groups, self.param_groups))
        for group in groups:
            self._check_options(group)
        parameters = self._parameters()
        owners = dict(zip((i for group in saved_groups for i in group["params"]), parameters, strict=True))
        state = {
            owners.get(key, key): _copied_for(owners[key], value)
            if key in owners
            else _copied(value, parameters[0].device)
            for key, value in state_dict["state"].items()
        }
        # In place, because a framework's wrapper may be `self`, and then shares only the containers.
        self.state.clear()
        self.state.update(state)
        for live, group in zip(self.param_groups, groups, strict=True):
            live.update(group)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)


def _copied(state: Any, device: torch.device, dtype: torch.dtype | None = None) -> Any:
    return checkpoint.map_leaves(state, lambda v: v.to(device, dtype, copy=True) if torch.is_tensor(v) else v)


def _copied_for(p: Tensor, state: Any) -> Any:
    """A parameter's own state follows its dtype, unless that is too narrow to accumulate in."""
    dtype = p.dtype.to_real()
    return _copied(state, p.device, dtype if dtype.itemsize >= 4 else None)
