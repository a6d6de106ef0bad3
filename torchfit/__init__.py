"""Nonlinear least-squares fitting for PyTorch."""

from torchfit.notices import ConvergenceWarning, DerivativeWarning, FitWarning, IntegrationWarning

__all__ = ["ConvergenceWarning", "DerivativeWarning", "FitWarning", "IntegrationWarning"]
