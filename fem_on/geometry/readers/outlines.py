"""From the shapes in a GIS file to a domain, or to named regions, in metres."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fem_on.errors import InputError
from fem_on.geometry.longitudes import unwrapped
from fem_on.geometry.outline import Outline
from fem_on.geometry.projection import (
    Projection,
    check_degrees,
    choose_projection,
    could_be_degrees,
    degrees_per_unit,
    parse_crs,
    transform,
)
from fem_on.geometry.readers import mask, reading
from fem_on.geometry.readers.gdal import UnknownFormat
from fem_on.geometry.readers.layers import Layer, counted, parts_of, read_layer
from fem_on.geometry.repair import simplify, unite
from fem_on.geometry.shores import enclosed_by, with_islands

# An edge is straight in longitude and latitude, and so bends on the plane. It is followed in steps this long.
_STEP_DEGREES = 0.25


def read(path: Path, crs: str | None, layer: str | None) -> Outline:
    warnings: list[str] = []
    source = _layer_or_mask(path, crs, layer, warnings)
    notes = list(source.notes)
    polygons, from_lines = _polygons(source.shapes, notes, warnings)
    system = _system(crs, source, shapely.get_coordinates(polygons), warnings)
    geographic = system is not None and system.is_geographic
    if geographic:
        polygons = _in_one_turn(polygons, system, source, warnings)
    # Joined in the file's own coordinates, where shared borders still agree exactly.
    region = with_islands(polygons, notes, warnings, from_lines)
    projection = None
    if system is not None:
        round_a_pole = geographic and np.ptp(region.bounds[::2]) * degrees_per_unit(system) > 359
        if geographic:
            region = shapely.segmentize(region, _STEP_DEGREES / degrees_per_unit(system))
        projection = choose_projection(system, shapely.get_coordinates(region), notes)
        region = shapely.transform(region, projection.to_metres)
        if round_a_pole:  # close the seam
            region = shapely.set_precision(shapely.make_valid(region, method="structure"), 1e-3)
        region = unite(list(shapely.get_parts(region)), [])
    region = simplify(region, notes)
    named = tuple(f"{path.name}: {warning}" for warning in warnings)
    return Outline(region, projection=projection, notes=tuple(notes), warnings=named)


def read_regions(
    path: Path,
    projection: Projection | None,
    layer: str | None = None,
    name: str | None = None,
    crs: str | None = None,
) -> dict[str, Any]:
    """A MultiPolygon for each name in a layer, in the projected coordinates of a domain.

    Args:
        projection: The domain's. Without one, the coordinates are used as they stand.
        name: The column of names: by default one called name, label or id, or else the features' numbers.
        crs: The coordinate reference system, in place of the file's own.
    """
    with reading(path, layer) as (path, layer):
        source = read_layer(path, layer)
        columns = {key.casefold(): values for key, values in source.columns.items()}
        if name is not None and name.casefold() not in columns:
            raise InputError(
                f"There is no column {name!r}. Its columns: {', '.join(source.columns) or 'none'}."
            )
        keys = [key for key in ([name.casefold()] if name else ["name", "label", "id"]) if key in columns]
        labels = columns[keys[0]] if keys else [""] * len(source.shapes)
        groups: dict[str, list[Any]] = {}
        for number, (label, shape) in enumerate(zip(labels, source.shapes, strict=True), 1):
            text = label.strip() if isinstance(label, str) else "" if np.isnan(label) else f"{label:.15g}"
            if shapely.get_dimensions(shape) == shapely.get_dimensions(source.shapes).max():
                groups.setdefault(text or str(number), []).append(shape)
        own = crs or source.crs
        if (
            own is None
            and source.format == "geojson"
            and could_be_degrees(shapely.get_coordinates(source.shapes))
        ):
            own = "EPSG:4326"
        system = parse_crs(own or projection.crs) if projection else None
        regions = {}
        for label, shapes in groups.items():
            polygons = _polygons(shapes, [], [])[0]
            if projection and system is not None:
                if system.is_geographic:
                    polygons = _in_one_turn(polygons, system, source, [])
                    polygons = shapely.segmentize(polygons, _STEP_DEGREES / degrees_per_unit(system))
                points = transform(system.to_wkt(), projection.crs_metres, shapely.get_coordinates(polygons))
                if not np.isfinite(points).all():
                    raise InputError(f"The region {label!r} lies far from the domain. Check the file's CRS.")
                polygons = shapely.set_coordinates(np.array(polygons), points)
            regions[label] = unite(list(polygons), [])
        return regions


def _layer_or_mask(path: Path, crs: str | None, layer: str | None, warnings: list[str]) -> Layer:
    try:
        return read_layer(path, layer, columns=False)
    except UnknownFormat:
        pass
    try:
        return mask.read(path, layer, crs is not None and parse_crs(crs) is None, warnings)
    except UnknownFormat:
        raise InputError(
            "It is neither a layer nor a raster that GDAL reads, or it is damaged; and its ending is not "
            "that of a mesh (.msh, .geo, .xdmf, .vtu, .vtk, .ele, .mesh, .14, .gr3). "
            "Export it as GeoJSON or a GeoPackage."
        ) from None


def _polygons(shapes: Any, notes: list[str], warnings: list[str]) -> tuple[list[Any], bool]:
    """The polygons, or where there are none, those that the lines enclose; and whether it was the lines."""
    parts = parts_of(shapes)
    if not (np.abs(shapely.get_coordinates(parts)) < 1e100).all():
        raise InputError("A coordinate is NaN or infinite. Mend it, or export the outline again.")
    dimensions = shapely.get_dimensions(parts)
    taken, others = parts[dimensions == dimensions.max()], parts[dimensions < dimensions.max()]
    if len(others):
        # A closed line among polygons may well be an island.
        (warnings if shapely.is_closed(others).any() else notes).append(
            f"Left out what is not a polygon: {counted(others)}."
        )
    return (list(taken), False) if dimensions.max() == 2 else (enclosed_by(taken, notes, warnings), True)


def _system(crs: str | None, source: Layer, points: Any, warnings: list[str]) -> Any:
    if named := crs or source.crs:
        return parse_crs(named)
    unnamed = "It names no CRS" + " (a shapefile or a grid keeps that in its .prj file)" * (
        source.format == "other"
    )
    if not could_be_degrees(points):
        warnings.append(
            f"{unnamed}, and its coordinates cannot be longitude and latitude in that order. They are used "
            "as they stand, so data in degrees cannot be placed on it. "
            'Set domain.crs to its system, or to "none".'
        )
        return None
    if source.format != "geojson":
        raise InputError(
            f"{unnamed}, and its coordinates might be degrees. "
            'Set domain.crs to "EPSG:4326" for longitude and latitude, or to "none" for plain lengths.'
        )
    return parse_crs("EPSG:4326")


def _in_one_turn(polygons: list[Any], system: Any, source: Layer, warnings: list[str]) -> list[Any]:
    check_degrees(shapely.get_coordinates(polygons) * degrees_per_unit(system))
    return unwrapped(polygons, 360 / degrees_per_unit(system), source.format, warnings)
