import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_on import limits
from fem_on.case.formula import parse
from fem_on.errors import InputError


def value(text):
    return parse(text, "f")(x=np.array(0.3), y=np.array(-2.0), t=5.0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 1.18),
        ("-x^2", -0.09),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("8/4/2 - 1 - -1", 1),
        ("EXP(0) + Pi + e + 1e-1 + .5", 1.6 + math.pi + math.e),
        ("atan2(y, x)", math.atan2(-2, 0.3)),
        ("erf(x) + tanh(t) + abs(y)", math.erf(0.3) + math.tanh(5) + 2),
        ("min(4, x, y, 7) + max(x, y)", -1.7),
        ("where(y > 0, log(y), 7)", 7),
        ("(0 < x < 0.2) + 2*(0 < x <= 1 < t)", 2),
        ("(x > 0) - (y > 0) + (x > 0 & y > 0) + 4*(x < 0 or y < 0)", 5),
        ("\u22122 \u00d7 x", -0.6),
        ("9**9**9", math.inf),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "t", "2.0", "0.5"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from(["+", "-", "*", "/", "**"]), part).map("".join),
        part.map("({})".format),
        part.map("-{}".format),
    ),
    max_leaves=8,
)


@given(ARITHMETIC)
def test_precedence_is_that_of_python(text):
    with np.errstate(all="ignore"):
        typed = text.replace("2.0", "a").replace("0.5", "b")
        expected = eval(typed, dict(zip("xtab", np.array([0.3, 5, 2, 0.5]), strict=True)))
    np.testing.assert_allclose(value(text.replace("**", "^")), expected, rtol=1e-9)


@given(
    st.lists(st.sampled_from([*"xy1.,()+-*/^<&_ '", "min", "sin", "where", "and"]), max_size=9).map("".join)
)
def test_any_text_is_evaluated_or_refused(text):
    try:
        formula = parse(text, "f")
    except InputError as error:
        assert str(error).startswith("f, character")
    else:
        assert np.shape(formula(x=1.0, y=2.0)) == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not known"),
        ("x.real", "not expected"),
        ("sqr(x)", "Did you mean sqrt"),
        ("2x", r"\* is missing"),
        ("0,5*x", "decimals with a point"),
        ("atan2(x)", "takes 2 arguments"),
        ("(x + 1", r"'\)' is needed"),
        ("x*T", "'T' is not known"),
        ("1e999", "too large"),
        ("(" * 101 + "x" + ")" * 101, "nested deeper"),
        ("-" * 5000 + "x", "nested deeper"),
        ("x^" * 5000 + "x", "nested deeper"),
        ("x+" * limits.FORMULA_LENGTH + "x", "above the limit"),
        ("(0<" * 60 + "x" + "<1)" * 60, "too many comparisons"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, "f")


def test_formulas_at_the_limits_work_and_pickle():
    flat = pickle.loads(pickle.dumps(parse("+".join(["x"] * 10_000), "f")))
    assert flat(x=1.0) == 10_000
    assert value("0 or 1 and 0 < 1 + 1*abs(" * 100 + "x" + ")" * 100) == 1


def test_a_condition_does_not_hide_nan():
    assert np.isnan(value("where(sqrt(y) > 1, 1, 2)"))
