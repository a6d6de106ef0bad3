"""Derivatives in every way that a fit takes them. Equation numbers are those of GADfit's guide."""

from math import inf, nan, pi

import numpy as np
import pytest
import torch
from scipy.integrate import dblquad, quad
from torch.autograd import forward_ad
from torch.func import grad, jacfwd, jacrev, jvp, vmap

from torchfit.notices import collect
from torchfit.quadrature import integrate, integrate2d


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def close(found, expected, rtol=1e-8, atol=1e-13):
    expected = torch.as_tensor(expected, dtype=found.dtype)
    torch.testing.assert_close(found, expected, rtol=rtol, atol=atol, equal_nan=True)


def forward(f):
    return lambda p: jvp(f, (p,), (torch.ones_like(p),))[1]


def backward(f):
    return lambda p: torch.autograd.grad(f(p.requires_grad_()), p, create_graph=True)[0]


MODES = pytest.mark.parametrize(
    ("inner", "outer"),
    [(grad, grad), (forward, forward), (grad, forward), (forward, grad), (backward, backward)],
)


@MODES
def test_equations_33_and_34(inner, outer):
    def area(p):
        return integrate(lambda x: torch.sin(p * x * x), p * p, torch.exp(p))

    p = 0.7
    first = quad(lambda x: x**2 * np.cos(p * x * x), p * p, np.exp(p))[0]
    second = quad(lambda x: -(x**4) * np.sin(p * x * x), p * p, np.exp(p))[0]
    for sign, x, dx, ddx in [(1, np.exp(p), np.exp(p), np.exp(p)), (-1, p * p, 2 * p, 2)]:
        f, f_p, f_x = np.sin(p * x * x), x * x * np.cos(p * x * x), 2 * p * x * np.cos(p * x * x)
        first += sign * f * dx
        second += sign * (f * ddx + (2 * f_p + f_x * dx) * dx)
    close(inner(area)(tensor(p)), first)
    close(outer(inner(area))(tensor(p)), second)


def equations_36_and_37(p):
    """For the symmetric f = exp(-p x y). An end is (sign, value, slope, curvature)."""
    xs = [(-1, p * p, 2 * p, 2), (1, 3 * p, 3, 0)]
    ys = [(-1, -p, -1, 0), (1, np.exp(p), np.exp(p), np.exp(p))]
    box = xs[0][1], xs[1][1], ys[0][1], ys[1][1]
    first = dblquad(lambda y, x: -x * y * np.exp(-p * x * y), *box)[0]
    second = dblquad(lambda y, x: (x * y) ** 2 * np.exp(-p * x * y), *box)[0]
    for ends, others in [(xs, ys), (ys, xs)]:
        for sign, z, dz, ddz in ends:
            edge = others[0][1], others[1][1]
            f = quad(lambda t, z: np.exp(-p * z * t), *edge, args=z)[0]
            moment = quad(lambda t, z: -t * np.exp(-p * z * t), *edge, args=z)[0]
            corners = sum(s * dw * np.exp(-p * z * w) for s, w, dw, _ in others)
            first += sign * dz * f
            second += sign * (ddz * f + dz * (corners + (2 * z + p * dz) * moment))
    return first, second


def direct(p):
    return integrate2d(lambda x, y: torch.exp(-p * x * y), (p * p, 3 * p), (-p, p.exp()))


def nested(p):
    return integrate(
        lambda y: integrate(lambda x: torch.exp(-p * x * y), p * p, 3 * p), -p, p.exp()
    )


@MODES
@pytest.mark.parametrize("area", [direct, nested])
def test_equations_36_and_37(area, inner, outer):
    first, second = equations_36_and_37(0.7)
    close(inner(area)(tensor(0.7)), first)
    close(outer(inner(area))(tensor(0.7)), second)


# Each is a model of (x, a, b) and its closed form.
MODELS = {
    "limit": (
        lambda x, a, b: integrate(lambda t: torch.exp(-a * t), 0, x / b),
        lambda x, a, b: -torch.expm1(-a * x / b) / a,
    ),
    "singular end": (
        lambda x, a, b: integrate(lambda t: b * t ** (a - 1), 0, x),
        lambda x, a, b: b * x**a / a,
    ),
    "moving singular end": (
        lambda x, a, b: integrate(lambda t: a / (t - b).sqrt(), b, b + a * x),
        lambda x, a, b: 2 * a * (a * x).sqrt(),
    ),
    "overflowing tail": (
        lambda x, a, b: integrate(lambda t: a * t**3 / torch.expm1(t * b / x), 0, inf),
        lambda x, a, b: a * (pi * x / b) ** 4 / 15,
    ),
    "moving jump": (
        lambda x, a, b: integrate(
            lambda t: torch.exp(-a * t.abs()) * (t > b * x), -inf, inf, breakpoints=[b * x]
        ),
        lambda x, a, b: torch.exp(-a * b * x) / a,
    ),
    "complex": (
        lambda x, a, b: integrate(lambda t: torch.exp((1j * x - a) * t), 0, b).imag,
        lambda x, a, b: (torch.expm1((1j * x - a) * b) / (1j * x - a)).imag,
    ),
    "rectangle": (
        lambda x, a, b: integrate2d(lambda s, t: s * torch.exp(-a * t), (0, x), (0, b)),
        lambda x, a, b: -x * x / 2 * torch.expm1(-a * b) / a,
    ),
    "nested": (
        lambda x, a, b: integrate(lambda s: integrate(lambda t: a * t, 0, s * b), 0, x),
        lambda x, a, b: a * b * b * x**3 / 6,
    ),
}
X = tensor([[0.3, 1, 2.5], [0.5, 2, 4]])
P = tensor([[0.7, 1.3], [2.2, 0.6]])


def per_point(model):
    return lambda x, p: vmap(jacrev(model, 1), (0, None))(x[:, None], p)


def curvature(model):
    return lambda x, p: forward(forward(lambda p: model(x, p)))(p)


TRANSFORMS = {
    "value": lambda model: model,
    "jacrev": per_point,
    "jacfwd": lambda model: jacfwd(model, 1),
    "curvature": curvature,
}


def both(name, transform):
    return [TRANSFORMS[transform](lambda x, p, f=f: f(x, *p.unbind())) for f in MODELS[name]]


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", MODELS)
def test_transforms(name, transform):
    found, exact = both(name, transform)
    close(found(X[0], P[0]), exact(X[0], P[0]), atol=1e-9)
    with torch.no_grad():
        close(vmap(found)(X, P), vmap(exact)(X, P), atol=1e-9)


@pytest.mark.parametrize("transform", ["value", "jacrev", "curvature"])
@pytest.mark.parametrize("name", MODELS)
def test_a_wild_member_spoils_no_other(name, transform):
    found, exact = (vmap(f, (None, 0)) for f in both(name, transform))
    p = tensor([[0.7, 1.3], [nan, nan], [1e300, inf], [-1e300, -1e300]])
    with collect() as notices:
        values = found(X[0, :1], p)
    close(values[0], exact(X[0, :1], p)[0], atol=1e-9)
    assert values[1].isnan().all()
    assert any("is NaN" in notice.message for notice in notices)


def test_vmap_over_the_closure_alone_and_over_the_limit_alone():
    a = P[:, 0]
    close(vmap(lambda a: integrate(lambda t: t**a, 0, 1))(a), 1 / (a + 1))
    close(vmap(lambda a: integrate(torch.sqrt, 0, a))(a), a**1.5 / 1.5)
    close(vmap(lambda a: integrate(torch.sqrt, 0, 1, breakpoints=[a]))(a), [2 / 3, 2 / 3])


def test_dual_numbers_and_inference_mode():
    model, exact = MODELS["overflowing tail"]
    with forward_ad.dual_level():
        b = forward_ad.make_dual(tensor(1.3), tensor(1.0))
        close(*(forward_ad.unpack_dual(f(X[0], 2, b)).tangent for f in (model, exact)))
    with torch.inference_mode():
        close(model(X[0], 2, 1.3), exact(X[0], 2, 1.3))


@MODES
def test_an_empty_range_has_derivatives(inner, outer):
    def area(p):
        return integrate(torch.exp, 1, p)

    close(inner(area)(tensor(1.0)), np.e)
    close(outer(inner(area))(tensor(1.0)), np.e)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_point_at_zero_has_no_nan(transform):
    found = TRANSFORMS[transform](lambda x, p: integrate(lambda t: t ** p[0] * p[1], 0, x))
    assert (found(tensor([0, 1]), P[0])[0] == 0).all()


@pytest.mark.parametrize("mode", [grad, forward])
def test_a_zero_amplitude_has_a_derivative(mode):
    with collect():
        found = mode(lambda a: integrate(lambda t: a * torch.exp(-t), 0, 2))(tensor(0.0))
    close(found, -np.expm1(-2))


def test_the_nested_integral_of_the_guide():
    def model(x, p):
        a, b = p.unbind()

        def outer(t):
            gain = 1 + a * b * torch.erf(t)
            inner = integrate(lambda y: torch.log1p(torch.expm1(y) * gain) / y, 0, x / b)
            return inner * torch.exp(-t) / x

        return integrate(outer, 0, inf)

    x, p = tensor([1, 10, 100]), tensor([8, 2])
    close(model(x, p), [2.9104361, 1.1871380, 0.6191950], rtol=0, atol=5e-8)
    steps = 1e-4 * torch.eye(2, dtype=torch.float64)
    differences = [(model(x, p + step) - model(x, p - step)) / 2e-4 for step in steps]
    close(per_point(model)(x, p)[:, 0], torch.stack(differences, 1), rtol=1e-7)


def test_a_breakpoint_that_starts_at_zero_on_the_whole_line():
    def area(c):
        return integrate(lambda t: torch.exp(-t * t) * (t > c), -inf, inf, breakpoints=[c])

    close(grad(area)(tensor(0.0)), -1)


def test_an_empty_range_where_the_integrand_is_not_defined():
    x = tensor([0, 4])
    value, slope = jvp(
        lambda a: integrate(lambda t: a / (x - t).sqrt(), 0, x), (tensor(3),), (tensor(1),)
    )
    close(value, [0, 12])
    close(slope, [0, 4])


OVERFLOWS = {
    "Debye": (lambda t: t**4 / (4 * torch.sinh(t / 2) ** 2), 4 * pi**4 / 15),
    "Planck": (lambda t: t**3 / torch.expm1(t), pi**4 / 15),
    "sech": (lambda t: torch.cosh(t) ** -2, 1),
    "nested": (lambda t: integrate(torch.square, 0, t) / torch.expm1(t), pi**4 / 45),
}


@pytest.mark.parametrize("mode", [forward, lambda f: grad(lambda p: f(p).sum())])
@pytest.mark.parametrize("name", OVERFLOWS)
def test_an_overflow_in_a_tail_spoils_no_derivative(name, mode):
    f, area = OVERFLOWS[name]
    scale = torch.logspace(-1, 2, 10 if name == "nested" else 400, dtype=torch.float64)
    found = mode(mode(lambda p: integrate(lambda t: f(p * t), 0, inf)))(scale)
    close(found, 2 * area / scale**3, rtol=1e-7)


def test_a_zero_amplitude_beside_a_faint_tail_has_a_derivative():
    def area(a):
        return integrate(lambda t: torch.exp(-t * t) + a * t, 0, 100)

    close(grad(area)(tensor(0.0)), 5000)
