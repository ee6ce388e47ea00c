"""Short digests that stand for the content of data, wherever its file is kept."""

import hashlib
from typing import Any

import numpy as np


def digest(*arrays: Any) -> str:
    """A digest of arrays of numbers and of text. Stored runs hold these, so the recipe must not change."""
    sha = hashlib.sha256()
    for array in arrays:
        sha.update(array.encode() if isinstance(array, str) else (np.asarray(array, float) + 0.0).tobytes())
    return f"content {sha.hexdigest()[:16]}"
