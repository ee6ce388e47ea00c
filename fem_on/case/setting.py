"""The domain of a case, and the scales of length and time that make it dimensionless."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from fem_on.arrays import Floats
from fem_on.case import sampling
from fem_on.case.placement import Placement
from fem_on.case.rules import Tables
from fem_on.case.units import Units
from fem_on.errors import InputError
from fem_on.geometry import Domain, read_domain, shape


@dataclass(frozen=True)
class Setting:
    """What the fields and the model are resolved against.

    Attributes:
        domain: The dimensionless domain.
        time: The dimensionless unit of time, in the user's unit.
        end: The end time, in the user's unit.
        notes: Gathers what the user should be told.
        warnings: Gathers the doubts that could change the answer.
    """

    domain: Domain
    placement: Placement
    units: Units | None
    time: float
    end: float
    notes: list[str]
    warnings: list[str] = field(default_factory=list)

    @property
    def length(self) -> float:
        """The dimensionless unit of length, in the unit of the results."""
        return self.placement.length / self.units.coordinates_per_length if self.units else 1.0

    @cached_property
    def probes(self) -> Floats:
        return sampling.probes(self.domain)

    def distance(self, value: str | float, key: str) -> float:
        """A length of the case, made dimensionless."""
        size = self.units.convert(value, key, self.units.coordinates) if self.units else float(value)
        return size / self.placement.case_length

    def duration(self, value: str | float, key: str) -> float:
        """A time of the case, made dimensionless."""
        return (self.units.convert(value, key, self.units.time) if self.units else float(value)) / self.time


def set_up(tables: Tables) -> Setting:
    table = tables["domain"]
    domain = None
    if "file" in table:
        domain = read_domain(Path(table["file"]), crs=table.get("crs"), layer=table.get("layer"))
    elif "mesh" in table:
        domain = Domain.from_mesh(table["mesh"])
    units = Units(tables["units"], domain, table.get("size")) if tables["units"] else None
    if domain is None:
        size = units.convert(table["size"], "domain.size", units.coordinates) if units else table["size"]
        if not 1e-50 < size < 1e50:
            raise InputError(f"domain.size = {table['size']} is out of range. Use a size nearer to 1.")
        domain = shape(table["shape"], size)
    notes = list(domain.notes)
    if not units and not table["rescale"]:
        if domain.in_metres:
            notes.append(
                "The domain is in metres and the model takes one metre as its unit of length. "
                "Add [units] for physical parameters, or set domain.rescale = true."
            )
        placement = Placement(np.zeros(domain.dim), 1.0, domain.projection, False)
        return Setting(domain, placement, None, 1.0, tables["time"]["end"], notes)

    length, time, end = float(domain.area ** (1 / domain.dim)), 1.0, tables["time"]["end"]
    if units:
        natural = length
        length = units.convert(
            units.table.get("length_scale", length), "units.length_scale", units.coordinates
        )
        if not 1e-3 <= length / natural <= 1e3:
            raise InputError(
                f"units.length_scale is {length / natural:.3g} times the size of the domain. "
                "Choose one near that size or leave it out, and check the unit of the coordinates."
            )
        diffusivity = units.table["diffusivity"]
        time = length**2 / units.convert(diffusivity, "units.diffusivity", units.coordinates**2 / units.time)
        end = units.convert(end, "time.end", units.time)
    placement = Placement(np.array(domain.centroid, float), length, domain.projection, table["rescale"])
    return Setting(domain.transformed(placement.origin, length), placement, units, time, end, notes)
