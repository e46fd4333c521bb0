"""The one place that chooses a channel's time column and sample rate, from all that a file declares."""

import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from . import axes, labels, units
from .axes import Axis
from .cells import moment
from .column_units import units_elsewhere
from .declared_rates import declared_rates, rounding
from .table import Column, ColumnTable, KeyValues, Segment, ancestry, parent
from .time_step import Step, find_step, simplest

_START_KEY = re.compile(r"(wf |acquisition |recording )?start ?(date )?(time|date)?|t0|time coverage start")
_ASSUMED = ", taken to be in seconds"
_SAME_RATE = 0.01  # two declared rates that differ by less than this share are one
POLLED_SLACK = 0.2  #: the share by which a polled log may run slower than it was asked to

#: When a channel's first sample was taken: a `Column.origins`, and a segment that counts from there.
_Start = tuple[tuple[float, ...], Segment]


@dataclass(frozen=True)
class Timing:
    """When a channel was sampled."""

    rate: float | None = None  #: Hz
    source: str | None = None  #: of the rate, in words
    given: bool = False  #: whether the user gave it
    own_rate: float | None = None  #: the file's, even then
    axis: int | None = None  #: the column of its stamps
    unit: float | None = None  #: seconds per unit of those
    step: Step | None = None  #: between them
    segments: list[Segment] = field(default_factory=list)
    origins: tuple[float, ...] = ()  #: of the segments' starts
    doubt: str = ""  #: a warning wherever the reference's phase rests on the rate

    @property
    def pace(self) -> str:
        """The file's own rate in words; or its clock's step, if that has no unit."""
        return f"a step of {self.step.size:g}" if self.step and not self.own_rate else f"{self.own_rate:g} Hz"


@dataclass(frozen=True)
class _Declared:
    """A rate in Hz that a setting gives."""

    rate: float
    key: str
    owner: str  # whose setting it is, in words
    group: str | None = None  # None for the channel's own

    @property
    def source(self) -> str:
        return f"{self.key!r} of {self.owner}"


def interval(segment: Segment) -> float | None:
    """The seconds between the samples of `segment`, if it declares them in a unit of time."""
    if not segment.interval or not (unit := units.seconds(segment.unit)):
        return None
    return segment.interval * unit


class Timings:
    """Finds the timing of each channel of a table.

    Parameters
    ----------
    table : ColumnTable
    channels : list of int
        The columns that are channels.
    clocks : dict
        The columns that are clocks, the best first, as `axes.clocks` gives them.
    time_unit : str or None
        The user's unit for a time column that has none.
    """

    def __init__(self, table: ColumnTable, channels: list[int], clocks: dict[int, Axis], time_unit: str | None) -> None:
        self._table = table
        self._clocks = clocks
        self._channels = channels
        self._dated_clocks = [c for c in clocks if table.columns[c].stamps and table.columns[c].origins]
        self._time_unit = time_unit
        elsewhere, self._stray = units_elsewhere(table)
        self._rates_in = partial(declared_rates, decimal=table.decimal, elsewhere=elsewhere, stray=self._stray)
        self._rates = {group: self._rates_in(found) for group, found in table.settings.items()}
        self._starts = {group: _declared_start(found) for group, found in table.settings.items()}
        self._by_stamps = cache(self._read_stamps)
        self._nearest_clocks = cache(self._find_nearest_clocks)
        # What a group without channels declares applies to the nearest group around it that has some.
        self._empty_groups_in = defaultdict(list)
        occupied = {group for k in channels for group in ancestry(table.columns[k].group)}
        for group in dict.fromkeys([*table.settings, *(table.columns[k].group for k in clocks)]):
            if group not in occupied:
                self._empty_groups_in[next(outer for outer in ancestry(group) if outer in occupied)].append(group)

    def of(self, k: int, given: float | None) -> Timing:
        """The timing of column `k`. A `given` rate in Hz overrides the file's, and settles any conflict in it."""
        column = self._table.columns[k]
        axis = self.axis(k)
        timing = Timing() if axis is None else self._by_stamps(axis)
        if declared := self._declared(column, settled=bool(given)):
            timing = self._reconcile(column, timing, declared, settled=bool(given))
        elif not timing.rate and (preset := _by_segment(column)):
            doubt = (
                f"an interval of 1 s is what LabVIEW writes when it has none; if {preset.source} is that, give --rate"
            )
            timing = replace(timing, rate=preset.rate, source=preset.source, doubt=doubt)
        timing = replace(timing, own_rate=timing.rate, segments=column.segments, origins=column.origins)
        if not column.segments and (start := self._start(column, axis)):
            timing = replace(timing, origins=start[0], segments=[start[1]])
        if not given:
            is_assumed = (timing.source or "").endswith(_ASSUMED)
            if is_assumed and (unit := next(filter(units.is_time, self._stray), "")):
                self._table.note(f"the rate is from {timing.source}, but the file mentions {unit}: give --time-unit")
            elif is_assumed and axis is not None and axes.may_be_temperature(self._table.columns[axis]):
                self._table.note(
                    f"the rate is from {timing.source}, but that may be a temperature: give --rate or --time-unit"
                )
            return timing
        if timing.rate and abs(timing.rate / given - 1) > _SAME_RATE:
            self._table.note(f"the given rate, {given:g} Hz, is used in place of the file's {timing.rate:g} Hz")
        return replace(timing, rate=given, source="--rate", given=True, doubt="")

    def _scopes(self, own: str) -> Iterator[list[str]]:
        """The groups whose declarations can apply to a column in the group `own`, the nearest first."""
        for group in ancestry(own):
            yield [group]
            yield self._empty_groups_in[group]

    def axis(self, k: int) -> int | None:
        """The time column of column `k`: the one that it is tied to, or else the nearest that fits."""
        columns = self._table.columns
        column = columns[k]
        if column.axis and (tied := [c for c in self._clocks if columns[c].name == column.axis]):
            return max(tied, key=lambda c: (c < k, c))
        if nearest := self._nearest_clocks(column.group, column.length):
            # In "time, x, time, y" each channel has the clock before it, and in "x, time, y, time" the one after.
            after = bisect(nearest, k)
            return nearest[max(after - 1, 0) if nearest[0] < self._channels[0] else min(after, len(nearest) - 1)]
        if column.axis is not None or column.segments:
            return None
        # A time column beside it of another length is a fault, which reading will name.
        beside = (c for c in self._clocks if columns[c].group in _own_groups(column))
        return next((c for c in beside if labels.role(columns[c].name) == "time"), None)

    def _find_nearest_clocks(self, group: str, length: int | None) -> list[int]:
        """The best clock of this `length` in the nearest group that has any; and its equals among other channels."""
        columns = self._table.columns
        fitting = [c for c in self._clocks if columns[c].length == length]
        tied = {column.axis for column in columns}
        by_scope = ([c for c in fitting if columns[c].group in groups] for groups in self._scopes(group))
        nearest: list[int] = next(filter(None, by_scope), [])
        nearest = [c for c in nearest if columns[c].name not in tied] or nearest
        equals = [c for c in nearest if self._sort(c) == self._sort(nearest[0])]
        return sorted({bisect(self._channels, c): c for c in reversed(equals)}.values())

    def _sort(self, clock: int) -> tuple[bool, ...]:
        """What two clocks must share for one to be as good as the other."""
        column = self._table.columns[clock]
        is_time = self._clocks[clock] <= Axis.LIKELY_TIME
        return is_time, column.stamps, bool(axes.named_unit(column)), axes.is_constant(column)

    def compare(self, clock: int, other: int) -> None:
        """Say so if the axes `clock` and `other` both give a rate, on equally good grounds, but not the same."""
        columns = [self._table.columns[k] for k in (clock, other)]
        is_stated = {bool(column.stamps or axes.named_unit(column)) for column in columns}
        rate, other_rate = self._by_stamps(clock).rate, self._by_stamps(other).rate
        if rate and other_rate and len(is_stated) == 1 and abs(rate / other_rate - 1) > _SAME_RATE:
            self._table.note(
                f"the clocks {columns[0].name!r} and {columns[1].name!r} give {rate:g} and {other_rate:g} Hz, so the "
                "channels may differ in rate; if they do not, give --rate"
            )

    def _start(self, column: Column, axis: int | None) -> _Start | None:
        """By a setting; or else by dated stamps that were too coarse to be the clock."""
        starts = (_declared_start(column.settings), *(self._starts.get(group) for group in ancestry(column.group)))
        if declared := next(filter(None, starts), None):
            return declared
        for other in (self._table.columns[c] for c in self._dated_clocks if c != axis):
            if (other.group, other.length) == (column.group, column.length):
                ticks = np.diff(np.unique(other.head[np.isfinite(other.head)]))
                if ticks.size and np.isfinite(other.head[0]):
                    return other.origins, Segment(0, float(other.head[0]), grain=float(ticks.min()))
        return None

    def _read_stamps(self, axis: int) -> Timing:
        column = self._table.columns[axis]
        unit = axes.seconds(column)
        source = f"the time column {column.name!r}"
        doubt = ""
        if column.stamps or (unit and axes.named_unit(column)):
            if self._time_unit and units.seconds(self._time_unit) != unit:
                self._table.note(f"--time-unit is not used: {column.name!r} has a unit of its own")
        elif self._time_unit:
            unit = units.seconds(self._time_unit)
            source += " and --time-unit"
        elif unit:
            source += _ASSUMED if unit == 1 else ", taken to count from 1970"
            if column.named and self._clocks.get(axis, Axis.RAMP) > Axis.LIKELY_TIME:
                doubt = f"{column.name!r} is taken for a time in seconds; if it is none, give --rate"
        step = find_step(column.head)
        timing = Timing(axis=axis, unit=unit, step=step, doubt=doubt)
        return replace(timing, rate=_rate(step, unit), source=source) if step and unit else timing

    def _declarations(self, column: Column) -> Iterator[list[_Declared]]:
        """The rates that are declared for a column, in lists of equally near ones, the nearest first."""
        if (by_segment := _by_segment(column)) and not column.segments[0].preset:
            yield [by_segment]
        yield [_Declared(rate, key, repr(column.name)) for key, rate in self._rates_in(column.settings)]
        for groups in self._scopes(column.group):
            yield [
                _Declared(rate, key, f"the group {group!r}" if group else "the file", group)
                for group in groups
                for key, rate in self._rates.get(group, ())
            ]

    def _declared(self, column: Column, settled: bool) -> _Declared | None:
        """The nearest declaration of a rate. Two that are equally near and disagree count as none."""
        if not (nearest := next(filter(None, self._declarations(column)), None)):
            return None
        first = nearest[0]
        for other in nearest:
            if abs(other.rate / first.rate - 1) > _SAME_RATE:
                if not settled:
                    both = f"{first.key!r} gives {first.rate:g} Hz but {other.key!r} {other.rate:g} Hz"
                    self._table.note(f"the file declares two sample rates, and neither is used: {both}; give --rate")
                return None
        return first

    def _reconcile(self, column: Column, stamped: Timing, declared: _Declared, settled: bool) -> Timing:
        """Stamps and a declaration must agree, unless one of them is nearer to the channel."""
        as_declared = replace(stamped, rate=declared.rate, source=declared.source, doubt="")
        if not stamped.rate or not stamped.step or stamped.axis is None:
            return as_declared
        step = stamped.step
        axis = self._table.columns[stamped.axis]
        rounded = rounding(declared.rate)
        apart = abs(stamped.rate / declared.rate - 1)
        if apart <= max(2 * step.slack / step.size, 1e-3, rounded):
            return stamped if rounded else as_declared
        if declared.group is None and axis.group not in _own_groups(column):
            return Timing(declared.rate, declared.source)
        if settled:
            return stamped
        conflict = f"{declared.source} says {declared.rate:g} Hz but the time stamps {stamped.rate:g} Hz"
        stamps_are_nearer = axis.group == column.group and declared.group not in (None, column.group)
        if not stamps_are_nearer and not (step.uneven and apart < POLLED_SLACK):
            raise ValueError(f"{conflict}: settle it with --rate")
        self._table.note(f"{conflict}, which are used")
        return stamped


def _rate(step: Step, unit: float) -> float:
    """A step in days or minutes is seldom round in those, but may be in seconds."""
    seconds = simplest(step.size * unit, 2 * step.slack * unit).size if unit > 1 else step.size * unit
    return float(f"{1 / seconds:.12g}")


def _own_groups(column: Column) -> tuple[str, ...]:
    """Its group; and for a column of a matrix, the matrix's too."""
    return (column.group,) if column.named and not column.label else (column.group, parent(column.group))


def _by_segment(column: Column) -> _Declared | None:
    if not column.segments or not (seconds := interval(column.segments[0])):
        return None
    return _Declared(float(f"{1 / seconds:.15g}"), column.segments[0].key, repr(column.name))


def _declared_start(settings: KeyValues) -> _Start | None:
    for key, value in settings:
        if key and ":" in value and _START_KEY.fullmatch(labels.parse(key).key) and (found := moment(value)):
            origins, seconds = found
            has_fraction = re.search(r":\d\d[.,]\d", value)
            return origins, Segment(0, seconds, grain=0.0 if has_fraction else 1.0)
    return None
