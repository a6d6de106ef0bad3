"""Gradients of the best parameters, against closed forms and differences of whole fits."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, gradcheck

from torchfit import Data, FitWarning, Model, Param, Solver, fit, fit_batch
from torchfit.evaluators.autodiff import FORWARD_MODE

X = torch.linspace(0.2, 3, 8, dtype=torch.float64)


def decay(x, a, k):
    return a * torch.exp(-k * x)


def noisy(*shape, noise=0.3, seed=0):
    """Residuals so large that J'J is far from the Hessian."""
    generator = torch.Generator().manual_seed(seed)
    return decay(X, 3.0, 0.8) + noise * torch.randn(*shape, 8, generator=generator).double()


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def best(model, data, verb=fit, **options):
    result = verb(model, data, differentiable=True, **{"compile": False} | options)
    return torch.cat([value.flatten() for value in result.params.values()])


def check(function, *inputs):
    """Along one direction in which every entry of every input moves at a rate of its own."""
    generator = torch.Generator().manual_seed(1)
    rates = [0.2 + torch.rand(value.shape, generator=generator).double() for value in inputs]

    def along(time):
        return function(*(value + time * rate for value, rate in zip(inputs, rates, strict=True)))

    options = {"fast_mode": True, "check_undefined_grad": False}
    assert gradcheck(along, number(0.0).requires_grad_(), eps=1e-6, atol=1e-7, rtol=1e-5, **options)


def test_a_line_has_the_gradient_of_the_normal_equations():
    y = noisy().requires_grad_()
    found = best(Model(lambda x, a, b: a + b * x, a=0.0, b=0.0), Data(X, y))
    jacobian = torch.stack([torch.autograd.grad(p, y, retain_graph=True)[0] for p in found])
    torch.testing.assert_close(jacobian, torch.linalg.pinv(torch.stack([X**0, X], 1)))


def test_every_entry_of_the_gradient_for_y():
    def function(y):
        return best(Model(decay, a=3.0, k=0.8), Data(X, y))

    assert gradcheck(function, noisy().requires_grad_(), eps=1e-5, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("loss", ["squares", "huber", "soft_l1", "cauchy"])
def test_y_x_and_sigma(loss):
    def function(x, y, sigma):
        return best(Model(decay, a=3.0, k=0.8), Data(x, y, sigma), loss=loss)

    check(function, X, noisy(), 0.15 + X / 20)


def test_either_evaluator(compile):
    check(lambda y: best(Model(decay, a=3.0, k=0.8), Data(X, y), compile=compile), noisy())


def test_poisson_counts_of_zero_have_a_gradient_too():
    y = number([3, 0, 2, 1, 0, 4, 0, 1]).requires_grad_()
    best(Model(lambda x, rate: rate * x, rate=1.0), Data(X, y), loss="poisson").backward()
    torch.testing.assert_close(y.grad, (1 / X.sum()).expand(8))
    check(lambda x, y: best(Model(decay, a=3.0, k=0.3), Data(x, y + 1), loss="poisson"), X, y.data)


def test_covariance():
    def function(y, root):
        return best(Model(decay, a=3.0, k=0.8), Data(X, y, covariance=root @ root.T))

    check(function, noisy(), torch.exp(-3 * (X[:, None] - X).abs()))


def test_complex_y_and_dict_x():
    def function(real, w):
        model = Model(lambda x, a, k: a / (1 + 1j * k * x["w"]), a=2.0, k=1.0)
        return best(model, Data({"w": w}, torch.complex(real, -real / 2)))

    check(function, noisy(), X)


def test_a_complex_power(compile):
    def function(x, noise):
        model = Model(lambda x, a, n: a / (1 + (1j * x) ** n), a=2.0, n=0.7)
        return best(model, Data(x, 2 / (1 + (1j * X) ** 0.7) + 0.1j * noise), compile=compile)

    check(function, X, noisy())


def test_priors_bounds_and_closures():
    def function(mean, sd, edge, shift, strength):
        model = Model(
            lambda x, a, k, c: decay(x - shift, a, k) + c,
            a=Param(3.0, prior=(mean, sd)),
            k=0.8,
            c=Param(0.9, lower=edge),
        )
        return best(
            model, Data(X, noisy(), 0.3), penalty=lambda p: strength * p["k"].sin() * p["a"]
        )

    check(function, *map(number, (2.5, 0.4, 0.6, 0.1, 0.5)))


def test_a_parameter_on_a_bound_follows_it_and_not_the_data():
    y, edge = noisy().requires_grad_(), number(0.5).requires_grad_()
    _, k = best(Model(decay, a=3.0, k=Param(0.2, upper=edge)), Data(X, y))
    k.backward()
    assert k == 0.5 and edge.grad == 1 and not y.grad.any()


@pytest.mark.parametrize("verb", [fit, fit_batch])
def test_fixed_params_made_from_tensors(verb):
    def function(c, a, pinned):
        model = Model(
            lambda x, a, k, c, d: decay(x, a, k) + c + d * x,
            a=Param(a, local=True, fixed=[True, False]),
            k=0.8,
            c=Param(c, fixed=True),
            d=Param(pinned.item(), lower=pinned, upper=pinned),
        )
        return best(model, Data.stack(X, noisy(2)), verb, penalty=lambda p: p["c"] * p["k"] ** 2)

    check(function, number(0.2), number([2.5, 3.0]), number(0.01))


@pytest.mark.parametrize("local", [False, True])
def test_a_fixed_param_gets_a_grad_and_a_free_one_none(local):
    model = Model(lambda x, a, c: a + c * x, a=0.0, c=Param(0.5, fixed=True, local=local))
    for _ in range(2):
        model.zero_grad()
        fit(model, Data.stack(X, noisy(2)), differentiable=True).params["a"].backward()
        torch.testing.assert_close(model.c.grad.sum(), -X.mean())
        assert model.c.grad.shape == model.c.shape and model.a.grad is None


def test_a_stale_fixed_copy_is_refused():
    c = number(0.5).requires_grad_()
    model = Model(lambda x, a, c: a + c * x, a=0.0, c=Param(c, fixed=True))
    c.detach().add_(1)
    with pytest.raises(ValueError, match="'c' is a fixed copy"):
        best(model, Data(X, noisy()))


def test_buffers_and_attributes_of_a_module():
    class Curve(nn.Module):
        def __init__(self, baseline, gain):
            super().__init__()
            self.a, self.k, self.gain = Param(3.0), Param(0.8), gain
            self.register_buffer("baseline", baseline)

        def forward(self, x):
            return decay(x * self.gain, self.a, self.k).cumsum(0) + self.baseline

    check(lambda *given: best(Curve(*given), Data(X, noisy().cumsum(0))), X / 10, number(1.1))


@pytest.mark.parametrize(
    "penalty", [None, lambda p: p["k"] ** 4, lambda p: p["a"].diff().square().sum() * p["k"]]
)
def test_global_fit_of_unequal_lengths(penalty):
    def function(x, y, mean):
        model = Model(decay, a=Param(3.0, local=True, prior=(mean, 1.0)), k=0.8)
        data = [Data(x[:n], row[:n], 0.3) for row, n in zip(y, (8, 6, 8), strict=True)]
        return best(model, data, penalty=penalty)

    check(function, X, noisy(3), number([2.0, 3.0, 4.0]))


def test_batch_with_linear_parameters():
    def function(x, y):
        model = Model(decay, a=Param(linear=True), k=Param(0.7, upper=0.8))
        return best(model, Data.stack(x, y), fit_batch)

    check(function, X, noisy(6))


@pytest.mark.parametrize("verb", [fit, fit_batch])
def test_the_calls_of_the_model_do_not_grow_with_the_datasets(verb):
    def calls(count):
        made = []
        model = Model(lambda x, a, k: made.append(1) or decay(x, a, k), a=Param(3, local=True), k=1)
        y = noisy().expand(count, -1).clone().requires_grad_()
        best(model, Data.stack(X, y), verb).sum().backward()
        return len(made)

    assert calls(3000) < 2 * calls(20)


def test_unused_points_spoil_nothing():
    x, y = torch.cat([number([0, math.nan, 1]), X]), torch.cat([number([1, 1, math.nan]), noisy()])
    grads = []
    for start in (0, 3):
        given = [x[start:].clone().requires_grad_(), y[start:].clone().requires_grad_()]
        data = Data(*given, mask=(torch.arange(11) > 2)[start:])
        found = best(Model(lambda x, a, b: a + b * x.log(), a=1.0, b=1.0), data)
        grads.append(torch.stack(torch.autograd.grad(found.sum(), given)))
    torch.testing.assert_close(grads[0], nn.functional.pad(grads[1], (3, 0)))


def test_a_rule_for_sigma_with_a_zero_in_y():
    y = number([9, 7, 0, 4, 3, 3, 1, 1]).requires_grad_()
    with pytest.warns(FitWarning, match="no weight"):
        data = Data(X, y, "sqrt")
    level = best(Model(lambda x, level: level + 0 * x, level=1.0), data)
    level.backward()
    # With these weights the best level is the harmonic mean.
    torch.testing.assert_close(y.grad, (level**2 / 7 / y**2).where(y > 0, 0.0))


def test_a_power_law_through_zero():
    x = X - 0.2
    check(
        lambda y: best(Model(lambda x, a, n: a * x**n, a=1.0, n=1.5), Data(x, x**2 + y / 9)),
        noisy(),
    )


def test_a_failed_member_passes_nothing_and_spoils_nothing():
    def run(starts, rows, mask):
        shift, y = number(0.0).requires_grad_(), noisy(3)[rows].requires_grad_()
        model = Model(
            lambda x, a, k: decay(x - shift, a.sqrt(), k), a=Param(starts, local=True), k=1
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = fit_batch(model, Data.stack(X, y), differentiable=True)
        result.params["a"][result.success if mask else ...].sum().backward()
        return shift.grad, y.grad

    shift, y = run([9.0, 9.0], [0, 2], True)
    expected = shift, torch.stack([y[0], 0 * X, y[1]])
    torch.testing.assert_close(run([9.0, -1.0, 9.0], [0, 1, 2], True), expected)
    with pytest.warns(FitWarning, match="pass no gradient, first fit 1"):
        torch.testing.assert_close(run([9.0, -1.0, 9.0], [0, 1, 2], False), expected)


def test_a_fit_that_did_not_converge_says_so_in_backward():
    y = noisy().requires_grad_()
    with pytest.warns(FitWarning, match="did not converge"):
        found = best(Model(decay, a=1.0, k=3.0), Data(X, y), solver=Solver(max_iterations=1))
    with pytest.warns(FitWarning, match="pass no gradient"):
        found.sum().backward()
    assert not y.grad.any()


def test_what_the_data_determine_has_a_gradient_in_a_singular_fit():
    def slope(value):
        return torch.autograd.grad(value, y, retain_graph=True)[0]

    y = noisy().requires_grad_()
    amplitude, rate = best(Model(decay, a=3.0, k=0.8), Data(X, y))
    model = Model(lambda x, a, b, k, idle: decay(x, a * b, k), a=1.0, b=2.0, k=0.8, idle=1.0)
    with pytest.warns(FitWarning, match="undetermined"):
        a, b, k, idle = best(model, Data(X, y))
    torch.testing.assert_close(slope(k), slope(rate))
    torch.testing.assert_close(slope(a * b), slope(amplitude))
    for vague in (a, idle):
        with pytest.warns(FitWarning, match="undetermined, so they pass no gradient"):
            torch.testing.assert_close(slope(vague + k), slope(rate))


def test_second_derivatives_are_refused():
    y = noisy().requires_grad_()
    found = best(Model(decay, a=3.0, k=0.8), Data(X, y))
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(found.sum(), y, create_graph=True)


@pytest.mark.parametrize(
    "function", [lambda x, a, k: a * np.exp(-k * x), lambda x, a, k: a * math.exp(k) ** -x]
)
@pytest.mark.filterwarnings("ignore")
def test_a_model_without_automatic_derivatives_is_refused(function):
    model = Model(function, a=3.0, k=0.8)
    with pytest.raises(ValueError, match="torch operations alone"):
        best(model, Data(X, noisy().requires_grad_()), solver=Solver(jacobian="central"))
    assert model.a == 3


def test_a_backward_without_a_derivative_is_refused():
    class Exp(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda x: x.exp())
        setup_context = staticmethod(lambda ctx, _, output: ctx.save_for_backward(output))
        backward = staticmethod(lambda ctx, grad: grad * ctx.saved_tensors[0].detach())

    model = Model(lambda x, a, k: a * Exp.apply(-k * x), a=3.0, k=0.8)
    with pytest.raises(ValueError, match="custom backward"):
        best(model, Data(X, noisy(noise=1.0).requires_grad_()))


def test_float32_inputs_get_float32_gradients():
    grads = []
    for dtype in (torch.float32, torch.float64):
        y = noisy(4).to(dtype).requires_grad_()
        best(Model(decay, a=3.0, k=0.8), Data.stack(X, y, dtype=dtype), fit_batch).sum().backward()
        grads.append(y.grad)
    torch.testing.assert_close(grads[0], grads[1].float(), atol=1e-3, rtol=1e-3)


def test_predict_passes_the_gradient_on():
    def function(y):
        return fit(Model(decay, a=3.0, k=0.8), Data(X, y), differentiable=True).predict(X[:2])

    check(function, noisy())


def test_the_values_are_those_of_a_plain_fit_and_no_grad_is_obeyed():
    data = Data(X, noisy().requires_grad_())
    with torch.no_grad():
        plain = best(Model(decay, a=1.0, k=1.0), data)
    assert not plain.requires_grad
    assert torch.equal(plain, best(Model(decay, a=1.0, k=1.0), data))


def test_a_minimum_on_a_kink_passes_no_gradient():
    y = torch.stack([X + 1, X - 1]).requires_grad_()
    model = Model(lambda x, a, b: a * x + b.abs(), a=1.0, b=0.5)
    result = fit_batch(model, Data.stack(X, y), differentiable=True)
    assert result.success.all()
    with pytest.warns(FitWarning, match="first fit 1: they did not converge to a smooth minimum"):
        result.params["a"].sum().backward()
    slope = torch.linalg.pinv(torch.stack([X, X**0], 1))[0]
    torch.testing.assert_close(y.grad, torch.stack([slope, 0 * X]))


def test_forward_mode_is_refused():
    with FORWARD_MODE, forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward mode"):
        best(Model(decay, a=3.0, k=0.8), Data(X, forward_ad.make_dual(noisy(), X)))
