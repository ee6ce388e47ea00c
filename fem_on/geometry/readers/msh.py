"""Gmsh mesh files."""

import re
from pathlib import Path

from fem_on.errors import InputError
from fem_on.geometry.raw import RawMesh
from fem_on.geometry.readers.isolated import read_isolated
from fem_on.geometry.readers.plain import tidy_text

_HEADER = re.compile(rb"\$MeshFormat\r?\n([\d.]+) ([01]) \d+\s")


def read(path: Path) -> RawMesh:
    content = path.read_bytes()
    header = _HEADER.match(content)
    if not header or header[2] == b"0":
        text = re.sub(r"\A\$Comments\n.*?\$EndComments\n", "", tidy_text(path), flags=re.DOTALL)
        content = text.encode()
    # gmsh runs any other content as a script, and any options file it finds beside the mesh.
    if not _HEADER.match(content):
        raise InputError(
            "This is not a Gmsh mesh: it does not start with $MeshFormat. Save it as MSH 2 or 4."
        )
    if b"$EndElements" not in content or not re.search(rb"\$End[A-Za-z]+\s*\Z", content[-200:]):
        raise InputError("The file is cut short, or has no elements. Mesh the domain and save it again.")
    return read_isolated("with_gmsh", Path("mesh.msh"), content=content)
