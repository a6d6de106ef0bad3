"""A global search by simulated annealing."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfit.distributed.team import spread
from torchfit.evaluators.blocks import Block
from torchfit.notices import ConvergenceWarning, Notice, collect
from torchfit.problem.data import Data
from torchfit.problem.groups import Group
from torchfit.problem.losses import Loss
from torchfit.problem.problem import Problem
from torchfit.results.result import Result
from torchfit.running import as_solver, deliver, own_modes
from torchfit.sampling import arguments
from torchfit.sampling.chains import Chains, Trace
from torchfit.sampling.landscape import Landscape
from torchfit.sampling.minima import settle
from torchfit.sampling.tuning import retuned
from torchfit.solver.settings import Solver
from torchfit.solver.status import Status

# The sweeps at one temperature, after which the jumps are tuned.
_SPELL = 20
# Low, since long jumps are what finds another minimum.
_ACCEPTANCE = 0.25
_MOST_COOLING = 1e-8
# A chain this many of its longest jumps from its best point has drifted off, and goes back.
_LEASH = 4


def anneal(
    model: nn.Module,
    data: Data | Sequence[Data],
    *,
    seed: int | None = None,
    chains: int = 64,
    sweeps: int = 1000,
    temperature: float | None = None,
    loss: str = "squares",
    loss_scale: float = 1.0,
    solver: Solver | None = None,
    scale_covariance: bool | None = None,
    compile: bool | None = None,
    progress: bool | None = None,
    dtype: torch.dtype | None = None,
    device: Any = None,
) -> Result:
    """Search for the lowest minimum of chi2, fit it, and leave the best values in the model.

    `result.minima` lists the distinct minima found, best first. Ctrl-C ends the search, and fits
    the best points so far. The arguments not listed are those of `fit`.

    Args:
        seed: Repeats a run exactly. The default is a fresh one.
        chains: How many search at once.
        sweeps: The length of the schedule. A sweep tries one move for each parameter.
        temperature: The first one, in units of chi2. The default is a range, from the data.
        solver: The settings of the local fits at the end.
        compile: Whether to compile the model. The default is to do so unless the run is short.
        progress: Show a progress bar. The default is to do so for a long run on a terminal.
    """
    chains = arguments.check_count("chains", chains, 1)
    sweeps = arguments.check_count("sweeps", sweeps, 1)
    if temperature is not None:
        temperature = arguments.check_between("temperature", temperature)
    solver, kind = as_solver(solver), Loss(loss, loss_scale)
    with own_modes():
        data, team = spread(data)
        dice = np.random.default_rng(arguments.common_seed(seed, team))
        problem = Problem(model, data, loss=kind, dtype=dtype, device=device)
        arguments.check_memory(
            256 * chains * problem.layout.size * problem.datasets, "lower chains"
        )
        with collect():
            landscape = Landscape(problem, compile, sweeps)
            state = _first_state(landscape, chains, dice)
            landscape.confirm(state)
            search = _Search(Chains(landscape, state, landscape.reach, dice, team), temperature)
            bar = arguments.progress_bar("anneal", sweeps, progress, team)
            with bar, suppress(KeyboardInterrupt):
                search.cool(sweeps, bar)
            landscape.confirm(search.best)
        result, notices = settle(landscape, search.best, solver, compile, scale_covariance)
        if search.done < sweeps:
            status = torch.full_like(result._record.status, Status.INTERRUPTED)
            result._record = replace(result._record, status=status)
            message = f"the search was interrupted after {search.done} of {sweeps} sweeps"
            notices.append(Notice(message, ConvergenceWarning))
        return deliver(problem, result, notices)


class _Search:
    """Each chain has its own temperature, jumps and best point.

    Neither the height of the barriers nor the distance to the minimum is known, so the chains
    cover a range of first temperatures and, where there is no box, of longest jumps.
    """

    def __init__(self, walk: Chains, temperature: float | None) -> None:
        landscape = walk.landscape
        self.walk, self.done = walk, 0
        self.best, self.lowest = walk.state, landscape.chi2(walk.state)
        count = torch.arange(len(self.lowest)).to(self.lowest)
        # Steps of two unrelated irrationals fill the square of (temperature, stride) evenly.
        heat, stride = (count * 0.7548776662) % 1, (count * 0.5698402910 + 0.3) % 1
        self._hottest = torch.full_like(count, temperature or 0.0)
        if temperature is None:
            scale = _contrast(landscape.problem) or float(self.lowest[0]) or 1.0
            self._hottest = scale / 4 / (100 * landscape.units) ** heat
        self._stride = 0.3 * 1000 ** stride[:, None].square()
        self._reach = landscape.reach
        walk.jumps = self._longest()

    def cool(self, sweeps: int, bar: Any) -> None:
        walk = self.walk
        while self.done < sweeps:
            spell = min(_SPELL, sweeps - self.done)
            temperature = self._temperature(self.done / max(1, sweeps - spell))
            accepted = torch.zeros_like(walk.jumps)
            for begin in range(0, spell, walk.longest):
                trace = walk.advance(min(walk.longest, spell - begin), temperature)
                self._remember(trace)
                self.done += len(trace.states)
                if walk.interrupted:
                    return
                accepted += trace.accepted.sum(0)
                bar.update(len(trace.states))
            longest = self._longest()
            walk.jumps = retuned(walk.jumps, accepted / spell, _ACCEPTANCE).minimum(longest)
            self._call_back(longest, temperature)

    def _temperature(self, fraction: float) -> Tensor:
        """`(chains,)` falling geometrically to the level of the noise."""
        problem = self.walk.landscape.problem
        noise = self.lowest / problem.points.sum()
        coldest = noise.clamp(max=1) if problem.absolute else noise
        ratio = (coldest / self._hottest).clamp(_MOST_COOLING, 1e-2)
        return self._hottest * ratio**fraction

    def _longest(self) -> Tensor:
        """`(rows, chains, units)` a limit on the jumps, which a flat tail would raise for ever."""
        landscape = self.walk.landscape
        width = landscape.upper - landscape.lower
        return width.where(width.isfinite(), self._reach * self._stride)

    def _remember(self, trace: Trace) -> None:
        chi2 = (trace.costs + self.walk.landscape.prior_cost(trace.states)).sum(2)
        lowest, when = chi2.nan_to_num(torch.inf, torch.inf).min(0)
        found = trace.states.gather(0, when[:, None].expand(1, *self.best.shape))[0]
        self.best = found.where((lowest < self.lowest)[:, None], self.best)
        self.lowest = lowest.minimum(self.lowest)

    def _call_back(self, longest: Tensor, temperature: Tensor) -> None:
        """Return to its best point a chain that has strayed, or frozen in a worse minimum."""
        walk, landscape = self.walk, self.walk.landscape
        strayed = ((walk.state - self.best).abs() > _LEASH * longest).any(0)
        if landscape.shared:
            strayed = strayed.any(1, keepdim=True)
        # At equilibrium in one minimum, chi2 is above it by the temperature for each parameter.
        rise = (landscape.chi2(walk.state) - self.lowest) / temperature
        frozen = rise > 2 * landscape.problem.naming.size + 20
        walk.state = self.best.where(strayed | frozen[:, None], walk.state)


def _first_state(landscape: Landscape, chains: int, dice: np.random.Generator) -> Tensor:
    """The model's values; but three chains in four are spread over the box, where there is one."""
    start, width = landscape.start, landscape.upper - landscape.lower
    uniform = dice.random((landscape.rows, chains, landscape.units))
    uniform[: landscape.shared] = uniform[: landscape.shared, :, :1]
    boxed = (landscape.lower + width * torch.from_numpy(uniform).to(start)).minimum(landscape.upper)
    state = boxed.where(width.isfinite(), start)
    state[:, ::4] = start
    return state.where(landscape.chi2(state).isfinite()[:, None], start)


def _contrast(problem: Problem) -> float:
    """chi2 of a constant through each dataset: about the depth of the minimum that is sought."""

    def measure(group: Group) -> Tensor:
        block = Block(problem, group, True)
        mean = block.used(group.y).sum(1, keepdim=True) / group.count().reshape(-1, 1)
        return block.cost(mean.expand_as(group.y))

    return float(problem.per_dataset(measure).nan_to_num(0.0, 0.0).sum())
