"""The step of a column of time stamps, seen through rounding, jitter and gaps."""

import math
from dataclasses import dataclass

import numpy as np

from oscar_lib._checks import Array


@dataclass(frozen=True)
class Step:
    size: float
    slack: float  #: how far off `size` may be
    short: float  #: the shortest usual step
    uneven: bool  #: whether the steps vary by more than rounding, as a polled log's do


def _line(values: Array, weights: Array | None = None) -> tuple[float, Array]:
    """Slope of the best straight line, and each value's distance from it."""
    index, rise = np.arange(values.size, dtype=float), values - values[0]
    index, rise = index - np.average(index, weights=weights), rise - np.average(rise, weights=weights)
    slope = float(np.average(index * rise, weights=weights) / np.average(index**2, weights=weights))
    return slope, np.abs(rise - slope * index)


def simplest(step: float, slack: float) -> tuple[float, int]:
    """The step, within `slack`, that has the fewest digits as itself or as a rate; and how many."""
    for digits in range(15):
        for candidate in (1 / float(f"{1 / step:.{digits}e}"), float(f"{step:.{digits}e}")):
            if abs(candidate - step) <= slack:
                return candidate, digits + 1
    return step, 16


def grain(t: Array, step: float) -> Array:
    """For each step, just under the unit to which the stamps around it were rounded."""
    with np.errstate(over="ignore", invalid="ignore"):
        single = t.astype(np.float32)
        found = 1.01 * np.abs(np.spacing(single[1:] if np.array_equal(single, t) else t[1:])).astype(np.float64)
    for power in range(lowest := math.ceil(math.log10(step / 2)), lowest + 5):
        unit = 10.0**power
        on = np.abs(t / unit - np.round(t / unit)) < 1e-3 * min(step / unit, 1) + np.spacing(np.abs(t) / unit)
        on = np.pad(on, 2, mode="reflect")
        run = on[2:-3] & on[3:-2] & ((on[:-5] & on[1:-4]) | (on[4:-1] & on[5:]))
        found[run] = np.maximum(found[run], unit * (1 - 1e-6))
    return found


def _fit_significant(t: Array) -> tuple[float, float] | None:
    """Slope and slack of stamps written with so few significant digits that the larger ones repeat."""
    size = np.abs(t)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 0, size, size[size > 0].min())) + 1e-12)
    if decade.min() == decade.max() or np.all(np.diff(t) > 0):
        return None
    for digits in range(1, 8):
        unit = decade * 10.0 ** (1 - digits)
        if np.all(np.abs(t / unit - np.round(t / unit)) < 1e-6):
            slope, distance = _line(t, (unit.min() / unit) ** 2)
            reach = np.abs(np.arange(t.size) - np.argmin(unit)) + 1  # from the finest stamp
            fits = slope > 0 and np.all(distance <= 1.01 * unit)
            return (slope, float(np.min((unit + unit.min()) / reach))) if fits else None
    return None


def _fit(t: Array) -> tuple[float, float]:
    """Slope and slack. Odd steps that recur and stay on the line are rounding; others are gaps, and left out."""
    steps = np.diff(t)
    slope, distance = _line(t)
    usual = float(np.median(steps[steps > 0]))
    regular = np.abs(steps - usual) <= 0.4 * usual
    if not regular.all() and (np.sum(~regular) < 3 or distance.max() > 0.8 * steps[steps > 0].min()):
        stretch = max(np.split(t, np.flatnonzero(np.abs(steps - usual) > 1.01 * usual) + 1), key=len)
        if stretch.size <= 12 or np.mean(np.abs(np.diff(stretch) - usual) > 0.4 * usual) <= 0.1:
            return float(steps[regular].mean()) if regular.any() else usual, 0.0
        slope, distance = _line(stretch)
    return slope, 2 * float(distance.max()) / t.size


def find_step(head: Array) -> Step | None:
    """The step of a clock, or None if it does not advance."""
    t = head[np.isfinite(head)]
    steps = np.diff(t)
    if not np.any(steps > 0):
        return None
    slope, slack = _fit_significant(t) or _fit(t)
    if slope <= 0:
        return None
    slack = min(max(slack, 1e-9 * slope), 0.05 * slope)
    size = simplest(slope, slack)[0]
    uneven = np.mean(np.abs(steps - size) > 1.001 * grain(t, size) + 0.005 * size) > 0.1
    return Step(size, slack, min(float(np.quantile(steps, 0.05)), size), bool(uneven))
