"""Checks of arguments. Each takes an argument's name and value, and returns the clean value or raises a ValueError."""

import math
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return float(value)


def probability(name: str, value: Any, *, closed: bool = False) -> float:
    """0 and 1 themselves pass only if the interval is `closed`."""
    if closed and not 0 <= finite(name, value) <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    if not closed and not 0 < finite(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if finite(name, value) < least or value != int(value):
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return str(value)


def vector(name: str, values: ArrayLike) -> Array:
    """`values` as a contiguous float64 vector, copied only if it must be."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked samples")
    array = np.atleast_1d(values)
    if array.dtype.kind not in "fiu" or array.ndim != 1:
        raise ValueError(f"{name} must be a 1-D array of real numbers, got {array.dtype} of shape {array.shape}")
    return np.ascontiguousarray(array, dtype=np.float64)


def channels(names: Sequence[str], arrays: Sequence[Any]) -> tuple[Array, ...]:
    """The `arrays` as vectors of one length. If they carry units, as Pint's do, all are given in that of the first."""
    units = [getattr(x, "units", getattr(x, "unit", None)) for x in arrays]
    data = []
    for name, x, unit in zip(names, arrays, units, strict=True):
        if str(unit) != str(units[0]):
            try:
                x = x.to(units[0] or "no unit")
            except (AttributeError, TypeError, ValueError):
                found = " and ".join(str(each or "none") for each in units)
                raise ValueError(f"the channels differ in their units, {found}: convert them to one") from None
        data.append(vector(name, getattr(x, "magnitude", x)))
    if data[0].size != data[-1].size:
        raise ValueError(f"the channels differ in length: {data[0].size} and {data[-1].size}")
    return tuple(data)


def all_finite(name: str, values: Array, before: int = 0) -> Array:
    """Refuse NaN and infinity; `before` samples came earlier in the same stream."""
    good = np.isfinite(values)
    if not good.all():
        at = int(good.argmin())
        raise ValueError(f"{name} is not finite at sample {before + at + 1}: {values[at]}")
    return values


def from_db(snr_db: float) -> float:
    """The linear power ratio of a level in decibels."""
    if abs(finite("snr_db", snr_db)) > 300:
        raise ValueError(f"snr_db must lie between -300 and 300, got {snr_db}")
    return float(10 ** (snr_db / 10))
