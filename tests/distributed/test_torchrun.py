"""Real launches. Starting one is slow, so each runs many of the checks in scenarios/."""

import json

import pytest


# The launch of two begins by killing a rank, and runs its scenarios after the restart.
@pytest.mark.parametrize("ranks, restarts", [(2, 1), (3, 0)])
def test_scenarios(ranks, restarts, torchrun, tmp_path):
    torchrun("scenarios/run.py", ranks, restarts=restarts)
    for rank in range(ranks):
        report = json.loads((tmp_path / f"report.{rank}").read_text())
        failures = [
            f"{name}, rank {rank}: {why}" for name, why in report.items() if why != "passed"
        ]
        assert report and not failures, "\n".join(failures)
