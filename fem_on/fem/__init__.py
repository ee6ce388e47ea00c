"""The discretisation in space: P1 elements with vertex quadrature, distributed over the ranks."""
