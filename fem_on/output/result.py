"""What a run returns."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError


class Source(ABC):
    """Where a result's arrays are kept."""

    @abstractmethod
    def mesh(self) -> tuple[Floats, Integers]: ...

    @abstractmethod
    def fields(self, frame: int) -> Mapping[str, Floats]: ...

    @abstractmethod
    def series(self) -> dict[str, Floats]: ...


class Result:
    """The frames, series and summary of a run, in the user's units. Files are read when first needed.

    Attributes:
        summary: The contents of summary.json.
        times: The time of each frame.
        folder: Where the files are, or None for a result held in memory.
    """

    def __init__(
        self, summary: dict[str, Any], times: Sequence[float], source: Source, folder: Path | None = None
    ) -> None:
        self.summary = summary
        self.times: Floats = np.array(times, dtype=float)
        self.folder = folder
        self._source = source

    def __repr__(self) -> str:
        place = "memory" if self.folder is None else self.folder
        return f"<Result: {self.summary.get('status')}, {len(self.times)} frames in {place}>"

    @property
    def uptake(self) -> float:
        """The stimulant taken up by the end, or by the time that an unfinished run reached."""
        # A killed run's summary is older than its series.
        if self.summary.get("status") != "running" and self.summary.get("uptake") is not None:
            return self.summary["uptake"]
        column = self.series.get("uptake", np.empty(0))
        return float(column[-1]) if len(column) else math.nan

    @cached_property
    def _mesh(self) -> tuple[Floats, Integers]:
        return self._source.mesh()

    @property
    def points(self) -> Floats:
        """The vertices, shaped (n, dim)."""
        return self._mesh[0]

    @property
    def cells(self) -> Integers:
        """The vertices of each interval or triangle."""
        return self._mesh[1]

    @cached_property
    def weights(self) -> Floats:
        """The length or area each vertex stands for: `weights @ field` is the field's integral."""
        if "weight" in self.field_names:  # the points may be in other units than the density, such as degrees
            return self.field("weight", 0)
        from fem_on.geometry.mesh import Mesh

        return Mesh(self.points, self.cells).weights

    @cached_property
    def series(self) -> dict[str, Floats]:
        """The columns of series.csv."""
        return self._source.series()

    @cached_property
    def field_names(self) -> tuple[str, ...]:
        return tuple(self._source.fields(0)) if len(self.times) else ()

    @cached_property
    def density(self) -> Floats:
        """The density in every frame, shaped (frames, vertices). `field` reads one frame alone."""
        density = np.empty((len(self.times), len(self.points)))
        for frame in range(len(self.times)):
            density[frame] = self.field("density", frame)
        return density

    def field(self, name: str, frame: int = -1) -> Floats:
        """One field at the vertices, in the frame of that number; by default the last."""
        count = len(self.times)
        if not -count <= operator.index(frame) < count:
            raise InputError(f"There is no frame {frame}: the result has {count} frames.")
        fields = self._source.fields(frame % count)
        if name not in fields:
            raise InputError(f"There is no field {name!r}. Choose from {', '.join(fields)}.")
        return fields[name].copy()
