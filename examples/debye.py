"""The Debye temperature of a solid from its heat capacity: a parameter in an integral's limit."""

import torch

import torchfit
from torchfit import Data, Model, Param

GAS_CONSTANT = 8.314462618


def heat_capacity(temperature, theta, gamma):
    top = theta / temperature
    area = torchfit.integrate(lambda u: u**4 / (4 * torch.sinh(u / 2) ** 2), 0.0, top)
    return 9 * GAS_CONSTANT * area / top**3 + gamma * temperature


temperature = torch.logspace(0.5, 2.5, 40, dtype=torch.float64)
exact = heat_capacity(temperature, 343.0, 7e-4)
noise = torch.randn(40, generator=torch.Generator().manual_seed(0))
data = Data(temperature, exact * (1 + 0.01 * noise), sigma=0.01 * exact)

print("Simulated with theta = 343 K and gamma = 0.0007 J / (mol K^2).\n")
print(torchfit.fit(Model(heat_capacity, theta=Param(200.0, lower=0), gamma=0.0), data))
