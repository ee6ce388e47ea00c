"""Moved to fem_on.wording."""

from fem_on.wording import place, shown, suggestion

__all__ = ["place", "shown", "suggestion"]
