"""What `solver.accuracy` means for a map of the density."""

# The L1 error of a density may be this many times the accuracy. It is about the least that the eye notices.
MAP_ALLOWANCE = 3.0
