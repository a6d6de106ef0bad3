"""Each rule for lambda alone, on a scripted history, against its paper's formulas."""

import math

import pytest
import torch
from pytest import approx

from torchfit import Solver
from torchfit.solver.damping import Outcome, rule_for


def outcome(ratio, *, cosine=1.0, drop=None, bold=False):
    """A step with this gain ratio, whose slope d'J'r is 1. A negative ratio is a rise of chi2."""
    flags = torch.tensor([[ratio > 0 or bold], [ratio > 0]])
    figures = [max(ratio, 0), ratio if drop is None else drop, 1, cosine, 0.08]
    *figures, weakest = torch.tensor(figures, dtype=torch.float64)[:, None]
    return Outcome(*flags, *figures, lambda: weakest)


def play(script, first=None, **settings):
    rule = rule_for(Solver(**settings))
    damping, memory = torch.tensor(rule.start(), dtype=torch.float64)[:, None]
    damping, seen = damping if first is None else torch.full_like(damping, first), []
    for step in script:
        damping, memory = rule.update(damping, memory, step)
        seen.append(damping.item())
    return seen


def test_marquardt():
    script = [outcome(r) for r in (0.9, 0.1, -1, -1, 0.5)]
    assert play(script, damping="marquardt") == approx([1e-4, 1e-5, 1e-4, 1e-3, 1e-4])
    factors = {"damping_up": 3, "damping_down": 5}
    assert play(script, 25, damping="marquardt", **factors) == approx([5, 1, 3, 9, 1.8])


def test_nielsen():
    script = [outcome(r) for r in (1, 0.5, 0.75, 0.25, -1, -1, -1, 0.5, -1)]
    factors = [1 / 3, 1, 7 / 8, 9 / 8, 2, 4, 8, 1, 2]
    assert play(script, 1) == approx([math.prod(factors[: i + 1]) for i in range(9)])
    script = [outcome(r) for r in (1, -1, -1)]
    assert play(script, 1, damping_up=3, damping_down=10) == approx([0.1, 0.3, 1.8])


def test_umrigar():
    # Each step with its score A (eqs. 16-18) and the power of xi that it earns (eqs. 9-13).
    history = [(outcome(0.9), 1, -1)] * 20 + [
        (outcome(0.9, cosine=-0.5), 0.5, 0),
        (outcome(-0.1, bold=True), 0.5, 0.5),
        (outcome(-1, cosine=0.3), 0, 0.5),
        (outcome(-1, cosine=-0.3), 0, 1),
        (outcome(0.9, cosine=0.0), 1, -1),
    ]
    a, m, damping, expected = 0.5, math.exp(-0.2), 1.0, []
    for _, score, power in history:
        a = a * m + score * (1 - m)
        damping *= min(100, (1 - abs(2 * a - 1)) ** -2) ** power
        expected.append(damping)
    assert expected[19] / expected[18] == approx(0.01)
    found = play([step for step, *_ in history], 1, damping="umrigar")
    assert found == approx(expected, rel=1e-12, abs=0)


def test_fletcher():
    history = [
        (outcome(0.9), 0),
        (outcome(-1, drop=-3), 0.08 * 5 / 2),
        (outcome(0.5), 0.2),
        (outcome(0.2), 0.4),
        (outcome(-1, drop=-100), 4),
        (outcome(-1, drop=math.nan), 40),
        *[(outcome(0.8), 40 / 2**i) for i in range(1, 9)],
        (outcome(0.8), 0),
    ]
    steps, expected = zip(*history, strict=True)
    assert play(steps, damping="fletcher") == approx(expected)


def test_newton_falls_back_to_ever_shorter_descent():
    assert play([outcome(r) for r in (1, -1, -1, -1, 1)], newton=True) == [0, 1, 2, 4, 0]


@pytest.mark.parametrize(
    "settings",
    [
        *[{"damping": "levenberg"}, {"damping_up": 1}, {"damping_down": 0.5}],
        *[{"initial_damping": 0}, {"scaling": {"a": 0}}, {"min_scaling": -1}, {"xtol": math.nan}],
        *[{"acceleration": True}, {"max_iterations": 1.5}, {"jacobian": "complex"}],
        *[{"damping_up": 2, "damping": "fletcher"}, {"newton": True, "uphill": 1}],
    ],
    ids=str,
)
def test_bad_settings_are_named(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        Solver(**settings)
