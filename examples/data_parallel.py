"""Data-parallel NewtonCG. Start it with torchrun --standalone --nproc-per-node 2 -m examples.data_parallel"""

import os
import sys
import time

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchopt2 import NewtonCG, solve


def main(iterations: int = 50) -> None:
    if "RANK" not in os.environ:
        sys.exit(__doc__)
    dist.init_process_group("gloo")  # "nccl" for GPUs, with the model and the shard on this rank's device
    rank, ranks = dist.get_rank(), dist.get_world_size()

    torch.manual_seed(0)
    x = (2 * torch.rand(1200, 2) - 1)[rank::ranks]  # this rank's shard
    y = torch.sin(3 * x[:, :1]) * x[:, 1:]
    layers = nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    model = DistributedDataParallel(nn.Sequential(*layers))
    optimizer = NewtonCG(model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.mse_loss(model(x), y)
        loss.backward()
        return loss

    report = solve(optimizer, closure, max_iter=iterations, progress=True)
    checksum = sum(p.sum() for p in model.parameters()).item()
    print(f"rank {rank}: loss {report.loss!r}, sum of parameters {checksum!r}\n", end="")
    time.sleep(0.1)  # torch 2.6 can hang if the group is freed before gloo has let go of the last message
    dist.destroy_process_group()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
