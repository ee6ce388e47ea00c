"""Virtual rasters (VRT), as far as they only crop, scale, warp or join local rasters.

A VRT can also name servers and hold code. So GDAL is given a checked copy, with only what is listed here.
"""

import os
import re
from pathlib import Path
from xml.etree import ElementTree

from fem_on.errors import InputError
from fem_on.geometry.readers.plain import start_of

_LINKS = ("SourceFilename", "SourceDataset")
# The elements and attributes that gdalbuildvrt, gdal_translate and gdalwarp write.
_PLAIN = re.compile(
    r"VRT(Dataset|RasterBand)|raster[XY]Size|subClass|SRS|dataAxisToSRSAxisMapping|coordinateEpoch|band|dataType"
    r"|(Src|Dst)?(Inv)?GeoTransform|[bB]lock[XY]Size|Metadata|MDI|domain|key|Description|UnitType|Offset|Scale"
    r"|(Hide)?NoDataValue|NODATA|Color(Interp|Table)|Entry|c[1-4]|Category(Names)?|(Use)?MaskBand|OverviewList"
    r"|(Simple|Complex|Averaged)Source|Source(Band|Properties|SRS)|relativeToVRT|shared|name"
    r"|resampling|Raster[XY]Size|DataType|(Src|Dst)(Rect|Min|Max|AlphaBand|NoData(Real|Imag))|[xy](Off|Size)|LUT"
    r"|Scale(Offset|Ratio)|Exponent|GDALWarpOptions|WarpMemoryLimit|ResampleAlg|WorkingDataType|Option|Options"
    r"|(Approx|Base|GenImgProj|Reproject|Reprojection)?Transformer|MaxError|TargetSRS|Band(List|Mapping)|src|dst"
    r"|Cutline|VRT(Warped|Sourced)(Dataset|RasterBand)"
)
_UNUSED = ("Histograms", "GDALRasterAttributeTable", "Overview")
_DEEPEST = 4  # ends a VRT that refers to itself


def is_vrt(path: Path) -> bool:
    return b"<VRTDataset" in start_of(path, 1024)


def checked(path: Path, sources: list[Path], depth: int = 0) -> str:
    """Its XML, with absolute names and any VRT within it written out. `sources` gains the files named."""
    try:
        if b"<!DOCTYPE" in (content := path.read_bytes()) or depth > _DEEPEST:
            raise ElementTree.ParseError("it has a DOCTYPE, or refers to itself")
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path} is not a plain VRT ({error}). Export a GeoTIFF.") from None
    for element in root.iter():
        element[:] = [child for child in element if child.tag not in _UNUSED]
        # GDAL takes an attribute for an element of the same name, so both are checked.
        for word in (element.get("subClass", "SRS"), *element.attrib, *{element.tag} - {*_LINKS}):
            if not _PLAIN.fullmatch(word):
                raise InputError(
                    f"{path} uses {word[:40]}, and a VRT may only crop, scale, warp or join local rasters. "
                    "Export a GeoTIFF."
                )
        if element.tag in _LINKS:
            sources.append(source := _source(path, (element.text or "").strip()))
            element.clear()
            element.text = checked(source, sources, depth + 1) if is_vrt(source) else str(source)
    for band in root.findall("VRTRasterBand"):
        if len(band.findall("*/SourceFilename")) > 1 and band.find("NoDataValue") is None:
            band.set("dataType", "Float64")  # GDAL would fill the gaps between tiles with 0
            ElementTree.SubElement(band, "NoDataValue").text = "nan"
    return ElementTree.tostring(root, "unicode")


def _source(path: Path, name: str) -> Path:
    source = (path.parent / name.replace("\\", "/")).absolute()
    if not re.match(r"/+vsi|.*://", name) and (os.path.isfile(source) or os.path.isdir(source)):
        return source
    raise InputError(
        f"{path} refers to {name[:200]}, which is no local file, and other links are not followed. "
        "Restore that file, or export a GeoTIFF."
    )
