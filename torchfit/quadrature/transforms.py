"""Decisions under `torch.func` transforms. All use of torch's private API is here.

`vmap` refuses `bool(tensor)`. A loop may still ask about the whole batch at once, provided that
the answer only sets how much work is done and masks decide what each member keeps.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad


def anywhere(mask: Tensor) -> bool:
    """Whether any entry is true, in any member of any enclosing `vmap`."""
    return bool(_layers(mask)[-1].any())


def largest(counts: Tensor) -> int:
    """The largest entry, over all members of every enclosing `vmap`."""
    return int(_layers(counts)[-1].max())


def total_size(tensor: Tensor) -> int:
    """The number of entries, over all members of every enclosing `vmap`."""
    return _layers(tensor)[-1].numel()


def may_be_differentiated(tensor: Tensor) -> bool:
    """False only if no derivative, of either mode and at any level, can pass through it."""
    if forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled():
        return True
    return any(layer.requires_grad for layer in _layers(tensor))


@contextmanager
def no_tangents() -> Iterator[None]:
    """Turn forward mode off, which `no_grad` does not."""
    with forward_ad._set_fwd_grad_enabled(False):
        yield


def _layers(tensor: Tensor) -> list[Tensor]:
    """The tensor as each transform sees it, ending with the plain one that holds the data."""
    layers = [tensor]
    while _functorch.is_functorch_wrapped_tensor(layers[-1]):
        layers.append(_functorch.get_unwrapped(layers[-1]))
    return layers
