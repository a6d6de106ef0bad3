"""The loop as C against the same loop in torch, which a callback asks for."""

import numpy as np
import pytest
import torch

import torchfit
from torchfit import Data, Model, Param, Solver, Status
from torchfit.solver import minimize
from torchfit.solver.compiled import running

X = torch.linspace(0, 4, 30, dtype=torch.float64)


def decay(x, a, k, c):
    return a * torch.exp(-k * x) + c


def curves(count, seed=0):
    rng = np.random.default_rng(seed)
    truth = torch.tensor(rng.uniform([2, 0.5, -1], [9, 3, 1], (count, 3)))
    return decay(X, *truth.T[..., None]) + torch.tensor(rng.normal(0, 0.05, (count, len(X))))


def both(monkeypatch, verb, make, data, **options):
    plain = verb(make(), data, compile=True, callback=lambda _: False, **options)
    with monkeypatch.context() as patch:
        patch.setattr(minimize, "iterate", None)
        return plain, verb(make(), data, compile=True, **options)


CASES = {
    "default": ({}, {}),
    "box": ({}, {"a": Param(1.0, linear=True), "k": Param(1.5, upper=2.0, prior=(1.0, 0.5))}),
    "settings": ({"damping": "umrigar", "uphill": 1.5, "scaling": "maximum", "ftol": 1e-3}, {}),
}


@pytest.mark.parametrize(("settings", "params"), CASES.values(), ids=CASES)
def test_a_batch_takes_the_same_steps(monkeypatch, settings, params):
    def make():
        return Model(decay, **{"a": 1.0, "k": 0.3, "c": 0.0} | params)

    solver, data = Solver(tolerance=1e-4, **settings), Data.stack(X, curves(21))
    plain, compiled = both(monkeypatch, torchfit.fit_batch, make, data, solver=solver)
    for field in ("status", "iterations", "nfev"):
        assert torch.equal(getattr(plain, field), getattr(compiled, field))
    torch.testing.assert_close(compiled.params, plain.params, rtol=1e-9, atol=1e-11)
    for ours, theirs in zip(compiled.history, plain.history, strict=True):
        torch.testing.assert_close(ours.chi2, theirs.chi2[ours.members], rtol=1e-8, atol=0)


def test_the_history_of_a_long_fit_is_the_same(monkeypatch):
    solver = Solver(initial_damping=1e12, tolerance=1e-4)
    plain, compiled = both(
        monkeypatch,
        torchfit.fit,
        lambda: Model(decay, a=1.0, k=0.3, c=0.0),
        Data(X, curves(1)[0]),
        solver=solver,
    )
    assert len(compiled.history) == compiled.iterations + 1 > 20
    for ours, theirs in zip(compiled.history, plain.history, strict=True):
        assert ours.members is None and ours.seconds["evaluation"] > 0
        for key in set(ours.keys()) - {"members", "seconds"}:
            torch.testing.assert_close(ours[key], theirs[key], rtol=1e-5, atol=1e-9)


def test_members_of_unequal_lengths_and_bad_starts():
    y, lengths = curves(40), 10 + np.arange(40) % 3 * 10
    data = [Data(X[:n], row[:n]) for n, row in zip(lengths, y, strict=True)]
    for k in (torch.ones(40), torch.ones(40).index_fill(0, torch.tensor(7), -1e4)):
        with pytest.warns(match="did not converge") if k[7] < 0 else np.errstate():
            model = Model(decay, a=1.0, k=Param(k, local=True), c=0.0)
            result = torchfit.fit_batch(model, data, compile=True)
        assert (result.status[7] == Status.INVALID_START) == (k[7] < 0)
        for i in (0, 8, 39):
            alone = torchfit.fit(Model(decay, a=1.0, k=1.0, c=0.0), data[i], compile=False)
            assert result.params["k"][i] == pytest.approx(float(alone.params["k"]), rel=1e-8)


def test_other_limits_reuse_the_loop(monkeypatch):
    def run(**limits):
        model, data = Model(decay, a=1.0, k=0.3, c=0.0), Data(X, curves(1)[0])
        return torchfit.fit(model, data, solver=Solver(**limits), compile=True)

    whole = run()
    monkeypatch.setattr(running, "record", None)
    monkeypatch.setattr(minimize, "iterate", None)
    for limit in (1, 2):
        with pytest.warns(match="max_iterations"):
            assert run(max_iterations=limit).iterations == limit
    assert run(tolerance=0.5).iterations < whole.iterations == run(max_iterations=2**32).iterations
