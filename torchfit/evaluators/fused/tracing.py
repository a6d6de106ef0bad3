"""Running a model on stand-ins for its parameters, to record what it does with them.

Nothing that depends on a parameter is computed. Work on constants alone runs as usual, and its
results become inputs of the kernel. Every fit traces anew, so no closure can go stale.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchfit.evaluators.dispatch import Watcher
from torchfit.evaluators.fused import structural
from torchfit.evaluators.fused.aten import REAL
from torchfit.evaluators.fused.complex import COMPLEX
from torchfit.evaluators.fused.expression import Unfusable
from torchfit.evaluators.fused.tape import ESCAPE, Tape, broadcast, placeholder
from torchfit.problem.groups import Group
from torchfit.problem.problem import Problem
from torchfit.quadrature import symbolic

_MOST_ENTRIES = 5000
_COPIES = ("clone", "_to_copy", "detach", "alias", "lift_fresh", "lift_fresh_copy")
_FACTORIES = ("zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full")

_dtypes: dict[tuple[Any, ...], torch.dtype] = {}


def trace(problem: Problem, group: Group, lazy_x: bool) -> Tape:
    """The model on one dataset of the group. With `lazy_x`, work on x goes into the kernel too."""
    tape = Tape(32 * (group.y.numel() + sum(x.numel() for x in group.x)))
    tracer = Tracer(tape, (*group.x, *problem.layout.constants.values()))
    params = {
        entry.name: tracer.stand_in(
            tape.add("rows", (), tuple(entry.rows.ravel().tolist()), entry.shape, problem.dtype)
        )
        for entry in problem.layout.entries
    }
    x = [
        tracer.stand_in(tape.leaf(leaf, own)) if own or lazy_x else leaf
        for leaf, own in zip(group.x, group.own, strict=True)
    ]
    try:
        with tracer, symbolic.recording(tracer.integral):
            values = problem.function.values(params, group, x)
    except Exception as error:
        why = (
            str(error) if isinstance(error, Unfusable) else "the model raised an error when traced"
        )
        raise Unfusable(tracer.refusal or why) from error
    if tracer.refusal or id(values) not in tracer.traced:
        raise Unfusable(tracer.refusal or "the parameters do not reach the output through torch")
    tape.output = tracer.traced[id(values)]
    return tape


class Tracer(Watcher):
    """Attributes: `traced` gives the tape's entry for each stand-in, by its id."""

    def __init__(self, tape: Tape, protected: tuple[Tensor, ...]) -> None:
        super().__init__()
        self.tape, self.refusal = tape, ""
        self.traced: dict[int, int] = {}
        self._protected = protected
        self._constants: dict[int, int] = {}
        self._aliased: set[int] = set()
        # An id is unique only while its tensor lives.
        self._alive: list[Tensor] = []

    def stand_in(self, entry: int, tensor: Tensor | None = None) -> Tensor:
        kind, _, _, shape, dtype = self.tape.entries[entry]
        assert dtype is not None
        tensor = placeholder(shape, dtype) if tensor is None else tensor
        self.traced[id(tensor)] = entry
        self._alive.append(tensor)
        if kind in ("leaf", "rows"):
            self._aliased.add(id(tensor))
        return tensor

    def entry(self, value: Any) -> int:
        if not isinstance(value, Tensor):
            return self.tape.number(value)
        if (found := self.traced.get(id(value))) is not None:
            return found
        if id(value) not in self._constants:
            self._constants[id(value)] = self.tape.leaf(value)
        return self._constants[id(value)]

    def integral(self, integrand: Callable[[Tensor], Tensor], settings: Any) -> Tensor:
        """The integral over u in (-1, 1); see `quadrature.symbolic`."""
        if isinstance(settings, str):
            self.refusal = self.refusal or settings
            raise Unfusable(settings)
        variable = self.tape.add("variable", (), None, (), torch.float64)
        with torch._C._DisableTorchDispatch():
            u = self.stand_in(variable)
        body = integrand(u)
        inputs = (self.entry(body), variable)
        entry = self.tape.add("integral", inputs, settings, body.shape, body.dtype)
        with torch._C._DisableTorchDispatch():
            return self.stand_in(entry)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._dispatch(func, args, kwargs or {})
        except Unfusable as why:
            # The model may catch the exception, and carry on along another path.
            self.refusal = self.refusal or str(why)
            raise

    def _dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, mutates, random = _describe(func)
        if random:
            raise Unfusable("the model draws random numbers")
        if name in _FACTORIES or not self._involves((*args, *kwargs.values())):
            if mutates and (kwargs.get("out") is not None or self._is_input(args[0])):
                raise Unfusable("the model changes an array in place")
            result = func(*args, **kwargs)
            if func.is_view:
                self._aliased.add(id(args[0]))
            return result
        if len(self.tape.entries) > _MOST_ENTRIES:
            raise Unfusable("the model has too many operations to compile")
        if mutates:
            return self._in_place(func, name, args, kwargs)
        if name in _COPIES:
            return self._copy(func, args[0], kwargs.get("dtype"))
        if name in REAL or name in COMPLEX:
            if func.is_view:
                self._aliased.add(id(args[0]))
            return self.stand_in(self._elementwise(func, name, args, kwargs))
        if name == "_local_scalar_dense":
            raise Unfusable(ESCAPE)
        entries = structural.record(self.tape, self.entry, func, name, args, kwargs)
        results = [self.stand_in(e) for e in (entries if isinstance(entries, list) else [entries])]
        if func.is_view:
            self._aliased.update(map(id, (args[0], *results)))
        return results if isinstance(entries, list) else results[0]

    def _involves(self, values: Any) -> bool:
        for value in values:
            if id(value) in self.traced or (type(value) in (list, tuple) and self._involves(value)):
                return True
        return False

    def _is_input(self, tensor: Any) -> bool:
        if not isinstance(tensor, Tensor):
            return True
        address = tensor.untyped_storage().data_ptr()
        return any(
            t.untyped_storage().data_ptr() == address for t in (*self._protected, *self.tape.leaves)
        )

    def _copy(self, func: Any, tensor: Tensor, dtype: torch.dtype | None) -> Tensor:
        entry = self.entry(tensor)
        if dtype not in (None, tensor.dtype):
            entry = self.tape.add("elementwise", (entry,), ("copy", ()), tensor.shape, dtype)
        result = self.stand_in(entry)
        if func.is_view:
            self._aliased.update((id(tensor), id(result)))
        return result

    def _in_place(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor:
        """`a += b` names a new value, provided that nothing else shares a's memory."""
        target, pure = args[0], name.removesuffix("_")
        if name == "squeeze_":
            raise Unfusable(
                "squeeze_, as in vector @ matrix, is not compiled: use matrix.T @ vector"
            )
        shared = id(target) in self._aliased or "out" in kwargs or not isinstance(target, Tensor)
        if not shared and id(target) not in self.traced:
            shared = target._is_view() or any(target is x for x in self._protected)
        if shared or pure not in REAL:
            raise Unfusable("the model changes an array in place")
        entry = self._elementwise(None, pure, args, kwargs)
        if self.tape.entries[entry].shape != target.shape:
            raise Unfusable("the model changes an array in place")
        return self.stand_in(entry, target)

    def _elementwise(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> int:
        values = (*args, *kwargs.values())
        inputs = tuple([v if v is None or isinstance(v, str) else self.entry(v) for v in values])
        shape = broadcast(*[v.shape for v in values if isinstance(v, Tensor)])
        dtype = args[0].dtype if func is None else _result_dtype(func, args, kwargs)
        return self.tape.add("elementwise", inputs, (name, tuple(kwargs)), shape, dtype)


@cache
def _describe(func: Any) -> tuple[str, bool, bool]:
    name = func.overloadpacket.__name__ if func.namespace == "aten" else str(func)
    return name, func._schema.is_mutable, torch.Tag.nondeterministic_seeded in func.tags


def _result_dtype(func: Any, args: Any, kwargs: dict[str, Any]) -> torch.dtype:
    """By torch's own promotion, from a trial on single numbers."""
    kinds = [
        (v.dtype, v.ndim > 0) if isinstance(v, Tensor) else v if isinstance(v, str) else type(v)
        for v in (*args, *kwargs.values())
    ]
    key = (func, torch.get_default_dtype(), *kinds)
    if key not in _dtypes:

        def small(v: Any) -> Any:
            return v.new_ones([1] * (v.ndim > 0)) if isinstance(v, Tensor) else v

        _dtypes[key] = func(*map(small, args), **{k: small(v) for k, v in kwargs.items()}).dtype
    return _dtypes[key]
