"""The natural width of a line, seen through a spectrometer's triangular slit function."""

import torch

import torchfit
from torchfit import Data, Model, Param


def observed(x, height, center, width, slit):
    def line(at):
        return height / (1 + ((at - center) / width) ** 2)

    def weighted(shift):
        return (line(x - shift) + line(x + shift)) * (slit - shift) / slit**2

    return torchfit.integrate(weighted, 0.0, slit)


x = torch.linspace(-6, 6, 120, dtype=torch.float64)
noise = torch.randn(120, generator=torch.Generator().manual_seed(0))
data = Data(x, observed(x, 10.0, 0.4, 0.3, 1.5) + 0.05 * noise, sigma=0.05)

# The slit was calibrated beforehand, and the prior carries that error into the line's width.
slit = Param(1.5, prior=(1.5, 0.02))
model = Model(observed, height=5.0, center=0.0, width=Param(1.0, lower=0), slit=slit)
print("Simulated with height 10, center 0.4 and width 0.3.\n")
print(torchfit.fit(model, data))
