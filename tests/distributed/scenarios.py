"""Run under torchrun: `scenarios.py NAME...` runs these checks on every rank."""

import logging
import math
import sys
import time
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchfit
from torchfit import Data, Model, Param, Solver, Status, fit, fit_batch
from torchfit.distributed import from_local, join, shard
from torchfit.distributed.team import spread

team = join()
RANK, SIZE, LAST = team.rank, team.size, team.rank == team.size - 1


def decay(t, a, tau, b):
    return a * torch.exp(-t / tau) + b


def curve(points, seed=0, a=3.0):
    t = torch.linspace(0, 5, points, dtype=torch.float64)
    noise = torch.randn(points, dtype=t.dtype, generator=torch.Generator().manual_seed(seed))
    return Data(t, decay(t, a, 1.3, 0.4) + 0.05 * noise, 0.05 + 0.01 * t)


def curves(*lengths):
    return [curve(points, i, 2 + i % 3) for i, points in enumerate(lengths)]


def single(function=decay):
    return Model(function, a=2.0, tau=1.0, b=0.1)


def coupled(**changes):
    params = {"a": Param(2.0, local=True), "tau": 1.0, "b": Param(0.1, local=True)}
    return Model(decay, **params | changes)


def rows(data, part):
    return Data(data.x[part], data.y[part], data.sigma[part]) if len(data.y[part]) else None


def close(found, expected, rtol=1e-7):
    torch.testing.assert_close(found, expected, rtol=rtol, atol=1e-10, equal_nan=True)


def check(make, whole, parts, verb=fit, **options):
    """Fit the spread data, and compare with the same fit in one process."""
    options = {"compile": False} | options
    model, expected = make(), verb(make(), whole, **options | {"callback": None})
    found = verb(model, parts, **options)
    for field in ("params", "stderr", "chi2_parts", "dof", "success", "covariance", "jtj"):
        close(getattr(found, field), getattr(expected, field))
    assert found.names == expected.names
    assert sum(rank["points"] for rank in found.ranks) == expected._record.points.sum()
    values = team.gather({name: value.tolist() for name, value in found.params.items()})
    assert all(repr(each) == repr(values[0]) for each in values)
    if verb is fit:
        close({k: v.data for k, v in model.named_parameters()}, found.params)
    return found, expected


def shares(result):
    return [rank["points"] for rank in result.ranks]


@contextmanager
def traffic():
    """The bytes that this rank hands to all-reduces, and the count of other exchanges."""
    seen, reduce, gather = {"bytes": 0, "gathers": 0}, dist.all_reduce, dist.all_gather_object

    def reducing(tensor, *more, **options):
        seen["bytes"] += tensor.nbytes
        return reduce(tensor, *more, **options)

    def gathering(*arguments, **options):
        seen["gathers"] += 1
        return gather(*arguments, **options)

    dist.all_reduce, dist.all_gather_object = reducing, gathering
    try:
        yield seen
    finally:
        dist.all_reduce, dist.all_gather_object = reduce, gather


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


def a_line_has_its_closed_form():
    data = curve(101)
    model = Model(lambda t, p, q: p * t + q, p=Param(0.0, prior=(-0.2, 0.01)), q=0.0)
    found = fit(model, shard(data), compile=False)
    design = np.vstack(
        [np.stack([data.x, np.ones(101)], 1) / data.sigma.numpy()[:, None], [100, 0]]
    )
    best, chi2, *_ = np.linalg.lstsq(design, np.append(data.y / data.sigma, -20))
    close([found.params["p"].item(), found.params["q"].item(), found.chi2], [*best, *chi2])
    close(found.covariance.numpy(), np.linalg.inv(design.T @ design))
    assert max(shares(found)) - min(shares(found)) <= 1
    assert "Ranks: " in str(found)


def uneven_datasets_are_cut_by_points():
    data = curves(200, 7, 30, 30)
    found, expected = check(coupled, data, shard(data), loss="huber")
    assert max(shares(found)) - min(shares(found)) <= 1
    if LAST:
        close(found.residuals, expected.residuals, 1e-5)
        close(found.jacobian, expected.jacobian)
        close(found.band(data[1].x, dataset=1), expected.band(data[1].x, dataset=1))
        close(found.history[1].params, expected.history[1].params)
        close(found.profile("tau")[0], expected.profile("tau")[0], 1e-5)


def a_penalty_on_local_parameters_counts_once():
    data = curves(20, 20, 20)
    parts = from_local(data[team.share(3)], gather=False)
    check(coupled, data, parts, penalty=lambda p: 50 * p["b"].diff().square().sum())


def local_blocks_are_eliminated_where_they_live():
    data = curves(20, 31, 20, 25, 12)

    def make():
        fixed = [False, False, False, True, False]
        return coupled(
            a=Param([1.0, 2, 3, 2, 2], local=True, fixed=fixed, upper=3.5),
            b=Param(0.1, local=True, prior=(0.3, 0.05)),
            tau=Param(1.0, prior=(1.2, 0.02)),
        )

    solver = Solver(min_scaling={"a": [1.0, 2, 3, 4, 5]})
    options = {"penalty": lambda p: 30 * p["tau"] ** 2, "solver": solver, "loss": "soft_l1"}
    # Rank 0 has nothing, so another has to count what is shared.
    mine = np.array_split(range(5), SIZE - 1)[RANK - 1] if RANK else []
    parts = from_local([data[i] for i in mine], gather=False)
    found, expected = check(make, data, parts, scale_covariance=True, **options)
    assert shares(found)[0] == 0 and found.at_bound["a"][2]
    close(found.predict(data[4].x, 4), expected.predict(data[4].x, 4))
    with pytest.raises(ValueError, match="gather=True"):
        _ = found.residuals
    if LAST:
        ours, theirs = found.history[2], expected.history[2]
        close([ours.chi2, ours.gradient_norm], [theirs.chi2, theirs.gradient_norm])
        close(ours.params["b"][mine], theirs.params["b"][mine])
        assert ours.params["b"].isnan().sum() == 5 - len(mine)


def every_method_takes_the_same_steps():
    data = curves(20, 20, 20, 20, 20, 20)
    for solver in (
        Solver(damping="fletcher", xtol_abs=1e-2),
        Solver(newton=True, xtol=1e-1),
        Solver(damping="umrigar", uphill=1, ftol=1e-2),
    ):
        found, expected = check(coupled, data, shard(data), solver=solver)
        assert (found.status, found.nfev) == (expected.status, expected.nfev)
    check(
        lambda: coupled(a=Param(local=True, linear=True), tau=Param(1.0, local=True)),
        data,
        shard(data),
    )


def a_dead_parameter_on_one_rank_is_reported_by_all():
    data = curves(20, 20, 20)
    data[2] = Data(torch.full((20,), 1e6), data[2].y, 1.0)
    with pytest.warns(torchfit.FitWarning, match=r"a\[2\]"):
        found = fit(coupled(), from_local(data[team.share(3)]), compile=False)
        assert found.status == fit(coupled(), data, compile=False).status
    assert found.stderr["a"][2].isinf()


def traffic_does_not_grow_with_the_datasets():
    def measure(count):
        one, marks = curve(12), []
        data = Data.stack(one.x, one.y.expand(count, -1), one.sigma)
        with traffic() as seen:
            fit(
                coupled(),
                from_local(data),
                compile=False,
                callback=lambda _: marks.append(dict(seen)) or len(marks) == 2,
            )
        return {key: marks[1][key] - marks[0][key] for key in seen}

    with pytest.warns(torchfit.ConvergenceWarning):
        few, many = measure(2), measure(300)
    assert few == many and few["gathers"] == 0 and few["bytes"] > 0


def local_pieces_make_one_dataset():
    data = curves(41, 2)
    data[1] = Data(data[1].x, data[1].y, data[1].sigma, name="two points")
    pieces = [rows(one, team.share(len(one.y))) for one in data]
    found, expected = check(single, data, from_local(pieces, by="points"))
    close(found.residuals, expected.residuals, 1e-5)
    stack = Data.stack(data[0].x, torch.stack([one.y for one in curves(41, 41)]), 0.1)
    mine = slice(RANK, None, SIZE)
    pieces = from_local(Data.stack(stack.x[mine], stack.y[:, mine], 0.1), "points", gather=False)
    check(single, stack, pieces, fit_batch)


def images_and_complex_points_are_cut_by_rows():
    grid = torch.linspace(0, 1, 9, dtype=torch.float64)
    x = {"u": grid[:, None], "v": grid[:7]}
    y = (1.5 * x["u"] + 0.5j * x["v"]).exp() + 0.01 * (40 * x["u"] * x["v"]).sin()
    data = Data(x, y, mask=y.real < 4)
    model = lambda: Model(lambda x, p, q: (p * x["u"] + 1j * q * x["v"]).exp(), p=1.0, q=0.3)  # noqa: E731
    found, _ = check(model, data, shard(data))
    assert min(shares(found)) > 0


def coupled_points_are_never_cut():
    data, response = curve(60), torch.eye(60, dtype=torch.float64).roll(1, 0) * 0.1
    for function in (
        lambda t, a, tau, b: decay(t - t.mean(), a, tau, b),
        lambda t, a, tau, b: decay(t / t.max(), a, tau, b),
        lambda t, a, tau, b: decay(t, a, tau, b) + response @ decay(t, a, tau, 0),
        # This one treats its points one by one at the start, and not at the solution.
        lambda t, a, tau, b: decay(t, a, tau, b) + (tau - 1.1).relu() * t.mean() / 50,
    ):
        found, _ = check(lambda f=function: single(f), data, shard(data))
        assert max(shares(found)) == 60 and "kept whole" in found.evaluator, found
        with pytest.raises((ValueError, RuntimeError), match="couples its points|size mismatch"):
            fit(single(function), from_local(rows(data, team.share(60)), "points"), compile=False)
    # Cut, this one would end on its kink, where the coupling is still zero.
    kinked = single(lambda t, a, tau, b: decay(t, a, tau, b) + (tau - 1.1).relu() * t.mean())
    with pytest.raises(ValueError, match="couples its points"):
        fit(kinked, from_local(rows(data, team.share(60)), "points"), compile=False)


def a_batch_is_dealt_out():
    data, seen = curves(20, 20, 12, 33, 20), []
    make = lambda: coupled(a=Param([1.0, 2, 3, 4, 5], local=True, prior=(3, 1)))  # noqa: E731
    data[1] = rows(data[1], slice(1))
    with pytest.warns(torchfit.ConvergenceWarning, match="1 of 5"):
        found, expected = check(make, data, shard(data), fit_batch)
        assert found.status.tolist() == expected.status.tolist()
        close(found.residuals, expected.residuals, 1e-5)
        parts = from_local(data if LAST else None, gather=False)
        check(make, data, parts, fit_batch, callback=lambda it: seen.append(it.members.tolist()))
    assert seen[:1] == [[0, 1, 2, 3, 4]] * LAST


def one_callback_stops_all_and_only_rank_0_logs():
    class Notes(logging.Handler):
        def emit(self, record):
            lines.append(record)

    logger, lines, data = logging.getLogger("torchfit"), [], curves(20, 20, 20)
    logger.addHandler(handler := Notes())
    logger.setLevel(logging.INFO)
    options = {"compile": False, "callback": (lambda _: True) if LAST else None}
    for verb, model in ((fit, single()), (fit, coupled()), (fit_batch, single())):
        with pytest.warns(torchfit.ConvergenceWarning):
            found = verb(model, from_local(data[team.share(3)]), **options)
        assert (torch.as_tensor(found.status) == Status.INTERRUPTED).all()
        assert torch.as_tensor(found.iterations).max() == 1
    logger.removeHandler(handler)
    logger.setLevel(logging.NOTSET)
    assert bool(lines) == (RANK == 0)


def evaluators_are_agreed():
    def hidden(t, a, tau, b):
        # Autograd misses a part of the slope, but only for the last rank's points.
        return decay(t, a, tau, b) + 0.1 * (t - 4).relu() * b.detach()

    data = curve(50)
    with pytest.warns(torchfit.DerivativeWarning):
        expected = fit(single(hidden), data, compile=False)
    with pytest.warns(torchfit.DerivativeWarning):
        found = fit(single(hidden), shard(data), compile=False)
    assert "differences" in found.evaluator
    close(found.params, expected.params, 1e-6)
    # The slope at t = 0, which rank 0 alone holds, needs repair.
    check(
        lambda: single(lambda t, a, tau, b: a * torch.exp(-(t / tau).sqrt()) + b), data, shard(data)
    )


def the_fused_evaluator_runs_on_every_rank():
    data = curves(40, 40)
    for parts in (shard(data), from_local(data[team.share(2)])):
        found, _ = check(coupled, data, parts, compile=True)
        assert found.evaluator.startswith("fused"), found.evaluator


def costly_points_are_shared_out():
    def slow(t, a, tau, b):
        time.sleep(1e-3 * int((t > 4).sum()) * LAST)
        return decay(t, a, tau, b)

    data = curves(150)
    found = fit(
        single(slow), shard(data, balance=True), solver=Solver(jacobian="forward"), compile=False
    )
    close(found.params, fit(single(), data, compile=False).params)
    assert sum(shares(found)) == 150 and shares(found)[-1] < 100 / SIZE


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
    with pytest.raises(ValueError, match="differentiable"):
        fit(single(), parts, differentiable=True)


def checkpoints_do_not_depend_on_the_ranks():
    data, short = curves(20, 20, 20, 20, 20, 20), Solver(max_iterations=2)
    for index, (verb, make) in enumerate(((fit, single), (fit, coupled), (fit_batch, coupled))):
        path, seen = Path(f"{index}-{RANK}.npz"), []
        options = {"checkpoint": path, "compile": False}
        with pytest.warns(torchfit.ConvergenceWarning):
            begun = verb(make(), shard(data), solver=short, **options)
        assert path.exists() == (RANK == 0)
        expected = verb(make(), data, compile=False)
        if RANK == 0:
            (copy := Path("copy.npz")).write_bytes(path.read_bytes())
            alone = verb(make(), data, checkpoint=copy, compile=False)
            close(alone.history[0].params, begun.params)
        found = verb(make(), shard(data), callback=seen.append, **options)
        assert torch.as_tensor(seen[0].iteration).max() == 3
        close(found.params, expected.params)
        with pytest.raises(ValueError, match="another problem"):
            verb(make(), shard(data[::-1]), **options)


def chains_are_shared_out():
    data = curve(30)
    parts = from_local(rows(data, team.share(30)), by="points")
    close(spread(parts)[0][0].y, data.y)
    options = {"seed": 1, "chains": 4, "compile": False}
    with warnings.catch_warnings(action="ignore", category=torchfit.ConvergenceWarning):
        found, expected = (
            torchfit.sample(single(), each, draws=8, warmup=8, **options) for each in (parts, data)
        )
        close(found.draws, expected.draws)
        found = torchfit.anneal(single(), shard(data), sweeps=12, **options)
        close(found.params, torchfit.anneal(single(), data, sweeps=12, **options).params)


if __name__ == "__main__":
    warnings.simplefilter("error", torchfit.FitWarning)
    for name in sys.argv[1:]:
        try:
            with team.together():
                globals()[name]()
            Path(f"{name}.{RANK}").write_text("passed")
        except Exception:
            Path(f"{name}.{RANK}").write_text(traceback.format_exc())
