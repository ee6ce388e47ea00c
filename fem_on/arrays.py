"""The array types used throughout, and the constant that spreads samples."""

from typing import Any

from numpy.typing import NDArray

# The names say what an array holds; NumPy's stubs cannot follow dtypes through arithmetic.
type Floats = NDArray[Any]
type Integers = NDArray[Any]
type Flags = NDArray[Any]

# Multiples of this, modulo 1, spread evenly and fall in step with no cycle.
GOLDEN = (5**0.5 - 1) / 2
