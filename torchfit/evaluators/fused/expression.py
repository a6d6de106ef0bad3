class Unfusable(Exception):
    """Why a model cannot be compiled."""
