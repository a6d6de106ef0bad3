"""Missing a hard integral is a limit; claiming it is a bug."""

from math import atan, cos, erf, exp, gamma, inf, log, pi, sin, sqrt

import pytest
import torch

from torchfit import IntegrationWarning
from torchfit.notices import collect
from torchfit.quadrature import integrate, integrate2d


def gauss(t, centre, width):
    return torch.exp(-0.5 * ((t - centre) / width) ** 2) / (width * sqrt(2 * pi))


SOLVED = {
    "inverse square root": (lambda t: t**-0.5, 0, 1, 2),
    "inverse square root, upper end": (lambda t: (1 - t) ** -0.5, 0, 1, 2),
    "arcsine": (lambda t: (1 - t * t) ** -0.5, -1, 1, pi),
    "power -0.9": (lambda t: t**-0.9, 0, 1, 10),
    "power 0.3": (lambda t: t**0.3, 0, 1, 1 / 1.3),
    "log": (torch.log, 0, 1, -1),
    "log at both ends": (lambda t: t.log() * (1 - t).log(), 0, 1, 2 - pi**2 / 6),
    "log over root": (lambda t: t.log() / t.sqrt(), 0, 1, -4),
    "Runge": (lambda t: 1 / (1 + 25 * t * t), -1, 1, 0.4 * atan(5)),
    "narrow Lorentzian": (lambda t: 1e-5 / (1e-10 + (t - 0.3) ** 2), 0, 1, atan(7e4) + atan(3e4)),
    "sinc through zero": (lambda t: t.sin() / t, -pi, pi, 2 * 1.8519370519824662),
    "kink": (lambda t: (t - 1 / 3).abs(), 0, 1, 5 / 18),
    "jump": (lambda t: t.exp() * (t > 0.3), 0, 1, exp(1) - exp(0.3)),
    "oscillation": (lambda t: torch.cos(200 * t), 0, 1, sin(200) / 200),
    "chirp": (lambda t: t * torch.sin(t * t), 0, 20, (1 - cos(400)) / 2),
    "damped wave": (lambda t: torch.exp(-t) * torch.cos(10 * t), 0, inf, 1 / 101),
    "Planck": (lambda t: t**3 / torch.expm1(t), 0, inf, pi**4 / 15),
    "gamma of 0.2": (lambda t: t**-0.8 * torch.exp(-t), 0, inf, gamma(0.2)),
    "gamma of 21": (lambda t: t**20 * torch.exp(-t), 0, inf, gamma(21)),
    "tail -1.5": (lambda t: t**-1.5, 1, inf, 2),
    "tail -1.1": (lambda t: t**-1.1, 1, inf, 10),
    "Cauchy": (lambda t: 1 / (1 + t * t), -inf, inf, pi),
    "slow decay": (lambda t: torch.exp(-t / 1e9), 0, inf, 1e9),
    "far tail": (lambda t: torch.exp(-t * t), 5, inf, 1.3625382666231868e-12),
    "wide range": (lambda t: 1 / t, 1e-8, 1e8, log(1e16)),
    "decay in a wide range": (lambda t: torch.exp(-t), 0, 1e6, 1),
    "tiny units": (lambda t: 1e-200 * gauss(t, 0, 1e-9), 0, 1e-9, 0.5e-200 * erf(0.5**0.5)),
    "huge units": (lambda t: 1e200 * t, 0, 1e20, 0.5e240),
}
BORDERLINE = {
    "power -0.99": (lambda t: t**-0.99, 0, 1, 100),
    "power -0.9, upper end": (lambda t: (1 - t) ** -0.9, 0, 1, 10),
    "power -0.6, far from zero": (lambda t: (t - 1000) ** -0.6, 1000, 1001, 2.5),
    "inner singularity": (lambda t: (t - 0.3).abs() ** -0.5, 0, 1, 2 * (0.3**0.5 + 0.7**0.5)),
    "inner log": (lambda t: (t - 0.3).abs().log(), 0, 1, 0.3 * log(0.3) + 0.7 * log(0.7) - 1),
    "tail -1.01": (lambda t: t**-1.01, 1, inf, 100),
    "logarithmic tail": (lambda t: 1 / (t * t.log() ** 2), 2, inf, 1 / log(2)),
    "Dirichlet": (lambda t: t.sin() / t, 0, inf, pi / 2),
    "Fresnel": (lambda t: torch.sin(t * t), 0, inf, sqrt(pi / 8)),
    "oscillating tail": (lambda t: t.cos() / (1 + t * t), 0, inf, pi / 2 / exp(1)),
    "fast oscillation": (lambda t: torch.cos(1e5 * t), 0, 1, sin(1e5) / 1e5),
    "sin of 1 / t": (lambda t: torch.sin(1 / t), 0, 1, sin(1) - 0.3374039229009681),
    "staircase": (torch.floor, 0, 100, 4950),
    "far peak": (lambda t: gauss(t, 116, 3.81), 0, inf, 1),
    "very far peak": (lambda t: gauss(t, 1e4, 1), -inf, inf, 1),
    "needle": (lambda t: gauss(t, 137, 0.1), 0, 1000, 1),
    "needle in the middle": (lambda t: gauss(t, 0, 1e-3), -1000, 1000, 1),
    "fast decay": (lambda t: torch.exp(-t * 1e12), 0, inf, 1e-12),
}
DIVERGENT = {
    "pole at an end": (lambda t: 1 / t, 0, 1),
    "pole at the upper end": (lambda t: 1 / (1 - t), 0, 1),
    "double pole": (lambda t: t**-2, 0, 1),
    "pole in the middle": (lambda t: 1 / t, -1, 1),
    "pole inside": (lambda t: 1 / (t - 0.3), 0, 1),
    "odd tails": (lambda t: t / (1 + t * t), -inf, inf),
    "harmonic tail": (lambda t: 1 / t, 1, inf),
    "log log": (lambda t: 1 / (t * t.log()), 2, inf),
    "constant": (torch.ones_like, 0, inf),
    "growth": (torch.exp, 0, inf),
    "sine": (torch.sin, 0, inf),
}


@pytest.mark.parametrize("rule", [15, 61])
@pytest.mark.parametrize("name", SOLVED)
def test_is_solved(name, rule):
    f, lower, upper, exact = SOLVED[name]
    value, error = integrate(f, lower, upper, rule=rule, return_error=True)
    assert value.item() == pytest.approx(exact, rel=1e-10, abs=0)
    assert error <= 1e-10 * abs(value)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("name", SOLVED | BORDERLINE)
def test_meets_its_tolerance_or_warns(name, rtol):
    f, lower, upper, exact = (SOLVED | BORDERLINE)[name]
    with collect() as notices:
        value = integrate(f, lower, upper, rtol=rtol)
    assert notices or value.item() == pytest.approx(exact, rel=rtol, abs=0)


@pytest.mark.parametrize("rtol", [1e-2, 1e-10])
@pytest.mark.parametrize("name", DIVERGENT)
def test_divergence_warns(name, rtol):
    with pytest.warns(IntegrationWarning, match="diverges"):
        integrate(*DIVERGENT[name], rtol=rtol)


FAMILIES = {
    "jump": (lambda t, c: t.exp() * (t > c), lambda c: exp(1) - c.exp()),
    "kink": (lambda t, c: (t - c).abs(), lambda c: (c * c + (1 - c) ** 2) / 2),
    "cusp": (lambda t, c: (t - c).abs().sqrt(), lambda c: (c**1.5 + (1 - c) ** 1.5) / 1.5),
    "peak": (
        lambda t, c: 1e-3 / (1e-6 + (t - c) ** 2),
        lambda c: torch.atan(1e3 * c) + torch.atan(1e3 * (1 - c)),
    ),
    "power": (lambda t, c: t ** (2 * c - 0.9), lambda c: 1 / (2 * c + 0.1)),
    "wave": (lambda t, c: 1 + torch.cos(300 * c * t), lambda c: 1 + torch.sinc(300 * c / pi)),
}


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("name", FAMILIES)
def test_every_member_of_a_family_meets_its_tolerance(name, rtol):
    f, exact = FAMILIES[name]
    c = 0.001 + 0.998 * torch.rand(300, generator=torch.Generator().manual_seed(0)).double()
    value = integrate(lambda t: f(t, c), 0, 1, rtol=rtol)
    torch.testing.assert_close(value, exact(c), rtol=rtol, atol=0)


def test_a_needle_is_found_with_a_breakpoint():
    value = integrate(lambda t: gauss(t, 137, 0.1), 0, 1000, breakpoints=[137])
    assert value.item() == pytest.approx(1, rel=1e-10)


def test_a_needle_that_no_sample_touches_warns():
    with pytest.warns(IntegrationWarning, match="zero at every sample"):
        integrate(lambda t: gauss(t, 137, 1e-4), 0, 1000)


def test_needles_on_a_background_are_found_with_breakpoints():
    centre = torch.linspace(1, 999, 50, dtype=torch.float64)
    value = integrate(lambda t: 0.01 + gauss(t, centre, 0.1), 0, 1000, breakpoints=[centre])
    torch.testing.assert_close(value, torch.full_like(value, 11), rtol=1e-10, atol=0)


HARD_RECTANGLES = {
    "corner": (lambda x, y: (x * x + y * y) ** -0.5, 2 * log(1 + sqrt(2))),
    "edges": (lambda x, y: x.log() * y**-0.5, -2),
    "Basel": (lambda x, y: 1 / (1 - x * y), pi**2 / 6),
    "diagonal kink": (lambda x, y: (x - y).abs(), 1 / 3),
    "disc": (lambda x, y: (x * x + y * y < 1).double(), pi / 4),
    "peak": (lambda x, y: gauss(x, 0.3, 0.01) * gauss(y, 0.6, 0.02), 1),
}


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.parametrize("name", HARD_RECTANGLES)
def test_a_rectangle_meets_its_tolerance_or_warns(name, rtol):
    f, exact = HARD_RECTANGLES[name]
    with collect() as notices:
        value = integrate2d(f, (0, 1), (0, 1), rtol=rtol)
    assert notices or value.item() == pytest.approx(exact, rel=rtol, abs=0)


def test_a_needle_is_never_lost_in_silence():
    centre = torch.linspace(100, 200, 3000, dtype=torch.float64)
    with collect():
        values = integrate(lambda t: gauss(t, centre, 0.1), 0, 1000)
    missed = (values - 1).abs() > 1e-10
    assert 0 < missed.sum() < len(centre)
    # The largest of the wrong values is the likeliest to pass for a result.
    worst = centre[values.where(missed, -1).argmax()]
    with pytest.warns(IntegrationWarning, match="zero at every sample"):
        integrate(lambda t: gauss(t, worst, 0.1), 0, 1000)


@pytest.mark.parametrize("ends", [(0, 1000), (-inf, inf)])
def test_a_breakpoint_finds_both_halves_of_any_needle(ends):
    width = torch.logspace(-7, 0, 60, dtype=torch.float64)
    value = integrate(lambda t: gauss(t, 137, width), *ends, breakpoints=[137], rtol=1e-5)
    torch.testing.assert_close(value, torch.ones_like(value), rtol=1e-5, atol=0)
