"""The modes of torch that a fit runs in, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def own_modes(grad: bool = False) -> Iterator[None]:
    """Autocast is off, since it would form J'J with three digits."""
    with torch.inference_mode(False), torch.set_grad_enabled(grad), torch._C._DisableAutocast():
        yield
