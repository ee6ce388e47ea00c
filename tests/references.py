"""Solutions that share no code or method with the package. The tests use the benchmark's."""

from pathlib import Path
from runpy import run_path

uptakes = run_path(str(Path(__file__).parents[1] / "benchmarks/jobs/references.py"))["uptakes"]
