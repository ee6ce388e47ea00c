"""A frame of a saved run, brought back from the coordinates and units it was written in."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fem_on.arrays import Floats
from fem_on.data.dates import is_date
from fem_on.data.fingerprint import digest
from fem_on.data.placement import LON_LAT
from fem_on.data.scaling import Scaling
from fem_on.data.scattered import OnMesh, on_mesh
from fem_on.data.units import Units, parse_unit
from fem_on.errors import InputError
from fem_on.formats import SUMMARY_FORMAT
from fem_on.geometry import Mesh
from fem_on.text import read_text
from fem_on.wording import shown


def read_frame(table: Mapping[str, Any], key: str, scaling: Scaling, unit: Any) -> OnMesh:
    folder = Path(table["run"])
    folder = folder.parent if folder.name == "fields.pvd" else folder
    case, labels = _summary(folder)
    mesh, fields = _read_vtu(_frame_file(folder, table.get("time"), labels, key))
    name = table.get("field", "density").lower()
    if name not in fields:
        raise InputError(
            f"The run in {folder} has no scalar field {shown(name)}. It has {', '.join(fields)}."
        )
    if mesh.dim != scaling.domain.dim:
        raise InputError(f"The run in {folder} is {mesh.dim}D, but the domain is {scaling.domain.dim}D.")
    values = fields[name]
    if scaling.units and name in labels:
        hint = f" That is the unit of the saved run's {name}."
        # A stimulant in arbitrary units may be made from any field.
        if not unit.dimensionless:
            values = values * Units.convert(f"1 {labels[name]}", key, unit, hint)
    elif bool(scaling.units) != bool(labels):
        scaling.notes.append(
            f"Only one of this case and {folder.name} has units, so {key} takes its bare numbers."
        )
    points = _placed(mesh.points, fields, case, labels, scaling, folder)
    return on_mesh(Mesh(points, mesh.cells), values, digest(mesh.points, values))


def _summary(folder: Path) -> tuple[Mapping[str, Any], Mapping[str, str]]:
    """The run's case, and the units of its results."""
    if not (folder / "fields.pvd").is_file():
        raise InputError(f"{folder} is not the folder of a run: it has no fields.pvd.")
    path = folder / "summary.json"
    try:
        summary = json.loads(read_text(path))
        if summary.get("format_version", 1) > SUMMARY_FORMAT:
            raise InputError(f"{folder} was written by a newer fem_on. Upgrade to read it.")
        return dict(summary.get("case", {})), dict(summary.get("units") or {})
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, so the run's coordinates and units are not known.") from None


def _frame_file(folder: Path, time: str | float | None, labels: Mapping[str, str], key: str) -> Path:
    index = folder / "fields.pvd"
    try:
        entries = list(ElementTree.parse(index).iter("DataSet"))
        times = np.array([float(entry.attrib["timestep"]) for entry in entries])
        files = [folder / entry.attrib["file"] for entry in entries]
    except (ElementTree.ParseError, OSError, KeyError, ValueError):
        raise InputError(f"{index} is damaged.") from None
    if not files:
        raise InputError(f"The run in {folder} has no frames yet.")
    if time is None:
        return files[times.argmax()]
    if is_date(time):
        raise InputError(f'{key}.time must be the time from the start of that run, such as "5 day".')
    if isinstance(time, str) and "time" not in labels:
        raise InputError(f"The run in {folder} has no units, so {key}.time must be a bare number.")
    wanted = (
        Units.convert(time, f"{key}.time", parse_unit(labels["time"], key)) if isinstance(time, str) else time
    )
    order = np.argsort(np.abs(times - wanted))
    if abs(times[order[0]] - wanted) > 1e-5 * wanted:
        nearest = " and ".join(f"{time:.6g}" for time in np.sort(times[order[:2]]))
        nearest += f" {labels['time']}" if "time" in labels else ""
        raise InputError(f"The run in {folder} has no frame at {time}. The nearest: {nearest}.")
    return files[order[0]]


def _read_vtu(path: Path) -> tuple[Mesh, dict[str, Floats]]:
    import meshio

    try:
        frame = meshio.vtu.read(str(path))
        dim = 2 if "triangle" in frame.cells_dict else 1
        mesh = Mesh(
            np.array(frame.points[:, :dim], float), frame.cells_dict["triangle" if dim == 2 else "line"]
        )
    except Exception:  # meshio passes on whatever its parsers raise
        raise InputError(f"The frame {path} is missing or damaged.") from None
    return mesh, {
        name: data.ravel() for name, data in frame.point_data.items() if data.size == len(mesh.points)
    }


def _placed(
    points: Floats,
    fields: Mapping[str, Floats],
    case: Mapping[str, Any],
    labels: Mapping[str, str],
    scaling: Scaling,
    folder: Path,
) -> Floats:
    """The frame's vertices as dimensionless points of the present case."""
    placement, domain = scaling.placement, scaling.domain
    if placement.projection is not None and "longitude" in fields and "latitude" in fields:
        degrees = np.column_stack([fields["longitude"], fields["latitude"]])
        return placement.from_crs(degrees, None if placement.projection.geographic else LON_LAT)
    rescaled = case.get("domain", {}).get("rescale", False)
    if case.get("output", {}).get("coordinates", "scaled" if rescaled else "") == "scaled" and (
        rescaled or labels
    ):
        if "length_scale" in case.get("units", {}):
            raise InputError(
                f"The run in {folder} was written in multiples of its own length scale. "
                'Run it with output.coordinates = "file".'
            )
        # Its centroid and size are not recorded, so it is taken to be of the present domain.
        return domain.centroid + domain.area ** (1 / domain.dim) * points
    if scaling.units and "coordinates" in labels and "longitude" not in fields:
        unit = scaling.units.coordinates
        return placement.from_projected(
            points * Units.convert(f"1 {labels['coordinates']}", folder.name, unit)
        )
    return placement.from_file(points)
