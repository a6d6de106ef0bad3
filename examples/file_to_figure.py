"""From an instrument's file to a fit, a figure and a saved result."""

from pathlib import Path

import numpy as np

import torchfit
from torchfit.models import Gaussian, Polynomial

# A spectrum as an instrument saves it: a title, a row of units, semicolons and decimal commas.
energy = np.linspace(600, 720, 61)
counts = np.random.default_rng(0).poisson(400 * np.exp(-(((energy - 661.7) / 9) ** 2) / 2) + 50)
rows = [f"{e:.1f};{n};{n**0.5:.2f}".replace(".", ",") for e, n in zip(energy, counts, strict=True)]
header = ["Spectrum, 300 s", "energy;counts;error", "keV;counts;counts"]
Path("spectrum.csv").write_text("\n".join(header + rows))

data = torchfit.read_data("spectrum.csv", x="energy", y="counts", sigma="error")
result = torchfit.fit(Gaussian() + Polynomial(0), data)
print(result)
result.plot().savefig("spectrum.png")
result.save("spectrum.torchfit")
