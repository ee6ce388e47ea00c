"""The schemes in time: Keller-Segel steps, Optimal Navigation windows and the stationary state."""
