"""Watching the ATen operations that a model performs."""

from torch.utils._python_dispatch import TorchDispatchMode


class Watcher(TorchDispatchMode):
    """A dispatch mode that spares the second it takes to import torch's compiler."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False
