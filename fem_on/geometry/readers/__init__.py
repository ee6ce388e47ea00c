"""Read a domain from a mesh file, a Gmsh script, a GIS outline or a raster mask."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from fem_on.errors import InputError
from fem_on.geometry.cleaning import in_use
from fem_on.geometry.domain import Domain, Supplied
from fem_on.geometry.projection import choose_projection, could_be_degrees, parse_crs
from fem_on.geometry.raw import RawMesh
from fem_on.runtime.progress import stage
from fem_on.text import require_file

# The module that reads each kind of mesh, imported when it is needed. Any other file goes to GDAL.
_MESHES = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], "msh"),
    ".geo": "geo",
    **dict.fromkeys([".xdmf", ".xmf"], "xdmf"),
    **dict.fromkeys([".vtk", ".vtu", ".pvtu", ".vtp", ".vts", ".vtr", ".vti"], "vtk"),
    **dict.fromkeys([".ele", ".node"], "triangle"),
    **dict.fromkeys([".mesh", ".meshb"], "medit"),
    **dict.fromkeys([".14", ".gr3", ".ll"], "adcirc"),
}


def read_domain(path: str | os.PathLike[str], *, crs: str | None = None, layer: str | None = None) -> Domain:
    """Read a domain, keeping its whole area or refusing it with the reason.

    Args:
        crs: The coordinate reference system, in place of the file's own; "none" for plain coordinates.
        layer: The layer, band or variable to use, in a file that has several.
    """
    path = Path(path)
    with reading(path):
        reader = _MESHES.get(path.suffix.lower())
        if reader is None and import_module(f"{__name__}.adcirc").is_grid(path):
            reader = "adcirc"
        if reader is None:
            return import_module(f"{__name__}.outlines").read(path, crs, layer)
        if layer is not None:
            raise InputError("This kind of file has no layers. Leave out layer.")
        raw = import_module(f"{__name__}.{reader}").read(path)
        crs = crs or raw.crs
        if reader == "adcirc" and crs is None and could_be_degrees(raw.points):
            doubt = (
                f"{path.name} names no CRS, and its coordinates are used as plain lengths. If they are "
                'longitude and latitude, set domain.crs to "EPSG:4326"; if not, to "none".'
            )
            raw = replace(raw, warnings=(doubt,))
        return _placed(raw, crs)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Refuse a missing or empty file, and name the file in any error of the block."""
    if path.is_dir():
        raise InputError(f"{path} is not a file. In a folder, name the .shp or hdr.adf, or gdb in a .gdb.")
    require_file(path)
    try:
        if not path.stat().st_size:
            raise InputError("The file is empty. Save it again.")
        with stage(f"reading {path.name}"):
            yield
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from None
    except MemoryError:
        raise InputError(f"{path} is damaged, or too large for this machine's memory.") from None
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def companions(path: Path) -> list[Path]:
    """The files beside a domain file that give it its shape or its place, in a fixed order."""
    suffix = path.suffix.lower()
    known = {".shp": [".prj"], ".node": [".ele"], ".ele": [".node"], ".tab": [".map"]}
    if suffix in _MESHES or suffix in (".geojson", ".json", ".zip", ".gpkg"):
        endings = known.get(suffix, [])
    else:
        worlds = [f"{suffix}w", f"{suffix[:2]}{suffix[-1:]}w", ".wld"] if suffix else []
        endings = known.get(suffix, [".prj", ".hdr", f"{suffix}.aux.xml", *worlds])
    return [file for ending in endings if (file := path.with_suffix(ending)).is_file()]


def _placed(raw: RawMesh, crs: str | None) -> Domain:
    """With a CRS, x and y are the place on the map, and z is data."""
    system = None if crs is None else parse_crs(crs)
    if system is None:
        return Supplied.of(raw)
    used, blocks = in_use(raw)
    places = np.asarray(raw.points[used, :2], dtype=float)
    if blocks[0].corners == 2 or places.shape[1] < 2 or not np.ptp(places, axis=0).all():
        raise InputError("A CRS needs a mesh that covers an area in x and y. Leave out crs.")
    notes, data = list(raw.notes), dict(raw.point_data)
    projection = choose_projection(system, places, notes)
    if raw.points[used, 2:].any() and "z" not in data:
        data["z"] = raw.points[:, 2]
        notes.append('The z coordinate is taken as a height or a depth, and kept as the field "z".')
    points = np.zeros((len(raw.points), 2))
    points[used] = projection.to_metres(places)
    domain = Supplied.of(replace(raw, points=points, point_data=data, notes=tuple(notes)))
    return replace(domain, projection=projection)
