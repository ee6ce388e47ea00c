"""Write a result as a GeoTIFF or a NetCDF file, for QGIS or R.

Each pixel holds the exact mean of the density over it, so the mass is kept.
"""

import argparse

from fem_on.cli import options, terminal


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=options.path, metavar="DIR", help="a result folder")
    parser.add_argument("--out", type=options.path, required=True, metavar="FILE", help="ends in .tif or .nc")
    parser.add_argument("--fields", nargs="+", metavar="NAME", help="default: density in .tif, all in .nc")
    parser.add_argument("--times", type=float, nargs="+", metavar="T", help="default: every frame")
    parser.add_argument("--pixel", metavar="SIZE", help='the side of a pixel, such as "100 m"')
    parser.add_argument("--crs", help="a reference system such as EPSG:4326 (default: the model's plane)")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE")


def execute(arguments: argparse.Namespace) -> None:
    from fem_on.output.exporting import export

    wanted = {name: getattr(arguments, name) for name in ("fields", "times", "pixel", "crs", "overwrite")}
    data = export(arguments.folder, arguments.out, **wanted)
    counts = " by ".join(str(data.sizes[axis]) for axis in "xy" if axis in data.sizes)
    size = f"{data.attrs['pixel_size']:g} {data['x'].attrs['units']}".removesuffix(" 1").removesuffix("_east")
    times = data.sizes["time"]
    terminal.say(f"Wrote {arguments.out}: {counts} pixels of {size}, at {times} time{'s' * (times > 1)}")
