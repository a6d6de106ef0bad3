"""Fits over the processes that `torchrun` starts."""

from torchfit.distributed.collectives import join
from torchfit.distributed.data import from_local, shard

__all__ = ["from_local", "join", "shard"]
