"""Warnings, and the means to gather those that a model gives while it is being fitted."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class FitWarning(UserWarning):
    """A result that needs a second look. Every torchfit warning derives from this class."""


class ConvergenceWarning(FitWarning):
    """A fit or a chain did not converge."""


class DerivativeWarning(FitWarning):
    """Automatic derivatives failed or were wrong, and differences took their place."""


class IntegrationWarning(FitWarning):
    """An integral did not meet its tolerance."""


class Notice(NamedTuple):
    message: str
    category: type[FitWarning]


_collector: ContextVar[list[Notice] | None] = ContextVar("torchfit_notices", default=None)


def notify(message: str, category: type[FitWarning] = FitWarning) -> None:
    """Warn at the user's own line or, inside `collect`, keep the notice instead."""
    notices = _collector.get()
    if notices is None:
        warnings.warn(message, category, stacklevel=_user_level())
    elif Notice(message, category) not in notices:
        notices.append(Notice(message, category))


@contextmanager
def collect() -> Iterator[list[Notice]]:
    """Gather this thread's notices. A fit drops those of trial points and reports the rest."""
    notices: list[Notice] = []
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)


def _user_level() -> int:
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "torchfit":
        level, frame = level + 1, frame.f_back
    return level
