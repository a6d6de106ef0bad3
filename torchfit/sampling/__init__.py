"""Metropolis chains: posterior draws, and a global search by annealing."""

from torchfit.sampling.annealing import anneal
from torchfit.sampling.metropolis import sample
from torchfit.sampling.minima import Minimum
from torchfit.sampling.posterior import Posterior

__all__ = ["Minimum", "Posterior", "anneal", "sample"]
