"""A module as a pure function of its parameters."""

import re
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from torchfit.problem.arrays import Form, flatten, to_x, with_precision
from torchfit.problem.groups import Group
from torchfit.problem.layout import Layout
from torchfit.problem.params import Model

_locks: WeakKeyDictionary[nn.Module, threading.RLock] = WeakKeyDictionary()
_locks_guard = threading.Lock()
# NumPy objects to the signature of `Tensor.__array_wrap__` when a ufunc is given a tensor.
_ARRAY_WRAP = ("ignore", re.compile("__array_wrap__ must accept"), DeprecationWarning, None, 0)


class _QuietUfuncs:
    """Adds one warning filter for a while. `catch_warnings` would undo other threads' filters."""

    def __enter__(self) -> None:
        self._filters = cast(list[Any], warnings.filters)
        self._filters.insert(0, _ARRAY_WRAP)

    def __exit__(self, *_: object) -> None:
        with suppress(ValueError):
            self._filters.remove(_ARRAY_WRAP)


def lock_of(module: nn.Module) -> threading.RLock:
    """Held while a module's tensors are swapped, read or written. Its parts share it."""
    with _locks_guard:
        parts = list(module.modules())
        lock = next((_locks[part] for part in parts if part in _locks), None) or threading.RLock()
        for part in parts:
            _locks.setdefault(part, lock)
        return _locks[module]


class ShapeError(ValueError):
    """The model's output does not match y."""


class Function:
    """Calls the model with given parameters, leaving the module as it is.

    Attributes:
        numpy: The model is written in NumPy, and is given arrays.
        scratch: The constants that the model writes to, such as BatchNorm's running means.
            Every call gets fresh copies of them.
    """

    def __init__(self, module: nn.Module, layout: Layout) -> None:
        self.module, self.layout = module, layout
        self.numpy = False
        self.scratch: list[str] = []
        self._lock = lock_of(module)

    def __call__(self, params: dict[str, Tensor], form: Form, x: Sequence[Tensor]) -> Tensor:
        """The model's own output, for one dataset's moving `params`."""
        if type(self.module) is Model:
            return self.apply(self.module._function, params, form, x)
        tensors = self.layout.constants | params
        tensors |= {name: tensors[name].clone() for name in self.scratch}
        with self._lock, _QuietUfuncs():
            output = torch.func.functional_call(self.module, tensors, (form.build(x),))
        return _as_output(output, self.layout.start)

    def apply(self, function: Any, params: dict[str, Tensor], form: Form, x: Any) -> Tensor:
        """`function(x, **params)` as a tensor, for a function written like the model."""
        return _as_output(self.raw(function, params, form, x), self.layout.start)

    def raw(self, function: Any, params: dict[str, Tensor], form: Form, x: Any, *more: Any) -> Any:
        layout = self.layout
        named = {name: params.get(name, layout.constants.get(name)) for name in layout.order}
        if type(self.module) is Model:
            named |= {alias: named[name] for alias, name in layout.aliases.items()}
        if not self.numpy:
            with _QuietUfuncs():
                return function(form.build(x), *more, **named)
        arrays = [{key: _to_numpy(value) for key, value in part.items()} for part in (*more, named)]
        with np.errstate(all="ignore"):
            return function(form.build([_to_numpy(leaf) for leaf in x]), *arrays[:-1], **arrays[-1])

    def values(self, params: dict[str, Tensor], group: Group, x: Sequence[Tensor]) -> Tensor:
        """The output in the shape of one dataset's y, with a last axis of 2 if that is complex."""
        output = self(params, group.form, x)
        if output.shape != group.shape:
            if output.numel() != 1 or output.ndim > max(1, len(group.shape)):
                raise ShapeError(
                    f"dataset {int(group.datasets[0])}: the model returns shape "
                    f"{tuple(output.shape)}, but y has shape {group.shape}{_advice(output, group)}"
                )
            output = output.reshape(()).expand(group.shape)
        if group.complex:
            return torch.view_as_real(output.to(group.y.dtype.to_complex()).resolve_conj())
        if output.is_complex():
            raise ShapeError("the model returns complex numbers, but y is real")
        return output.to(group.y.dtype)

    def flat(self, free: Tensor, rest: Tensor, group: Group, x: Sequence[Tensor]) -> Tensor:
        """`(points,)` from one column of the layout's table."""
        return self.values(self.layout.unpack(free, rest), group, x).reshape(-1)

    def predict(self, params: dict[str, Tensor], x: Any) -> Tensor:
        """The model at a user's `x`, for one dataset's parameters."""
        like = self.layout.start
        leaves, form = flatten(to_x(x, like.dtype))
        leaves = tuple(with_precision(leaf, like.dtype, like.device) for leaf in leaves)
        values = self(params, form, leaves)
        # A constant model broadcasts, as in the fit. One number from a row of features does not.
        if values.ndim == 0 and leaves and leaves[0].ndim and self._ignores_x(params):
            return values.expand(leaves[0].shape)
        return values

    def _ignores_x(self, params: dict[str, Tensor]) -> bool:
        try:
            self(params, Form(Tensor), ())
        except Exception:
            return False
        return True


def _advice(output: Tensor, group: Group) -> str:
    if output.shape == group.shape[1:]:
        return "; if y's rows are datasets, use Data.stack"
    return ""


def _to_numpy(tensor: Any) -> Any:
    return tensor.detach().cpu().numpy().copy()[()]


def _as_output(output: Any, like: Tensor) -> Tensor:
    if isinstance(output, Tensor):
        return output
    if isinstance(output, list | tuple) and output and any(isinstance(o, Tensor) for o in output):
        return torch.stack([_as_output(part, like) for part in output])
    array = np.array(output)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"the model must return numbers, not {type(output).__name__}")
    return torch.from_numpy(array).to(like.device)
