"""Integrals for use inside models: vectorised, differentiable and at home under `vmap`."""

from torchfit.quadrature.integrals import integrate, integrate2d
from torchfit.quadrature.sobol import integrate_nd

__all__ = ["integrate", "integrate2d", "integrate_nd"]
