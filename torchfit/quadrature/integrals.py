"""Adaptive integrals in one and two dimensions."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchfit.quadrature import symbolic
from torchfit.quadrature.adaptive import Settings, adaptive_integral
from torchfit.quadrature.arguments import (
    Limit,
    as_breakpoints,
    as_pair,
    check_integer,
    check_tolerance,
)
from torchfit.quadrature.integrand import Integrand
from torchfit.quadrature.rules import RULES, gauss_kronrod


def integrate(
    f: Callable[[Tensor], Tensor],
    lower: Limit,
    upper: Limit,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    rule: int = 15,
    breakpoints: Sequence[Limit] = (),
    max_intervals: int | None = None,
    return_error: bool = False,
) -> Any:
    """The integral of f from lower to upper, by adaptive Gauss-Kronrod quadrature.

    The limits, the breakpoints and whatever f closes over broadcast to a shape (*points), and
    each point is an integral of its own. Derivatives of any order and mode pass through all
    three. An `IntegrationWarning` names the cause if a point misses its tolerance.

    Args:
        f: Maps t, which broadcasts to (nodes, *points), to real or complex values, node by
            node. It is first called once without the axis of nodes, to learn its shape.
        lower, upper: Numbers or tensors, in either order. Any entry may be infinite.
        rtol, atol: A point is done once its error is under max(atol, rtol |integral|), or at
            rounding level. The default rtol is 1e-10 in float64 and 1e-5 in float32.
        rule: Nodes in a subinterval: 15, 21, 31, 41, 51 or 61.
        breakpoints: A list of places where f has a peak, kink, jump or singularity. Each is a
            number or a tensor. Those outside the range are ignored.
        max_intervals: No point is refined beyond this many subintervals. The default is 500,
            or 100 inside another integral.
        return_error: Also return the estimated absolute error, which has no derivatives.

    Returns:
        The integral (*points), or the pair of the integral and its error.
    """
    settings = _settings(rtol, atol, rule, max_intervals)
    limits = [[lower, upper, *as_breakpoints(breakpoints)]]
    if (record := symbolic.recorder.get()) is not None:
        if return_error or len(limits[0]) > 2:
            symbolic.refuse("an integral with breakpoints or an error estimate")
        accuracy = symbolic.Accuracy(
            1e-10 if rtol is None else rtol, atol, rule, max_intervals or 100
        )
        return symbolic.as_formula(record, f, lower, upper, accuracy)
    value, error = adaptive_integral(Integrand(f, limits), settings)
    return (value, error) if return_error else value


def integrate2d(
    f: Callable[[Tensor, Tensor], Tensor],
    x_range: Sequence[Limit],
    y_range: Sequence[Limit],
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    rule: int = 15,
    max_intervals: int | None = None,
    return_error: bool = False,
) -> Any:
    """The integral of f(x, y) over a rectangle, by an adaptive product of Gauss-Kronrod rules.

    Each range is a pair (lower, upper), and max_intervals counts rectangles. All else is as in
    `integrate`. For any other region, nest two calls of `integrate`.
    """
    settings = _settings(rtol, atol, rule, max_intervals)
    symbolic.refuse("integrate2d")
    limits = [as_pair("x_range", x_range), as_pair("y_range", y_range)]
    value, error = adaptive_integral(Integrand(f, limits), settings)
    return (value, error) if return_error else value


def _settings(rtol: float | None, atol: float, rule: int, max_intervals: int | None) -> Settings:
    if rtol is not None:
        check_tolerance("rtol", rtol)
    check_tolerance("atol", atol)
    if max_intervals is not None:
        check_integer("max_intervals", max_intervals, 4)
    if rule not in RULES:
        raise ValueError(f"rule must be one of {RULES}, not {rule!r}")
    return Settings(rtol, atol, gauss_kronrod(int(rule)), max_intervals)
