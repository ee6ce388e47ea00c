"""Run gmsh, VTK and GDAL in a process of their own, since a bad file can crash or stall them."""

import json
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fem_on.errors import InputError
from fem_on.geometry.raw import VOLUME, Block, RawMesh, positions


def run_worker(
    worker: str,
    source: Path,
    *arguments: Any,
    content: bytes | None = None,
    environment: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Run a script in `workers` on a file, or on `content` under that name in an empty folder."""
    with TemporaryDirectory(prefix="fem_on-") as folder:
        if content is not None:
            source = Path(folder, source.name)
            source.write_bytes(content)
        script = Path(__file__).with_name("workers") / "main.py"
        done = subprocess.run(
            [sys.executable, script, worker, source.absolute(), json.dumps(arguments)],
            cwd=folder,
            env={**os.environ, **(environment or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            start_new_session=True,
        )
        if done.returncode == -signal.SIGALRM:
            raise InputError("Reading it took too long. Look for an endless loop or a tiny mesh size.")
        if done.returncode:
            raise InputError(
                "The reader crashed: the file is damaged, or too large for memory. Export it again."
            )
        answer = pickle.loads(Path(folder, "answer.pickle").read_bytes())
    if "error" in answer:
        raise InputError(answer["error"].replace(f"{folder}/", ""))
    return answer


def read_isolated(worker: str, source: Path, *arguments: float, content: bytes | None = None) -> RawMesh:
    """The mesh that a worker reads."""
    mesh = run_worker(worker, source, *arguments, content=content)
    if mesh.get("volume"):
        raise InputError(VOLUME)
    blocks = []
    for numbers, corners, per_side, rows in mesh["blocks"]:
        nodes = numbers.astype(np.int64)
        nodes = positions(mesh["tags"], nodes) if "tags" in mesh else nodes
        blocks.append(Block(nodes, int(corners), rows, int(per_side)))
    notes, structured = tuple(mesh.get("notes", ())), mesh.get("structured", False)
    return RawMesh(mesh["points"], blocks, mesh["point"], mesh["cell"], notes, structured)
