"""Run under `torchrun --max-restarts=1`: a rank is killed in the middle of a fit."""

import json
import os
import signal
import time
from pathlib import Path

import pytest
import torch

from torchfit import Data, Model, Param, Solver, fit
from torchfit.distributed import from_local, join

team, restart = join(60), int(os.environ["TORCHELASTIC_RESTART_COUNT"])
t = torch.linspace(0, 5, 20, dtype=torch.float64)
data = Data(t, (2 + team.rank) * torch.exp(-t / 1.5), 0.1)
model = Model(lambda t, a, tau: a * torch.exp(-t / tau), a=Param(9.0, local=True), tau=0.2)
options = {"solver": Solver(jacobian="central"), "checkpoint": "fit.npz"}
seen = []


def watch(step):
    seen.append(step.iteration)
    if not restart and team.rank == 1 and step.iteration == 3:
        os.kill(os.getpid(), signal.SIGKILL)


if not restart:
    # Rank 0 is to notice the loss by itself, before torchrun ends it.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with pytest.raises(RuntimeError, match="lost touch") as caught:
        fit(model, from_local(data), callback=watch, **options)
    Path("killed").write_text(str(caught.value))
    os._exit(1)

result = fit(model, from_local(data), callback=watch, **options)
found = {"seen": seen, **{name: value.tolist() for name, value in result.params.items()}}
Path(f"resumed.{team.rank}").write_text(json.dumps(found))

# A rank that hangs ends the others too.
impatient = join(timeout=3)
if team.rank == 0:
    with pytest.raises(RuntimeError, match="lost touch") as caught:
        impatient.any(True)
    Path("silent").write_text(str(caught.value))
while not Path("silent").exists():
    time.sleep(0.05)
