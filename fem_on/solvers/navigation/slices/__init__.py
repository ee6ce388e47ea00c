"""One window of Optimal Navigation."""
