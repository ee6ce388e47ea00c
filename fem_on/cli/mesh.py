"""Write and draw the mesh that a case would use."""

import argparse
import logging

from fem_on.cli import options, terminal

COLLECTIVE = True  # the work is serial, but the library that does it starts MPI


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    parser.add_argument(
        "--out",
        type=options.path,
        required=True,
        metavar="FILE",
        help="a .vtu, .vtk or .msh file; the picture goes beside it as .png",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")


def execute(arguments: argparse.Namespace) -> None:
    from fem_on.runtime.parallel import on_root
    from fem_on.runtime.stack import MPI

    on_root(MPI.COMM_WORLD, lambda: _write(arguments))


def _write(arguments: argparse.Namespace) -> None:
    from fem_on.geometry import Mesh
    from fem_on.output.files import refuse_existing, writing
    from fem_on.output.meshes import check_format, write_mesh
    from fem_on.plotting.meshes import draw_mesh
    from fem_on.resolution import mesh_for

    file = arguments.out
    check_format(file)
    picture = file.with_suffix(".png")
    for path in (file, picture):
        refuse_existing(path, arguments.overwrite)
    problem, mesh = mesh_for(options.read_case(arguments))
    for note in problem.notes:
        logging.getLogger("fem_on").info("%s", note)
    for warning in problem.warnings:
        logging.getLogger("fem_on").warning("%s", warning)
    placed = Mesh(problem.scales.place(mesh.points), mesh.cells)
    with writing(file):
        file.parent.mkdir(parents=True, exist_ok=True)
    write_mesh(file, placed.points, placed.cells, problem.scales.extra(mesh.points))
    draw_mesh(placed, picture, problem.scales.units)
    terminal.say(f"Wrote {file} ({len(mesh.points):,} vertices, {len(mesh.cells):,} cells) and {picture}")
