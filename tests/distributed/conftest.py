import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture
def torchrun(tmp_path):
    """Runs a script of this folder on loopback, and returns its output."""

    def launch(script, ranks, restarts=0):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
        command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
        command += [f"--max-restarts={restarts}", str(HERE / script)]
        environment = os.environ | {
            "OMP_NUM_THREADS": "1",
            "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
            "PYTHONPATH": str(HERE.parents[1]),
        }
        with subprocess.Popen(
            command,
            cwd=tmp_path,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            try:
                output = process.communicate(timeout=400)[0]
            finally:
                # torchrun passes this signal on to its ranks, which a kill would leave behind.
                process.terminate()
        assert process.returncode == 0, output
        return output

    return launch
