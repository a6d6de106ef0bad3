"""The Faddeeva function and the Voigt profile.

w(z) is i / pi times the integral of exp(-t^2) / (z - t). The trapezoidal rule of step h gives it
to about exp(-pi^2 / h^2), once the residue of the pole at t = z is added. The rule and the residue
are both singular at the nodes, so each point takes whichever of two interleaved grids is further
from it. The real part of the rule is a sum of Lorentzians: neither it nor its derivatives cancel
in the wings, as they do in the recurrence w' = 2 i / sqrt(pi) - 2 z w.
"""

import math
import sys

import torch
from torch import Tensor

from torchfit.special._elementwise import Argument, widen

_STEP = 0.5
_NODES = 15
_FREQUENCY = 2 * math.pi / _STEP
# Above this height the rule needs no residue.
_POLE_HEIGHT = math.pi / _STEP
# exp(-28^2) underflows.
_GAUSSIAN_REACH = 28.0


def faddeeva(z: Argument) -> Tensor:
    """w(z) = exp(-z^2) erfc(-i z), on the whole plane. The result is complex even for real z."""
    (wide,), dtype = widen("faddeeva", allow_complex=True, z=z)
    x, y = (wide.real, wide.imag) if wide.is_complex() else (wide, torch.zeros_like(wide))
    real, imag = _scaled_faddeeva(x, y, torch.ones_like(x), imaginary=True)
    return torch.complex(real, imag).to(torch.promote_types(dtype, torch.complex64))


def voigt(x: Argument, sigma: Argument, gamma: Argument) -> Tensor:
    """The Voigt profile of unit area, centred on 0, as SciPy's `voigt_profile`.

    It is a Gaussian of standard deviation `sigma` convolved with a Lorentzian of half width at half
    maximum `gamma`. Either may be 0; if both are, it is infinite at x = 0 and zero elsewhere.
    The arguments broadcast.
    """
    (offset, deviation, half_width), dtype = widen("voigt", x=x, sigma=sigma, gamma=gamma)
    spike = (offset == 0) & (deviation == 0) & (half_width == 0)
    offset = torch.where(spike, 1.0, offset)
    (real,) = _scaled_faddeeva(offset, half_width, math.sqrt(2) * deviation, imaginary=False)
    return torch.where(spike, math.inf, real / math.sqrt(math.pi)).to(dtype)


def _scaled_faddeeva(x: Tensor, y: Tensor, width: Tensor, *, imaginary: bool) -> list[Tensor]:
    """The real part of w((x + i y) / width) / width and, if asked, the imaginary part."""
    # The function is homogeneous, so any constant unit will do. This one prevents overflow.
    unit = torch.maximum(torch.maximum(x.abs(), y.abs()), width.abs()).detach()
    with_pole = _needs_pole(x, y, width)
    divisor = torch.where(with_pole, width, 1.0)
    pole_x, pole_y = (torch.where(with_pole, part, 0.0) / divisor for part in (x, y))
    midpoints, residue = _residue(pole_x, pole_y, imaginary)

    # At infinity the rule gives zero, as it does at any stand-in point once divided by the unit.
    infinite = unit == math.inf
    finite_unit = torch.where(infinite, 1.0, unit)
    x, y, width = (torch.where(infinite, 1.0, part) / finite_unit for part in (x, y, width))
    return [
        rule / unit + torch.where(with_pole, pole / divisor, 0.0)
        for rule, pole in zip(_rule(x, y, width, midpoints, imaginary), residue, strict=True)
    ]


def _needs_pole(x: Tensor, y: Tensor, width: Tensor) -> Tensor:
    """False where the residue is negligible, as it is for a width of zero."""
    size, height = width.abs(), torch.where(width < 0, -y, y)
    reach = _GAUSSIAN_REACH * size - height.clamp(max=0)
    return (size > 0) & (size < math.inf) & (height < _POLE_HEIGHT * size) & (x.abs() < reach)


def _residue(x: Tensor, y: Tensor, imaginary: bool) -> tuple[Tensor, list[Tensor]]:
    """Where to take the grid of midpoints, and the parts of 2 exp(-z^2) q / (q + 1).

    q is exp(2 pi i z / h) for the midpoints, and its negative for the grid through zero.
    """
    cos, sin = torch.cos(_FREQUENCY * x), torch.sin(_FREQUENCY * x)
    midpoints = cos >= 0
    # Far below the axis q / (q + 1) is 1, and q would overflow.
    modulus = torch.exp(-_FREQUENCY * y.clamp(min=-_POLE_HEIGHT))
    signed = torch.where(midpoints, modulus, -modulus)
    q_real, q_imag, q_square = signed * cos, signed * sin, modulus * modulus
    # Below the axis the real part is taken as 1 minus a small term, whose derivatives are accurate.
    norm = 1 / (1 + 2 * q_real + q_square)
    real = torch.where(y < 0, 1 - (1 + q_real) * norm, (q_square + q_real) * norm)
    imag = q_imag * norm

    # Applied in two finite halves, a Gaussian that overflows leaves a part that is zero as zero.
    root = torch.exp(((y - x) * (y + x) / 2).clamp(max=700))
    phase = 2 * x * y.clamp(min=-sys.float_info.max)
    cos, sin = torch.cos(phase), torch.sin(phase)
    parts = [real * cos + imag * sin]
    if imaginary:
        parts.append(imag * cos - real * sin)
    return midpoints, [2 * part * root * root for part in parts]


def _rule(x: Tensor, y: Tensor, width: Tensor, midpoints: Tensor, imaginary: bool) -> list[Tensor]:
    """The parts of i h / pi times the sum of exp(-t^2) / (z - t width), with t and -t paired."""
    shifted = torch.where(midpoints, torch.ones_like(x), 0.0)
    real_square, imag_square, spread = x * x - y * y, (2 * x * y) ** 2, width * width
    plain = moment = torch.zeros_like(x)
    for k in range(_NODES):
        whole, half = (k * _STEP) ** 2, ((k + 0.5) * _STEP) ** 2
        whole_weight = math.exp(-whole) if k else 0.5
        node = whole + (half - whole) * shifted
        weight = whole_weight + (math.exp(-half) - whole_weight) * shifted
        distance = real_square - node * spread
        term = weight / (distance * distance + imag_square)
        plain, moment = plain + term, moment + node * term
    plain, moment = (x * x + y * y) * plain, spread * moment
    parts = [y * (plain + moment), x * (plain - moment)] if imaginary else [y * (plain + moment)]
    return [2 * _STEP / math.pi * part for part in parts]
