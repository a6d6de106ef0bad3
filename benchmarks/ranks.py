"""One rank against two on costly models, load balancing, and the bytes that an iteration sends.

`main` launches this file under torchrun, on loopback, with one thread for each rank.
"""

import json
import os
import socket
import subprocess
import sys
import time
from itertools import pairwise

import torch
import torch.distributed as dist

from torchfit import Data, Model, Param, fit, integrate
from torchfit.distributed import from_local, join, shard

REPEATS = 2


def broadened(x, area, width):
    """A Lorentzian through a Gaussian: every x costs about the same."""

    def integrand(t):
        return torch.exp(-(t**2)) / (1 + ((x - t) / width) ** 2)

    return area * integrate(integrand, -6, 6)


def ringing(x, area, width):
    """The range, and with it the number of oscillations to resolve, grows with x."""
    return area * integrate(lambda t: torch.cos(t * t) ** 2 / (width + t), 0, x)


# The model, the end of x's range, the points, `compile` and whether to try balancing.
CASES = {
    "even cost, torch": (broadened, 4, 8_000, False, False),
    "even cost, fused": (broadened, 4, 150_000, True, False),
    "cost grows with x, fused": (ringing, 10, 100_000, True, True),
}


def measurements(function, end, points):
    x = torch.linspace(0.1, end, points, dtype=torch.float64)
    truth = torch.tensor([2.0, 0.7], dtype=torch.float64)
    y = torch.cat([function(part, *truth) for part in x.split(2000)])
    noise = torch.randn(points, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    return Data(x, y + 0.01 * noise, 0.01)


def timed(function, data, compile):
    """The quickest of some fits. The first pays for imports and for compiling."""
    runs = []
    for _ in range(REPEATS):
        join().any(False)
        begin = time.perf_counter()
        result = fit(Model(function, area=0.5, width=Param(3.0, lower=0)), data, compile=compile)
        runs.append((time.perf_counter() - begin, result))
    seconds, result = min(runs, key=lambda run: run[0])
    assert result.success and result.evaluator.startswith("fused" if compile else "torch"), result
    return {"seconds": seconds, "chi2": result.chi2, "ranks": result.ranks}


def traffic(by, datasets, points):
    """The all-reduces of the largest iteration, and the bytes that one rank hands to them."""
    t = torch.linspace(0, 5, points, dtype=torch.float64)
    y = (3 * torch.exp(-t / 1.3) + 0.4 + 0.01 * (99 * t).sin()).expand(datasets, -1)
    model = Model(
        lambda t, a, tau, b: a * torch.exp(-t / tau) + b,
        a=Param(2.0, local=True),
        tau=1.0,
        b=Param(0.1, local=True),
    )
    data, sizes, marks, reduce = from_local(Data.stack(t, y), by), [], [], dist.all_reduce

    def counting(tensor, *more, **options):
        sizes.append(tensor.nbytes)
        return reduce(tensor, *more, **options)

    dist.all_reduce = counting
    fit(model, data, compile=False, callback=lambda _: marks.append(len(sizes)))
    dist.all_reduce = reduce
    # An iteration's first message is the vote on this callback, which a plain fit does not send.
    steps = [sizes[begin + 1 : end] for begin, end in pairwise(marks)]
    return len(max(steps, key=sum)), max(map(sum, steps))


def work():
    team, times, messages = join(), {}, {}
    for name, (function, end, points, compile, uneven) in CASES.items():
        data = measurements(function, end, points)
        times[name] = timed(function, shard(data), compile)
        if uneven and team.size > 1:
            times[f"{name}; balanced"] = timed(function, shard(data, balance=True), compile)
    if team.size > 1:
        for by, counts in (("points", (1, 10)), ("datasets", (10, 1000))):
            for count, points in ((count, points) for count in counts for points in (20, 200)):
                messages[f"by {by}, {count} x {points} on a rank"] = traffic(by, count, points)
    if team.rank == 0:
        print(json.dumps([times, messages]))


def launch(ranks):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "benchmarks.ranks"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    output = subprocess.check_output(
        command,
        cwd=os.path.dirname(os.path.dirname(os.path.abspath(__file__))),
        env=os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback},
    )
    return json.loads(output.splitlines()[-1])


def main():
    (alone, _), (pair, messages) = launch(1), launch(2)
    print(f"{'model':36}{'1 rank':>9}{'2 ranks':>9}{'speed-up':>10}   points and seconds by rank")
    for name, two in pair.items():
        one = alone[name.partition(";")[0]]
        assert abs(two["chi2"] / one["chi2"] - 1) < 1e-9
        ranks = ", ".join(f"{rank['points']} in {rank['seconds']:.2f}" for rank in two["ranks"])
        first, second = one["seconds"], two["seconds"]
        print(f"{name:36}{first:8.2f}s{second:8.2f}s{first / second:10.2f}   {ranks}")
    print(f"\n{'1 shared and 2 local parameters':36}{'messages':>9}{'bytes':>9}   in an iteration")
    for name, (count, size) in messages.items():
        print(f"{name:36}{count:9}{size:9}")


if __name__ == "__main__":
    work() if "RANK" in os.environ else main()
