"""Errors carried to intervals, to bands and to functions of the parameters."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchfit.problem.arrays import to_tensor
from torchfit.results.curves import Curves
from torchfit.results.record import Record

# The median size of a standard normal variable.
_NORMAL_MEDIAN = 0.6744897501960817


def quantile(record: Record, level: float) -> Tensor:
    """`(fits,)` standard errors in half an interval: normal, or Student's t if they are scaled."""
    from scipy import special

    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must be a probability such as 0.95, not {level!r}")
    if not record.scaled:
        return torch.full_like(record.chi2, special.ndtri((1 + level) / 2))
    dofs, where = record.dof.unique(return_inverse=True)
    return torch.from_numpy(special.stdtrit(dofs.cpu().numpy(), (1 + level) / 2)).to(record.chi2)[
        where
    ]


def curve_variance(record: Record, curves: Curves, x: Any, values: Tensor, dataset: int) -> Tensor:
    """Of the prediction `values` at x; for complex values, with a last axis for the two parts."""
    gradients, fit = curves.gradients(x, values, dataset), dataset * record.naming.batch
    variance = record.covariance.variance_near(gradients, curves.positions(dataset), fit)
    return variance.reshape((*values.shape, *[2] * values.is_complex()))


def noise_variance(
    record: Record, curves: Curves, values: Tensor, dataset: int, sigma: Any
) -> Tensor:
    """Of a new measurement about the curve."""
    factor = record.covariance.factor[dataset * record.naming.batch]
    if record.scaled and curves.problem.loss.robust:
        factor = _median_variance(record, curves, dataset)
    if sigma is not None:
        sigma = to_tensor(sigma, "sigma", factor.dtype).to(factor.device)
        if not (sigma >= 0).all():
            raise ValueError("sigma must not be negative")
        return (sigma**2 * (factor if record.weighted else 1)).expand(values.shape)
    if record.loss == "poisson":
        return values * factor
    group, place = curves.problem.locate(dataset)
    group = group.take(slice(place, place + 1))
    weights = (
        factor.new_ones(1) if group.weight is None else group.weight[group.weight != 0].unique()
    )
    if group.whitener is not None or len(weights) != 1:
        raise ValueError(
            "the data's errors differ from point to point: give sigma= for the new points"
        )
    return (factor / weights[0] ** 2).expand(values.shape)


def _median_variance(record: Record, curves: Curves, dataset: int) -> Tensor:
    """The variance of unit weight, from the median residual of the fit that holds the dataset."""
    sizes = []
    for block, residuals in curves.weighted_residuals():
        used = block.used(torch.ones_like(residuals)).bool()
        if record.naming.batch:
            used = used & (block.group.datasets == dataset)[:, None]
        sizes.append(residuals[used].abs())
    size, dof = torch.cat(sizes), record.dof[dataset * record.naming.batch]
    return (size.median() / _NORMAL_MEDIAN) ** 2 * (len(size) / dof).where(dof > 0, torch.nan)


def derived(record: Record, function: Callable[[dict[str, Tensor]], Any]) -> tuple[Tensor, Tensor]:
    """The value and the standard error of `function(params)`, to first order."""
    naming = record.naming

    def member(vector: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        params = naming.values(vector[:, None], rest[:, None])
        value = function({name: p[0] for name, p in params.items()} if naming.batch else params)
        if not isinstance(value, Tensor) or not value.is_floating_point():
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(f"the function must return a real tensor, not {kind}")
        return value.flatten(), value

    # vmap also turns any escape from autograd, such as float(p), into an error.
    each = torch.func.vmap(torch.func.jacrev(member, has_aux=True, chunk_size=256), 1)
    try:
        gradients, values = each(record.free, naming.rest.expand(-1, record.free.shape[1]))
    except RuntimeError as error:
        raise ValueError(
            f"write the function in torch operations alone, with no `if`: {error}"
        ) from error
    errors = (
        record.covariance.variance_of(gradients.permute(1, 2, 0)).sqrt().T.reshape(values.shape)
    )
    return (values, errors) if naming.batch else (values[0], errors[0])
