"""The import and the first call, each in a new process, with a cold and a warm kernel cache."""

import os
import subprocess
import sys
import tempfile

from benchmarks import fits

IMPORT = """
import time, torch
begin = time.perf_counter()
import torchfit
print(time.perf_counter() - begin)
"""
FIRST_CALL = """
import sys, time
from benchmarks import fits, workloads
workload = getattr(workloads, sys.argv[1])()
begin = time.perf_counter()
fits.fit(sys.argv[1], workload)
print(time.perf_counter() - begin)
"""


def figures(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return [float(word) for word in output.split()]


def main(names=fits.NAMES):
    # With bytecode, as pip installs it.
    seconds = min(figures(IMPORT, PYTHONDONTWRITEBYTECODE="")[0] for _ in range(4))
    print(f"import torchfit, after torch: {seconds:.3f} s")
    print("problem   first call, cold s   warm s")
    for name in names:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (figures(FIRST_CALL, name, TORCHFIT_CACHE=cache)[0] for _ in range(2))
        print(f"{name:9} {cold:18.2f} {warm:8.2f}")
