"""A global fit on generated data: `python -m torchfit.demo`."""

import time

import torch
from torch import Tensor

from torchfit import Data, Model, Param, fit

_CURVES, _POINTS, _NOISE = 1000, 200, 1.0
_LIFETIMES = (2.0, 9.0)


def _decays(t: Tensor, fast: Tensor, slow: Tensor, a: Tensor, b: Tensor, offset: Tensor) -> Tensor:
    return a * torch.exp(-t / fast) + b * torch.exp(-t / slow) + offset


def _main() -> None:
    generator = torch.Generator().manual_seed(0)
    t = torch.linspace(0, 40, _POINTS, dtype=torch.float64)
    a, b, offset = torch.rand(3, _CURVES, 1, generator=generator, dtype=t.dtype)
    fast, slow = torch.tensor(_LIFETIMES)
    y = _decays(t, fast, slow, 50 + 100 * a, 20 + 60 * b, 10 * offset)
    data = Data.stack(t, y + _NOISE * torch.randn(y.shape, generator=generator), sigma=_NOISE)
    print(f"{_CURVES} decay curves share two lifetimes, {_LIFETIMES[0]} and {_LIFETIMES[1]}.\n")

    seconds = []
    for _ in range(2):
        local = {name: Param(10.0, local=True) for name in ("a", "b", "offset")}
        model = Model(_decays, fast=Param(1.0, lower=0), slow=Param(15.0, lower=0), **local)
        begin = time.perf_counter()
        result = fit(model, data)
        seconds.append(time.perf_counter() - begin)
    print(result)
    print(f"\nThe first fit took {seconds[0]:.3f} s, and a second one {seconds[1]:.3f} s.")


if __name__ == "__main__":
    _main()
