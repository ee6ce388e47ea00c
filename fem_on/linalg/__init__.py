"""Wrappers round the matrices, solvers and options of PETSc. They know nothing of meshes."""
