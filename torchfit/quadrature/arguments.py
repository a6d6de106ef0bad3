"""Checks and conversions of what the user passes to an integral."""

import math
from collections.abc import Iterable
from functools import reduce
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

Limit = Tensor | np.ndarray | float


def as_tensors(groups: list[list[Limit]]) -> list[list[Tensor]]:
    """Limits in one dtype: the widest among the floating tensors, or else float64."""
    tensors = [limit for group in groups for limit in group if isinstance(limit, Tensor)]
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = reduce(torch.promote_types, dtypes, torch.float32) if dtypes else torch.float64
    device = max((tensor.device for tensor in tensors), key=lambda d: d.type != "cpu", default=None)
    return [[as_tensor(limit, dtype, device) for limit in group] for group in groups]


def as_tensor(limit: Any, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    if isinstance(limit, Tensor) and not limit.is_complex():
        return limit.to(dtype=dtype, device=device)
    if isinstance(limit, Real):
        return torch.tensor(float(limit), dtype=dtype, device=device)
    if isinstance(limit, np.ndarray) and limit.dtype.kind in "fiu":
        return torch.tensor(limit.astype(np.float64), dtype=dtype, device=device)
    raise TypeError(f"limits and breakpoints must be real numbers or real tensors, not {limit!r}")


def as_pair(name: str, pair: Any) -> list[Limit]:
    """The two ends of a range."""
    ends = as_list(name, pair)
    if len(ends) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), but has {len(ends)} entries")
    return ends


def as_list(name: str, entries: Any) -> list[Any]:
    """The entries of a sequence, or the rows of an array."""
    if not isinstance(entries, Iterable) or getattr(entries, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a list or a tuple, not {entries!r}")
    return list(entries)


def as_breakpoints(breakpoints: Any) -> list[Limit]:
    """A bare tensor is refused: its first axis could count breakpoints or points."""
    if isinstance(breakpoints, Tensor):
        raise TypeError(
            "breakpoints must be a list or a tuple: write [c] for one breakpoint at each point, "
            "or list(c) for several that all points share"
        )
    return as_list("breakpoints", breakpoints)


def check_tolerance(name: str, value: Any) -> None:
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {value}")


def check_integer(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
