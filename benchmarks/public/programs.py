"""What is changed in each program, for both sides of its race, and what its optimizer's line becomes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from benchmarks.public import scoring

Edits = Mapping[str, str]  # regular expressions and their replacements, which may use {length} and {seed}

_TORCHVISION = r"(from|import) torchvision.*"


@dataclass(frozen=True)
class Program:
    """A script in a checkout. Its `arguments` may use {length} and {seed} too.

    Attributes:
        repository: on GitHub, with the commit that was raced, or None.
        script: a file of that checkout, or one of this folder, which then runs there.
        length: of its own recipe's run, in the unit that the script counts.
        swap: the change of the optimizer's line.
        edits: those that take out logging and supply data.
        is_scheduled: its rate follows its length, which must therefore be known beforehand.
    """

    repository: str | None
    script: str
    arguments: str
    length: int
    swap: Edits
    measure: str
    score: Callable[[dict[str, Any]], float]
    edits: Edits = field(default_factory=dict)
    is_scheduled: bool = False
    higher_is_better: bool = False


def _gan(kind: str, swapped: str = r"NewtonCG(\1)", epochs: int = 12) -> Program:
    return Program(
        "eriklindernoren/PyTorch-GAN@36d3c77",
        f"implementations/{kind}/{kind}.py",
        "--n_epochs {length}",
        epochs,
        {r"torch.optim.Adam\((\w+\.parameters\(\)).*": swapped},
        "Fréchet distance",
        scoring.gan,
        {
            _TORCHVISION: "",
            r"(?s)datasets.MNIST\(.*?\n    \),": "scoring.gan_digits(),",
            r"save_image\(.*": "pass",
            r"os.makedirs\(.*": "",
            r"\b(mnist_|data)loader\b": "dataloader",  # bgan.py uses two names for it
        },
    )


def _trainer(method: str, rate: float, length: int) -> Program:
    return Program(
        None,
        "trainer_script.py",
        f"{method} {rate} {{length}} {{seed}}",
        length,
        {r"optimizers=\(None": "optimizers=(NewtonCG(model.parameters())"},
        "held-out loss",
        lambda names: names["trainer"].evaluate()["eval_loss"],
        is_scheduled=True,
    )


def _siren(kind: str, length: int, measure: str) -> Program:
    return Program(
        "vsitzmann/siren@4df34ba",
        "siren_script.py",
        f"{kind} {{length}}",
        length,
        {r"torch.optim.Adam\(.*": "NewtonCG(model.parameters())"},
        measure,
        lambda names: names["loss"]().item(),
    )


PROGRAMS = {
    "nanoGPT": Program(
        "karpathy/nanoGPT@3adf61e",
        "train.py",
        "config/train_shakespeare_char.py --device=cpu --compile=False --dtype=float32 --block_size=64 "
        "--batch_size=12 --n_layer=4 --n_head=4 --n_embd=128 --max_iters={length} --lr_decay_iters={length} "
        "--dropout=0.0",
        2000,
        {r"model.configure_optimizers\(.*": "NewtonCG(model.parameters())"},
        "held-out loss",
        lambda names: names["estimate_loss"]()["val"].item(),
        {r"iter_num % eval_interval == 0": "False", r"manual_seed\(1337": "manual_seed({seed}"},
        is_scheduled=True,
    ),
    "makemore": Program(
        "karpathy/makemore@988aa59",
        "makemore.py",
        "--type mlp --num-workers 0 --max-steps {length} --seed {seed}",
        15_000,
        {r"torch.optim.AdamW\(.*": "NewtonCG(model.parameters())"},
        "held-out loss",
        lambda names: names["evaluate"](names["model"], names["test_dataset"], 1000),
        {r"step > 0 and step % \d00 == 0": "False"},
    ),
    "tiny-diffusion": Program(
        "tanelp/tiny-diffusion@726b6bb",
        "ddpm.py",
        "--num_epochs {length}",
        100,
        {r"torch.optim.AdamW\([^=]*=config.learning_rate,\s*\)": "NewtonCG(model.parameters())"},
        "loss on new noise",
        scoring.diffusion,
        {r"if epoch % config.save_images_step.*": "if False:", r'(?s)    print\("Saving model.*': ""},
    ),
    "cleanrl-ppo": Program(
        "vwxyzjn/cleanrl@fe8d8a0",
        "cleanrl/ppo.py",
        "--total-timesteps {length} --seed {seed}",
        100_000,
        {r"optim.Adam\(.*": "NewtonCG(agent.parameters())"},
        "mean return",
        scoring.policy,
        is_scheduled=True,
        higher_is_better=True,
    ),
    "pygcn": Program(
        "tkipf/pygcn@1600b5b",
        "pygcn/train.py",
        "--epochs {length} --seed {seed}",
        200,
        {r"optim.Adam\(model.parameters\(\),\s*lr=args.lr,": "NewtonCG(model.parameters(),"},
        "held-out loss",
        scoring.graph,
    ),
    "gan": _gan("gan"),
    "gan-with-lr": _gan("gan", r"NewtonCG(\1, lr=opt.lr)"),
    "boundary-gan": _gan("bgan", epochs=8),
    "wasserstein-gan": _gan("wgan_gp", epochs=8),
    "resnet": Program(
        "akamaster/pytorch_resnet_cifar10@d5489e8",
        "trainer.py",
        "--arch resnet20 --workers 0 --epochs {length}",
        8,
        {r"(?s)torch.optim.SGD\(.*?momentum=args.momentum,": "NewtonCG(model.parameters(),"},
        "held-out loss",
        scoring.resnet,
        {
            _TORCHVISION: "",
            r"(?s)normalize = transforms.Normalize\(.*?\)": "",
            r"\.cuda\(\)": "",
            r"global args, best_prec1": "global args, best_prec1, model",
            r"(?s)datasets.CIFAR10\(root='./data', train=True.*?download=True\)": "scoring.small_digits()[0]",
            r"(?s)datasets.CIFAR10\(root='./data', train=False.*?\]\)\)": "scoring.small_digits()[1]",
            r"prec1 = validate\(.*": "prec1 = 0",
            r"milestones=\[100, 150\]": "milestones=[{length} // 2, 3 * {length} // 4]",
        },
        is_scheduled=True,
    ),
    "trainer-whole": _trainer("whole", 5e-5, 60),
    "trainer-lora": _trainer("lora", 1e-3, 100),
    "siren-image": _siren("image", 120, "squared error"),
    "siren-sdf": _siren("sdf", 80, "loss on new points"),
    "schnet": Program(
        "atomistic-machine-learning/schnetpack@4c967da",
        "schnet_script.py",
        "{length}",
        450,
        {r"optimizer_cls=torch.optim.AdamW": "optimizer_cls=NewtonCG"},
        "force error",
        lambda names: names["force_error"](),
    ),
}
