"""Errors against dense linear algebra, under each loss and for correlated data."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, special

from torchfit import Data, FitWarning, Model, Param, fit

X = np.linspace(0, 4, 12)
RANDOM = np.random.default_rng(0)
Y = 2 * X + 1 + RANDOM.normal(size=(3, 12))
DESIGN = np.c_[X, np.ones(12)]
COVARIANCE = np.outer(1 + X, 1 + X) * 0.7 ** abs(X - X[:, None])


def line(x, a, b):
    return a * x + b


@pytest.mark.parametrize("scaled", [None, True])
@pytest.mark.parametrize("used", [X >= 0, np.arange(12) % 4 != 1])
def test_generalised_least_squares(scaled, used, compile):
    data = Data(X, Y[0], covariance=COVARIANCE, mask=used)
    result = fit(Model(line, a=0, b=0), data, scale_covariance=scaled, compile=compile)
    design, y, weight = DESIGN[used], Y[0, used], np.linalg.inv(COVARIANCE[used][:, used])
    covariance = np.linalg.inv(design.T @ weight @ design)
    best = covariance @ design.T @ weight @ y
    chi2 = (y - design @ best) @ weight @ (y - design @ best)
    assert list(result.params.values()) == approx(best) and result.chi2 == approx(chi2)
    assert_allclose(result.covariance, covariance * (chi2 / (used.sum() - 2) if scaled else 1))
    assert result.residuals.square().sum() == approx(chi2)
    assert_allclose(result.jacobian.T @ result.jacobian, np.linalg.inv(covariance))


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 0.5], [0.2, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 1], [1, 1]], "not positive definite"),
        ([[1, 0], [0, -1]], r"\[1, 1\].*variance is <= 0"),
        ([[1, 0], [0, np.nan]], "finite"),
        ([1, 1], "shape"),
    ],
)
def test_a_bad_covariance(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        Data([0, 1], [1, 2], covariance=matrix)


def test_a_covariance_in_mixed_units():
    units = 10.0 ** np.linspace(-12, 12, 12)
    data = Data((X * units, units), Y[0] * units, covariance=COVARIANCE * np.outer(units, units))
    result = fit(Model(lambda x, a, b: a * x[0] + b * x[1], a=0, b=0), data)
    expected = np.linalg.inv(DESIGN.T @ np.linalg.solve(COVARIANCE, DESIGN))
    assert_allclose(result.covariance, expected)


def test_blocks_equal_the_dense_inverse():
    fixed = Param([0, 1, 0], local=True, fixed=[False, True, False])
    result = fit(Model(line, a=0, b=fixed), Data.stack(X, Y, sigma=2))
    design = np.c_[np.tile(X, 3), np.kron(np.eye(3), np.ones((12, 1)))[:, [0, 2]]] / 2
    covariance = np.linalg.inv(design.T @ design)
    root = covariance.diagonal() ** 0.5
    assert result.names == ["a", "b[0]", "b[2]"]
    assert_allclose(result.jacobian, design)
    assert_allclose(result.covariance, covariance)
    assert_allclose(result.correlation, covariance / np.outer(root, root))
    assert_allclose(result.stderr["b"], [root[1], 0, root[2]])


def test_a_null_direction_through_shared_and_local_parameters():
    plain = fit(Model(line, a=0, b=Param(0, local=True)), Data.stack(X, Y))
    model = Model(lambda x, a, b, c: a * x + b + c, a=0, b=Param(0, local=True), c=0)
    with pytest.warns(FitWarning, match="undetermined"):
        result = fit(model, Data.stack(X, Y))
    assert result.stderr["b"].isinf().all() and result.stderr["c"].isinf()
    assert result.dof == 32 and result.stderr["a"].item() == approx(plain.stderr["a"].item())
    assert_allclose(result.derive(lambda p: p["b"] + p["c"])[1], plain.stderr["b"])
    assert_allclose(result.band(X, dataset=1), plain.band(X, dataset=1))
    assert result.derive(lambda p: p["b"][0] - p["c"])[1].isinf()


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.parametrize("scale", [0.3, 2])
def test_robust_losses_match_scipy(loss, scale):
    y = Y[0] + 30 * (np.arange(12) == 9)
    result = fit(Model(line, a=1, b=1), Data(X, y, 0.5), loss=loss, loss_scale=scale)
    # The Cauchy loss has several minima here, so SciPy starts near the one that was found.
    start = [1.01 * p.item() for p in result.params.values()] if loss == "cauchy" else [1, 1]
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    best = optimize.least_squares(
        lambda p: (y - DESIGN @ p) / 0.5, start, loss=loss, f_scale=scale, **tight
    )
    assert list(result.params.values()) == approx(best.x, rel=1e-5)
    assert result.chi2 == approx(2 * best.cost, rel=1e-10)
    assert_allclose(result.residuals, best.fun, atol=1e-4)


def test_poisson_regression():
    counts = np.array([9, 5, 6, 2, 0, 3, 1, 0, 0, 1, 0, 0])
    model = Model(lambda x, a, b: torch.exp(a * x + b), a=0, b=0)
    result = fit(model, Data(X, counts), loss="poisson")
    best = optimize.fsolve(lambda p: DESIGN.T @ (counts - np.exp(DESIGN @ p)), [-1, 2], xtol=1e-13)
    mean = np.exp(DESIGN @ best)
    assert list(result.params.values()) == approx(best)
    assert result.chi2 == approx(2 * special.kl_div(counts, mean).sum())
    assert_allclose(result.covariance, np.linalg.inv(DESIGN.T * mean @ DESIGN), rtol=1e-6)


def test_poisson_with_no_background():
    counts = np.array([0, 0, 0, 1, 6, 11, 9, 3, 0, 0, 0, 0])
    shape = np.exp(-4 * (X - 2) ** 2)
    model = Model(line, a=1, b=Param(1, lower=0))
    result = fit(model, Data(shape, counts), loss="poisson")
    assert result.success and result.at_bound["b"]
    assert result.params["a"].item() == approx(counts.sum() / shape.sum())


@pytest.mark.parametrize("rule", ["sqrt", "relative", "inverse"])
def test_a_sigma_rule_passes_no_nan_to_unused_points(rule):
    y = torch.tensor([4.0, 0.0, np.nan], dtype=torch.float64, requires_grad=True)
    data = Data(range(3), y, rule, mask=[True, False, False])
    data.sigma[0].backward()
    assert y.grad.tolist() == [{"sqrt": 0.25, "relative": 1, "inverse": -1 / 16}[rule], 0, 0]
