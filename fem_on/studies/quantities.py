"""Arithmetic on the values of a case, which are numbers or text such as "2 day"."""

from fem_on.data.units import Units, split_quantity
from fem_on.errors import InputError
from fem_on.wording import shown

type Value = float | str


def parts(value: Value) -> tuple[float, str]:
    """The number and the unit, which may be empty."""
    if not isinstance(value, str):
        return float(value), ""
    if (split := split_quantity(value)) is None:
        raise InputError(f'Cannot read {shown(value)}. Write a number, or a quantity such as "2 day".')
    return split


def scaled(value: Value, factor: float) -> Value:
    size, unit = parts(value)
    # Rounding lets two ways to the same value meet in one stored run.
    size = float(f"{size * factor:.12g}")
    return f"{size!r} {unit}" if unit else size


def ratio(value: Value, reference: Value, key: str) -> float:
    """How many times `reference` the value of `key` is."""
    (size, unit), (base, base_unit) = parts(value), parts(reference)
    if size and unit != base_unit:
        if not (unit and base_unit):
            raise InputError(f"Write {key} like {shown(reference)}, not {shown(value)}.")
        size = Units.convert(value, key, Units.unit_of(str(reference), key))
    return size / base


def in_seconds(time: Value) -> float:
    """A time as a number that can be compared with the others of its case."""
    return ratio(time, "1 s", "a time") if isinstance(time, str) else time
