"""What is solved: the dimensionless problem and the terms of its free energy."""
