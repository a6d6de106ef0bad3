"""Each workload as a torchfit user would write it: the whole call, with default arguments."""

import math
from functools import partial

import torch

import torchfit
from benchmarks import workloads
from torchfit import Data, Model, Param

FORMULAS = {
    "small": workloads.peak,
    "large": workloads.ellipse,
    "coupled": workloads.decays,
    "batch": workloads.spot,
    "other": workloads.skewed,
}
NAMES = [*FORMULAS, "integral"]


def area(x, a, b):
    return math.pi * torchfit.integrate(lambda t: t**a * torch.exp(-b * t**2), 0.0, x, rtol=1e-10)


def fit(name, workload, **options):
    function = area if name == "integral" else partial(FORMULAS[name], torch)
    starts = {
        key: Param(value, local=name == "coupled" and key not in workload.shared)
        for key, value in workload.start.items()
    }
    data = (Data.stack if name in ("coupled", "batch") else Data)(workload.x, workload.y)
    verb = torchfit.fit_batch if name == "batch" else torchfit.fit
    return verb(Model(function, **starts), data, **options)
