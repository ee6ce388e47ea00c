"""A variable of a NetCDF file that follows the CF conventions, through xarray."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_on.arrays import Floats, Integers
from fem_on.data.coverage import Source, Stack
from fem_on.data.dates import Stamp
from fem_on.data.grids import note_system
from fem_on.data.missing import without_fill
from fem_on.data.placement import LON_LAT
from fem_on.data.raster import Grid, read_rasters
from fem_on.data.scaling import Scaling
from fem_on.data.scattered import Stations
from fem_on.data.units import Units, label, parse_unit
from fem_on.errors import InputError
from fem_on.wording import listed, shown

# What a coordinate is, by a pattern for its units, its standard name, its axis or its own name.
_ROLES = {
    "lon": r"degrees?_?e(ast)?|(nav_)?lon(g|gitude)?",
    "lat": r"degrees?_?n(orth)?|(nav_)?lat(itude)?",
    "x": r"x|projection_x_coordinate|grid_longitude|easting",
    "y": r"y|projection_y_coordinate|grid_latitude|northing",
    "time": r".* since .*|t|time",
}
# Older names for packing, whose formulas differ between products, and the values at which they do nothing.
_PACKING = {"slope": 1, "scale": 1, "scaling_factor": 1, "scalefactor": 1, "intercept": 0, "offset": 0}
_PLAIN = "latitude_longitude"
# Where R and other programs put a reference system that CF has no attribute for.
_SYSTEMS = ("crs", "proj4", "proj4string", "proj4_params", "epsg_code", "epsg", "esri_pe_string")


@dataclass(frozen=True)
class _Layout:
    """Where a variable's values lie.

    Attributes:
        places: Each coordinate, as an xarray array in the unit of `crs`.
        fixed: The index along each dimension that is neither space nor time.
    """

    name: str
    places: list[Any]
    crs: str | None
    time: str | None
    fixed: dict[str, int]


def open_netcdf(path: Path, key: str, options: Mapping[str, Any], scaling: Scaling) -> Stack:
    with _opened(path) as (_, dataset):
        name, axes = _choose_variable(dataset, path, key, options, scaling)
        variable = dataset[name]
        crs = options.get("crs") or _crs(variable, dataset, variable[axes[0]], path, key, scaling)
        note_system(path, crs, key, scaling)
        places = [_in_map_unit(variable[axis].squeeze(drop=True), crs, scaling) for axis in axes]
        space = {dimension for place in places for dimension in place.dims}
        if len(space) > 2:
            raise InputError(
                f"The places of {name} in {path} change with time or depth. Regrid it to fixed ones."
            )
        time, stamps = _time_axis(variable, space, path, key, options, scaling)
        others = [dimension for dimension in variable.dims if dimension not in (*space, time)]
        selected = options.get("select", {})
        for unknown in sorted(set(selected) - set(others)):
            raise InputError(
                f"{key}.select names {shown(unknown)}, but {name} in {path} has "
                f"{listed(others) or 'nothing'} to select from."
            )
        fixed = {dimension: _selected(variable, dimension, selected, path, key) for dimension in others}
        unit = str(variable.attrs.get("units", "")).strip() or None
        if packing := _other_packing(variable.attrs):
            scaling.warnings.append(
                f"{path.name}: {shown(name)} is read without its {listed(packing)}, which CF does not "
                "define. If they unpack the values, rename them scale_factor and add_offset."
            )
    scaling.notes.append(
        f"{path.name}: the variable {shown(name)} is read" + (f", in {shown(unit)}." if unit else ".")
    )
    layout = _Layout(name, places, crs, time, fixed)
    return Stack(stamps, lambda indices: _read(path, layout, indices, key, options, scaling), unit)


def _other_packing(attributes: Mapping[str, Any]) -> list[str]:
    """The attributes that look as if they scale or shift the values."""
    found = {name: np.asarray(value) for name, value in attributes.items() if name.lower() in _PACKING}
    return [
        name
        for name, value in found.items()
        if value.dtype.kind in "iuf" and (value != _PACKING[name.lower()]).any()
    ]


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """The file as stored, and with its coordinates decoded. Values are read only when they are asked for."""
    import xarray

    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    try:
        with warnings.catch_warnings(action="ignore"), ExitStack() as files:
            options: Any = {"engine": engine, "decode_cf": False, "cache": False}
            stored = files.enter_context(xarray.open_dataset(path, **options))
            if not stored.data_vars and engine == "h5netcdf":  # swaths keep values and places in two groups
                groups = list(map(files.enter_context, xarray.open_groups(path, **options).values()))
                names = [name for group in groups for name in group.data_vars]
                with suppress(ValueError):
                    if len(set(names)) == len(names):
                        stored = xarray.merge(groups, compat="override", join="exact")
            decoded = xarray.decode_cf(stored, decode_times=False, decode_timedelta=False)
            # Some files do not mark their coordinates as such. Among data, T is a temperature.
            yield (
                stored,
                decoded.set_coords([name for name in decoded if name != "T" and _role(decoded[name])]),
            )
    except (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged, cut short or not NetCDF ({shown(error)}). Export it again."
        ) from None


def _role(array: Any) -> str | None:
    units, standard_name, axis = (
        str(array.attrs.get(name, "")) for name in ("units", "standard_name", "axis")
    )
    # A unit of one letter, such as t for tonnes, says nothing.
    for clue in (units if len(units) > 1 else "", standard_name, str(array.name), axis):
        for role, pattern in _ROLES.items():
            if re.fullmatch(pattern, clue, re.IGNORECASE):
                return role
    return None


def _choose_variable(
    dataset: Any, path: Path, key: str, options: Mapping[str, Any], scaling: Scaling
) -> tuple[str, list[str]]:
    """The variable named, or the only one that has places, with the names of its coordinates."""
    bounds = {array.attrs.get("bounds") for array in dataset.variables.values()}
    found: dict[Any, list[str]] = {}
    for name, variable in dataset.data_vars.items():
        roles = {_role(array): axis for axis, array in variable.coords.items() if array.size > 1}
        mapped = (
            "grid_mapping" in variable.attrs
            and _mapping(variable, dataset).get("grid_mapping_name") != _PLAIN
        )
        mapped = mapped or "crs" in options or scaling.placement.projection is None
        pairs = [("x", "y"), ("lon", "lat")][:: 1 if mapped else -1]
        usable = [pair[: scaling.domain.dim] for pair in pairs if {*pair[: scaling.domain.dim]} <= {*roles}]
        if usable and name not in bounds and variable.dtype.kind in "biuf":
            found[name] = [roles[role] for role in usable[0]]
    if not found:
        raise InputError(
            f"{path} has no variable with coordinates that say where it lies, such as lon and lat or x and "
            f"y. It has {listed(dataset.variables) or 'no variables outside its groups'}."
        )
    wanted: Any = options.get("field")
    matches = (
        [wanted] if wanted in found else [name for name in found if name.lower() == (wanted or name).lower()]
    )
    if len(matches) != 1:
        cause = f"no variable {shown(wanted)} on a map" if wanted else "several variables"
        raise InputError(f"{path} has {cause}. Set {key}.field to one of {listed(found)}.")
    return matches[0], found[matches[0]]


def _mapping(variable: Any, dataset: Any) -> dict[str, Any]:
    """The attributes that give the reference system: of the grid mapping, or else of the variable or file."""
    for name in (str(variable.attrs.get("grid_mapping", "")).partition(":")[0], "crs", "spatial_ref"):
        if name in dataset.variables:
            return dict(dataset[name].attrs)
    return {name: text for name, text in (dataset.attrs | variable.attrs).items() if name.lower() in _SYSTEMS}


def _crs(variable: Any, dataset: Any, x: Any, path: Path, key: str, scaling: Scaling) -> str | None:
    if scaling.domain.dim == 1:
        return None
    import pyproj

    # Some programs call any x a longitude.
    degrees = _role(x) == "lon" and not (np.abs(x.values) > 720).all()
    mapping = _mapping(variable, dataset)
    readings = [partial(pyproj.CRS.from_cf, mapping)]
    readings += [partial(pyproj.CRS, text) for name, text in mapping.items() if name.lower() in _SYSTEMS]
    for reading in readings:
        with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            crs = reading()
            return LON_LAT if degrees and (crs.is_projected or crs.is_derived) else crs.to_wkt()
    if not degrees and "grid_mapping" in variable.attrs and mapping:
        raise InputError(f"The grid mapping of {path} is not understood. Set {key}.crs.")
    return LON_LAT if degrees else None


def _in_map_unit(axis: Any, crs: str | None, scaling: Scaling) -> Any:
    """Projected grids are often in kilometres, while their reference system is in metres."""
    written, target = str(axis.attrs.get("units", "")).lower(), scaling.placement.unit_of(crs)
    target = target or (label(scaling.units.coordinates) if scaling.units else "")
    lengths = r"(k|kilo)?m(et(er|re)s?)?"
    if target and re.fullmatch(lengths, written) and re.fullmatch(lengths, target):
        return axis.astype(float).load() * Units.convert(
            f"1 {written}", axis.name, parse_unit(target, axis.name)
        )
    return axis.astype(float).load()


def _selected(variable: Any, dimension: str, selected: Mapping[str, float], path: Path, key: str) -> int:
    levels = np.arange(1, variable.sizes[dimension] + 1)
    if dimension in variable.coords and variable[dimension].dtype.kind in "iuf":
        levels = variable[dimension].values
    wanted = selected.get(dimension, levels[0] if len(levels) == 1 else np.nan)
    index = int(np.abs(levels - wanted).argmin())
    if not abs(levels[index] - wanted) <= 1e-3 * abs(wanted):
        raise InputError(
            f"{variable.name} in {path} has a value for each {dimension}: "
            f"{listed(float(f'{x:.5g}') for x in levels)}. Choose one, as in {key}.select = "
            f"{{ {dimension} = {levels[0]:.5g} }}."
        )
    return index


def _time_axis(
    variable: Any, space: set[str], path: Path, key: str, options: Mapping[str, Any], scaling: Scaling
) -> tuple[str | None, list[Stamp]]:
    """The dimension along which time runs, if any, and the time of each snapshot where the file gives it."""
    clocks = [array for array in variable.coords.values() if _role(array) == "time"]
    if any(space & {*clock.dims} for clock in clocks):
        scaling.warnings.append(f"{path.name} has a time for each place. All are taken as one steady field.")
    if clocks := [clock for clock in clocks if clock.ndim < 2 and not space & {*clock.dims}]:
        clock = max(clocks, key=lambda clock: (clock.size, clock.name in variable.dims))
        stamps = [None] * clock.size if "times" in options else _stamps(clock, path, key, scaling)
        return next(iter(clock.dims), None), stamps
    # Times that the case lists belong to a dimension of their length, such as the months of a climatology.
    for dimension, size in variable.sizes.items():
        if size == len(options.get("times", ())) and dimension not in (*space, *options.get("select", ())):
            return dimension, [None] * size
    return None, [None]


def _stamps(clock: Any, path: Path, key: str, scaling: Scaling) -> list[Stamp]:
    import cftime

    times, unit = np.ravel(clock.values), str(clock.attrs.get("units", "")).strip()
    try:
        if not np.isfinite(times).all():
            raise ValueError("some are missing")
        if " since " in unit:
            return list(cftime.num2date(times, unit, str(clock.attrs.get("calendar", "standard")).lower()))
    except (ValueError, TypeError, OverflowError):
        if len(times) == 1:
            return [None]
        raise InputError(
            f"The times of {path}, in {shown(unit)}, do not fix its dates. List them in {key}.times."
        ) from None
    return [
        f"{time!r} {unit}" if scaling.units and unit not in ("", "1") else time for time in times.tolist()
    ]


def _read(
    path: Path,
    layout: _Layout,
    indices: Sequence[int],
    key: str,
    options: Mapping[str, Any],
    scaling: Scaling,
) -> list[Source]:
    import xarray

    with _opened(path) as (stored, _):
        variable = stored.variables[layout.name]

        def read(index: int, window: Mapping[str, Any]) -> Floats:
            part = variable.isel({**layout.fixed, **window, **({layout.time: index} if layout.time else {})})
            return _unpacked(
                part.load().transpose(*window).values, variable.attrs, path.name, key, options, scaling
            )

        x, y = layout.places[0], layout.places[-1]
        if x.ndim == y.ndim == 1 and x.dims != y.dims:
            degrees = scaling.placement.is_geographic(layout.crs)
            along, order = _round_domain(x.values, layout.crs, scaling) if degrees else (x.values, None)

            def read_window(index: int, rows: slice, columns: slice) -> Floats:
                return read(index, {y.dims[0]: rows, x.dims[0]: columns if order is None else order[columns]})

            return read_rasters(
                Grid.between(along, y.values, layout.crs, path), indices, read_window, path, scaling
            )
        # Curved and unstructured grids are joined by triangles, as stations are.
        arrays = xarray.broadcast(*layout.places)
        places = np.stack([array.values for array in arrays], axis=-1)
        box = _near_domain(places, layout.crs, scaling)
        places = places[box].reshape(-1, len(arrays))
        stations, sources = Stations(path, key, options, layout.crs, scaling), []
        for index in indices:
            values = read(index, dict(zip(arrays[0].dims, box, strict=True))).ravel()
            known = np.isfinite(values) & np.isfinite(places).all(axis=1)
            sources.append(stations.joined(places[known], values[known]))
        return list(sources)


def _round_domain(longitudes: Floats, crs: str | None, scaling: Scaling) -> tuple[Floats, Integers | None]:
    """Longitudes with no jump. Those of a whole globe are put in a new order, with their seam far away."""
    longitudes = np.unwrap(longitudes, period=360)
    if np.ptp(longitudes) + 1.5 * np.abs(np.diff(longitudes)).max() < 360:
        return longitudes, None
    seam = np.round(scaling.placement.to_crs(scaling.probes[:1], crs)[0, 0]) - 180
    return np.unique(np.round((longitudes - seam) % 360 + seam, 9), return_index=True)


def _near_domain(places: Floats, crs: str | None, scaling: Scaling) -> tuple[slice, ...]:
    """The block of a curved grid that lies over the domain, with two more nodes on each side."""
    if places.ndim > 2:
        points = scaling.placement.from_crs(places.reshape(-1, places.shape[-1]), crs)
        near = np.nonzero(scaling.is_near(points).reshape(places.shape[:-1]))
        if len(near[0]):
            return tuple(slice(max(along.min() - 2, 0), along.max() + 3) for along in near)
    return (slice(None),) * (places.ndim - 1)


def _unpacked(
    stored: Any,
    attributes: Mapping[str, Any],
    name: str,
    key: str,
    options: Mapping[str, Any],
    scaling: Scaling,
) -> Floats:
    """Done here and not by xarray, since an undeclared fill value is best known before it is scaled."""
    unsigned = str(attributes.get("_Unsigned", "")).lower() == "true" and stored.dtype.kind == "i"

    def numbers(values: Any) -> Floats:
        values = np.asarray(values).astype(float)
        return values % 2.0 ** (8 * stored.dtype.itemsize) if unsigned else values

    marks = [np.ravel(attributes.get(mark, [])) for mark in ("_FillValue", "missing_value")]
    declared = [value for mark in marks if mark.dtype.kind in "iuf" for value in numbers(mark).tolist()]
    scale, offset = (
        float(np.ravel(attributes.get(*pair))[0]) for pair in (("scale_factor", 1), ("add_offset", 0))
    )
    values = numbers(stored)
    limits = attributes.get("valid_range", [None, None])
    for limit, side in (
        (attributes.get("valid_min", limits[0]), -1),
        (attributes.get("valid_max", limits[1]), 1),
    ):
        if limit is not None and (kind := np.asarray(limit).dtype.kind) in "iuf":
            # CF wants the limits of packed values packed, but many files give them as they are measured.
            measured = kind == "f" and stored.dtype.kind != "f"
            excess = values * scale + offset - limit if measured else values - numbers(limit)
            values[side * excess > 1e-6 * abs(float(limit))] = np.nan
    return without_fill(values, name, key, options, scaling, declared) * scale + offset
