"""Checking that the model is linear in the parameters declared so."""

import torch
from torch import Tensor

from torchfit.evaluators import probing
from torchfit.evaluators.blocks import Block
from torchfit.evaluators.differences import norm
from torchfit.evaluators.eager import Eager


def check_linear(plain: Eager) -> None:
    """Raise unless the model is linear in each such parameter, and in all of them together."""
    problem = plain.problem
    layout = problem.layout
    assert layout.linear is not None
    block, free = probing.sample_block(plain, *probing.nudged(problem, plain))
    declared = {}
    for entry in layout.entries:
        rows = torch.zeros_like(layout.linear)
        rows[entry.rows[entry.rows < layout.size].tolist()] = True
        if (rows & layout.linear).any():
            declared[entry.name] = rows
    for name, rows in declared.items():
        if _bends(block, free, rows):
            raise ValueError(
                f"parameter {name!r} is declared linear, but the model is not linear in it"
            )
    if len(declared) > 1 and _bends(block, free, layout.linear):
        names = list(declared)
        pairs = ([a, b] for i, a in enumerate(names) for b in names[:i])
        found = next(
            (p for p in pairs if _bends(block, free, declared[p[0]] | declared[p[1]])), names
        )
        raise ValueError(
            f"parameters {' and '.join(map(repr, found))} are declared linear, but the model is "
            "not linear in them together, as in a product: declare only one"
        )


def _bends(block: Block, free: Tensor, rows: Tensor) -> bool:
    """Whether the values at three points of a line, across zero if allowed, fail to line up."""
    layout = block.problem.layout
    lower, upper = block.table(layout.lower), block.table(layout.upper)
    pattern = torch.arange(layout.size, dtype=free.dtype, device=free.device).cos() / 4 + 1
    for size in (free.abs().where(free != 0, 1.0), torch.ones_like(free)):
        ends = [
            (free + t * pattern * size).clamp(lower, upper).where(rows, free) for t in (-2.3, 1.7)
        ]
        left, right, between = (
            block.used(block.values(p)) for p in (*ends, ends[0].lerp(ends[1], 0.3))
        )
        if (left.isfinite() != right.isfinite()).any():
            return True
        allowed = torch.finfo(free.dtype).eps ** 0.5 * (norm(left) + norm(right))
        if (norm(between - left.lerp(right, 0.3)) > allowed).any():
            return True
    return False
