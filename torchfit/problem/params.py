"""Parameters that carry their own settings, and models made from functions."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchfit.problem.arrays import to_tensor, to_x

# A tensor takes any attribute, so lmfit's spellings would pass without effect.
_MISTAKEN = {
    "value": "put a new Param in the model, or use param.data.fill_(value)",
    "vary": "set fixed",
    "min": "set lower",
    "max": "set upper",
    "bounds": "set lower and upper",
    "expr": "compute it from the others in the model",
}


class Param(nn.Parameter):
    """An `nn.Parameter` with all that a fit needs to know about it.

    Args:
        value: The start, of any shape. A linear parameter needs none, nor does one of a model in
            `torchfit.models`, which guesses it.
        local: One value per dataset, along the first axis. A scalar start is repeated.
        fixed: Held at its value. Like the bounds and the prior, it broadcasts against the value.
            If that value requires grad, a differentiable fit passes gradients back to it.
        lower: The lower bound.
        upper: The upper bound.
        prior: `(mean, sd)` of a Gaussian prior.
        linear: The model is linear in it, so it is solved for exactly at every trial point.
    """

    # Not among the settings in `__dict__`: a deep copy or a pickle is cut off from the graph.
    __slots__ = ("_origin",)

    _origin: Tensor | None
    local: bool
    fixed: Any
    lower: Any
    upper: Any
    prior: tuple[Any, Any] | None
    linear: bool
    _guessed = False

    def __new__(
        cls,
        value: Any = None,
        *,
        local: bool = False,
        fixed: Any = False,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        prior: tuple[Any, Any] | None = None,
        linear: bool = False,
    ) -> "Param":
        if value is None and fixed is not False:
            raise TypeError("a fixed Param needs a value")
        blank = 0.0 if linear else math.nan
        start = _start(blank if value is None else value)
        param = Tensor._make_subclass(cls, start, True)
        if fixed is not False:
            source = value if isinstance(value, Tensor) else start
            param._origin = source if source.requires_grad else None
        if value is None:
            param._guessed = True
        param.__dict__.update(
            local=bool(local),
            fixed=fixed,
            lower=lower,
            upper=upper,
            prior=prior,
            linear=bool(linear),
        )
        return param

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _MISTAKEN:
            raise AttributeError(f"a Param has no setting {name!r}: {_MISTAKEN[name]}")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Param":
        if id(self) not in memo:
            settings = copy.deepcopy(self.__dict__, memo)
            memo[id(self)] = _rebuild(self.data.clone(), self.requires_grad, settings)
        return memo[id(self)]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _rebuild, (self.data, self.requires_grad, self.__dict__)

    def to(self, *args: Any, **kwargs: Any) -> Tensor:
        """As `Tensor.to`, and the copy has the same settings."""
        moved = super().to(*args, **kwargs)
        if moved is not self:
            moved = moved.as_subclass(Param)
            moved.__dict__.update(self.__dict__)
            moved._origin = origin_of(self)
        return moved

    def __repr__(self) -> str:  # type: ignore[override]
        value = self.item() if self.numel() == 1 and not self.is_meta else self.data
        shown = [
            f"{name}={getattr(self, name)!r}"
            for name, default in (Param.__new__.__kwdefaults__ or {}).items()
            if repr(getattr(self, name)) != repr(default)
        ]
        return f"Param({', '.join([repr(value), *shown])})"


def origin_of(param: Tensor) -> Tensor | None:
    """The tensor that a fixed `Param` was made from, if that requires grad."""
    return getattr(param, "_origin", None)


def _start(value: Any) -> Tensor:
    if type(value) is float:
        return torch.scalar_tensor(value, dtype=torch.float64, device="cpu")
    keep = isinstance(value, Tensor) and value.is_floating_point()
    start = to_tensor(value, "a parameter's value", value.dtype if keep else torch.float64)
    if start.is_complex():
        raise TypeError("a parameter is real: give the real and imaginary parts one each")
    return start


def _rebuild(data: Tensor, requires_grad: bool, settings: dict[str, Any]) -> Param:
    param = Tensor._make_subclass(Param, data, requires_grad)
    param.__dict__.update(settings)
    return param


class Model(nn.Module):
    """The module `x -> function(x, **params)`. A bare number or array is `Param(value)`.

    A parameter is reached as `model.tau` or, whatever its name, as `model["tau"]`.
    """

    def __init__(self, function: Callable[..., Any], /, **params: Any) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"Model needs a function, not {type(function).__name__}")
        if isinstance(function, nn.Module):
            raise TypeError("an nn.Module is a model already: pass it to the fit as it is")
        _check_signature(function, params)
        self._function = function
        # register_parameter would refuse names that a Module uses itself, such as "type".
        self._parameters.update({name: as_param(name, value) for name, value in params.items()})

    def forward(self, x: Any) -> Any:
        if not isinstance(x, Tensor) and hasattr(x, "__array__"):
            x = to_x(x, torch.float64)
        return self._function(x, **self._parameters)

    def __getitem__(self, name: str) -> Any:
        return self._parameters[name]

    def extra_repr(self) -> str:
        name = getattr(self._function, "__name__", type(self._function).__name__)
        return ", ".join([name, *(f"{key}={value!r}" for key, value in self._parameters.items())])


def as_param(name: str, value: Any) -> nn.Parameter:
    """A parameter as it is, so that it can be tied, and anything else as a start."""
    if isinstance(value, Param) and not (value.is_leaf and value.requires_grad):
        leaf = _rebuild(value.data, value.requires_grad, value.__dict__)
        leaf._origin = origin_of(value)
        return leaf
    if isinstance(value, nn.Parameter):
        return value
    try:
        return Param(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"parameter {name!r}: {error}") from None


def _check_signature(function: Callable[..., Any], params: dict[str, Any]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, **params)
    except TypeError as error:
        name = getattr(function, "__name__", "the function")
        raise TypeError(f"cannot call {name}(x, {', '.join(params)}): {error}") from None
