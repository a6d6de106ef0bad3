"""Decay curves with one lifetime, each loaded by one rank.

torchrun --nproc-per-node 2 examples/distributed_fit.py
python examples/distributed_fit.py
"""

import torch

import torchfit
from torchfit import Data, Model, Param

CURVES = 12


def decay(t, amplitude, tau, background):
    return amplitude * torch.exp(-t / tau) + background


def measure(index):
    """Stands in for `torchfit.read_data(f"curve{index}.csv")`."""
    t = torch.linspace(0, 8, 200, dtype=torch.float64)
    noise = torch.randn(200, dtype=t.dtype, generator=torch.Generator().manual_seed(index))
    return Data(t, decay(t, 2 + index, 1.7, 0.3) + 0.05 * noise, sigma=0.05)


team = torchfit.distributed.join()
with team.together():
    mine = [measure(index) for index in range(CURVES)[team.share(CURVES)]]

model = Model(
    decay,
    amplitude=Param(1.0, local=True),
    tau=Param(1.0, lower=0),
    background=Param(0.0, local=True),
)
result = torchfit.fit(model, torchfit.distributed.from_local(mine))
if team.rank == 0:
    print(result)
