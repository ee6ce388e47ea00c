"""Fill values, told from measurements by how they stand among them."""

from types import SimpleNamespace

import numpy as np
import pytest

from fem_on.data.missing import without_fill

EVEN = np.linspace(1, 2, 50)
SKEWED = np.array([0, 0, 0, 0, 1, 1, 2, 3, 4, 6, 7, 9, 14, 20, 55])


def judged(values, declared=(), **options):
    scaling = SimpleNamespace(warnings=[])
    kept = without_fill(np.array(values, float), "a", "data", options, scaling, declared)
    return kept[~np.isnan(kept)].tolist(), " ".join(scaling.warnings)


@pytest.mark.parametrize(
    ("real", "marks"),
    [
        (EVEN, [254, 255]),
        (EVEN, range(32761, 32768)),
        (EVEN, [-3.4e38, -9999, -999, -99, 65535]),
        (EVEN - 1.5, [-99.9]),
        (range(101), [255] * 9),
        (range(-100, 0), [-327.68] * 9),
        ([0, 1], [-9999, -999, -99]),
        ([2], [32767]),
    ],
)
def test_evident_fill_values_are_left_out_and_the_warning_gives_the_setting(real, marks):
    kept, warning = judged([*real, *marks])
    assert kept == list(real)
    listed = ", ".join(f"{mark:.10g}" for mark in sorted(set(marks)))
    assert f"nodata = {listed} " in warning or f"nodata = [{listed}]" in warning
    assert judged([*real, *marks], nodata=list(marks)) == (kept, "")


@pytest.mark.parametrize(
    ("real", "marks"),
    [
        (EVEN, [-23456, -12345]),
        (EVEN, [-1]),
        (-EVEN, [-1000]),
        (EVEN, [251]),
        (range(200, 3000, 7), [1000000]),
        (SKEWED, [255]),
        (range(-11000, 0, 7), [-9999] * 9),
    ],
)
def test_doubtful_values_are_kept_with_a_warning(real, marks):
    kept, warning = judged([*real, *marks])
    assert kept == [*real, *marks]
    assert "used as a measurement" in warning and all(str(mark) in warning for mark in marks)


@pytest.mark.parametrize(
    "values",
    [
        [*EVEN, 250.37],
        [*EVEN, -0.99],
        [*EVEN, -1.28],
        [*SKEWED * 100, 9900],
        [0, 1, 5, 100, 200, 255],
        [-707, 10, 900, 2500, 4000, 8000],
        np.exp(-(np.arange(8.0) ** 2)),
    ],
)
def test_real_extremes_are_kept_without_a_word(values):
    assert judged(values) == (list(values), "")


@pytest.mark.parametrize(
    ("stored", "declared"), [(-1234.5678, -1234.57), (-999.999, -1000), (-(2**31), -2.14748e9)]
)
def test_a_mark_declared_with_fewer_digits(stored, declared):
    assert judged([*EVEN, stored], [declared]) == judged([*EVEN, stored], nodata=declared) == (list(EVEN), "")
    close = declared * np.linspace(0.9995, 1.0005, 30)
    assert judged(close, [declared]) == (list(close), "")
