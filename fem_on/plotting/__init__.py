"""Pictures of results and meshes. No display is needed."""

from fem_on.plotting.pictures import plot

__all__ = ["plot"]
