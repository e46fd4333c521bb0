"""The step of a column of time stamps, seen through rounding, jitter and gaps.

All sizes here are in the unit of the stamps. The thresholds are choices; tests/test_clock.py has the clocks that
they must tell apart.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oscar_lib._checks import Array

_REGULAR = 0.4  # a step is regular if it is within this share of the usual one


@dataclass(frozen=True)
class Step:
    """The time from one row to the next. Made by `find_step`."""

    size: float
    slack: float  #: how far off `size` may be
    short: float  #: the shortest usual step
    uneven: bool  #: whether the steps vary by more than rounding, as a polled log's do


class Rounded(NamedTuple):
    """A step and its count of significant digits, as itself or as a rate. Made by `simplest`."""

    size: float
    digits: int


def find_step(head: Array) -> Step | None:
    """The step of a clock whose first stamps are `head`; None if it does not advance."""
    stamps = head[np.isfinite(head)]
    steps = np.diff(stamps)
    if not np.any(steps > 0):
        return None
    slope, slack = _fit_significant(stamps) or _fit(stamps)
    if slope <= 0:
        return None
    slack = min(max(slack, 1e-9 * slope), 0.05 * slope)
    size = simplest(slope, slack).size
    beyond_rounding = np.abs(steps - size) > 1.001 * resolution(stamps, size) + 0.005 * size
    return Step(
        size, slack, short=min(float(np.quantile(steps, 0.05)), size), uneven=bool(beyond_rounding.mean() > 0.1)
    )


def past_midnight(stamps: Array, cycle: float) -> Array:
    """Times of day that count on where these `stamps` start again, after each `cycle` of seconds, if they have one."""
    if not cycle:
        return stamps
    return stamps + cycle * np.nancumsum(np.round(-np.diff(stamps, prepend=stamps[:1]) / cycle).clip(0))


def has_jump(values: Array, head: Array) -> bool:
    """Whether a step of `values` is no regular one of the ramp that starts with `head`."""
    usual = np.median(np.diff(head))
    return bool(np.any(np.abs(np.diff(values) - usual) > 2 * _REGULAR * usual))


def simplest(step: float, slack: float) -> Rounded:
    """The step, within `slack` of `step`, that has the fewest digits as itself or as a rate."""
    for decimals in range(15):
        for candidate in (1 / float(f"{1 / step:.{decimals}e}"), float(f"{step:.{decimals}e}")):
            if abs(candidate - step) <= slack:
                return Rounded(candidate, decimals + 1)
    return Rounded(step, 16)


def resolution(stamps: Array, step: float) -> Array:
    """For each step between `stamps`, just under the unit to which they were rounded there.

    That is the spacing of floats; or a power of ten, of at least half the usual `step`, of which four
    stamps in a row are multiples.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        single = stamps.astype(np.float32)
        as_stored = single if np.array_equal(single, stamps) else stamps
        found = 1.01 * np.abs(np.spacing(as_stored[1:])).astype(np.float64)
    lowest = math.ceil(math.log10(step / 2))
    for power in range(lowest, lowest + 5):
        unit = 10.0**power
        tolerance = 1e-3 * min(step / unit, 1) + np.spacing(np.abs(stamps) / unit)
        multiple = np.pad(np.abs(stamps / unit - np.round(stamps / unit)) < tolerance, 2, mode="reflect")
        both_ends = multiple[2:-3] & multiple[3:-2]
        two_before = multiple[:-5] & multiple[1:-4]
        two_after = multiple[4:-1] & multiple[5:]
        rounded = both_ends & (two_before | two_after)
        found[rounded] = np.maximum(found[rounded], unit * (1 - 1e-6))
    return found


def _line(values: Array, weights: Array | None = None) -> tuple[float, Array]:
    """The slope of the least-squares line, and each value's distance from it."""
    index = np.arange(values.size, dtype=float)
    index -= np.average(index, weights=weights)
    rise = values - values[0]
    rise -= np.average(rise, weights=weights)
    slope = float(np.average(index * rise, weights=weights) / np.average(index**2, weights=weights))
    return slope, np.abs(rise - slope * index)


def _fit_significant(stamps: Array) -> tuple[float, float] | None:
    """Slope and slack of stamps written with so few significant digits that the larger ones repeat."""
    size = np.abs(stamps)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 0, size, size[size > 0].min())) + 1e-12)
    if decade.min() == decade.max() or np.all(np.diff(stamps) > 0):
        return None
    for digits in range(1, 8):
        unit = decade * 10.0 ** (1 - digits)
        if np.all(np.abs(stamps / unit - np.round(stamps / unit)) < 1e-6):
            slope, distance = _line(stamps, weights=(unit.min() / unit) ** 2)
            rows_from_finest = np.abs(np.arange(stamps.size) - np.argmin(unit)) + 1
            fits = slope > 0 and np.all(distance <= 1.01 * unit)
            return (slope, float(np.min((unit + unit.min()) / rows_from_finest))) if fits else None
    return None


def _fit(stamps: Array) -> tuple[float, float]:
    """Slope and slack. Odd steps that recur and stay on the line are rounding; others are gaps, and left out."""
    steps = np.diff(stamps)
    slope, distance = _line(stamps)
    usual = float(np.median(steps[steps > 0]))
    regular = np.abs(steps - usual) <= _REGULAR * usual
    is_rounding = np.sum(~regular) >= 3 and distance.max() <= 0.8 * steps[steps > 0].min()
    if not regular.all() and not is_rounding:
        after_gaps = np.flatnonzero(np.abs(steps - usual) > 1.01 * usual) + 1
        stretch = max(np.split(stamps, after_gaps), key=len)
        if stretch.size <= 12 or np.mean(np.abs(np.diff(stretch) - usual) > _REGULAR * usual) <= 0.1:
            return float(steps[regular].mean()) if regular.any() else usual, 0.0
        slope, distance = _line(stretch)
    return slope, 2 * float(distance.max()) / stamps.size
