"""Shapefiles, zipped or not, and GeoPackages, through pyogrio."""

import shutil
import warnings
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

import shapely

from fem_on.arrays import Floats
from fem_on.errors import InputError
from fem_on.geometry.readers.geojson import polygons_in
from fem_on.geometry.readers.plain import sidecar
from fem_on.text import read_text

type _Contents = tuple[list[list[Floats]], str | None]

_POLYGON_TYPES = (5, 15, 25)  # in a shapefile's header
_UNZIPPED_BYTES = 4 << 30


def read(path: Path, layer: str | None, notes: list[str]) -> _Contents:
    """Each polygon's rings, and the CRS if the file has one.

    GDAL goes by a file's content and reads meanings into its name, and some of its formats fetch from the
    network. So it is given only a file whose first bytes have been checked, under a plain name.
    """
    with TemporaryDirectory(prefix="fem_on-") as name:
        folder = Path(name)
        if path.suffix.lower() == ".gpkg":
            if not _start(path).startswith(b"SQLite format 3\0"):
                raise InputError("This is not a GeoPackage. Export the outline again.")
            (folder / "outline.gpkg").symlink_to(path.absolute())
            return _features(folder / "outline.gpkg", layer, notes)
        if path.suffix.lower() == ".zip":
            _unzip(path, layer, folder)
        else:
            _choose([path.stem], layer)
            for suffix in (".shp", ".shx", ".dbf", ".prj"):
                if part := path if suffix == ".shp" else sidecar(path, suffix):
                    (folder / f"outline{suffix}").symlink_to(part.absolute())
        return _shapefile(folder / "outline.shp", notes)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(100)


def _choose(names: list[str], layer: str | None) -> str:
    listed = ", ".join(map(repr, names))
    if not names:
        raise InputError("There is no layer of polygons. Export the outline as polygons.")
    if layer is None and len(names) > 1:
        raise InputError(f"There are several layers of polygons: {listed}. Name one with layer.")
    matches = [name for name in names if layer is None or name.casefold() == layer.casefold()]
    if not matches:
        raise InputError(f"There is no layer of polygons named {layer!r}. Choose from {listed}.")
    return layer if layer in matches else matches[0]


def _unzip(path: Path, layer: str | None, folder: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {info.filename.lower(): info for info in archive.infolist()}
            layers = {}
            for name, info in members.items():
                if name.endswith(".shp") and not PurePosixPath(name).name.startswith("._"):
                    with archive.open(info) as file:
                        if int.from_bytes(file.read(36)[32:], "little") in _POLYGON_TYPES:
                            stem = PurePosixPath(info.filename).stem
                            layers[info.filename[:-4] if stem in layers else stem] = name[:-4]
            chosen = layers[_choose(list(layers), layer)]
            for suffix in (".shp", ".shx", ".dbf", ".prj"):
                if member := members.get(chosen + suffix):
                    if member.file_size > _UNZIPPED_BYTES:
                        raise InputError(f"{member.filename} is larger than a shapefile can be.")
                    with archive.open(member) as source, (folder / f"outline{suffix}").open("wb") as target:
                        shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(f"Cannot unzip it ({error}). Give the shapefile itself.") from None


def _shapefile(path: Path, notes: list[str]) -> _Contents:
    header = _start(path)
    if not header.startswith(b"\0\0\x27\x0a"):
        raise InputError("This is not a shapefile. Export the outline again.")
    if path.stat().st_size < 2 * int.from_bytes(header[24:28], "big"):
        raise InputError("The shapefile is cut short. Copy or export it again.")
    if not path.with_suffix(".shx").exists():
        raise InputError("The shapefile's index, ending in .shx, is missing. Put it beside the .shp file.")
    prj = path.with_suffix(".prj")
    written = read_text(prj, strict=False).strip() if prj.exists() else ""
    polygons, crs = _features(path, None, notes)
    return polygons, crs or written or None


def _features(path: Path, layer: str | None, notes: list[str]) -> _Contents:
    try:
        import pyogrio
        from pyogrio.errors import CRSError, DataLayerError, DataSourceError
    except ImportError:
        raise InputError(
            'Shapefiles and GeoPackages need pyogrio. Run `pip install ".[gis]"`, or export GeoJSON.'
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL's remarks on ring order and dropped heights
            kinds = ("Polygon", "Surface", "Unknown", "Collection")
            names = [name for name, kind in pyogrio.list_layers(path) if any(k in str(kind) for k in kinds)]
            meta, _, blobs, _ = pyogrio.raw.read(path, layer=_choose(names, layer), columns=[], force_2d=True)
            shapes = shapely.from_wkb(blobs, on_invalid="fix")
    except (DataSourceError, DataLayerError, CRSError, shapely.errors.ShapelyError, UnicodeError) as error:
        reason = str(error).replace(f"{path.parent}/", "")[:200]
        raise InputError(f"The file is damaged ({reason}). Export the outline again.") from None
    if empty := sum(shape is None for shape in shapes):
        notes.append(f"Left out {empty} feature(s) with no geometry that can be read.")
    geometries = [shapely.geometry.mapping(shape) for shape in shapes if shape is not None]
    return polygons_in({"type": "GeometryCollection", "geometries": geometries}, notes), meta["crs"]
