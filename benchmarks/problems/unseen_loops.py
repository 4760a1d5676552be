"""Training loops on which nothing is tuned. They score the stochastic step, and judge its parts.

A task that has guided the choice of a constant belongs in another file.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.base import by_name, mlp
from benchmarks.problems.data import mnist
from benchmarks.problems.fine_tuning import two_layers
from benchmarks.problems.loops import manual
from benchmarks.problems.programs import sine_network
from benchmarks.problems.task import Batch, Task, split

SECONDS = 4


def _network(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Module:
    return mlp(*widths, dtype=torch.float32, activation=activation)


def shifted_digits(seed: int = 0) -> Task:
    """A convolutional classifier with no normalisation, on digits that are shifted at random."""
    torch.manual_seed(seed)
    images, labels = mnist()
    model = nn.Sequential(
        *(nn.Conv2d(1, 12, 3), nn.ReLU(), nn.Conv2d(12, 24, 3, 2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(600, 10)),
    )

    def loss(batch: Batch) -> Tensor:
        shift = torch.randint(-1, 2, (2,)).tolist() if model.training else [0, 0]
        return F.cross_entropy(model(batch[0].roll(shift, (2, 3))), batch[1])

    return Task(model, loss, *split(1000, F.avg_pool2d(images, 2), labels), 64, SECONDS)


def normalised_digits(seed: int = 0) -> Task:
    """Convolutions that keep their biases before batch norm. Only the ablation runs it."""
    torch.manual_seed(seed)
    model = nn.Sequential(
        *(nn.Conv2d(1, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.SiLU()),
        *(nn.Conv2d(8, 16, 3, 2, 1), nn.BatchNorm2d(16), nn.SiLU()),
        *(nn.Flatten(), nn.Linear(784, 10)),
    )
    return Task(model, lambda b: F.cross_entropy(model(b[0]), b[1]), *split(1000, *mnist()), 64, SECONDS)


def gated_text(seed: int = 0) -> Task:
    """A GRU predicts the next character."""
    torch.manual_seed(seed)
    model = nn.ModuleList([nn.Embedding(128, 24), nn.GRU(24, 64, batch_first=True), nn.Linear(64, 128)])

    def loss(batch: Batch) -> Tensor:
        logits = model[2](model[1](model[0](batch[0][:, :-1]))[0])
        return F.cross_entropy(logits.flatten(0, 1), batch[0][:, 1:].flatten())

    return Task(model, loss, *split(600, manual().unfold(0, 17, 17)), 24, SECONDS)


def flow(seed: int = 0) -> Task:
    """Six affine couplings learn the density of a spiral. The score is the log-loss plus 3."""
    torch.manual_seed(seed)
    turn = 9 * torch.rand(102_000, 1).sqrt()
    x = turn / 5 * torch.cat([turn.cos(), turn.sin()], 1) + 0.05 * torch.randn(len(turn), 2)
    model = nn.ModuleList(_network(1, 32, 32, 2, activation=nn.GELU) for _ in range(6))

    def loss(batch: Batch) -> Tensor:
        (a, b), volume = batch[0].split(1, dim=1), 0
        for coupling in model:
            shift, scale = coupling(a).split(1, dim=1)
            a, b, volume = b * scale.tanh().exp() + shift, a, volume + scale.tanh()
        return ((a**2 + b**2) / 2 - volume).mean()

    return Task(model, loss, *split(2000, x), 128, SECONDS, -3)


def heavy_tails(seed: int = 0) -> Task:
    """Least squares under Student's noise with 2.1 degrees of freedom, scored with no noise."""
    torch.manual_seed(seed)
    x = torch.randn(204_000, 5)
    mean = (x @ torch.randn(5, 4) / 2).sin().prod(1, keepdim=True)
    (rows, means), test = split(4000, x, mean)
    noise = 0.1 * torch.distributions.StudentT(2.1).sample(means.shape)
    model = _network(5, 64, 64, 1)
    return Task(model, lambda b: F.mse_loss(model(b[0]), b[1]), (rows, means + noise), test, 32, SECONDS)


def two_towers(seed: int = 0) -> Task:
    """Contrastive learning: match the upper half of a digit to its lower half."""
    torch.manual_seed(seed)
    halves = F.avg_pool2d(mnist()[0], 2).flatten(1).chunk(2, dim=1)
    model = nn.ModuleList(_network(98, 128, 24) for _ in halves)

    def loss(batch: Batch) -> Tensor:
        upper, lower = (F.normalize(tower(half)) for tower, half in zip(model, batch, strict=True))
        return F.cross_entropy(10 * upper @ lower.T, torch.arange(len(upper)))

    return Task(model, loss, *split(500, *halves), 100, SECONDS)


def links(seed: int = 0) -> Task:
    """Node embeddings rank a graph's edges above random pairs."""
    torch.manual_seed(seed)
    nodes = 1500
    places = F.normalize(torch.randn(nodes, 5))
    edges = torch.multinomial((8 * places @ places.T).exp().flatten(), 45_000, replacement=True)
    model = nn.Embedding(nodes, 24)
    nn.init.normal_(model.weight, std=0.1)

    def loss(batch: Batch) -> Tensor:
        start, end, other = map(model, (*batch, torch.randint_like(batch[0], nodes)))
        return F.softplus((start * (other - end)).sum(1)).mean()

    return Task(model, loss, *split(5000, edges // nodes, edges % nodes), 64, SECONDS)


def bandit(seed: int = 0) -> Task:
    """REINFORCE chooses one of ten actions from a noisy reward. The score is the policy's regret."""
    torch.manual_seed(seed)
    x = torch.randn(204_000, 8)
    rewards = (x @ torch.randn(8, 16) / 3).tanh() @ torch.randn(16, 10) / 4
    model = _network(8, 64, 64, 10, activation=nn.Tanh)

    def loss(batch: Batch) -> Tensor:
        log_odds, means = model(batch[0]).log_softmax(1), batch[1]
        if not model.training:
            return (means.amax(1) - (log_odds.exp() * means).sum(1)).mean()
        action = torch.multinomial(log_odds.exp(), 1)
        reward = means.gather(1, action) + 0.3 * torch.randn(len(action), 1)
        return -((reward - reward.mean()) * log_odds.gather(1, action)).mean()

    return Task(model, loss, *split(4000, x, rewards), 128, SECONDS)


def sound(seed: int = 0) -> Task:
    """A sine network fits a chord that changes with a second variable, on minibatches."""
    torch.manual_seed(seed)
    x = torch.rand(52_000, 2) * 2 - 1
    y = (x @ (torch.randn(2, 12) * torch.tensor([[30], [4]]))).sin().mean(1, keepdim=True)
    model = sine_network(2, width=64, depth=3)
    return Task(model, lambda b: F.mse_loss(model(b[0]), b[1]), *split(2000, x, y), 512, SECONDS)


def operator(seed: int = 0) -> Task:
    """Large batches with no noise: a branch and a trunk learn where a pendulum is, from its start."""
    torch.manual_seed(seed)
    start, time = 2 * torch.rand(42_000, 3) - 1, torch.rand(42_000, 1)
    angle, speed, length = start.split(1, dim=1)
    for _ in range(40):
        speed = speed - time / 10 * angle.sin() / (1.5 + length)
        angle = angle + time / 10 * speed
    model = nn.ModuleList(_network(inputs, 48, 48, 16, activation=nn.Tanh) for inputs in (3, 1))

    def loss(batch: Batch) -> Tensor:
        return F.mse_loss((model[0](batch[0]) * model[1](batch[1])).sum(1, keepdim=True), batch[2])

    return Task(model, loss, *split(2000, start, time, angle), 2000, SECONDS)


UNSEEN_LOOPS = by_name(
    shifted_digits, gated_text, flow, heavy_tails, two_towers, links, bandit, sound, operator, two_layers
)
