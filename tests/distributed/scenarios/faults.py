"""What happens on one rank is known to all."""

import math

import pytest
import torch
from common import LAST, RANK, SIZE, coupled, curve, curves, decay, logged, on, single, team

import torchfit
from torchfit import Data, Model, Solver, Status, fit, fit_batch
from torchfit.distributed import from_local, shard


@on(3)
def exchanges():
    assert team.gather(RANK) == list(range(SIZE))
    assert team.concatenate(torch.arange(2)[team.share(2)], 0).tolist() == [0, 1]
    for length in (3, 500):
        assert team.sum(torch.full((length,), RANK + 1)).unique() == SIZE * (SIZE + 1) / 2
    found = team.largest(torch.tensor([RANK, math.nan if LAST else 1.0]))
    assert found[0] == SIZE - 1 and found[1].isnan()
    with pytest.raises(RuntimeError, match="out of step"):
        team.sum(torch.ones(100 + LAST))
    with pytest.raises(KeyError, match="missing"), team.together(), team.together():
        team.sum(torch.ones(500)) if not LAST else {}["missing"]


@on(3)
def one_callback_stops_all_and_only_rank_0_logs():
    data = curves(20, 20, 20)
    options = {"compile": False, "callback": (lambda _: True) if LAST else None}
    for verb, model in ((fit, single()), (fit, coupled()), (fit_batch, single())):
        with pytest.warns(torchfit.ConvergenceWarning), logged() as lines:
            found = verb(model, from_local(data[team.share(3)]), **options)
        assert (torch.as_tensor(found.status) == Status.INTERRUPTED).all()
        assert torch.as_tensor(found.iterations).max() == 1
        assert bool(lines) == (RANK == 0)


@on(3)
def faults_reach_every_rank():
    data, calls = curves(20, 20, 20), []

    def failing(_):
        calls.append(_)
        if LAST and len(calls) == 2:
            raise OSError("the disc is full")

    def fragile(t, a, tau, b):
        if LAST and calls:
            raise ArithmeticError("the model broke")
        return decay(t, a, tau, b)

    parts = from_local(data[team.share(3)], gather=False)
    for verb, model in ((fit, single()), (fit, coupled()), (fit_batch, single())):
        calls.clear()
        with pytest.raises(OSError, match="the disc is full"):
            verb(model, parts, callback=failing, compile=False)
    calls.clear()
    model = single(fragile)
    with pytest.raises(ArithmeticError, match="the model broke"):
        fit(model, shard(data), callback=calls.append, compile=False)
    assert model.a == 2
    with pytest.raises(ArithmeticError, match="the model broke"):
        fit(model, shard(data[0]), compile=False)
    with pytest.raises(ValueError, match="y.1. is nan"), team.together():
        Data([1, 2], [1, math.nan if LAST else 2])
    with pytest.raises(TypeError, match="must be a Data"):
        from_local("a file" if LAST else data)
    with pytest.raises(ValueError, match="sigma for all or for none"):
        from_local(Data([1, 2], [1, 2], 1.0 if LAST else None))
    with pytest.raises(ValueError, match="no rank has any data"):
        from_local(None)
    with pytest.raises(ValueError, match="same list of datasets"):
        from_local(data[: 1 + LAST], by="points")
    with pytest.raises(ValueError, match="fewer points"):
        fit(single(), shard(curve(2)))
    data[2] = Data(data[2].x - 1, data[2].y, 1.0)
    for parts in (shard(data), from_local(data[team.share(3)], gather=False)):
        with pytest.raises(ValueError, match=r"dataset 2, y\[0\]: the model is nan"):
            fit(single(lambda t, a, tau, b: decay(t.sqrt(), a, tau, b)), parts, compile=False)


@on(2)
def different_ranks_are_refused():
    data = curve(20)
    parts = shard(data)
    with pytest.raises(ValueError, match="differ in their data"):
        shard(curve(20, seed=RANK))
    for what, model, options in (
        ("start values", Model(decay, a=2.0 + LAST, tau=1.0, b=0.1), {}),
        ("parameters", coupled() if LAST else single(), {}),
        ("model, which", single(lambda t, a, tau, b: decay(t, a, tau, b * (1 + LAST))), {}),
        ("penalty", single(), {"penalty": lambda p: p["a"] * (1 + LAST)}),
        ("solver", single(), {"solver": Solver(max_iterations=5 + LAST)}),
    ):
        with pytest.raises(ValueError, match=f"differ in their .*{what}"):
            fit(model, parts, **options)
    for verb in (fit, fit_batch):
        with pytest.raises(ValueError, match="differentiable"):
            verb(single(), parts, differentiable=LAST)
