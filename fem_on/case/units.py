"""Moved to fem_on.data.units."""

from fem_on.data.units import Units

__all__ = ["Units"]
