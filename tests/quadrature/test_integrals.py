import math
from math import inf, nan, pi

import numpy as np
import pytest
import torch
from scipy import special

from torchfit import IntegrationWarning
from torchfit.notices import collect
from torchfit.quadrature import integrand, integrate, integrate2d


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def close(found, expected, rtol=1e-10, atol=0.0):
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found.detach().numpy(), expected, rtol=rtol, atol=atol)


def bell(t):
    return torch.exp(-t * t)


@pytest.mark.parametrize("rule", [15, 21, 31, 41, 51, 61])
def test_every_kind_of_range_in_one_call(rule):
    ends = tensor([-inf, -2, 0, 0.5, 3, inf])
    found = integrate(bell, ends[:, None], ends, rule=rule)
    close(found, pi**0.5 / 2 * (ends.erf() - ends.erf()[:, None]))


@pytest.mark.parametrize("lower", [-inf, 0, 1.5, inf])
@pytest.mark.parametrize("upper", [-inf, 0, 1.5, inf])
def test_every_kind_of_range_alone(lower, upper):
    close(integrate(bell, lower, upper), pi**0.5 / 2 * (math.erf(upper) - math.erf(lower)))


def test_an_empty_range_at_a_singular_point():
    close(integrate(lambda t: t**-0.5, 0, tensor([0, 4])), [0, 4])
    close(integrate(lambda t: (1 - t) ** -0.5, tensor([0, 1]), 1), [2, 0])


def test_closures_and_limits_broadcast():
    rate, upper = tensor([[1], [2], [3]]), np.array([1, 2, 3, 4])
    close(
        integrate(lambda t: torch.exp(-rate * t), 0, upper),
        -torch.expm1(-rate * tensor(upper)) / rate,
    )


@pytest.mark.parametrize("points", [1, 4, 15, 17, 60, 68])
def test_points_are_never_taken_for_nodes(points):
    x = torch.arange(1, points + 1, dtype=torch.float64)
    close(integrate(lambda t: x * t, 0, 2), 2 * x)
    close(integrate(lambda t: x, 0, 2), 2 * x)


def test_a_constant_and_no_points():
    close(integrate(lambda t: 3, 1, 3), 6.0)
    assert integrate(bell, 0, tensor([])).shape == (0,)


def test_each_point_meets_its_own_tolerance():
    size, width = tensor([1e30, 1, 1e-30]), tensor([10, 1e-2, 1e-5])

    def area(size, width):
        return integrate(lambda t: size * width / (width**2 + (t - 0.3) ** 2), 0, 1, rtol=1e-6)

    together = area(size, width)
    close(together, size * (torch.atan(0.7 / width) + torch.atan(0.3 / width)), rtol=1e-6)
    close(together, [area(*point) for point in zip(size, width, strict=True)], rtol=1e-12)


def test_many_points_are_taken_in_chunks():
    x = torch.linspace(0.1, 5, 6000, dtype=torch.float64, requires_grad=True)
    found = integrate(torch.exp, 0, x)
    close(found, x.detach().expm1())
    close(torch.autograd.grad(found.sum(), x)[0], x.detach().exp())


def test_tolerances_set_the_work_and_bound_the_error():
    def run(**tolerance):
        nodes = []

        def f(t):
            nodes.append(t.numel())
            return (t - 0.3).abs()

        value, error = integrate(f, 0, 1, return_error=True, **tolerance)
        assert abs(value - 0.29) <= error <= max(tolerance.values())
        return sum(nodes)

    assert run(rtol=1e-3) < run(rtol=1e-7) < run(rtol=1e-12)
    assert run(rtol=0, atol=1e-3) < run(rtol=0, atol=1e-9)


def test_an_integral_that_cancels_needs_no_atol():
    close(integrate(torch.sin, 0, 20 * pi), 0.0, atol=1e-12)
    close(integrate(lambda t: t * bell(t), -inf, inf), 0.0, atol=1e-15)


def test_breakpoints_may_be_unsorted_repeated_outside_and_per_point():
    c = tensor([0.2, 0.5, 0.9])
    found = integrate(lambda t: (t - c).abs() ** -0.5, 1, 0, breakpoints=[7, 0.6, c, 0, c, -inf, 1])
    close(found, -2 * (c.sqrt() + (1 - c).sqrt()))


def test_breakpoints_in_an_infinite_range():
    c = tensor([-1e4, 0, 50])
    found = integrate(lambda t: torch.exp(-(t - c).abs()), -inf, inf, breakpoints=[c])
    close(found, [2, 2, 2])


def test_complex_integrands():
    k = tensor([0, 1, 7])
    close(integrate(lambda t: torch.exp((1j * k - 1) * t), 0, inf), 1 / (1 - 1j * k))
    found = integrate2d(lambda x, y: torch.exp(1j * (x + y)), (0, 1), (0, 2))
    close(found, -(np.exp(1j) - 1) * (np.exp(2j) - 1))


def test_dtypes():
    x = torch.linspace(0.5, 20, 40, dtype=torch.float32)
    found = integrate(lambda t: t**1.5 * torch.exp(-t), 0, x)
    assert found.dtype == torch.float32
    close(found, special.gamma(2.5) * special.gammainc(2.5, x.double().numpy()), rtol=1e-5)
    close(integrate(torch.exp, 0, torch.tensor([1, 2])), np.expm1([1, 2]))
    close(integrate(lambda t: t.float().exp(), 0, 1), math.e - 1, rtol=1e-6)
    close(integrate(lambda t: tensor([1]) + t, 0.1, torch.ones(1)), [1.395], rtol=1e-14)


def test_nesting():
    r = tensor([1, 2])
    disc = integrate(lambda x: integrate(lambda y: 4, 0, (r * r - x * x).sqrt()), 0, r)
    close(disc, pi * r * r)
    simplex = integrate(lambda x: integrate(lambda y: integrate(torch.exp, 0, y), 0, x), 0, 1)
    close(simplex, math.e - 2.5)
    close(integrate(lambda x: integrate(lambda y: bell(x) * bell(y), 0, inf), 0, inf), pi / 4)


def test_rectangles():
    a = tensor([1, 2, 3])
    found = integrate2d(lambda x, y: bell(a * x) * torch.exp(-y), (-inf, inf), (a, 0))
    close(found, pi**0.5 / a * torch.expm1(-a))
    close(integrate2d(lambda x, y: x, (0, 2), (0, tensor([0, 3])), rule=21), [0, 6])


def test_a_bad_point_spoils_no_other():
    upper, power = tensor([1, nan, 1, 1]), tensor([1, 1, nan, -0.5])
    with pytest.warns(IntegrationWarning, match="is NaN"):
        close(integrate(lambda t: t**power, 0, upper), [0.5, nan, nan, 2])


def test_the_warning_points_at_the_caller():
    with pytest.warns(IntegrationWarning, match="max_intervals") as caught:
        value, error = integrate(
            lambda t: (500 * t).cos(), 0, 1, max_intervals=8, return_error=True
        )
    assert [warning.filename for warning in caught] == [__file__]
    assert error > abs(value - math.sin(500) / 500)


def test_trouble_in_an_inner_integral_is_reported():
    def inner(x):
        return integrate(lambda y: 2 + torch.cos(500 * y), 0, 1, max_intervals=4) * x

    with collect() as notices:
        integrate(inner, 0, 1)
    assert len(notices) == 1
    assert "max_intervals" in notices[0].message


def test_the_depth_is_limited():
    def endless(t):
        return integrate(endless, 0, t)

    with pytest.raises(ValueError, match="nest at most"):
        endless(1.0)
    close(integrate(torch.exp, 0, 1), math.e - 1)


def test_the_memory_is_limited(monkeypatch):
    with pytest.raises(ValueError, match="memory limit"):
        integrate(bell, 0, torch.ones(2_000_000))
    with pytest.raises(ValueError, match="memory limit"):
        integrate(lambda t: integrate(bell, 0, t), 0, torch.ones(20_000))
    monkeypatch.setattr(integrand, "MAX_SAMPLES", 2000)
    with pytest.warns(IntegrationWarning, match="memory limit"):
        integrate(lambda t: (500 * t).cos(), 0, tensor([1] * 10))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"f": 3}, TypeError, "must be a function"),
        ({"f": lambda t: None}, TypeError, "must return a tensor"),
        ({"f": lambda t: t.sum()}, ValueError, "each node alone"),
        ({"f": lambda t: torch.stack([t, t])}, ValueError, "each node alone"),
        ({"lower": "0"}, TypeError, "real numbers"),
        ({"upper": 1j}, TypeError, "real numbers"),
        ({"lower": torch.zeros(2), "upper": torch.ones(3)}, ValueError, "do not broadcast"),
        ({"rule": 17}, ValueError, "rule must be"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"atol": nan}, ValueError, "atol"),
        ({"max_intervals": 0}, ValueError, "max_intervals"),
        ({"breakpoints": 0.5}, TypeError, "breakpoints"),
        ({"breakpoints": torch.ones(2)}, TypeError, "breakpoints"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        integrate(**{"f": bell, "lower": 0, "upper": 1} | change)


def test_a_bad_rectangle():
    with pytest.raises(ValueError, match="y_range"):
        integrate2d(torch.add, (0, 1), (0, 1, 2))
