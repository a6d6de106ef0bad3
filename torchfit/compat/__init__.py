"""SciPy's `curve_fit`, on torchfit's solver."""

from torchfit.compat.fitting import curve_fit

__all__ = ["curve_fit"]
