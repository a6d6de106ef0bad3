import os
from pathlib import Path

import pytest
import torch

# The suite runs one worker per core.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """Keep the tests' kernels out of the user's cache."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        if "TORCHFIT_CACHE" not in os.environ:
            patch.setenv("TORCHFIT_CACHE", str(shared / "kernels"))
        yield


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public data sets with known answers."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCHFIT_REFERENCE_DATA", default))
    if not folder.is_dir():
        why = f"no reference data in {folder}: set TORCHFIT_REFERENCE_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)
    return folder


@pytest.fixture(params=[False, True], ids=["torch", "fused"])
def compile(request):
    """Runs a test on both evaluators."""
    return request.param
