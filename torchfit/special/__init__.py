"""Special functions with accurate first and second derivatives, in every mode of autograd.

Each is plain elementwise arithmetic whose own derivatives are accurate. So it needs no custom
derivative rule, works under every `torch.func` transform, and can be traced into a fused kernel.
"""

from torchfit.special._bessel import (
    bessel_i0,
    bessel_i1,
    bessel_j0,
    bessel_j1,
    bessel_k0,
    bessel_k1,
)
from torchfit.special._dilog import dilog
from torchfit.special._faddeeva import faddeeva, voigt

__all__ = [
    "bessel_i0",
    "bessel_i1",
    "bessel_j0",
    "bessel_j1",
    "bessel_k0",
    "bessel_k1",
    "dilog",
    "faddeeva",
    "voigt",
]

# SciPy's names.
i0, i1 = bessel_i0, bessel_i1
j0, j1 = bessel_j0, bessel_j1
k0, k1 = bessel_k0, bessel_k1
wofz = faddeeva
