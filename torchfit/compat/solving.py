"""The fit behind `curve_fit`, with second attempts where SciPy's solver is the stronger.

Calls written for SciPy often start at all ones, where its undamped first step may find the better
basin. They also leave x far from zero, where J'J is singular to rounding and J is not.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchfit.compat.arguments import as_array
from torchfit.notices import Notice, collect
from torchfit.problem.problem import Problem
from torchfit.results.curves import Curves
from torchfit.running import run
from torchfit.solver.settings import Solver
from torchfit.solver.status import Status

# A fit that meets a limit has still converged if it meets SciPy's default ftol.
_SCIPY_FTOL = 1e-8
# J'J has lost most of its digits where correlations inflate a variance by this much.
_INFLATED = 1e11
_MOST_REFINEMENTS = 12


@dataclass(frozen=True)
class Answer:
    """`inverse` is that of J'J, and `notices` are the warnings other than about the status."""

    curves: Curves
    status: Status
    message: str
    chi2: float
    dof: int
    nfev: int
    inverse: np.ndarray
    inflation: float
    notices: list[Notice]

    def residuals(self) -> np.ndarray:
        """`(points,)`, where a complex point is two."""
        with collect():
            residuals = as_array(self.curves.residuals()).ravel()
        return residuals.view(float)

    def jacobian(self) -> np.ndarray:
        with collect():
            return as_array(self.curves.jacobian())


def solve(problem: Problem, solver: Solver) -> Answer:
    answer = _attempt(problem, solver)
    left = None if solver.max_evaluations is None else solver.max_evaluations - answer.nfev
    if left != 0 and _poor(answer, problem):
        plain = replace(solver, acceleration=0, scaling="maximum", initial_damping=1e-9)
        most = min(solver.max_iterations, 100 * (problem.layout.size + 1))
        other = _attempt(problem, replace(plain, max_evaluations=left, max_iterations=most))
        better = other.status > 0 and other.chi2 < answer.chi2 * (1 - 1e-6)
        answer = replace(other if better else answer, nfev=answer.nfev + other.nfev)
    doubtful = answer.status == Status.STALLED or not answer.inflation < _INFLATED
    final = answer.status in (Status.MAX_EVALUATIONS, Status.NO_EFFECT)
    if doubtful and not final and not problem.loss.robust:
        return _refined(answer, exact=solver.jacobian == "auto" or callable(solver.jacobian))
    return answer


def _attempt(problem: Problem, solver: Solver) -> Answer:
    result, notices = run(problem, solver, scale_covariance=False)
    assert result._curves is not None
    status, inverse = result.status, as_array(result.covariance)
    limited = status in (Status.MAX_EVALUATIONS, Status.MAX_ITERATIONS)
    if limited and result.history[-1].cos_phi ** 2 <= _SCIPY_FTOL:
        status = Status.FTOL
    return Answer(
        curves=result._curves,
        status=status,
        message=result.message,
        chi2=result.chi2,
        dof=result.dof,
        nfev=result.nfev,
        inverse=inverse,
        inflation=float((result.covariance.diagonal() * result.jtj.diagonal()).max()),
        notices=[notice for notice in notices if notice.message in result._record.notices],
    )


def _poor(answer: Answer, problem: Problem) -> bool:
    """Whether the fit failed, is singular, or explains under half of the data's variance."""
    if answer.status < 0 or answer.status == Status.SINGULAR:
        return True
    (group,) = problem.groups
    y, one = group.whiten(torch.stack([group.y, torch.ones_like(group.y)], -1))[0].T
    return bool(2 * answer.chi2 > (y - one * (one @ y) / (one @ one)).square().sum() > 0)


def _refined(answer: Answer, exact: bool) -> Answer:
    """Gauss-Newton steps on the SVD of J. The answer stands unless they reach a minimum."""
    objective, point = answer.curves.objective, answer
    dof, least = int(objective.spare), 1e-13 if exact else 1e-9
    for count in range(_MOST_REFINEMENTS):
        jacobian, residuals = point.jacobian(), point.residuals()
        norms, chi2 = np.linalg.norm(jacobian, axis=0), float(residuals @ residuals)
        if not (np.isfinite(chi2 + norms.sum()) and norms.all()):
            break
        u, values, vt = np.linalg.svd(jacobian / norms, full_matrices=False)
        if values[-1] < least * values[0]:
            break
        root, along = vt.T / values / norms[:, None], u.T @ residuals
        free = point.curves.free
        rounding = (4 * objective.eps * np.linalg.norm(norms * as_array(free[:, 0]))) ** 2
        if along @ along <= max(1e-4 * chi2 / max(dof, 1), rounding):
            if chi2 > answer.chi2 + rounding + 2 * (rounding * chi2) ** 0.5:
                break
            message = "the minimum is within 0.01 standard errors, or rounding"
            found: dict[str, Any] = {
                "chi2": chi2,
                "dof": dof,
                "inverse": root @ root.T,
                "nfev": answer.nfev + count,
            }
            return replace(point, status=Status.CONVERGED, message=message, **found)
        free = objective.clamp(free + free.new_tensor(root @ along)[:, None])
        point = replace(point, curves=replace(point.curves, free=free))
    return answer
