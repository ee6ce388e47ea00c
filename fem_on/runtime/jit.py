"""Compilation of UFL forms and expressions."""

from typing import Any

from fem_on.runtime.stack import dolfinx


def compile_form(form: Any) -> Any:
    return dolfinx.fem.form(form)


def compile_expression(expression: Any, points: Any, comm: Any) -> Any:
    return dolfinx.fem.Expression(expression, points, comm=comm)
