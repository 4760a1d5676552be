"""A training loop in which either kind of step can be the better one."""

import torch
import torch.nn.functional as F
from torch import nn

from tests.contract.problems import closure_of, flat
from torchopt2 import NewtonCG


class Fit:
    """A smooth function of two variables, on new points at each step. Batch k depends on k alone."""

    def __init__(self, width, rows, noise=0.0, constant=0.0, middle=nn.Identity, **options):
        torch.manual_seed(0)
        layers = nn.Linear(2, width), middle(width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        self.model = nn.Sequential(*layers, nn.Linear(width, 1)).cpu()
        self.optimizer = NewtonCG(self.model.parameters(), **options)
        self.rows, self.noise, self.constant, self.steps = rows, noise, constant, 0

    def loss(self, seed=None):
        generator = torch.Generator().manual_seed(self.steps if seed is None else seed)
        x = 2 * torch.rand(self.rows, 2, generator=generator) - 1
        y = (2 * x[:, :1]).sin() * x[:, 1:] + self.noise * torch.randn(self.rows, 1, generator=generator)
        return F.mse_loss(self.model(x), y) + self.constant

    def run(self, steps=1):
        for _ in range(steps):
            self.optimizer.step(closure_of(self.optimizer, self.loss))
            self.steps += 1
        return self

    def until(self, holds, most=600):
        for _ in range(most):
            if holds(self.run()):
                return self
        raise AssertionError(f"not in {most} steps")

    def set(self, **options):
        self.optimizer.param_groups[0].update(options)
        return self

    def point(self):
        return flat(self.model.parameters())

    @torch.no_grad()
    def error(self):
        x = 2 * torch.rand(2000, 2, generator=torch.Generator().manual_seed(10**6)) - 1
        return F.mse_loss(self.model(x), (2 * x[:, :1]).sin() * x[:, 1:]).item()


def is_exact(fit):
    return fit.optimizer.report.mode == "exact"


def is_waiting(fit):
    return not is_exact(fit) and fit.optimizer.report.step_length == 0
