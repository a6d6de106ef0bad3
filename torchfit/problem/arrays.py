"""Users' numbers, in whatever container, as tensors."""

from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

X = Tensor | tuple[Tensor, ...] | dict[str, Tensor] | None


def to_tensor(value: Any, what: str, dtype: torch.dtype | None = None) -> Tensor:
    """A copy of `value`. Integers and booleans keep their type only if `dtype` is None."""
    if isinstance(value, Tensor):
        if dtype is None:
            return value.clone()
        return value.to(dtype.to_complex() if value.is_complex() else dtype, copy=True)
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        try:
            rows = [torch.as_tensor(v, device=value[0].device) for v in value]
            return to_tensor(torch.stack(rows), what, dtype)
        except RuntimeError as error:
            raise ValueError(f"{what} has rows of different shapes") from error
    array = _numbers(value, what)
    if dtype is None and array.dtype.kind in "biu":
        return torch.from_numpy(np.array(array, bool if array.dtype.kind == "b" else np.int64))
    wide = np.complex128 if array.dtype.kind == "c" else np.float64
    tensor = torch.from_numpy(np.array(array, wide))
    if dtype in (None, torch.float64):
        return tensor
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)


def _numbers(value: Any, what: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "iufc":
        return (value + 0.0).filled(np.nan) if np.ma.is_masked(value) else value.data
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} has rows of different lengths") from error
    if array.dtype.kind == "O" and value is not None:
        if hasattr(value, "to_numpy"):
            array = value.to_numpy(dtype=object, na_value=np.nan)
        for index, item in np.ndenumerate(array):
            if item is not None and not hasattr(item, "__float__"):
                raise TypeError(f"{what}{subscript(index)} is {item!r}, not a number")
        return array.astype(np.float64)
    if array.dtype.kind not in "biufc":
        kind = "text" if array.dtype.kind in "SU" else "None" if value is None else array.dtype
        raise TypeError(f"{what} must hold numbers, not {kind}")
    return array


def to_x(x: Any, dtype: torch.dtype, what: str = "x") -> X:
    """The independent variables: a tensor, a tuple or dict of tensors, or None."""
    if x is None:
        return None
    if isinstance(x, Mapping):
        parts = {key: to_tensor(value, f"{what}[{key!r}]") for key, value in x.items()}
        return {key: with_precision(part, dtype) for key, part in parts.items()}
    if isinstance(x, tuple) and not all(isinstance(part, Number) for part in x):
        return tuple(to_tensor(part, f"{what}[{i}]", dtype) for i, part in enumerate(x))
    return to_tensor(x, what, dtype)


def x_like(x: Any, fitted: X, dtype: torch.dtype) -> X:
    """New values of x, read as those of the fit were.

    Alone, `(1, 2)` would be one array and `{"t": 3}` an index.
    """
    if isinstance(fitted, tuple) and isinstance(x, tuple | list):
        if len(x) != len(fitted):
            raise ValueError(f"x must have {len(fitted)} parts, as in the fit, not {len(x)}")
        return tuple(to_tensor(part, f"x[{i}]", dtype) for i, part in enumerate(x))
    if not isinstance(fitted, dict):
        return to_x(x, dtype)
    if not isinstance(x, Mapping):
        raise TypeError(f"x must be a dict of {list(fitted)}, as in the fit")
    real = {key for key, part in fitted.items() if part.is_floating_point()}
    parts = {k: to_tensor(v, f"x[{k!r}]", dtype) if k in real else v for k, v in x.items()}
    return to_x(parts, dtype)


def with_precision(tensor: Tensor, dtype: torch.dtype, device: Any = None) -> Tensor:
    """`tensor` at the precision of `dtype`, still complex or integer if it was."""
    if tensor.is_complex():
        return tensor.to(device, dtype.to_complex())
    return tensor.to(device, dtype if tensor.is_floating_point() else tensor.dtype)


class Form(NamedTuple):
    """The container that x comes in, apart from its tensors."""

    kind: type
    keys: tuple[Any, ...] = ()

    def build(self, leaves: Any) -> Any:
        if self.kind is dict:
            return dict(zip(self.keys, leaves, strict=True))
        if self.kind is tuple:
            return tuple(leaves)
        return leaves[0] if leaves else None

    def label(self, leaf: int) -> str:
        return f"x[{self.keys[leaf]!r}]" if self.keys else "x"


def flatten(x: X) -> tuple[tuple[Tensor, ...], Form]:
    if isinstance(x, dict):
        return tuple(x.values()), Form(dict, tuple(x))
    if isinstance(x, tuple):
        return x, Form(tuple, tuple(range(len(x))))
    return (() if x is None else (x,)), Form(Tensor)


def check_finite(x: X) -> None:
    leaves, form = flatten(x)
    for i, leaf in enumerate(leaves):
        if (bad := ~leaf.isfinite()).any():
            index = first(bad)
            raise ValueError(
                f"{form.label(i)}{subscript(index)} is {leaf[index].item()}: it must be finite"
            )


def first(where: Tensor) -> tuple[int, ...]:
    """The index of the first true entry."""
    position = int(where.reshape(-1).to(torch.uint8).argmax())
    return tuple(int(i) for i in np.unravel_index(position, tuple(where.shape)))


def subscript(index: tuple[int, ...]) -> str:
    return f"[{', '.join(map(str, index))}]" if index else ""
