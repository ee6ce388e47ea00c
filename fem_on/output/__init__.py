"""Results on disk and in memory. Everything here is serial."""

from fem_on.output.checkpoint import Checkpoint, Position
from fem_on.output.memory import MemoryStore
from fem_on.output.result import Result
from fem_on.output.saved import load_result
from fem_on.output.store import Store

__all__ = ["Checkpoint", "MemoryStore", "Position", "Result", "Store", "load_result"]
