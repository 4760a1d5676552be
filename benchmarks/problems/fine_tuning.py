"""Fine-tuning of pretrained models, which are downloaded from the Hugging Face Hub on first use.

The texts are the docstrings of Python's standard library, labelled with their packages.
"""

import ast
import sysconfig
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.base import by_name
from benchmarks.problems.data import cached, mnist
from benchmarks.problems.task import Batch, Task, split

_PACKAGES = (
    "asyncio",
    "email",
    "logging",
    "multiprocessing",
    "tkinter",
    "unittest",
    "xml",
    "importlib",
    "http",
    "urllib",
)
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_RESNET = "microsoft/resnet-50"


def _pretrained(name: str) -> nn.Module:
    from transformers import AutoModel, logging

    logging.disable_progress_bar()
    logging.set_verbosity_error()
    return AutoModel.from_pretrained(name)


@cached
def docstrings() -> tuple[Tensor, Tensor]:
    """The first 16 tokens of docstrings, and their packages."""
    from transformers import AutoTokenizer

    tokenizer, rows = AutoTokenizer.from_pretrained(ENCODER), {}
    for label, package in enumerate(_PACKAGES):
        for path in sorted(Path(sysconfig.get_path("stdlib"), package).rglob("*.py")):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef) and (text := ast.get_docstring(node)):
                    ids = tokenizer(text, truncation=True, max_length=16).input_ids
                    if len(ids) == 16:
                        rows[tuple(ids)] = label
    return torch.tensor(list(rows)), torch.tensor(list(rows.values()))


@cached
def _docstring_states() -> tuple[Tensor, Tensor]:
    """The docstrings after the encoder's five frozen layers, and their packages."""
    tokens, labels = docstrings()
    with torch.no_grad():
        return _pretrained(ENCODER)(tokens, output_hidden_states=True).hidden_states[-2], labels


def _fine_tuning(seed: int, adapt: Callable[[nn.Module], None]) -> Task:
    data, layer = _docstring_states(), _pretrained(ENCODER).encoder.layer[-1]
    torch.manual_seed(seed)
    adapt(layer)
    model = nn.ModuleDict({"layer": layer, "head": nn.Linear(384, len(_PACKAGES))}).train()

    def loss(batch: Batch) -> Tensor:
        states = layer(batch[0])
        states = states[0] if isinstance(states, tuple) else states
        return F.cross_entropy(model["head"](states.mean(1)), batch[1])

    return Task(model, loss, *split(300, *data), 32, 12)


def encoder(seed: int = 0) -> Task:
    """Fine-tune a pretrained text encoder's last layer (1.8 million parameters) and a new head."""
    return _fine_tuning(seed, lambda layer: None)


class _LowRank(nn.Module):
    def __init__(self, frozen: nn.Linear, rank: int = 8) -> None:
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, rank, bias=False)
        self.up = nn.Linear(rank, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.frozen(x) + 2 * self.up(self.down(x))


def lora(seed: int = 0) -> Task:
    """The same task with the layer frozen, and low-rank adapters on its query and value."""

    def adapt(layer: nn.Module) -> None:
        attention = layer.requires_grad_(False).attention.self
        attention.query, attention.value = _LowRank(attention.query), _LowRank(attention.value)

    return _fine_tuning(seed, adapt)


def _from_tokens(seed: int, adapt: Callable[[nn.Module], None], batch_size: int, seconds: float) -> Task:
    data, body = docstrings(), _pretrained(ENCODER)
    body.pooler = None
    adapt(body)
    torch.manual_seed(seed)
    model = nn.ModuleDict({"body": body, "head": nn.Linear(384, len(_PACKAGES))}).train()

    def loss(batch: Batch) -> Tensor:
        return F.cross_entropy(model["head"](body(batch[0]).last_hidden_state.mean(1)), batch[1])

    return Task(model, loss, *split(300, *data), batch_size, seconds)


def whole_encoder(seed: int = 0) -> Task:
    """The same task with all 22 million parameters of the encoder free."""
    return _from_tokens(seed, lambda body: None, 32, 20)


def two_layers(seed: int = 0) -> Task:
    """The encoder's first two layers and a new head learn the same labels from frozen embeddings."""

    def adapt(body: nn.Module) -> None:
        body.encoder.layer = body.encoder.layer[:2]
        body.embeddings.requires_grad_(False)

    return _from_tokens(seed, adapt, 16, 10)


@cached
def _digit_features() -> tuple[Tensor, Tensor]:
    """2,000 digits of 32 × 32 pixels before the last block of the ResNet's second stage, and their labels."""
    net, (images, labels) = _pretrained(_RESNET), split(2000, *mnist())[1]
    frozen = nn.Sequential(net.embedder, net.encoder.stages[0], *net.encoder.stages[1].layers[:-1])
    pixels = (F.pad(images, (2, 2, 2, 2)).expand(-1, 3, -1, -1) - 0.45) / 0.225
    with torch.no_grad():
        return torch.cat([frozen(chunk) for chunk in pixels.split(100)]), labels


def vision(seed: int = 0) -> Task:
    """Fine-tune a block of a pretrained ResNet-50, with its batch norms, and a new head on digits."""
    data, block = _digit_features(), _pretrained(_RESNET).encoder.stages[1].layers[-1]
    torch.manual_seed(seed)
    model = nn.Sequential(block, nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(2048, 10)).train()
    return Task(model, lambda b: F.cross_entropy(model(b[0]), b[1]), *split(400, *data), 32, 4)


FINE_TUNING = by_name(encoder, lora, vision)
