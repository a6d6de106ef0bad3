"""The steps that a fit takes, against the same algebra in NumPy."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pytest import approx

from tests.reference import mgh
from torchfit import ConvergenceWarning, Solver, Status, least_squares

START = np.array([-1.2, 1.0])


def system(x):
    """Rosenbrock's residuals and Jacobian."""
    return np.array([1 - x[0], 10 * (x[1] - x[0] ** 2)]), np.array([[-1, 0], [-20 * x[0], 10]])


def run(start=START, compile=False, **settings):
    return least_squares(mgh.rosenbrock, start, solver=Solver(**settings), compile=compile)


@pytest.mark.parametrize(
    ("settings", "rule"),
    [
        ({"scaling": "maximum"}, lambda seen: np.max(seen, 0)),
        ({"scaling": "current"}, lambda seen: seen[-1]),
        ({"scaling": "start"}, lambda seen: seen[0]),
        ({"scaling": "identity"}, lambda seen: np.ones(2)),
        ({"scaling": {"x": [3, 7]}}, lambda seen: [3, 7]),
        (
            {"scaling": "current", "min_scaling": {"x": [200, 0]}},
            lambda seen: np.maximum(seen[-1], [200, 0]),
        ),
    ],
)
def test_velocity_and_acceleration(settings, rule):
    result = run(damping="marquardt", initial_damping=5, **settings)
    assert result.params["x"].tolist() == approx([1, 1])
    assert result.history[0].damping == 5 and any(record.ratio for record in result.history)
    seen = []
    for before, after in pairwise(result.history):
        x = before.params["x"].numpy()
        r, jacobian = system(x)
        seen.append((jacobian**2).sum(0))
        metric = np.diag(rule(seen))
        damped = jacobian.T @ jacobian + after.damping * metric
        d1 = np.linalg.solve(damped, -jacobian.T @ r)
        d2 = np.linalg.solve(damped, -jacobian.T @ [0, -20 * d1[0] ** 2]) / 2 * (after.ratio > 0)
        assert_allclose(after.velocity["x"], d1, rtol=1e-7, atol=1e-14)
        assert_allclose(after.acceleration["x"], d2, rtol=1e-7, atol=1e-14)
        assert_allclose(after.params["x"], x + d1 + d2, atol=1e-9)
        assert after.ratio == approx((d2 @ metric @ d2 / (d1 @ metric @ d1)) ** 0.5)
    jacobian = system([1, 1])[1]
    assert_allclose(result.dtd, rule([*seen, (jacobian**2).sum(0)]))
    assert_allclose(result.jtj, jacobian.T @ jacobian)


@pytest.mark.parametrize("limit", [0, 0.06, 0.375])
def test_acceleration_threshold(limit):
    result = run(acceleration=limit)
    assert result.success and limit / 2 <= max(record.ratio for record in result.history) <= limit


@pytest.mark.parametrize("exponent", [1, 2])
def test_uphill_steps_obey_the_bold_test(exponent):
    settings = {"uphill": exponent, "acceleration": 0, "scaling": "identity"}
    result = run(**settings)
    history = result.history
    rises = [i for i in range(1, len(history)) if history[i].chi2 > history[i - 1].chi2]
    assert rises and result.chi2 < 1e-25
    for i in rises:
        cosine = torch.cosine_similarity(history[i].velocity["x"], history[i - 1].velocity["x"], 0)
        assert (1 - cosine) ** exponent * history[i].chi2 < min(r.chi2 for r in history[:i])
    with pytest.warns(ConvergenceWarning):
        cut = run(max_iterations=rises[0], **settings)
    best = history[rises[0] - 1]
    assert cut.chi2 == approx(best.chi2) and cut.status == Status.MAX_ITERATIONS
    assert_allclose(cut.params["x"], best.params["x"])


@pytest.mark.parametrize(
    ("size", "iterations", "calls"), [(0, 13, 17), (2, 3, 4), (4, 4, 6), (6, 6, 8), (8, 15, 22)]
)
@pytest.mark.filterwarnings("ignore:the data leave")
def test_fletchers_table(size, iterations, calls):
    problem = (mgh.chebyquad, mgh.steps(size) / (size + 1)) if size else (mgh.rosenbrock, START)
    solver = Solver(damping="fletcher", acceleration=0, xtol_abs=5e-5)
    result = least_squares(*problem, solver=solver)
    assert result.success and result.chi2 == approx(3.51687e-3 * (size == 8), rel=1e-4)
    assert abs(result.iterations - iterations) <= 2 and abs(result.nfev - calls) <= 2


def test_newton_steps_on_the_exact_hessian():
    result, kinds = run(compile=True, newton=True), set()
    assert result.params["x"].tolist() == approx([1, 1])
    for before, after in pairwise(result.history[:-2]):
        r, jacobian = system(before.params["x"].numpy())
        hessian = jacobian.T @ jacobian + np.diag([-20 * r[1], 0])
        gradient, step = jacobian.T @ r, after.velocity["x"].numpy()
        kinds.add(after.damping > 0)
        if after.damping > 0:
            downhill = -gradient / (jacobian**2).sum(0)
            assert_allclose(step / np.hypot(*step), downhill / np.hypot(*downhill))
        elif np.linalg.eigvalsh(hessian)[0] > 0:
            assert_allclose(step, -np.linalg.solve(hessian, gradient), rtol=1e-7)
        assert after.chi2 < before.chi2
    assert kinds == {False, True}


def test_newton_is_quick_with_large_residuals():
    residuals, start, (minimum,) = mgh.PROBLEMS["brown_dennis"]
    result = least_squares(residuals, start, solver=Solver(newton=True))
    assert result.chi2 == approx(minimum) and result.iterations < 15
