"""VTK files, legacy and XML."""

import re
from pathlib import Path

from fem_on.errors import InputError
from fem_on.geometry.raw import RawMesh
from fem_on.geometry.readers.isolated import read_isolated
from fem_on.text import read_text


def read(path: Path) -> RawMesh:
    content = path.read_bytes()
    if path.suffix.lower() == ".vtk":
        if not re.match(rb"[^\n]*\n[^\n]*\n\s*binary", content, re.IGNORECASE):
            content = read_text(path, strict=False).replace("\xa0", " ").lstrip().encode() + b"\n"
        if not content.lower().startswith(b"# vtk datafile"):
            raise InputError("This is not a legacy VTK file: it does not start with '# vtk DataFile'.")
        return read_isolated("with_vtk", Path("mesh.vtk"), content=content)
    if b"<!DOCTYPE" in content[: content.find(b"<VTKFile")]:
        raise InputError("A VTK file may not have a DOCTYPE. Remove it.")
    if path.suffix.lower() == ".pvtu":  # read in place, beside its pieces
        return read_isolated("with_vtk", path)
    if b"<AppendedData" not in content:
        content = re.sub(r"\A\s*(<\?xml.*?\?>)?", "", read_text(path, strict=False)).encode()
    if b"<VTKFile" not in content or b"</VTKFile>" not in content:
        raise InputError("This is not a VTK XML file, or it is cut short. Export it again.")
    return read_isolated("with_vtk", Path("mesh.xml"), content=content)
