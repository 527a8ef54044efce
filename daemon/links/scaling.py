"""Converts between the plant's numbers and iesd's values."""

import math

from daemon.links.base import RawValue
from daemon.settings.links import LinkPoint, ValueRangeError, fitted


def _means_absent(point: LinkPoint, number: float) -> bool:
    """Whether a number is the point's code for "no value"."""
    if point.absent is None:
        return False
    tolerance = 0 if float(point.absent).is_integer() else 1e-7  # a float32 rounds a fraction
    return math.isclose(number, point.absent, rel_tol=tolerance)


def value_of(point: LinkPoint, raw: RawValue) -> float | None:
    """A point's number in iesd's unit. None if the plant says that it has no value."""
    if _means_absent(point, raw.number) or not math.isfinite(raw.number):
        return None
    return raw.number * 10.0**raw.exponent / point.scale


def plant_number(point: LinkPoint, value: float, kind: str, exponent: int = 0) -> float:
    """Scale a value to the plant's unit, and fit it to the point's type."""
    number = fitted(value * point.scale / 10.0**exponent, kind)
    if _means_absent(point, number):
        raise ValueRangeError(f"{number:g} is its code for no value")
    return number
