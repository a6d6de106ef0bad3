"""Running the loop to a verified end, in slices of a batch that fit the processor's cache."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfit.solver import verdict
from torchfit.solver.compiled.running import compiled_loop
from torchfit.solver.loop import iterate
from torchfit.solver.method import Method
from torchfit.solver.monitor import Monitor
from torchfit.solver.objective import Objective
from torchfit.solver.settings import Solver
from torchfit.solver.state import State, each_tensor
from torchfit.solver.status import RUNNING, Status
from torchfit.solver.stopping import Stops, tolerance_of

# The numbers in one slice's matrices, on the CPU.
_SLICE_SIZE = 400_000
# Finished fits are dropped from a slice wider than this.
_NARROW = 32
_RESTARTS = 20


class Solution(NamedTuple):
    """Where each fit ended. The fields are those of `Point` and `State`, and:

    Attributes:
        figure: What its stop measured; if it converged, the distance left, in standard errors.
        blamed: `(size, fits)` the parameters that a failure is put down to.
    """

    free: Tensor
    matrix: Tensor
    cost: Tensor
    scale: Tensor
    iterations: Tensor
    evaluations: Tensor
    status: Tensor
    figure: Tensor
    blamed: Tensor


def minimize(objective: Objective, solver: Solver, monitor: Monitor | None = None) -> Solution:
    """Minimise from `objective.start`."""
    monitor = monitor or Monitor()
    try:
        return _Run(objective, solver, monitor).all()
    finally:
        monitor.close()


class _Run:
    def __init__(self, objective: Objective, solver: Solver, monitor: Monitor) -> None:
        self.objective, self.solver, self.monitor = objective, solver, monitor
        self.count = objective.start.shape[1]
        self.tolerance = tolerance_of(solver, objective.problem.size)
        self.solution: Solution | None = None
        self.width = self.count
        if objective.start.device.type == "cpu":
            self.width = min(self.count, max(256, _SLICE_SIZE // len(objective.start) ** 2))
        self.compiled = compiled_loop(objective, solver, self.tolerance, monitor, self.width)

    def all(self) -> Solution:
        width, device = self.width, self.objective.start.device
        if self.count <= width:
            self._finish(None, self._open(self.objective))
        else:
            # The slow few of every slice are finished together, since a step has a fixed cost.
            slow = []
            for fits in torch.arange(self.count, device=device).chunk(-(-self.count // width)):
                slow.append(self._thin(fits, self._open(self._part(fits)), len(fits) // 16))
            joined = each_tensor(lambda *parts: torch.cat(parts, -1), *(state for _, state in slow))
            self._finish(torch.cat([fits for fits, _ in slow]), joined)
        assert self.solution is not None
        return self.solution

    def _part(self, fits: Tensor | None) -> Objective:
        return self.objective if fits is None else self.objective.take(fits)

    def _open(self, objective: Objective) -> State:
        """The first state: at the start, or where a checkpoint left off."""
        if self.compiled is not None and (state := self.compiled.open(objective)) is not None:
            return state
        if (checkpoint := self.monitor.checkpoint) is None:
            state = self._begin(objective, objective.start)
        else:
            state = checkpoint.resume(
                objective, self._begin(objective, checkpoint.start(objective))
            )
        self.monitor.lap("evaluation")
        self.monitor.report(objective, state, None)
        return Stops(objective, self.solver, self.tolerance).at_start(state)

    def _reopen(self, fits: Tensor, free: Tensor, before: State) -> State:
        """A fresh state at `free`, with the counts of the one `before`."""
        objective = self._part(fits)
        state = self._begin(objective, free)
        evaluations = before.evaluations + state.evaluations
        state = state._replace(iterations=before.iterations, evaluations=evaluations)
        return Stops(objective, self.solver, self.tolerance).at_start(state)

    def _begin(self, objective: Objective, free: Tensor) -> State:
        free = free.contiguous()
        point = objective.projected(free)
        if not point.noise.sum() < torch.inf:
            if objective.linear is not None:
                # Amplitudes that were given no start are 0, which may be outside the loss's domain.
                lost = objective.linear & (free == 0) & ~point.cost.isfinite()
                free = objective.clamp(free.masked_fill(lost, 1.0))
            if (point.cost.isfinite() & ~point.noise.isfinite()).any():
                objective.evaluator.repair()
            point = objective.projected(free)
        return Method(objective, self.solver).begin(point)

    def _finish(self, fits: Tensor | None, state: State, restarts: int = _RESTARTS) -> None:
        if len(state.status) > _NARROW:
            fits, state = self._thin(fits, state, _NARROW, restarts)
        if len(state.status):
            self._advance(fits, state, 0, restarts)

    def _thin(
        self, fits: Tensor | None, state: State, leave: int, restarts: int = _RESTARTS
    ) -> tuple[Tensor, State]:
        """Drop the finished fits, half at a time, until no more than `leave` are left."""
        while True:
            state = self._advance(fits, state, len(state.status) // 2, restarts)
            fits, state = _select(fits, state, state.status == RUNNING)
            if len(fits) <= leave:
                return fits, state

    def _advance(self, fits: Tensor | None, state: State, leave: int, restarts: int) -> State:
        """Iterate until no more than `leave` fits are running, and settle the others."""
        objective = self._part(fits)
        done = False
        if self.compiled is not None:
            state, done = self.compiled.iterate(objective, state, leave)
        if not done:
            stops = Stops(objective, self.solver, self.tolerance)
            state = iterate(state, Method(objective, self.solver), stops, self.monitor, leave)
        if self.monitor.stopped:
            status = state.status.masked_fill(state.status == RUNNING, Status.INTERRUPTED)
            state = state._replace(status=status)
        self.monitor.keep(objective, state)
        self._settle(fits, objective, state, restarts)
        return state

    def _settle(
        self, fits: Tensor | None, objective: Objective, state: State, restarts: int
    ) -> None:
        """Write down where the fits are, and look again at the finished ones that are in doubt."""
        point, status = state.point, state.status
        if (stalled := status == Status.STALLED).any():
            settled = stalled & verdict.settled(objective, point)
            status, stalled = status.masked_fill(settled, Status.CONVERGED), stalled & ~settled
            state = state._replace(status=status)
        self._write(fits, _solution(objective, state))
        silent = objective.structure.total(verdict.dead(objective, point.curvature)) > 0
        doubtful = stalled | (silent & (status == Status.CONVERGED))
        if state.best_cost is not None:
            passed = (state.best_cost < point.cost - point.noise) & (status != RUNNING)
            if passed.any():
                self._go_back(*_select(fits, state, passed))
            doubtful &= ~passed
        if doubtful.any():
            self._examine(*_select(fits, state, doubtful), restarts)

    def _examine(self, fits: Tensor, state: State, restarts: int) -> None:
        objective = self._part(fits)
        found = verdict.examine(objective, state.point, state.status == Status.STALLED)
        status = found.status.masked_fill(found.improved, Status.STALLED)
        solution = _solution(objective, state)._replace(status=status, blamed=found.blamed)
        self._write(fits, solution)
        if restarts and found.improved.any():
            state = state._replace(point=state.point._replace(free=found.free))
            fits, state = _select(fits, state, found.improved)
            self._finish(fits, self._reopen(fits, state.point.free, state), restarts - 1)

    def _go_back(self, fits: Tensor, state: State) -> None:
        """Return to the best point that uphill steps left behind, and go only downhill from it."""
        assert state.best is not None
        usual = self.solver, self.compiled
        self.solver, self.compiled = replace(self.solver, uphill=0), None
        back = self._reopen(fits, state.best, state)
        again = (state.status == Status.CONVERGED) | (state.status == Status.STALLED)
        status = back.status.where(again, state.status)
        self._finish(
            fits, back._replace(status=status, figure=back.figure.where(again, state.figure))
        )
        self.solver, self.compiled = usual

    def _write(self, fits: Tensor | None, part: Solution) -> None:
        if fits is None or self.count == 1:
            self.solution = each_tensor(Tensor.clone, part) if self.count > 1 else part
            return
        if self.solution is None:
            self.solution = each_tensor(lambda a: a.new_empty(*a.shape[:-1], self.count), part)
        each_tensor(lambda whole, some: whole.index_copy_(-1, fits, some), self.solution, part)


def _select(fits: Tensor | None, state: State, where: Tensor) -> tuple[Tensor, State]:
    chosen = where.nonzero()[:, 0]
    if len(chosen) < len(where):
        state = each_tensor(lambda tensor: tensor[..., chosen], state)
    return chosen if fits is None else fits[chosen], state


def _solution(objective: Objective, state: State) -> Solution:
    point, total = state.point, objective.structure.total
    converged = state.status == Status.CONVERGED
    # The last Gauss-Newton step is free of charge, and safe where it is small by every measure.
    step = point.newton
    small = total((step.abs() > 1e-2 * point.free.abs()) | (step.isnan())) == 0
    small &= total(point.curvature * step * step) <= 1e4 * point.gain
    small &= (
        converged
        & (point.gain > point.rounding)
        & (point.gain * objective.dof <= 1e-7 * point.cost)
    )
    small &= state.rises == 0
    free = objective.clamp(point.free + step).where(small, point.free)
    distance = (point.gain * objective.dof / point.cost.abs()).sqrt()
    return Solution(
        free=free,
        matrix=point.matrix,
        cost=(point.cost - point.gain).where(small, point.cost),
        scale=state.scale,
        iterations=state.iterations,
        evaluations=state.evaluations,
        status=state.status,
        figure=distance.where(converged, state.figure),
        blamed=torch.zeros_like(free, dtype=torch.bool),
    )
