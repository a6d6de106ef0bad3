"""Metropolis chains: posterior draws, and a global search by annealing."""

from torchfit.sampling.posterior import Posterior

__all__ = ["Posterior"]
