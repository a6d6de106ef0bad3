"""Intervals, bands and derived errors: closed forms, and coverage by simulation."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

from torchfit import Data, Model, Param, fit, fit_batch

X = np.linspace(0, 4, 6)
Y = 2 * X + 1 + np.random.default_rng(0).normal(size=(2, 6))
NEW = np.array([-1.0, 2.0, 7.0])
TRUTH = {"a": 50.0, "b": 0.6}


def line(x, a, b):
    return a * x + b


def decay(x, a, b):
    return a * np.e ** (-b * x)


def covers(result, level):
    ends = result.confint(level)
    assert result.success.all()
    return [((ends[k][0] < v) & (v < ends[k][1])).double().mean().item() for k, v in TRUTH.items()]


def nearly(level, count):
    """Within four standard deviations of the binomial."""
    return approx([level] * 2, abs=4 * (level * (1 - level) / count) ** 0.5)


@pytest.mark.parametrize("errors", ["none", "sigma", "relative", "covariance"])
def test_coverage(errors):
    """With 4 degrees of freedom, the wrong one of normal and t would miss 0.95 by over 0.04."""
    sigma = np.full(6, 0.5) if errors == "none" else 0.3 + X / 5
    covariance = np.outer(sigma, sigma) * (0.7 * (errors == "covariance")) ** abs(X - X[:, None])
    y = np.random.default_rng(1).multivariate_normal(decay(X, **TRUTH), covariance, 10_000)
    given = {"sigma": {"sigma": sigma}, "relative": {"sigma": 9 * sigma}}.get(errors, {})
    data = Data.stack(X, y, covariance=covariance if errors == "covariance" else None, **given)
    scaled = True if errors == "relative" else None
    result = fit_batch(Model(decay, a=40, b=1), data, scale_covariance=scaled, compile=False)
    for level in (0.68, 0.95):
        assert covers(result, level) == nearly(level, len(y))


@pytest.mark.parametrize(
    ("loss", "sigma"),
    [("poisson", None), ("huber", 1), ("huber", None), ("soft_l1", None), ("cauchy", None)],
)
def test_coverage_under_other_losses(loss, sigma):
    x, random = np.linspace(0, 9, 200), np.random.default_rng(2)
    mean = np.tile(decay(x, **TRUTH), (1000, 1))
    y = random.poisson(mean) if loss == "poisson" else random.normal(mean)
    if loss != "poisson" and sigma is None:
        y += 20 * random.normal(size=y.shape) * (random.random(y.shape) < 0.05)
    options = {"loss": loss, "loss_scale": 1 if loss == "poisson" else 2, "compile": False}
    result = fit_batch(Model(decay, a=40, b=1), Data.stack(x, y, sigma), **options)
    assert covers(result, 0.95) == nearly(0.95, len(y))


@pytest.mark.parametrize("sigma", [None, 0.7])
@pytest.mark.parametrize("batch", [False, True])
def test_a_line_in_closed_form(sigma, batch):
    model = Model(line, a=0, b=0)
    result = (
        fit_batch(model, Data.stack(X, Y, sigma)) if batch else fit(model, Data(X, Y[1], sigma))
    )
    member, dataset = (1, 1) if batch else ((), 0)
    best = stats.linregress(X, Y[1])
    spread = ((X - X.mean()) ** 2).sum()
    noise = sigma or best.stderr * spread**0.5
    quantile = stats.norm.ppf(0.95) if sigma else stats.t.ppf(0.95, 4)
    margin = quantile * noise / spread**0.5
    assert result.margin(0.9)["a"][member].item() == approx(margin)
    ends = [end[member].item() for end in result.confint(0.9)["a"]]
    assert ends == approx([best.slope - margin, best.slope + margin])
    curve, leverage = line(NEW, *best[:2]), 1 / 6 + (NEW - X.mean()) ** 2 / spread
    for options, variance in [
        ({}, noise**2 * leverage),
        ({"kind": "prediction"}, noise**2 * (1 + leverage)),
        ({"kind": "prediction", "sigma": [1, 2, 3]}, noise**2 * leverage + [1, 4, 9]),
    ]:
        width = quantile * np.sqrt(variance)
        band = result.band(NEW, 0.9, dataset=dataset, **options)
        assert_allclose(band, [curve - width, curve + width])
    assert_allclose(
        result.band(7.0, dataset=dataset), np.array(result.band(NEW, dataset=dataset))[:, 2]
    )
    value, error = result.derive(lambda p: line(torch.tensor(NEW), **p))
    assert_allclose(value[member], curve)
    assert_allclose(error[member], noise * leverage**0.5)


def test_a_global_fit():
    result = fit(Model(line, a=0, b=Param(0, local=True)), Data.stack(X, Y, sigma=1))
    design = np.c_[np.tile(X, 2), np.kron(np.eye(2), np.ones((6, 1)))]
    covariance = np.linalg.inv(design.T @ design)
    a, _, b = covariance @ design.T @ Y.ravel()
    rows = np.c_[NEW, [0] * 3, [1] * 3]
    width = stats.norm.ppf(0.975) * np.sqrt((rows @ covariance * rows).sum(1))
    assert_allclose(result.band(NEW, dataset=1), [a * NEW + b - width, a * NEW + b + width])
    gradient = np.array([b / a**2, 0, -1 / a])
    expected = [-b / a, np.sqrt(gradient @ covariance @ gradient)]
    assert_allclose(result.derive(lambda p: -p["b"][1] / p["a"]), expected)


def test_a_complex_band_has_a_width_for_each_part():
    model = Model(lambda x, a, b: a * x + 1j * b, a=0, b=0)
    result = fit(model, Data(X, Y[0] + 1j * Y[1], sigma=1))
    lower, upper = result.band(NEW, stats.norm.cdf(1) * 2 - 1)
    assert_allclose((upper - lower) / 2, abs(NEW) / np.linalg.norm(X) + 1j / 6**0.5)


def test_a_poisson_prediction():
    result = fit(Model(lambda x, c: c, c=1), Data(range(4), [1, 2, 3, 10]), loss="poisson")
    upper = result.band([0.0], kind="prediction")[1]
    assert upper.item() == approx(4 + stats.norm.ppf(0.975) * 5**0.5)


@pytest.mark.parametrize("scale", [0.3, 5])
def test_a_robust_prediction_is_as_wide_as_the_good_points(scale):
    x, random = np.linspace(0, 1, 2000), np.random.default_rng(0)
    y = random.normal(x, [[1], [3]]) + 500 * (np.arange(2000) % 100 == 0)
    result = fit_batch(Model(line, a=0, b=0), Data.stack(x, y), loss="soft_l1", loss_scale=scale)
    lower, upper = result.band([0.5], dataset=1, kind="prediction")
    assert (upper - lower).item() == approx(2 * 1.96 * 3, rel=0.08)


def test_what_cannot_be_known_is_refused():
    result = fit(Model(line, a=0, b=0), Data(X, Y[0], 1 + X))
    with pytest.raises(ValueError, match="give sigma="):
        result.band(NEW, kind="prediction")
    with pytest.raises(ValueError, match="level must be a probability"):
        result.confint(95)
    with pytest.raises(ValueError, match="torch operations alone"):
        result.derive(lambda p: p["b"] * p["a"].item())
