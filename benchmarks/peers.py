"""Other fitters, where they are installed. Each gives a function that returns its chi2."""

from functools import partial
from importlib.util import find_spec

import numpy as np

from benchmarks.fits import FORMULAS


def lmfit(name, workload):
    import lmfit

    def run():
        params = lmfit.create_params(**workload.start)

        def residuals(p):
            return FORMULAS[name](np, workload.x, **p.valuesdict()) - workload.y

        return lmfit.minimize(residuals, params).chisqr

    return run


def optimistix(name, workload):
    import jax

    jax.config.update("jax_enable_x64", True)
    import optimistix

    formula = partial(FORMULAS[name], jax.numpy)
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    @jax.jit
    def solve(start, x, y):
        best = optimistix.least_squares(lambda p, _: formula(x, *p) - y, solver, start).value
        return ((formula(x, *best) - y) ** 2).sum()

    return lambda: float(solve(np.array([*workload.start.values()]), workload.x, workload.y))


def installed(name, workload):
    if name not in ("small", "large"):
        return {}
    return {p.__name__: p(name, workload) for p in (lmfit, optimistix) if find_spec(p.__name__)}
