"""Variable projection, priors and penalties."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize

from torchfit import Data, FitWarning, Model, Param, Solver, fit, fit_batch

X = 0.3 * np.arange(100)
TRUTH = np.exp(np.outer(X, [-0.10, -0.04, -0.02])) @ [100, 20, 4]
SIGMA, GUESS = 0.02 * TRUTH, np.array([-0.11, -0.05, -0.03])
Y = np.random.default_rng(0).normal(TRUTH, SIGMA)


def exponentials(x, a, b):
    return (a * torch.exp(b * x[:, None])).sum(-1)


def amplitudes(b, y):
    basis = np.exp(np.outer(X, b)) / SIGMA[:, None]
    a = np.linalg.lstsq(basis, y / SIGMA)[0]
    return a, y / SIGMA - basis @ a


@pytest.mark.parametrize("seed", [0, 1])
def test_fifty_fits_of_three_exponentials(seed, compile):
    y = np.random.default_rng(seed).normal(TRUTH, SIGMA, (50, 100))
    model = Model(exponentials, a=Param([0] * 3, linear=True), b=Param(GUESS, prior=(GUESS, 0.04)))
    result = fit_batch(model, Data.stack(X, y, SIGMA), compile=compile)
    assert result.success.all() and (result.dof == 97).all()
    for row, chi2 in zip(y, result.chi2, strict=True):
        best = optimize.least_squares(
            lambda b, y=row: np.r_[amplitudes(b, y)[1], (b - GUESS) / 0.04], GUESS, method="lm"
        )
        assert chi2 <= 2 * best.cost + 1e-8


def test_amplitudes_are_exact_at_every_step():
    model = Model(exponentials, a=Param([0, 0], linear=True), b=[-0.3, -0.01])
    result = fit(model, Data(X, Y, SIGMA))
    assert result.iterations > 3
    for record in result.history:
        assert_allclose(record.params["a"], amplitudes(record.params["b"].numpy(), Y)[0], rtol=1e-8)


def test_a_linear_model_needs_no_step():
    linear = {"a": Param(linear=True), "b": Param(linear=True, local=True)}
    y = np.stack([Y, 2 * Y])
    result = fit(Model(lambda x, a, b: a * x + b + x**2, **linear), Data.stack(X, y))
    design = np.c_[np.tile(X, 2), np.kron(np.eye(2), np.ones((100, 1)))]
    expected = np.linalg.lstsq(design, (y - X**2).ravel())[0]
    assert [result.params["a"], *result.params["b"]] == approx(expected)
    assert result.iterations <= 1


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x, a, b: a * torch.exp(b * x), "parameter 'b'"),
        (lambda x, a, b: a.abs() + b * x, "parameter 'a'"),
        (lambda x, a, b: a + x / b, "parameter 'b'"),
        (lambda x, a, b: a + b**3 * x, "parameter 'b'"),
        (lambda x, a, b: a * (x + b), "'b' and 'a'"),
    ],
)
def test_wrongly_declared_linear(function, named):
    with pytest.raises(ValueError, match=named):
        fit(Model(function, a=Param(linear=True), b=Param(linear=True)), Data(X, Y))


def test_a_collinear_basis():
    data = Data(X, Y, SIGMA)
    single = fit(Model(exponentials, a=[100], b=[-0.1]), data)
    with pytest.warns(FitWarning, match=r"a\[0\], a\[1\]"):
        tied = fit(Model(exponentials, a=Param([0, 0], linear=True), b=-0.1), data)
    assert tied.chi2 == approx(single.chi2) and tied.dof == single.dof
    assert tied.stderr["b"].item() == approx(single.stderr["b"].item())


@pytest.mark.filterwarnings("ignore::torchfit.FitWarning")
def test_a_basis_that_is_collinear_at_the_start(compile):
    data = Data(X, Y, SIGMA)
    single = optimize.minimize_scalar(lambda b: (amplitudes([b], Y)[1] ** 2).sum(), (-0.1, -0.09))
    twins = Model(exponentials, a=Param([0] * 3, linear=True), b=[-0.1] * 3)
    result = fit(twins, data, solver=Solver(max_iterations=30), compile=compile)
    assert result.chi2 <= single.fun * (1 + 1e-9)


def test_a_prior_is_one_more_measurement():
    result = fit(Model(lambda x, c: c, c=Param(0, prior=(10, 0.5))), Data([0, 1], [1, 3], sigma=1))
    assert result.params["c"].item() == approx(44 / 6)
    assert result.stderr["c"].item() == approx(6**-0.5) and result.dof == 2
    parts = {"data": 2 + 2 * (44 / 6 - 2) ** 2, "priors": 4 * (10 - 44 / 6) ** 2, "penalty": 0}
    assert result.chi2_parts == approx(parts) and f"priors {parts['priors']:.6g}" in str(result)


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        (lambda c: 6 * c**2, 0.5),
        (lambda c: c**4, 1),
        (lambda c: 2 * c.abs(), 1.5),
        (lambda c: 20 * c.abs(), 0),
        (lambda c: -(c**2) - 50, 4),
        (lambda c: -12 * c.log(), 3),
        (lambda c: 100 * torch.relu(c - 1) ** 2, 104 / 102),
    ],
)
def test_penalty(penalty, expected):
    """The data's part of chi2 is 2 + 2 (c - 2)^2."""
    data = Data([0, 1], [1, 3], sigma=1)
    result = fit(Model(lambda x, c: c, c=0.7), data, penalty=lambda p: penalty(p["c"]))
    assert result.success and result.params["c"].item() == approx(expected, abs=1e-6)
    assert result.chi2_parts["data"] == approx(2 + 2 * (expected - 2) ** 2, abs=1e-5)


@pytest.mark.parametrize("penalty", [lambda p: p["c"].item(), lambda p: p["c"] * torch.ones(2)])
def test_a_bad_penalty(penalty):
    with pytest.raises(ValueError, match="penalty must"):
        fit(Model(lambda x, c: c, c=0.7), Data(X, Y), penalty=penalty)
