"""DOLFINx's ghost update, for arrays that hold many fields at once."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.runtime.stack import dolfinx

# A DOLFINx vector holds two of MPI's 2,000 or so communicators. A window's solver uses about five at a time.
_VECTORS_KEPT = 8
_TAG = 1


class Halo:
    """Extends owned values, along their last axis, by those of the global indices `ghosts`. Collective."""

    def __init__(self, comm: Any, starts: Integers, ghosts: Integers) -> None:
        self._serial = comm.size == 1
        if not self._serial:
            size = int(starts[comm.rank + 1] - starts[comm.rank])
            owners = (np.searchsorted(starts, ghosts, side="right") - 1).astype(np.int32)
            index_map = dolfinx.common.IndexMap(comm, size, ghosts.astype(np.int64), owners, _TAG)
            self._vector = lru_cache(_VECTORS_KEPT)(partial(dolfinx.la.vector, index_map))
            marks = self._vector(1)
            marks.array[size:] = 1.0
            marks.scatter_reverse(dolfinx.la.InsertMode.add)
            # Only these are read by other ranks. Copying all into DOLFINx's layout would cost a transpose.
            self._shared = np.flatnonzero(marks.array[:size])

    def __call__(self, values: Floats) -> Floats:
        if self._serial:
            return values
        *fields, size = values.shape
        vector = self._vector(math.prod(fields))
        blocks = vector.array.reshape(-1, *fields[::-1]).T
        blocks[..., self._shared] = values[..., self._shared]
        vector.scatter_forward()
        return np.concatenate([values, blocks[..., size:]], axis=-1)
