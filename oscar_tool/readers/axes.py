"""Telling time and index columns from signals, and finding their unit."""

import re

import numpy as np

from oscar_lib._checks import Array

from . import labels, units
from .table import Column
from .time_step import find_step, simplest


def _is_ramp(values: Array, jitter: float) -> bool:
    """Whether these values move evenly one way, as no signal does, allowing for rounding and gaps."""
    values = values[np.isfinite(values)]
    if values.size < 3:
        return False
    steps = np.diff(values)
    usual = float(np.median(steps))
    steps, usual = (-steps, -usual) if usual < 0 else (steps, usual)
    even = np.mean(np.abs(steps - usual) < (jitter if values.size > 6 else 0.02) * usual)
    if usual > 0 and even > 0.8 - 0.4 / steps.size:
        return True
    moves = steps[steps != 0]  # rounded stamps repeat, but still only climb
    climbs = moves.size >= 2 and np.sum(moves < 0) <= moves.size // 50
    return bool(values.size >= 12 and climbs and (jitter > 0.1 or moves.size < steps.size))


def _role(column: Column) -> str:
    """A name with "time" among other words, such as ``time.1``, may be one."""
    if not column.named:
        return ""
    return labels.role(column.title) or ("maybe-time" if "time" in labels.words(column.leaf) else "")


def is_whole(values: Array) -> bool:
    return np.array_equal(values, np.round(values), equal_nan=True)


def is_counter(column: Column) -> bool:
    """Whether it numbers chunks, sweeps or the like."""
    return bool(labels.COUNTER.fullmatch(labels.parse(column.leaf).key)) and is_whole(column.head)


def named_unit(column: Column) -> str:
    """The unit that the file gives an axis, whether or not it is one of time."""
    label = labels.parse(column.title)
    return column.unit or units.tidy(label.tag) or ("days" if labels.DAY_COUNT.fullmatch(label.key) else "")


def _may_be_days(column: Column, size: float) -> bool:
    """Spreadsheets count days from 1900. Read as days, their steps come out rounder than as seconds."""
    if re.search("date|stamp", column.title, re.IGNORECASE) and 36_526 < size < 73_051:
        return True
    if size < 10_000 or not (step := find_step(column.head)):
        return False
    slack = max(step.slack, 1e-6 * step.size)
    return simplest(86_400 * step.size, 86_400 * slack)[1] + 2 <= simplest(step.size, slack)[1]


def seconds(column: Column) -> float | None:
    """Seconds per unit of an axis, or None if it only counts or its unit is in doubt.

    Without a unit, times are seconds. The size of the numbers can cast doubt on that, but never
    gives another unit, unless the name says that they count from 1970.
    """
    if column.stamps or named_unit(column):
        return 1.0 if column.stamps else units.seconds(named_unit(column))
    name, role = labels.parse(column.title).key, _role(column)
    whole, size = is_whole(column.head), column.zero + float(np.nanmax(column.head, initial=0))
    if re.search("unix|posix|epoch", name) and size > 1e9:
        return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < size * unit < 4e9), None)
    if role == "index" or (whole and (role not in ("time", "maybe-time") or re.search("date|stamp", name))):
        return None
    may_be_ticks = size > 1e10 or (whole and size > 1e9 and np.nanmedian(np.diff(column.head, append=0)) > 3600)
    return None if may_be_ticks or _may_be_days(column, size) else 1.0


def rank(column: Column) -> int | None:
    """0 for the surest kind of clock, up to 3 for a mere ramp; None for a channel."""
    role = _role(column)
    if column.stamps or role in ("time", "index") or " since " in column.unit:
        return 2 if role == "index" and not column.stamps else 0
    steps = np.diff(column.head[np.isfinite(column.head)])
    if role == "maybe-time" and (np.all(steps > 0) or _is_ramp(column.head, 0.9)):
        return 1
    timed = not column.named or labels.parse(column.title).key == "x"
    timed = timed or named_unit(column).casefold() in units.SECONDS
    if not _is_ramp(column.head, 0.3 if timed else 0.02):
        return None
    return 1 if timed and seconds(column) else 2 if timed or (np.median(steps) == 1 and steps.min() >= 0) else 3
