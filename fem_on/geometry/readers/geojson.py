"""GeoJSON, read without GDAL."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.text import read_text

_MEMBERS = {"featurecollection": "features", "geometrycollection": "geometries"}


def read(path: Path, notes: list[str]) -> tuple[list[list[Floats]], str | None]:
    """Each polygon's rings, and the CRS if the file names one."""
    try:
        text = read_text(path, strict=False)
        try:
            document = json.loads(text)
        except json.JSONDecodeError:  # in Shift JIS and its like, a letter's second byte can be a backslash
            document = json.loads(text.replace("\ufffd\\", ""))
        return polygons_in(document, notes), _crs(document)
    except json.JSONDecodeError as error:
        raise InputError(f"It is not valid JSON ({error}). Export it again.") from None
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, OverflowError, RecursionError):
        raise InputError(
            "This is not GeoJSON: a Polygon's coordinates are a list of rings, each a list of [x, y]. "
            "Export the outline as GeoJSON."
        ) from None


def polygons_in(document: Any, notes: list[str]) -> list[list[Floats]]:
    polygons, others = [], Counter[str]()
    for geometry in _geometries(document):
        kind = geometry["type"].strip().lower()
        if kind in ("polygon", "multipolygon"):
            parts = [geometry["coordinates"]] if kind == "polygon" else geometry["coordinates"]
            polygons += [[_ring(ring) for ring in part if len(ring)] for part in parts if any(map(len, part))]
        else:
            others[geometry["type"][:30]] += 1
    listed = ", ".join(f"{count} {kind}" for kind, count in others.items())
    if not polygons:
        raise InputError(
            f"There are no polygons{listed and f', only {listed}'}. Export the outline as polygons."
        )
    if others:
        notes.append(f"Left out what is not a polygon: {listed}.")
    return polygons


def _geometries(item: Any) -> Iterator[Any]:
    kind = "" if item is None else item["type"].strip().lower()
    if kind == "feature":
        yield from _geometries(item.get("geometry"))
    elif kind in _MEMBERS:
        for member in item[_MEMBERS[kind]]:
            yield from _geometries(member)
    elif kind:
        yield item


def _ring(positions: Any) -> Floats:
    if any(isinstance(position, str) for position in positions):
        raise TypeError
    ring = np.array([(position[0], position[1]) for position in positions], dtype=float).reshape(
        len(positions), 2
    )
    if not (np.abs(ring) < 1e100).all():
        raise InputError("A coordinate is missing, NaN or infinite. Mend it, or export the outline again.")
    return ring


def _crs(document: Any) -> str | None:
    member = document.get("crs")
    if not member or isinstance(member, str):
        return member or None
    details = member.get("properties", {})
    if "name" in details:
        return str(details["name"])
    # A link is never followed: its address fails as the name of a CRS, unless the user gives one.
    return f"EPSG:{details['code']}" if "code" in details else str(details.get("href", member))
