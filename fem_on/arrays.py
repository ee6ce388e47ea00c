"""Names for the array types used throughout."""

from typing import Any

from numpy.typing import NDArray

# The names say what an array holds; NumPy's stubs cannot follow dtypes through arithmetic.
type Floats = NDArray[Any]
type Integers = NDArray[Any]
type Flags = NDArray[Any]
