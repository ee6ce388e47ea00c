"""Read a domain from a mesh file, a Gmsh script or a GIS outline."""

import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.geometry.cleaning import clean
from fem_on.geometry.domain import Domain
from fem_on.geometry.projection import Projection, choose_projection, parse_crs
from fem_on.geometry.raw import RawMesh
from fem_on.text import require_file

# The module that reads each kind of file, imported when it is needed.
_MESHES = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], "msh"),
    ".geo": "geo",
    **dict.fromkeys([".xdmf", ".xmf"], "xdmf"),
    **dict.fromkeys([".vtk", ".vtu", ".pvtu", ".vtp", ".vts", ".vtr", ".vti"], "vtk"),
    **dict.fromkeys([".ele", ".node"], "triangle"),
    **dict.fromkeys([".mesh", ".meshb"], "medit"),
}
_OUTLINES = (".geojson", ".json", ".shp", ".zip", ".gpkg")


def read_domain(path: str | os.PathLike[str], *, crs: str | None = None, layer: str | None = None) -> Domain:
    """Read a domain, keeping its whole area or refusing it with the reason.

    Args:
        crs: The coordinate reference system, in place of the file's own; "none" for plain coordinates.
        layer: The layer to use, in a GeoPackage or a zip that has several with polygons.
    """
    path = Path(path)
    require_file(path)
    suffix = path.suffix.lower()
    try:
        if suffix not in _MESHES and suffix not in _OUTLINES:
            known = ", ".join([*_MESHES, *_OUTLINES])
            raise InputError(f"The file's ending is not that of a domain. Give one of {known}.")
        if not path.stat().st_size:
            raise InputError("The file is empty. Save it again.")
        if layer is not None and suffix not in (".shp", ".zip", ".gpkg"):
            raise InputError("This kind of file has no layers. Leave out layer.")
        if suffix in _OUTLINES:
            return import_module(f"{__name__}.outlines").read(path, crs, layer)
        return _placed(import_module(f"{__name__}.{_MESHES[suffix]}").read(path), crs)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from None
    except MemoryError:
        raise InputError(f"{path} is damaged, or too large for this machine's memory.") from None
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _placed(raw: RawMesh, crs: str | None) -> Domain:
    system = None if crs is None else parse_crs(crs)
    if system is None:
        return clean(raw)
    chosen: list[Projection] = []
    notes: list[str] = []

    def project(points: Floats) -> Floats:
        chosen.append(choose_projection(system, points, notes))
        return chosen[0].to_metres(points)

    domain = clean(raw, project)
    return replace(domain, projection=chosen[0], notes=(*notes, *domain.notes))
