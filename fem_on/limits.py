"""Sizes past which input is refused, all well above real use."""

VERTICES = 20_000_000
WINDOWS = 10_000_000
FRAMES = 10_000
SLICES = 1024
FORMULA_LENGTH = 20_000
FORMULA_DEPTH = 100
