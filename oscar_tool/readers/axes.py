"""Telling time and index columns from signals, choosing the clocks among them, and finding their unit."""

import re
from enum import IntEnum

import numpy as np

from oscar_lib._checks import Array

from . import labels, units
from .cells import DAY
from .table import Column
from .time_step import find_step, simplest

# How far the steps of a ramp may stray from the usual one, as a share of it. These are choices: the more a
# column's name suggests a time, the less its values have to.
_JITTER_OF_T = 0.9
_JITTER_OF_UNNAMED = 0.3
_JITTER_OF_STRAY = 0.1  # an unnamed column that stands behind a signal
_JITTER_OF_ANY = 0.02
_LONG_RISE = 50  # steps up in a row, of any size, that no noise makes
_SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2100, counted from 1900
_CLOCK_WORD = re.compile("(time|stamps?|clock|zeit)+|^t|t$")
_UNIX_SECONDS = (1e9, 4e9)  # the years 2001 to 2096


class Axis(IntEnum):
    """The kinds of column that are no channel, from the surest clock to none at all."""

    TIME = 0  #: named or typed as a time
    LIKELY_TIME = 1  #: rises, and is called t, or has a unit of time, or has no name
    INDEX = 2  #: counts the rows
    RAMP = 3  #: moves steadily one way, as a swept voltage does; or does so over and over


def kind(column: Column) -> Axis | None:
    """The kind of axis that `column` is, by its name, unit and first values; None for a channel."""
    role = _role(column)
    if column.stamps or role == "time" or " since " in column.unit:
        return Axis.TIME
    if role == "index":
        return Axis.INDEX
    steps = np.diff(column.head[np.isfinite(column.head)])
    always_rises = bool(np.all(steps > 0))
    is_other_quantity = bool(column.unit) and not re.match("count|sequence", column.unit, re.IGNORECASE)
    if role == "maybe-time" and (always_rises or _is_ramp(column.head, _JITTER_OF_T)):
        keeps_pace = always_rises and _is_ramp(column.head, _JITTER_OF_UNNAMED, may_repeat=False)
        is_temperature = may_be_temperature(column) and not keeps_pace
        return Axis.RAMP if is_temperature or (is_other_quantity and not seconds(column)) else Axis.LIKELY_TIME
    may_be_time = not column.named or labels.parse(column.title).key == "x" or units.is_time(named_unit(column))
    if not _is_ramp(column.head, _JITTER_OF_UNNAMED if may_be_time else _JITTER_OF_ANY):
        return Axis.RAMP if _restarts(column.head) or (always_rises and steps.size >= _LONG_RISE) else None
    if may_be_time and seconds(column):
        return Axis.LIKELY_TIME
    counts = is_whole(column.head) and np.median(steps) >= 1 and steps.min() >= 0 and not labels.is_monitor(column.leaf)
    return Axis.INDEX if (may_be_time or counts) and not is_other_quantity else Axis.RAMP


def tie_by_name(columns: list[Column], kinds: dict[int, Axis]) -> None:
    """Tie each of the `columns` to the axis among `kinds` that is named after it, as ``Time X`` or ``x_t`` is."""
    names = [labels.plain(labels.parse(column.leaf).name) for column in columns]
    owned = {}
    for k in kinds:
        for word in _CLOCK_WORD.finditer(names[k]):  # one at a time, for the t of "Time Xout" is the channel's
            owned[columns[k].group, names[k][: word.start()] + names[k][word.end() :]] = k
    for column, name in zip(columns, names, strict=True):
        if (column.group, name) in owned and not column.axis:
            column.axis = columns[owned[column.group, name]].name


def clocks(columns: list[Column], kinds: dict[int, Axis], first_is_time: bool) -> dict[int, Axis]:
    """The axes against which lost rows can be checked.

    Parameters
    ----------
    columns : list of Column
        Those of a table.
    kinds : dict
        The kind of each axis, by its place in `columns`.
    first_is_time : bool
        Whether the user has said, by giving a unit of time, that a leading ramp is the time.

    Returns
    -------
    dict
        The part of `kinds` that are clocks, the best first. A time that changes in most rows goes before one that
        seldom does, such as a date. A column that stands still goes last.
    """
    tied = {column.axis for column in columns[:64]}
    order = {}
    for k, axis in kinds.items():
        column = columns[k]
        steps = np.diff(column.head)
        if is_counter(column) and np.any(steps == 0):
            continue
        if axis == Axis.RAMP and not (np.all(steps >= 0) and (column.name in tied or (k == 0 and first_is_time))):
            continue
        follows_a_signal = not column.named and k > 0 and k - 1 not in kinds and not is_constant(columns[k - 1])
        is_stray = axis == Axis.LIKELY_TIME and follows_a_signal
        if is_stray and not _is_ramp(column.head, _JITTER_OF_STRAY, may_repeat=False):
            continue  # with neither a name nor the place of a time, it must keep a clock's even pace
        is_coarse = 2 * np.count_nonzero(steps) < steps.size
        order[k] = (is_constant(column), max(axis, Axis.LIKELY_TIME), is_coarse, axis)
    return {k: kinds[k] for k in sorted(order, key=order.__getitem__)}


def _is_ramp(values: Array, jitter: float, may_repeat: bool = True) -> bool:
    """Whether these values move evenly one way, as no signal does, allowing for rounding and gaps."""
    values = values[np.isfinite(values)]
    if values.size < 3:
        return False
    steps = np.diff(values)
    turns_back = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    if 5 * turns_back > steps.size + 2:  # neither test below could pass, and noise is spared the slow median
        return False
    usual = float(np.median(steps))
    if usual < 0:
        steps = -steps
        usual = -usual
    if values.size <= 6:  # so few samples of noise can look roughly even by chance
        jitter = _JITTER_OF_ANY
    share_even = np.mean(np.abs(steps - usual) < jitter * usual)
    if usual > 0 and share_even > 0.8 - 0.4 / steps.size:
        return True
    moves = steps[steps != 0]  # rounded stamps repeat, but still only climb
    climbs = moves.size >= 2 and np.sum(moves < 0) <= moves.size // 50
    return bool(may_repeat and values.size >= 12 and climbs and (jitter > _JITTER_OF_ANY or moves.size < steps.size))


def _restarts(values: Array) -> bool:
    """Whether these values rise evenly, and every so often start again from the same value."""
    steps = np.diff(values)
    starts = values[1:][steps < 0]
    if values.size < 12 or not starts.size or np.any(steps == 0) or not np.any(steps > 0):
        return False
    return bool(max(np.ptp(starts), np.ptp(steps[steps > 0])) < _JITTER_OF_UNNAMED * steps.max())


def ticks(column: Column, evenly: bool) -> bool:
    """Whether the axis `column` rises in every row, perhaps `evenly`, and is not plainly another quantity."""
    is_other = (column.unit and not units.is_time(column.unit)) or labels.is_monitor(column.leaf)
    rises = column.head.size > 2 and np.all(np.diff(column.head) > 0)
    return bool(rises and not is_other and (not evenly or _is_ramp(column.head, _JITTER_OF_ANY)))


def _role(column: Column) -> str:
    """As `labels.role`; but a name with "time" among other words, such as ``time.1``, may be one."""
    if not column.named:
        return ""
    return labels.role(column.title) or ("maybe-time" if "time" in labels.words(column.leaf) else "")


def may_be_temperature(column: Column) -> bool:
    """Whether `column` is called T, has no unit, and does not start at zero, as a time would and a kelvin cannot."""
    is_bare_t = labels.parse(column.leaf).name == "T" and not column.unit
    return is_bare_t and column.head.size > 1 and bool(column.head[0] > 2 * abs(column.head[1] - column.head[0]))


def is_whole(values: Array) -> bool:
    """Whether all `values` are whole numbers, or missing."""
    return np.array_equal(values, np.round(values), equal_nan=True)


def is_constant(column: Column) -> bool:
    """Whether the first values of `column` are all the same."""
    return column.head.size > 1 and bool(np.all(column.head == column.head[0]))


def is_counter(column: Column) -> bool:
    """Whether `column` numbers chunks, sweeps or the like."""
    return bool(labels.COUNTER.fullmatch(labels.parse(column.leaf).key)) and is_whole(column.head)


def named_unit(column: Column) -> str:
    """The unit that the file gives the axis `column`. It may be no unit of time, or an unknown one such as ticks."""
    label = labels.parse(column.title)
    return column.unit or units.tidy(label.tag) or ("days" if labels.DAY_COUNT.fullmatch(label.key) else "")


def seconds(column: Column) -> float | None:
    """The seconds in one unit of the axis `column`; None if it only counts, or its unit is in doubt.

    Without a unit, times are seconds. The size of the numbers can cast doubt on that, but never
    gives another unit, unless the name says that they count from 1970.
    """
    if column.stamps:
        return 1.0
    if unit := named_unit(column):
        return units.seconds(unit)
    name = labels.parse(column.title).key
    role = _role(column)
    whole = is_whole(column.head)
    size = column.zero + float(np.nanmax(column.head, initial=0))
    earliest, latest = _UNIX_SECONDS
    if re.search("unix|posix|epoch", name) and size > earliest:
        return next((step for step in (1.0, 1e-3, 1e-6, 1e-9) if earliest < size * step < latest), None)
    if role == "index" or (whole and (role not in labels.TIME_ROLES or re.search("date|stamp", name))):
        return None
    # As seconds, these would lie centuries ahead, or be Unix times with hours between the samples.
    may_be_ticks = size > 1e10 or (whole and size > earliest and np.nanmedian(np.diff(column.head, append=0)) > 3600)
    return None if may_be_ticks or _may_be_days(column, size) else 1.0


def _may_be_days(column: Column, size: float) -> bool:
    """Spreadsheets count days from 1900. Read as days, their steps come out two digits rounder than as seconds."""
    if re.search("date|stamp", column.title, re.IGNORECASE) and _SPREADSHEET_DAYS[0] < size < _SPREADSHEET_DAYS[1]:
        return True
    if size < 10_000 or not (step := find_step(column.head)):
        return False
    slack = max(step.slack, 1e-6 * step.size)
    return simplest(DAY * step.size, DAY * slack).digits + 2 <= simplest(step.size, slack).digits
