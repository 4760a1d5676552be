"""Scientific programs at their usual sizes, on which the choice of step matters most.

Each is a small stand-in for a kind of published program, in float32.
"""

import math
from collections.abc import Callable
from itertools import count

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.base import Workload, by_name, derivative, mlp, relative_error


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return (30 * x).sin()


def sine_network(inputs: int, width: int = 256, depth: int = 4) -> nn.Module:
    """By default of 200,000 parameters, initialised as Sitzmann and others (2020) do."""
    model = mlp(inputs, *depth * [width], 1, dtype=torch.float32, activation=Sine)
    for k, layer in enumerate(model[::2]):
        bound = math.sqrt(6 / width) / 30 if k else 1 / inputs
        nn.init.uniform_(layer.weight, -bound, bound)
    return model


def potential(seed: int = 0) -> Workload:
    """A message-passing potential fitted to forces, ten molecules at a time. The error is absolute."""
    torch.manual_seed(seed)
    (i, j), kind = (1 - torch.eye(9)).nonzero().T, torch.arange(9) % 3
    shapes = [(128, 128, 1), *[(20, 128, 128), (128, 128, 128)] * 3]
    model = nn.ModuleList(
        [nn.Embedding(3, 128), *(mlp(*s, dtype=torch.float32, activation=nn.SiLU) for s in shapes)]
    )

    def learned(d: Tensor) -> Tensor:
        h, basis = (
            model[0](kind).expand(len(d), -1, -1),
            (-8 * (d[..., None] - torch.linspace(0, 5, 20)) ** 2).exp(),
        )
        for k in (2, 4, 6):
            h = h + model[k + 1](torch.zeros_like(h).index_add(1, i, h[:, j] * model[k](basis)))
        return model[1](h).sum()

    def exact(d: Tensor) -> Tensor:
        density = torch.zeros(len(d), 9).index_add(1, i, (1 + kind[j]) * (-2 * (d - 1.2)).exp())
        return 10 * ((-4 * (d - 1.2)).exp().sum() / 2 - density.sqrt().sum())

    def force(energy: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        x = x.clone().requires_grad_()
        return -derivative(energy((x[:, i] - x[:, j]).norm(dim=-1)), x)

    x = 1.4 * torch.cartesian_prod(torch.arange(3.0), torch.arange(3.0), torch.zeros(1)) + 0.08 * torch.randn(
        1000, 9, 3
    )
    y, rows = force(exact, x).detach(), torch.randint(900, (10,))
    return Workload(
        model,
        lambda: F.mse_loss(force(learned, x[rows]), y[rows]),
        lambda: F.l1_loss(force(learned, x[900:]), y[900:]).item(),
        15,
        next_batch=lambda: rows.random_(900),
    )


def distance_field(seed: int = 0) -> Workload:
    """A sphere's signed distance, from absolute and eikonal terms on fresh points. The error is the loss."""
    torch.manual_seed(seed)
    model, n = sine_network(3), 1000

    def draw() -> Tensor:
        return torch.cat([0.6 * F.normalize(torch.randn(n, 3)), 2 * torch.rand(n, 3) - 1])

    def loss(points: Tensor) -> Tensor:
        x = points.clone().requires_grad_()
        f = model(x)[:, 0]
        g = derivative(f, x)
        turn, slope = 1 - F.cosine_similarity(g[:n], points[:n]), (g.norm(dim=1) - 1).abs()
        return 1500 * f[:n].abs().mean() + 50 * (
            (-100 * f[n:].abs()).exp().mean() + turn.mean() + slope.mean()
        )

    batch, test = draw(), draw()
    return Workload(
        model, lambda: loss(batch), lambda: loss(test).item(), 20, next_batch=lambda: batch.copy_(draw())
    )


def sampled_energy(seed: int = 0) -> Workload:
    """The Deep Ritz energy of −Δu = 4 on a disc, on points that are redrawn every tenth step."""
    torch.manual_seed(seed)
    model, steps = mlp(2, 8, 8, 8, 1, dtype=torch.float32), count(1)

    def draw() -> list[Tensor]:
        inside, rim = (F.normalize(torch.randn(1024, 2)) for _ in range(2))
        return [(inside * torch.rand(1024, 1).sqrt()).requires_grad_(), rim]

    def loss() -> Tensor:
        u = model(points[0])[:, 0]
        energy = derivative(u, points[0]).square().sum(1) / 2 - 4 * u
        return math.pi * (energy.mean() + 1000 * model(points[1]).square().mean())

    def next_batch() -> None:
        if next(steps) % 10 == 0:
            points[:] = draw()

    points, test = draw(), draw()[0].detach()
    return Workload(
        model,
        loss,
        relative_error(model, test, 1 - test.square().sum(1, keepdim=True)),
        10,
        next_batch=next_batch,
    )


def many_points(seed: int = 0, points: int = 10_000) -> Workload:
    """u_t + 40·u_x = 0 with 5,000 parameters, on as many points as papers use. 1,500 would do."""
    torch.manual_seed(seed)
    model = mlp(2, 50, 50, 50, 1, dtype=torch.float32)
    for layer in model[::2]:
        nn.init.xavier_normal_(layer.weight), nn.init.zeros_(layer.bias)
    box, s = torch.tensor([2 * math.pi, 1]), torch.linspace(0, 1, 150)[:, None]
    inside, test = (torch.rand(points, 2) * box).requires_grad_(), torch.rand(5000, 2) * box
    first, left = s * box * torch.tensor([1, 0]), s * torch.tensor([0, 1])
    right = left + box * torch.tensor([1, 0])

    def loss() -> Tensor:
        g = derivative(model(inside), inside)
        residuals = g[:, 1] + 40 * g[:, 0], model(left) - model(right), model(first) - first[:, :1].sin()
        return sum(r.square().mean() for r in residuals)

    return Workload(model, loss, relative_error(model, test, (test[:, :1] - 40 * test[:, 1:]).sin()), 30)


def _pixels(side: int) -> tuple[Tensor, Tensor]:
    """The places and the values of a random image, with detail at every scale."""
    k = torch.fft.fftfreq(side, 1 / side)
    spectrum = torch.randn(side, side, dtype=torch.cfloat) / (1 + k[:, None] ** 2 + k**2) ** 0.7
    y = torch.fft.ifft2(spectrum).real.reshape(-1, 1)
    return torch.cartesian_prod(*2 * [torch.linspace(-1, 1, side)]), (y - y.mean()) / y.std() / 2


def image(seed: int = 0) -> Workload:
    """Many rows and many parameters: a sine network fits 96 × 96 pixels. The error is the loss."""
    torch.manual_seed(seed)
    model, (x, y) = sine_network(2), _pixels(96)
    return Workload(model, lambda: F.mse_loss(model(x), y), lambda: F.mse_loss(model(x), y).item(), 20)


def small_image(seed: int = 0) -> Workload:
    """The same for 41,000 parameters: a ReLU network on Fourier features."""
    torch.manual_seed(seed)
    model, (places, y) = mlp(64, 128, 128, 128, 1, dtype=torch.float32, activation=nn.ReLU), _pixels(96)
    angles = 15 * places @ torch.randn(2, 32)
    x = torch.cat([angles.sin(), angles.cos()], 1)
    return Workload(model, lambda: F.mse_loss(model(x), y), lambda: F.mse_loss(model(x), y).item(), 8)


PROGRAMS = by_name(potential, distance_field, sampled_energy, image, small_image, many_points)
