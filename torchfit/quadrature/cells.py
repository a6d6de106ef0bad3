"""Cells, the subintervals or rectangles of a subdivision, and how they are divided.

A set of cells is one tensor (axes, 3, cells, *points), which holds for each axis the index of
the piece and the lower and upper u. Every point has cells of its own.
"""

import itertools

import torch
from torch import Tensor

from torchfit.quadrature.axis import Axis, pick

# More than two, since a round of refinement costs more than a few idle samples.
CHILDREN = 3


def first_cells(axes: list[Axis]) -> tuple[Tensor, Tensor]:
    """The cells to start from, and which of them count, as (cells, *points)."""
    like = axes[0].span
    # The cut is off the middle, so that no node is a round number, where f may be 0 / 0.
    # Rectangles start whole, as their samples are so many more.
    parts = [(0.0, 0.51), (0.51, 1.0)] if len(axes) == 1 else [(0.0, 1.0)]
    sides = [[(piece, *part) for piece in range(len(axis.span)) for part in parts] for axis in axes]
    cells = torch.tensor(list(itertools.product(*sides)), dtype=like.dtype, device=like.device)
    cells = cells.permute(1, 2, 0).reshape(len(axes), 3, -1, *(1,) * (like.ndim - 1))
    if all(len(axis.span) == 2 for axis in axes):
        return cells, torch.ones_like(cells[0, 0], dtype=torch.bool)

    # Idle cells move to the last piece, which is always in use, so that no end is sampled.
    alive, rows = like.new_ones((), dtype=torch.bool), []
    for axis, (piece, lo, hi) in zip(axes, cells, strict=True):
        used = pick(axis.used, piece.long())
        alive = alive & used
        rows += [torch.where(used, piece, len(axis.span) - 1), lo, hi]
    return torch.stack(torch.broadcast_tensors(*rows)).unflatten(0, (len(axes), 3)), alive


def divisible(side: Tensor, resolution: Tensor, first_node: float) -> Tensor:
    """Whether cells' side (3, cells, *points) is wide enough for its parts to have true nodes."""
    piece, lo, hi = side
    step = pick(resolution, piece.long())
    eps = torch.finfo(side.dtype).eps
    top = hi * hi
    # No node of an end cell may be rounded onto the end itself.
    at_end = top * (first_node / (CHILDREN + 1)) ** 2 > step
    inside = top * (1 - 64 * eps) - lo * lo > 64 * step
    return torch.where(lo == 0, at_end, inside)


def divide(side: Tensor, resolution: Tensor, first_node: float) -> Tensor:
    """The parts (3, CHILDREN, cells, *points) of cells' side (3, cells, *points).

    The parts are equal, except close to an end. There they shrink geometrically, and faster in
    each round, so that a singularity is reached in a few rounds.
    """
    piece, lo, hi = side
    steps = torch.arange(1, CHILDREN, dtype=side.dtype, device=side.device)
    steps = steps.reshape(-1, *(1,) * lo.ndim)
    even = lo + (hi - lo) * (steps / CHILDREN)

    nearest = pick(resolution, piece.long()).sqrt() / first_node
    at_end = lo == 0
    ratio = torch.where(at_end, torch.maximum(hi.clamp_min(1e-6), nearest / hi), lo / hi)
    power = torch.where(at_end, (CHILDREN - steps) / (CHILDREN - 1), 1 - steps / CHILDREN)
    cuts = torch.where(ratio < 0.1, hi * ratio**power, even)

    edges = torch.cat([lo[None], cuts, hi[None]])
    return torch.stack([piece.expand(CHILDREN, *piece.shape), edges[:-1], edges[1:]])
