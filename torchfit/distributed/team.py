"""What a verb that shares out its own work, such as its chains, needs of the ranks."""

from typing import Any

from torchfit.distributed.collectives import Team
from torchfit.distributed.data import Spread

__all__ = ["Team", "spread"]


def spread(data: Any) -> tuple[Any, Team | None]:
    """The whole data on every rank, and the ranks. Plain data comes back as it is, with None."""
    if not isinstance(data, Spread):
        return data, None
    return data.gathered(), data.team
