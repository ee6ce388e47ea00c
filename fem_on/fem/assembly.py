"""Assembles any form of P1 coefficients for many sets of their values at once, such as all time levels.

A matrix that is affine in the coefficients that vary is tabulated: DOLFINx assembles it once for each
corner of a cell, and from then on it is a sparse contraction of the coefficients. Any other form is
assembled by DOLFINx for each set of values.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fem_on.arrays import Floats
from fem_on.equations.symbols import Expression, Form
from fem_on.fem import forms
from fem_on.fem.pointwise import Values, integrand, pointwise
from fem_on.fem.transport import Transport
from fem_on.runtime.stack import dolfinx


class Assembled:
    """A linear or bilinear form, with the owned values of those coefficients that are `fixed`. Collective.

    Attributes:
        variables: The other coefficients.
    """

    def __init__(self, transport: Transport, form: Form, fixed: Values) -> None:
        self._transport = transport
        self._functions = {symbol: dolfinx.fem.Function(transport.broken) for symbol in form.coefficients()}
        self._form = forms.on_space(form, transport.broken, self._functions)
        self.variables = [symbol for symbol in self._functions if symbol not in fixed]
        for symbol in self._functions:
            if symbol in fixed:
                self._set(symbol, transport.space.on_cells(fixed[symbol]))

    def __call__(self, values: Values, transposed: bool = False) -> Floats:
        """The vector, or the values of the matrix, for each row of ghosted values of the variables."""
        space, results, matrix = self._transport.space, [], self._matrix()
        for row in range(len(next(iter(values.values())))):
            for symbol in self.variables:
                self._set(symbol, space.on_cells(values[symbol][row, : space.size]))
            elements = self._transport.elements(self._form, matrix)
            results.append(self._transport.summed(elements.swapaxes(1, 2) if transposed else elements))
        return np.array(results)

    def _matrix(self) -> Any:
        return dolfinx.fem.create_matrix(self._form) if self._form.rank == 2 else None

    def _set(self, symbol: Expression, at_corners: Floats | float) -> None:
        self._functions[symbol].x.array[self._transport.broken.dofmap.list] = at_corners


class Tabulated(Assembled):
    """A bilinear form that is affine in its variables."""

    def __call__(self, values: Values, transposed: bool = False) -> Floats:
        constant, tables = self._transposed_tables if transposed else self._tables
        products = [
            (table @ values[symbol].T).T for symbol, table in zip(self.variables, tables, strict=True)
        ]
        if constant is not None:
            products.append(np.tile(constant, (len(next(iter(values.values()))), 1)))
        return sum(products[1:], products[0])

    @cached_property
    def _tables(self) -> tuple[Floats | None, Sequence[csr_array]]:
        return self._tabulate(False)

    @cached_property
    def _transposed_tables(self) -> tuple[Floats | None, Sequence[csr_array]]:
        return self._tabulate(True)

    def _tabulate(self, transposed: bool) -> tuple[Floats | None, Sequence[csr_array]]:
        """The matrix where all variables are zero, unless it is zero too, and a contraction for each."""
        transport, matrix = self._transport, self._matrix()

        def elements() -> Floats:
            return transport.elements(self._form, matrix).swapaxes(1, 2 if transposed else 1)

        constant, tables = elements(), []
        for symbol in self.variables:
            responses = []
            for corner in np.eye(transport.space.dim + 1):
                self._set(symbol, corner)
                responses.append(elements() - constant)
            self._set(symbol, 0.0)
            tables.append(transport.contraction(np.stack(responses, axis=-1)))
        return transport.summed(constant) if constant.any() or not tables else None, tables


def assembler(transport: Transport, form: Form, fixed: Values) -> Assembled:
    """The quickest way to assemble a form whose derivatives have been expanded."""
    variables = [symbol for symbol in form.coefficients() if symbol not in fixed]
    affine = len(form.arguments()) == 2 and pointwise(integrand(form)).degrees(*variables) <= {0, 1}
    return (Tabulated if affine else Assembled)(transport, form, fixed)
