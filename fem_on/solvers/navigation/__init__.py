"""Optimal Navigation: the chain of windows, and the solvers of one window."""
