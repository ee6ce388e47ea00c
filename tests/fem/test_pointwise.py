"""NumPy's values of an expression against UFL's own, which it finds one point at a time."""

import math

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl.algorithms import expand_derivatives

from fem_on.equations.symbols import symbols
from fem_on.fem.pointwise import pointwise

S = symbols(2)
# Each takes two expressions between 0 and 1 to another, so that any nesting has a value.
OPERATIONS = [
    lambda a, b: (a + b) / 2,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b),
    lambda a, b: ((1 + a) / 2) ** (1 + b),
    lambda a, b: abs(a - 0.7 * b),
    lambda a, b: ufl.sqrt(1 + a) * ufl.exp(-b) / 2,
    lambda a, b: ufl.ln(1 + a) * ufl.erf(b),
    lambda a, b: ufl.sin(a) * ufl.cos(b) * ufl.tan(a / 2),
    lambda a, b: ufl.tanh(a) * ufl.sinh(b) / ufl.cosh(b),
    lambda a, b: ufl.asin(a / 2) * ufl.acos(b / 2) * ufl.atan(a),
    lambda a, b: ufl.atan2(a, 1 + b),
    lambda a, b: ufl.bessel_J(1, a) * ufl.bessel_I(0, b),
    lambda a, b: (ufl.max_value(a, 0.9 * b) + ufl.min_value(a, 0.4)) / 2,
    lambda a, b: ufl.conditional(ufl.And(ufl.lt(a, 0.61), ufl.Not(ufl.ge(b, 0.53))), a, b),
    lambda a, b: ufl.dot(ufl.as_vector([a, b]), S.x) / 2,
]
EXPRESSIONS = st.recursive(
    st.sampled_from([S.rho, ufl.variable(S.rho), S.x[0], S.x[1]]),
    lambda parts: st.builds(lambda f, a, b: f(a, b), st.sampled_from(OPERATIONS), parts, parts),
    max_leaves=4,
)


@settings(max_examples=80)
@given(EXPRESSIONS)
def test_values_and_derivatives(expression):
    rho, *x = np.random.default_rng(0).uniform(0.1, 0.9, (3, 4))
    function, places = pointwise(expression), zip(rho, *x, strict=True)
    expected = [expand_derivatives(expression)(point, {S.rho: value}) for value, *point in places]
    np.testing.assert_allclose(function({S.rho: rho, S.x: x}, 4), expected, rtol=1e-12)
    ahead, behind = (function({S.rho: rho + h, S.x: x}, 4) for h in (1e-6, -1e-6))
    slope = function.diff(S.rho)({S.rho: rho, S.x: x}, 4)
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("expression", "degrees"),
    [
        (0 * S.phi, set()),
        (ufl.exp(S.a), {0}),
        (S.phi * (S.phi + 1) / S.a, {1, 2}),
        (ufl.grad(S.phi) ** 2 + ufl.grad(S.phi)[0] ** 2, {2}),
        (ufl.conditional(S.x[0] > 0, S.phi, 1), {0, 1}),
        (ufl.conditional(S.phi > 0, S.phi, 1), {math.inf}),
        (S.a / S.phi, {math.inf}),
        (abs(S.phi) + S.phi, {1, math.inf}),
    ],
)
def test_degrees(expression, degrees):
    assert pointwise(expression).degrees(S.phi) == degrees
