"""A piece of the data that fits in memory, and the model as a function on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfit.problem.groups import Group
from torchfit.problem.problem import Problem


@dataclass(frozen=True)
class Block:
    """Some members of a group, or some of their points.

    Attributes:
        looped: The model refuses `vmap`, so the members run one by one.
    """

    problem: Problem
    group: Group
    looped: bool

    def table(self, columns: Tensor) -> Tensor:
        """`(members, rows)` from one of the layout's tables."""
        if columns.shape[1] == 1:
            return columns.T.expand(len(self.group), -1)
        return columns.T[self.group.datasets]

    @cached_property
    def rest(self) -> Tensor:
        return self.table(self.problem.layout.rest)

    def model(self, free: Tensor, rest: Tensor, x: tuple[Tensor, ...]) -> Tensor:
        """`(points,)` for one member."""
        return self.problem.function.flat(free, rest, self.group, x)

    def each(self, work: Callable[..., Any], free: Tensor, *more: Tensor) -> Any:
        """`work(free, rest, x, *more)` for every member, along the arrays' first axis."""
        group = self.group
        if len(group) > 1 and not self.looped:
            dims = (0, 0, tuple(0 if own else None for own in group.own), *[0] * len(more))
            return torch.func.vmap(work, dims)(free, self.rest, group.x, *more)
        results = [
            work(free[i], self.rest[i], group.x_of(i), *(array[i] for array in more))
            for i in range(len(group))
        ]
        if isinstance(results[0], tuple):
            return tuple(torch.stack(parts) for parts in zip(*results, strict=True))
        return torch.stack(results)

    def values(self, free: Tensor) -> Tensor:
        """`(members, points)` from `(members, size)`."""
        return self.each(self._guarded, free)

    def _guarded(self, free: Tensor, rest: Tensor, x: tuple[Tensor, ...]) -> Tensor:
        # Where torch returns NaN outside a domain, Python's own arithmetic raises.
        try:
            return self.model(free, rest, x)
        except (OverflowError, ZeroDivisionError, ValueError) as error:
            if isinstance(error, ValueError) and not _is_domain_error(error):
                raise
            return self.group.y.new_full(self.group.y.shape[1:], math.nan)

    def used(self, array: Tensor) -> Tensor:
        """`(members, points, ...)` with the unused points at zero."""
        weight = self.group.weight
        if weight is None or weight.shape[1] < array.shape[1]:
            return array
        return array.where((weight != 0)[(..., *[None] * (array.ndim - 2))], 0.0)

    def weigh(self, values: Tensor, slopes: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """`(members, points, k + 1)` [slopes | r] under the loss, and each point's cost.

        The cost is None where it is r squared.
        """
        group, loss = self.group, self.problem.loss
        slopes = values[..., None][..., :0] if slopes is None else slopes
        if loss.name == "squares":
            return group.whiten(torch.cat([slopes, (group.y - values)[..., None]], -1)), None
        weight = 1.0 if group.weight is None else group.weight
        factor, residual, cost = loss.terms(torch, values, group.y, weight, loss.scale)
        columns = torch.cat([slopes * factor[..., None], residual[..., None]], -1)
        return self.used(columns), self.used(cost)

    def cost(self, values: Tensor) -> Tensor:
        """`(members,)` chi2."""
        columns, cost = self.weigh(values)
        return (columns[..., 0].square() if cost is None else cost).sum(1)


def _is_domain_error(error: ValueError) -> bool:
    return str(error).startswith(("math domain error", "expected a positive", "expected a nonneg"))
