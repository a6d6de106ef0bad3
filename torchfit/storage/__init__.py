"""Saving results and loading them again. docs/saving.md describes the format."""

from torchfit.storage.verbs import load, save

__all__ = ["load", "save"]
