"""Finding out by experiment how a model can be run, and whether its derivatives are right."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchfit.evaluators.base import Evaluator
from torchfit.evaluators.blocks import Block
from torchfit.evaluators.differences import Stencil, norm
from torchfit.evaluators.dispatch import Watcher
from torchfit.evaluators.eager import Eager, Method
from torchfit.problem.arrays import Form
from torchfit.problem.function import Function, ShapeError
from torchfit.problem.groups import Group
from torchfit.problem.layout import Layout
from torchfit.problem.params import Model
from torchfit.problem.problem import Problem

_SAMPLED_DATASETS = 12
_SAMPLED_ROWS = 1024
_SAMPLED_PARAMETERS = 32


class _Meter(Watcher):
    """Notes the largest tensor that the model makes, and the random numbers that it draws."""

    def __init__(self) -> None:
        super().__init__()
        self.largest = 0
        self.draws: list[Tensor] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        if isinstance(output, Tensor):
            self.largest = max(self.largest, output.numel())
        if torch.Tag.nondeterministic_seeded in getattr(func, "tags", ()):
            parts = output[:2] if isinstance(output, tuple) else [output]
            self.draws += [part.nan_to_num() for part in parts if isinstance(part, Tensor)]
        return output


def plain_method(problem: Problem) -> Method:
    """Run the model at its start, raise what is wrong with it, and see whether `vmap` takes it."""
    group = max(problem.groups, key=len)
    block = Block(problem, group.take(slice(0, 1)), looped=True)
    start = block.table(problem.layout.start)
    versions = [x._version for x in group.x]

    def run() -> Tensor:
        return block.model(start[0], block.rest[0], block.group.x_of(0))

    constants = problem.layout.constants
    before = {name: (tensor.clone(), tensor._version) for name, tensor in constants.items()}
    with _Meter() as meter:
        values = _run_either_way(problem.function, run)
    if versions != [x._version for x in group.x]:
        raise ValueError("the model changes x in place: write x = x - c, not x -= c")
    for name, (value, version) in before.items():
        # BatchNorm writes to its running means without counting a version.
        if constants[name]._version != version or not _same(constants[name], value):
            problem.function.scratch.append(name)
            constants[name].copy_(value)
    # The draws are compared too, since a layer of zeros hides its dropout at the start.
    with _Meter() if meter.draws else nullcontext(meter) as again:
        repeats = _close(block.used(run()[None]), block.used(values[None]))
    if not (repeats and all(map(_same, reversed(meter.draws), reversed(again.draws)))):
        raise ValueError(_why_random(problem.function.module))
    method = Method(bulk=max(1, meter.largest // len(values)), looped=problem.function.numpy)
    if not method.looped:
        pair = Block(problem, group.take(group.datasets.new_zeros(2)), looped=False)
        if problem.datasets == 1 or not attempt(pair.values, start.expand(2, -1)):
            return replace(method, looped=problem.datasets > 1)
    return method


def _same(one: Tensor, other: Tensor) -> bool:
    if one.layout != torch.strided:
        return True
    return one.shape == other.shape and bool(((one == other) | one.isnan()).all())


def _why_random(module: nn.Module) -> str:
    message = "the model is not deterministic: two calls with the same parameters differ. "
    for name, part in module.named_modules():
        if part.training and "Dropout" in type(part).__name__:
            return f"{message}Its dropout layer {name!r} is in training mode: call model.eval()"
    return f"{message}If it has dropout or other noise, call model.eval() first"


def first_output(model: Model) -> Tensor:
    """What a model that takes no x returns at its start."""
    layout = Layout(model, 1, torch.float64, next(model.parameters()).device)
    function = Function(model, layout)

    def run() -> Tensor:
        return function(layout.unpack(layout.start[:, 0], layout.rest[:, 0]), Form(Tensor), ())

    return _run_either_way(function, run)


def _run_either_way(function: Function, run: Callable[[], Tensor]) -> Tensor:
    try:
        return run()
    except ShapeError:
        raise
    except Exception:
        if not switch_to_numpy(function, run):
            raise
    return run()


def switch_to_numpy(function: Function, run: Callable[[], object]) -> bool:
    """Give the model arrays from now on, if `run` works that way."""
    if type(function.module) is not Model or function.numpy:
        return False
    function.numpy = True
    try:
        run()
    except ShapeError:
        raise
    except Exception:
        function.numpy = False
    return function.numpy


def attempt(work: Callable[..., object], *arguments: Any) -> bool:
    """Whether `work` runs and does not return False. A transformed model can fail in any way."""
    try:
        return work(*arguments) is not False
    except Exception:
        return False


def nudged(problem: Problem, plain: Evaluator) -> tuple[Tensor, Tensor]:
    """Sampled datasets, and parameters near their start that hide nothing behind a 0 or a tie."""
    layout, datasets = problem.layout, sampled(problem)
    start, lower, upper = (
        table.expand(-1, problem.datasets)[:, datasets]
        for table in (layout.start, layout.lower, layout.upper)
    )
    pattern = torch.arange(layout.size, dtype=start.dtype, device=start.device).cos() + 2
    offset = 1e-3 * pattern[:, None] * start.abs().where(start != 0, 1.0)
    moved = (start + offset).where(start + offset <= upper, start - offset).clamp(lower, upper)
    return datasets, moved.where(plain.cost(moved, datasets).isfinite(), start)


def sampled(problem: Problem) -> Tensor:
    """A few datasets, spread over all."""
    stride = math.ceil(problem.datasets / _SAMPLED_DATASETS)
    return torch.arange(0, problem.datasets, stride, device=problem.device)


def same_costs(found: Tensor, expected: Tensor, magnitude: Tensor) -> bool:
    """Whether two values of chi2 differ by no more than rounding does."""
    eps = torch.finfo(found.dtype).eps
    slack = 1e4 * eps if eps < 1e-10 else 1e2 * eps
    allowed = slack * (expected + (expected * magnitude).sqrt() + slack * magnitude)
    return bool((((found - expected).abs() <= allowed) | ~expected.isfinite()).all())


def _close(found: Tensor, expected: Tensor) -> bool:
    return bool((norm(found - expected) <= 8 * torch.finfo(found.dtype).eps * norm(expected)).all())


def is_separable(problem: Problem, method: Method, datasets: Tensor, free: Tensor) -> bool:
    """Whether the model gives a few rows of a dataset the values that they have in the whole."""
    column = max(range(len(datasets)), key=lambda i: problem.locate(int(datasets[i]))[0].y.shape[1])
    group, place = problem.locate(int(datasets[column]))
    group, at = group.take(slice(place, place + 1)), free.T[column, None]
    if group.row_axes() is None:
        return False
    whole = Block(problem, group, method.looped).values(at).unflatten(1, (group.shape[0], -1))
    for rows in (slice(0, None, 2), slice(group.shape[0] // 3, None)):
        part = Block(problem, group.rows(rows), method.looped)
        found, expected = part.used(part.values(at)), part.used(whole[:, rows].flatten(1))
        if not bool(norm(found - expected) <= 1e3 * torch.finfo(at.dtype).eps * norm(expected)):
            return False
    return True


def sample_block(evaluator: Eager, datasets: Tensor, free: Tensor) -> tuple[Block, Tensor]:
    """A small block from among `datasets`, and its `(members, size)` parameters."""
    homes = [evaluator.problem.locate(dataset) for dataset in datasets.tolist()]
    group: Group = max((home for home, _ in homes), key=lambda home: home.y.shape[1])
    columns = [i for i, (home, _) in enumerate(homes) if home is group]
    columns = columns[: max(2, _SAMPLED_ROWS * 8 // (group.y.shape[1] * evaluator.method.bulk))]
    group = group.take(datasets.new_tensor([homes[i][1] for i in columns]))
    rows = max(8, min(_SAMPLED_ROWS, 2**16 // evaluator.method.bulk))
    if evaluator.method.separable and group.row_axes() is not None and group.shape[0] > rows:
        group = group.rows(slice(0, None, group.shape[0] // rows))
    return Block(evaluator.problem, group, evaluator.method.looped), free.T[columns]


def wrong_slope(evaluator: Eager, block: Block, free: Tensor) -> str | None:
    """The name of a parameter whose derivative disagrees with differences, if there is one."""
    layout = block.problem.layout
    slopes = block.used(evaluator.method.slopes(block, free)[1])
    stencil = Stencil(block, free)
    rows = set(range(0, layout.size, math.ceil(layout.size / _SAMPLED_PARAMETERS)))
    rows |= {int(entry.rows.min()) for entry in layout.entries if entry.rows.size}
    for row in sorted(row for row in rows if row < layout.size):
        estimate, given = stencil.central(row), slopes[..., row]
        size = norm(given).maximum(norm(estimate.slope))
        # Where the model is flat the step grows until it meets a far change, and a one-sided
        # estimate of that is three times its spread.
        allowed = 4 * estimate.spread + 100 * estimate.rounding + 2 * stencil.eps ** (1 / 3) * size
        movable = (stencil.above + stencil.below)[:, row, None] > 0
        if (movable & (norm(given - estimate.slope) > allowed)).any():
            return layout.name_of(row)
    return None


def wrong_curvature(evaluator: Eager, block: Block, free: Tensor) -> bool:
    """Whether the second derivative along one direction disagrees with the change of J."""
    layout, method = block.problem.layout, evaluator.method
    lower, upper = block.table(layout.lower), block.table(layout.upper)
    pattern = torch.arange(layout.size, dtype=free.dtype, device=free.device).sin() + 2
    values, slopes = method.slopes(block, free)
    eps = torch.finfo(free.dtype).eps
    for size in (eps ** (1 / 3), eps ** (1 / 4), eps ** (1 / 2)):
        step = size * pattern * free.abs().where(free != 0, 1.0)
        step = (free + step.where(free + step <= upper, -step)).clamp(lower, upper) - free
        given = block.used(method.curvature(block, free, step, values, slopes))
        change = block.used(method.slopes(block, free + step)[1] - slopes) @ step[..., None]
        rounding = eps ** (2 / 3) * norm((block.used(slopes) @ step[..., None])[..., 0])
        if (norm(given - change[..., 0]) <= 0.01 * norm(given) + rounding).all():
            return False
    return True
