"""Guessing a sum, term by term, on what the other terms leave.

Each formula offers candidates for its shape. They are judged with all the amplitudes solved for,
as in orthogonal matching pursuit. Values are `(curves, 1)`, or `(candidates, curves, 1)`.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfit.models.points import tidy
from torchfit.models.projection import dot, project, regress
from torchfit.models.tree import Join, Known, Node, Ready, Values, leaves, split
from torchfit.problem.guessing import Points, Task

_STEPS = 8
_DAMPINGS = (1e-5, 2e-2, 2.0)
# Refining ends once a step takes less than this share off the sum of squares.
_PROGRESS = 1e-2


class Fit(NamedTuple):
    values: Values
    cost: Tensor
    residuals: Tensor
    basis: list[Tensor]


class Search:
    def __init__(self, root: Node, task: Task) -> None:
        self.root, self.task = root, task
        self.formulas = [leaf.module for leaf in leaves(root) if isinstance(leaf, Ready)]

    def run(self, points: Points) -> tuple[Values, Tensor]:
        """The values, and the weighted sum of squares that they leave."""
        for formula in self.formulas:
            if formula._variables not in (0, len(points.x)):
                raise ValueError(
                    f"{type(formula).__name__} needs a value of x for each point of y, but their "
                    "shapes do not match"
                )
        most = max(formula._resolution for formula in self.formulas)
        points = tidy(points, most, self.task.loss.robust)
        terms = split(self.root, "+")
        values = self._guess_sum(terms, points, self.task.lower | points.known)
        if self.task.loss.name == "poisson":
            values = self._lift(terms, points, values)
        cost = self._solve(terms, points, values, hold=True).cost
        if self.task.loss.name == "poisson":
            cost = cost.where((self.root(_x(points), values) >= 0).all(-1, True), torch.inf)
        return values, cost

    def _guess_sum(self, terms: Sequence[Node], points: Points, values: Values) -> Values:
        shaped = sorted((term for term in terms if self._shape_names([term])), key=self._turn)
        placed = [term for term in terms if term not in shaped]
        rough = len(shaped) > 1 or any(isinstance(t, Join) or t.module._rough for t in shaped)
        if not shaped:
            return self._solve(terms, points, values).values
        for term in shaped:
            values = self._place(term, placed, points, values)
            placed.append(term)
            if rough:
                values, cost = self._refine(placed, points, values)
        # The first terms were chosen while the later ones were still part of the residuals.
        for term in shaped if len(shaped) > 1 else ():
            others = [other for other in placed if other is not term]
            trial, found = self._refine(placed, points, self._place(term, others, points, values))
            values, cost = _choose(found < cost, trial, values), found.minimum(cost)
        return self._sort_alike(shaped, values)

    def _place(self, term: Node, others: list[Node], points: Points, values: Values) -> Values:
        """Guess one term, given the shapes of the others."""
        left = self._solve(others, points, values).residuals / points.weight
        left = points._replace(y=left.where(points.weight > 0, 0.0))
        if isinstance(term, Join):
            values = self._place_factors(term.parts, left, values, bool(others))
            return self._solve([*others, term], points, values).values
        lower, upper = self.task.lower, self.task.upper
        tied = {name: values[name] for name in self._shape_names(others)}
        lower, upper = term.own(lower | tied), term.own(upper | tied)
        candidates = {
            term.names[name]: value.clamp(lower[name], upper[name])
            for name, value in term.module._candidates(left, lower, upper).items()
        }
        return _best(self._solve([*others, term], points, values | candidates))[0]

    def _place_factors(
        self, factors: Sequence[Node], points: Points, values: Values, offset: bool
    ) -> Values:
        if offset:
            level = points.y.where(points.weight > 0, torch.nan).nanmedian(1, True).values
            points = points._replace(y=points.y - level)
        unknown = [factor for factor in factors if self._unknown([factor])]
        ready = [factor for factor in factors if factor not in unknown]
        for factor in sorted(unknown, key=self._turn, reverse=True) * min(2, len(unknown)):
            scale = torch.ones_like(points.y)
            for other in ready:
                scale = scale if other is factor else scale * other(_x(points), values)
            # Where the other factors all but vanish, the data say nothing about this one.
            floor = 1e-6 * scale.square().amax(1, True)
            y = points.y * scale / (scale.square() + floor)
            weight = points.weight * (scale.square() + floor).sqrt()
            values = self._guess_sum(
                split(factor, "+"), points._replace(y=y, weight=weight), values
            )
            ready += [factor] * (factor not in ready)
        return values

    def _solve(
        self, terms: Sequence[Node], points: Points, values: Values, hold: bool = False
    ) -> Fit:
        """The terms with their unknown amplitudes at their best, unless `hold`."""
        x, y, weight = _x(points), points.y, points.weight
        one = y.new_ones(())
        columns: dict[str, Any] = defaultdict(float)
        spare = []
        for term in terms:
            if isinstance(term, Known) and self.task.free.intersection(term.names.values()):
                # The user's start may be far off, so its size, level and slope are left open.
                spare += [term(x, values), one, *(a - a.mean(1, True) for a in points.x)]
                continue
            names = [] if hold else self._amplitudes(term)
            zeros = values | dict.fromkeys(names, one * 0)
            pure = isinstance(term, Ready) and len(names) == len(term.module._linear)
            base = None if pure else term(x, zeros)
            y = y if base is None else y - base
            for name in names:
                column = term(x, zeros | {name: one})
                column = column if base is None else column - base
                columns[name] = columns[name] + column if name in columns else column
        design, y = [column * weight for column in (*columns.values(), *spare)], y * weight
        solution, residuals, basis = regress(design, y)
        ends = [(self.task.lower[name], self.task.upper[name]) for name in columns]
        for i, (lower, upper) in enumerate(ends):
            inside = solution[i].clamp(lower, upper)
            if (out := (solution[i] < lower) | (solution[i] > upper)).any():
                y, design[i] = y - design[i] * (inside * out), design[i] * ~out
                again, residuals, basis = regress(design, y)
                held = [(column == 0).all(-1, True) for column in design]
                solution[i] = inside
                solution = [a.where(h, b) for a, h, b in zip(solution, held, again, strict=True)]
        found = {name: solution[i].clamp(*ends[i]) for i, name in enumerate(columns)}
        cost = dot(residuals, residuals) + sum(0 * value for value in found.values())
        return Fit(values | found, cost.nan_to_num(torch.inf, torch.inf), residuals, basis)

    def _refine(self, terms: list[Node], points: Points, values: Values) -> tuple[Values, Tensor]:
        """A few damped Gauss-Newton steps in the shapes, by Kaufman's variable projection."""
        names, fit = self._shape_names(terms), self._solve(terms, points, values)
        lower, upper = (torch.cat([ends[n] for n in names], 1) for ends in self.task[1:3])
        dampings = torch.diag_embed(
            points.y.new_tensor(_DAMPINGS)[:, None, None].expand(-1, 1, len(names))
        )
        active = fit.cost.isfinite()
        for _ in range(_STEPS):
            slopes = _slopes(terms, points, fit.values, names)
            size = 1e-6 * torch.linalg.vector_norm(slopes, dim=-1, keepdim=True)
            slopes = project(slopes, fit.basis)[0]
            size = torch.linalg.vector_norm(slopes, dim=-1, keepdim=True).maximum(size)
            scaled = (slopes / size).nan_to_num(0.0, 0.0, 0.0).transpose(0, 1)
            gradient = (scaled @ fit.residuals[..., None]).expand(len(dampings), -1, -1, -1)
            step = torch.linalg.solve_ex(scaled @ scaled.mT + dampings, gradient)[0][..., 0]
            now = torch.cat([fit.values[name] for name in names], 1)
            moved = now + (step / size[..., 0].T).nan_to_num(0.0, 0.0, 0.0)
            # A step stops short of a bound, where a width of zero would have no derivative.
            moved = moved.clamp(0.25 * now + 0.75 * lower, 0.25 * now + 0.75 * upper)
            trial = fit.values | dict(zip(names, moved.split(1, -1), strict=True))
            trial, cost = _best(self._solve(terms, points, trial))
            values = _choose(active & (cost < fit.cost), trial, fit.values)
            active = active & (cost < (1 - _PROGRESS) * fit.cost)
            fit = self._solve(terms, points, values)
            if not active.any():
                break
        return fit.values, fit.cost

    def _sort_alike(self, terms: list[Node], values: Values) -> Values:
        """Terms that nothing tells apart go in rising order, so that a name has one meaning."""
        alike: list[list[Ready]] = []
        for term in terms:
            if isinstance(term, Ready):
                same = next((same for same in alike if self._exchangeable(same[0], term)), None)
                alike.append([term]) if same is None else same.append(term)
        for same in (same for same in alike if len(same) > 1):
            own = [term.own(values) for term in same]
            stacks = {name: torch.stack([part[name] for part in own]) for name in own[0]}
            order = stacks[same[0].module._position].argsort(0)
            for name, stack in stacks.items():
                names = [term.names[name] for term in same]
                values = values | dict(zip(names, stack.gather(0, order), strict=True))
        return values

    def _exchangeable(self, a: Ready, b: Ready) -> bool:
        return (
            type(a.module) is type(b.module)
            and a.module._options == b.module._options
            and all(
                torch.equal(ends[name], ends[b.names[own]])
                for own, name in a.names.items()
                for ends in (self.task.lower, self.task.upper)
            )
        )

    def _lift(self, terms: Sequence[Node], points: Points, values: Values) -> Values:
        """Raise the background, if there is one, until the mean count is positive everywhere."""
        offsets = [t.names["c0"] for t in terms if isinstance(t, Ready) and "c0" in t.names]
        if not offsets or offsets[0] not in self.task.unknown:
            return values
        least = (self.root(_x(points), values) + 0 * points.y).amin(1, True)
        lift = (1e-2 * points.y.mean(1, True) + 1e-3 - least).where(least <= 0, 0.0)
        return values | {offsets[0]: values[offsets[0]] + lift}

    def _unknown(self, terms: Sequence[Node]) -> list[str]:
        ready = (leaf for term in terms for leaf in leaves(term) if isinstance(leaf, Ready))
        names = dict.fromkeys(name for leaf in ready for name in leaf.names.values())
        return [name for name in names if name in self.task.unknown]

    def _amplitudes(self, term: Node) -> list[str]:
        """Unknowns that the term is linear in, all together."""
        if isinstance(term, Join):
            each = [self._amplitudes(part) for part in term.parts]
            chosen = each if term.sign == "+" else [max(each, key=len)]
            return list(dict.fromkeys(name for names in chosen for name in names))
        linear = term.module._linear if isinstance(term, Ready) else ()
        return [term.names[name] for name in linear if term.names[name] in self.task.unknown]

    def _shape_names(self, terms: Sequence[Node]) -> list[str]:
        amplitudes = {name for term in terms for name in self._amplitudes(term)}
        return [name for name in self._unknown(terms) if name not in amplitudes]

    def _turn(self, term: Node) -> tuple[int, int]:
        """Backgrounds come first, then the peaks of which the most is known."""
        ready = [leaf for leaf in leaves(term) if isinstance(leaf, Ready)]
        names = [name for leaf in ready for name in leaf.names.values()]
        ends = [ends[name][0] for name in names for ends in (self.task.lower, self.task.upper)]
        return max(leaf.module._turn for leaf in ready), int(torch.cat(ends).isinf().sum())


def _x(points: Points) -> Any:
    return points.x[0] if len(points.x) == 1 else points.x


def _slopes(terms: Sequence[Node], points: Points, values: Values, names: list[str]) -> Tensor:
    """`(names, curves, points)`. With a copy of each value per point, one backward pass does."""
    with torch.enable_grad():
        copies = {name: values[name].expand_as(points.y).clone().requires_grad_() for name in names}
        model = Join("+", tuple(terms))(_x(points), values | copies)
        return torch.stack(torch.autograd.grad(model, list(copies.values()), points.weight))


def _best(fit: Fit) -> tuple[Values, Tensor]:
    """For each curve, the candidate of least cost. Rounding does not decide between equals."""
    cost = fit.cost
    index = (cost <= cost.amin(0) * (1 + 1e-9)).byte().argmax(0, True)
    values = {
        name: value.expand_as(cost).gather(0, index)[0] if value.ndim == 3 else value
        for name, value in fit.values.items()
    }
    return values, cost.gather(0, index)[0]


def _choose(where: Tensor, these: Values, those: Values) -> Values:
    return {k: v if v is those[k] else v.where(where, those[k]) for k, v in these.items()}
