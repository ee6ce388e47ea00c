"""`main.py WORKER FILE [NUMBER ...]` leaves report.json and arrays.npz in the working folder."""

import json
import os
import resource
import signal
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np


def save(mesh: dict[str, Any]) -> dict[str, Any]:
    if "points" not in mesh:
        return mesh
    arrays: dict[str, Any] = {name: mesh[name] for name in ("points", "tags") if name in mesh}
    for index, (nodes, _, _, rows) in enumerate(mesh["blocks"]):
        arrays |= {f"nodes{index}": nodes.astype(np.int64), f"rows{index}": rows}
    for kind in ("point", "cell"):
        arrays |= {f"{kind}{index}": values for index, values in enumerate(mesh[kind].values())}
    np.savez("arrays.npz", **arrays)
    return {
        "blocks": [(int(corners), int(per_side)) for _, corners, per_side, _ in mesh["blocks"]],
        "point": list(mesh["point"]),
        "cell": list(mesh["cell"]),
        "notes": mesh.get("notes", []),
        "structured": mesh.get("structured", False),
    }


def main(worker: str, path: str, *numbers: str) -> None:
    with suppress(ValueError, OSError):  # not every system lets these be set
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        resource.setrlimit(resource.RLIMIT_DATA, (memory * 3 // 4, memory * 3 // 4))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(60 + os.path.getsize(path) // 1_000_000)
    try:
        report = save(import_module(worker).read(path, *map(float, numbers)))
    except (ImportError, OSError) as error:
        report = {"error": f"The reader could not run ({error}). Check the installation and the disk space."}
    Path("report.json").write_text(json.dumps(report))


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent))
    main(*sys.argv[1:])
