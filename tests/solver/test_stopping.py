"""Every stop ends the fit at the first point that meets it; and what a fit shows on the way."""

import logging
import re

import numpy as np
import pytest
import torch
from pytest import approx

from tests.reference import mgh
from torchfit import (
    ConvergenceWarning,
    Data,
    Model,
    Param,
    Solver,
    Status,
    fit,
    fit_batch,
    least_squares,
)

X = np.linspace(0, 4, 20)
Y = [[3], [0.2]] * np.exp(-1.3 * X) + 0.1 * np.random.default_rng(0).normal(size=(2, 20))


def decay(x, a, b):
    return a * torch.exp(-b * x)


def run(solver=None, verb=fit, **options):
    model = Model(decay, a=Param(1.0, local=True), b=0.3)
    return verb(model, Data.stack(X, Y), solver=solver, compile=False, **options)


def figures(record, before=None):
    """What the stops measure, from the parameters alone."""

    def read(record):
        a, b = record.params["a"].numpy(), record.params["b"].item()
        return np.r_[a, b], (Y - a[:, None] * np.exp(-b * X)).ravel()

    p, r = read(record)
    shape = np.exp(-p[2] * X)
    jacobian = np.c_[np.kron(np.eye(2), shape[:, None]), np.outer(p[:2], -X * shape).ravel()]
    along = jacobian @ np.linalg.lstsq(jacobian, r)[0]
    found = {
        "gtol": 2 * np.linalg.norm(jacobian.T @ r),
        "cos_phi": abs(r @ along) / np.linalg.norm(r) / np.linalg.norm(along),
        "redchi": r @ r / 37,
    }
    if before is not None:
        old, was = read(before)
        change = abs(p - old) / abs(p)
        found |= {"xtol": change.max(), "xtol_shared": change[2], "ftol": 1 - r @ r / (was @ was)}
    return found


@pytest.mark.parametrize(
    ("name", "limit"),
    {
        "gtol": 0.1,
        "cos_phi": 1e-2,
        "xtol": 1e-3,
        "xtol_shared": 0.1,
        "ftol": 1e-3,
        "redchi": 0.02,
    }.items(),
)
def test_stop(name, limit):
    result = run(Solver(**{name: limit}))
    history = result.history
    seen = [figures(history[i], history[i - 1])[name] for i in range(1, len(history))]
    assert result.success and result.status == Status[name.upper()]
    assert seen[-1] <= limit < min(seen[:-1])
    assert result.params["b"] == history[-1].params["b"]
    figure = re.search(rf"is (\S+), within {name}={limit:g}$", result.message)[1]
    assert float(figure) == approx(seen[-1], rel=5e-3)


def test_a_stop_that_the_start_meets():
    result = run(Solver(redchi=100))
    assert (result.status, result.iterations, result.nfev) == (Status.REDCHI, 0, 1)


def test_xtol_abs_is_by_parameter():
    result = run(Solver(xtol_abs={"b": 1e-3}))
    moves = [abs(record.velocity["b"] + record.acceleration["b"]) for record in result.history[1:]]
    assert result.status == Status.XTOL_ABS and "xtol_abs" in result.message
    assert moves[-1] <= 1e-3 < min(moves[:-1])


def test_tolerance_is_in_standard_errors():
    exact, rough = run(), run(Solver(tolerance=0.1))
    assert rough.status == Status.CONVERGED and rough.iterations < exact.iterations
    assert abs(rough.params["b"] - exact.params["b"]) < 0.1 * exact.stderr["b"]


@pytest.mark.parametrize(
    ("name", "limit", "count"),
    [("max_iterations", 0, "iterations"), ("max_iterations", 2, "iterations")]
    + [("max_evaluations", n, "nfev") for n in (1, 3)],
)
def test_limit(name, limit, count):
    with pytest.warns(ConvergenceWarning, match=f"{name}={limit}"):
        result = run(Solver(**{name: limit}))
    assert not result.success and result.status == Status[name.upper()]
    assert getattr(result, count) == limit


def test_rises_in_a_row():
    solver = Solver(damping="marquardt", initial_damping=1e-12, acceleration=0, max_rises=3)
    with pytest.warns(ConvergenceWarning, match="max_rises=3"):
        result = least_squares(mgh.rosenbrock, [-1.2, 1], solver=solver)
    assert (result.status, result.iterations, result.nfev) == (Status.MAX_RISES, 0, 5)


def test_members_of_a_batch_stop_alone():
    solver = Solver(xtol=1e-3)
    batch = run(solver, fit_batch)
    alone = [fit(Model(decay, a=1, b=0.3), Data(X, y), solver=solver) for y in Y]
    assert batch.iterations.tolist() == [result.iterations for result in alone]
    assert list(batch.message) == [result.message for result in alone]
    with pytest.raises(ValueError, match="xtol_shared needs shared"):
        run(Solver(xtol_shared=1e-3), fit_batch)


def test_history():
    result = run()
    assert [record.iteration for record in result.history] == list(range(result.iterations + 1))
    assert result.history[-1].nfev == result.nfev
    for record in result.history[:5]:
        expected = figures(record)
        assert record.chi2 == record["chi2"] == approx(37 * expected["redchi"])
        assert record.cos_phi == approx(expected["cos_phi"])
        assert record.gradient_norm == approx(expected["gtol"])
        assert set(record.seconds) == {"step", "acceleration", "evaluation"}


def test_callback_sees_each_step_and_can_stop():
    seen = []
    with pytest.warns(ConvergenceWarning, match="callback"):
        result = run(callback=lambda record: seen.append(record) or record.iteration == 2)
    assert [record.iteration for record in seen] == [1, 2]
    assert result.status == Status.INTERRUPTED and result.chi2 == seen[-1].chi2


def test_logging(caplog):
    with caplog.at_level(logging.INFO, "torchfit"):
        result = run()
    lines = [line for line in caplog.messages if line.startswith("iteration")]
    assert len(lines) == len(result.history)
    assert f"chi2 {result.history[1].chi2:.10g}" in lines[1]


def test_progress(capsys):
    run()
    assert capsys.readouterr() == ("", "")
    result = run(progress=True)
    assert f"{result.iterations} steps" in capsys.readouterr().err
