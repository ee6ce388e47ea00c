"""Copies of neighbouring ranks' vertex values."""

from typing import Any

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.runtime.stack import MPI


class Halo:
    """Extends owned values, along their last axis, by those of the sorted global indices `ghosts`."""

    def __init__(self, comm: Any, starts: Integers, ghosts: Integers) -> None:
        self._comm = comm
        cuts = np.searchsorted(ghosts, starts)
        wanted = comm.alltoall([ghosts[cuts[r] : cuts[r + 1]] - starts[r] for r in range(comm.size)])
        self._sends = [(rank, rows) for rank, rows in enumerate(wanted) if len(rows)]
        self._receives = [(r, cuts[r + 1] - cuts[r]) for r in range(comm.size) if cuts[r + 1] > cuts[r]]

    def __call__(self, values: Floats) -> Floats:
        if not self._sends and not self._receives:
            return values
        incoming = [np.empty((*values.shape[:-1], count)) for _, count in self._receives]
        outgoing = [np.ascontiguousarray(values[..., rows], dtype=float) for _, rows in self._sends]
        requests = [self._comm.Irecv(part, r) for part, (r, _) in zip(incoming, self._receives, strict=True)]
        requests += [self._comm.Isend(part, r) for part, (r, _) in zip(outgoing, self._sends, strict=True)]
        MPI.Request.Waitall(requests)
        return np.concatenate([values, *incoming], axis=-1)
