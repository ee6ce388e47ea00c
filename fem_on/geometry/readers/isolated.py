"""Run gmsh scripts and VTK's readers in a process of their own, since a bad file can crash or stall them."""

import json
import signal
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from fem_on.errors import InputError
from fem_on.geometry.raw import VOLUME, Block, RawMesh, positions


def read_isolated(worker: str, source: Path, *arguments: float, content: bytes | None = None) -> RawMesh:
    """Run a script in `workers` on a file, or on `content` under that name in an empty folder."""
    with TemporaryDirectory(prefix="fem_on-") as folder:
        if content is not None:
            source = Path(folder, source.name)
            source.write_bytes(content)
        script = Path(__file__).with_name("workers") / "main.py"
        command = [sys.executable, str(script), worker, str(source.absolute()), *map(str, arguments)]
        done = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, start_new_session=True
        )
        if done.returncode == -signal.SIGALRM:
            raise InputError("Reading it took too long. Look for an endless loop or a tiny mesh size.")
        if done.returncode:
            raise InputError(
                "The reader crashed: the file is damaged, or too large for memory. Export it again."
            )
        report = json.loads(Path(folder, "report.json").read_text())
        if "error" in report:
            raise InputError(report["error"].replace(f"{folder}/", ""))
        if report.get("volume"):
            raise InputError(VOLUME)
        with np.load(Path(folder, "arrays.npz")) as stored:
            arrays = dict(stored)

    blocks = []
    for index, (corners, per_side) in enumerate(report["blocks"]):
        nodes = arrays[f"nodes{index}"]
        nodes = positions(arrays["tags"], nodes) if "tags" in arrays else nodes
        blocks.append(Block(nodes, corners, arrays[f"rows{index}"], per_side))
    data = [{name: arrays[f"{kind}{k}"] for k, name in enumerate(report[kind])} for kind in ("point", "cell")]
    return RawMesh(arrays["points"], blocks, data[0], data[1], tuple(report["notes"]), report["structured"])
