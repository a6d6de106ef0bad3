"""How the datasets' Gram blocks make up the normal equations.

The loop sees vectors `(size, fits)` and a matrix that only its structure can read. A table is
`(rows, datasets)`, as the evaluators take it. Every sum over the unknowns passes through here.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfit.native.cholesky import SmallSolver
from torchfit.problem.layout import Layout

Solve = Callable[[Tensor, Tensor, Tensor], Tensor]

# torch cuts a longer sum by thread, and its last digit would then depend on their number.
_ORDERED = 2**14


class System(NamedTuple):
    """J'J, its diagonal, J'r and chi2."""

    matrix: Tensor
    curvature: Tensor
    gradient: Tensor
    cost: Tensor


class Independent:
    """Each dataset is a fit of its own. The matrix is `(size, size, fits)`."""

    def __init__(self, layout: Layout, solve: Solve) -> None:
        self.shared, self.rows, self.datasets = layout.shared, layout.size, layout.datasets
        self._solve = solve

    def pack(self, table: Tensor) -> Tensor:
        """A table of values, which may have one column for all datasets, as a vector."""
        return table.expand(-1, self.datasets)

    def spread(self, vector: Tensor) -> Tensor:
        """The table of a vector's values."""
        return vector

    def gather(self, table: Tensor) -> Tensor:
        """The vector of a table of sums: the datasets' shares in a shared row add up."""
        return table

    def pool(self, figures: Tensor) -> Tensor:
        """`(fits,)` from `(datasets,)`, by adding."""
        return figures

    def total(self, vector: Tensor) -> Tensor:
        return vector.sum(0)

    def largest(self, vector: Tensor) -> Tensor:
        return vector.amax(0)

    def slots(self) -> list[slice]:
        """The vector's entries for each row of the table."""
        return [slice(row, row + 1) for row in range(self.rows)]

    def assemble(self, gram: Tensor) -> System:
        """From `(rows + 1, rows + 1, datasets)`."""
        last = len(gram) - 1
        diagonal = gram.diagonal().T
        return System(gram[:last, :last], diagonal[:last], gram[last, :last], diagonal[last])

    def add(self, matrix: Tensor, block: Tensor) -> Tensor:
        """The matrix with `(m, m, fits)` added for the first m unknowns."""
        matrix = matrix.clone()
        matrix[: len(block), : len(block), : block.shape[2]] += block
        return matrix

    def add_diagonal(self, matrix: Tensor, vector: Tensor) -> Tensor:
        matrix = matrix.clone()
        matrix.diagonal().add_(vector.T)
        return matrix

    def solve(self, matrix: Tensor, diagonal: Tensor, rhs: Tensor) -> Tensor:
        """As `cholesky.solve`."""
        return self._solve(matrix, diagonal, rhs)

    def times(self, matrix: Tensor, vector: Tensor) -> Tensor:
        return (matrix * vector).sum(1)


class Arrow(Independent):
    """One fit of many datasets. The matrix stays in blocks, `(rows, rows, datasets)`."""

    def pack(self, table: Tensor) -> Tensor:
        local = table[self.shared :].expand(-1, self.datasets)
        return torch.cat([table[: self.shared, :1], local.reshape(-1, 1)])

    def spread(self, vector: Tensor) -> Tensor:
        return torch.cat([vector[: self.shared].expand(-1, self.datasets), self.local(vector)])

    def local(self, vector: Tensor) -> Tensor:
        """`(local rows, datasets)`."""
        return vector[self.shared :].reshape(self.rows - self.shared, self.datasets)

    def gather(self, table: Tensor) -> Tensor:
        return torch.cat([self.pool(table[: self.shared]), table[self.shared :].reshape(-1, 1)])

    def pool(self, figures: Tensor) -> Tensor:
        """`(..., 1)` from `(..., datasets)`."""
        return _ordered_sum(figures)

    def total(self, vector: Tensor) -> Tensor:
        return _ordered_sum(vector[:, 0])

    def slots(self) -> list[slice]:
        ends = [self.shared + i * self.datasets for i in range(self.rows - self.shared + 1)]
        return super().slots()[: self.shared] + list(map(slice, ends, ends[1:]))

    def assemble(self, gram: Tensor) -> System:
        shared = self.shared
        matrix, curvature, gradient, cost = super().assemble(gram)
        sums = self.pool(torch.cat([curvature[:shared], gradient[:shared], cost[None]]))
        curvature = torch.cat([sums[:shared], curvature[shared:].reshape(-1, 1)])
        gradient = torch.cat([sums[shared:-1], gradient[shared:].reshape(-1, 1)])
        return System(matrix, curvature, gradient, sums[-1])

    def add_diagonal(self, matrix: Tensor, vector: Tensor) -> Tensor:
        table = self.spread(vector)
        table[: self.shared, 1:] = 0
        return super().add_diagonal(matrix, table)

    def solve(self, matrix: Tensor, diagonal: Tensor, rhs: Tensor) -> Tensor:
        """Eliminate each dataset's local block, and solve the Schur complement for the shared."""
        shared = self.shared
        if type(self) is Arrow and isinstance(self._solve, SmallSolver):
            return self._solve.arrow(shared, matrix, diagonal, rhs)
        coupling = matrix[shared:, :shared]
        columns = torch.cat([coupling, self.local(rhs)[:, None]], 1)
        lifted = self._solve(matrix[shared:, shared:], self.local(diagonal), columns)
        if not shared:
            return lifted.reshape(-1, 1)
        removed = self.contract(coupling, lifted)
        complement = self.pool(matrix[:shared, :shared]) - removed[:, :shared]
        reduced = diagonal[:shared] - removed[:, :shared].diagonal().T
        held = diagonal[:shared] == 0
        reduced = reduced.where((reduced > 0) | held, torch.nan)
        head = self._solve(complement, reduced, rhs[:shared] - removed[:, shared])
        tail = lifted[:, shared] - (lifted[:, :shared] * head).sum(1)
        return torch.cat([head, tail.reshape(-1, 1)])

    def contract(self, left: Tensor, right: Tensor) -> Tensor:
        """`(i, j, 1)` from `(local rows, i, datasets)` and `(local rows, j, datasets)`."""
        if left.shape[1] > 16:
            return self.pool(torch.einsum("lid,ljd->ij", left, right)[..., None])
        return self.pool((left[:, :, None] * right[:, None]).sum(0))

    def times(self, matrix: Tensor, vector: Tensor) -> Tensor:
        return self.gather(super().times(matrix, self.spread(vector)))


class Dense(Arrow):
    """One fit of many datasets with nothing to eliminate. The matrix is `(size, size, 1)`."""

    def assemble(self, gram: Tensor) -> System:
        system = super().assemble(gram)
        if self.shared == self.rows:
            return system._replace(matrix=self.pool(system.matrix))
        size = len(system.gradient)
        index = self.spread(torch.arange(size, device=gram.device)[:, None])
        matrix = gram.new_zeros(size, size)
        matrix.index_put_((index[:, None], index[None]), system.matrix, accumulate=True)
        return system._replace(matrix=matrix[..., None])

    add_diagonal = Independent.add_diagonal
    solve = Independent.solve
    times = Independent.times


def _ordered_sum(array: Tensor) -> Tensor:
    while array.shape[-1] > _ORDERED:
        array = torch.nn.functional.pad(array, (0, -array.shape[-1] % _ORDERED))
        array = array.unflatten(-1, (-1, _ORDERED)).sum(-1)
    return array.sum(-1, keepdim=True)
