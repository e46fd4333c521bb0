"""The one place that chooses a channel's time column and sample rate, from all that a file declares."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from . import axes, labels, units
from .cells import moment
from .declared_rates import declared_rates, rounding
from .table import Column, ColumnTable, Segment, Settings, ancestry, parent
from .time_step import Step, find_step, simplest

_START = re.compile(r"(wf |acquisition |recording )?start ?(date )?(time|date)?|t0|time coverage start")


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


@dataclass(frozen=True)
class _Declared:
    rate: float
    source: str
    scope: str | None  #: the group that says so; None for the channel itself


def interval(segment: Segment) -> float | None:
    """In seconds."""
    unit = units.seconds(segment.unit) if segment.interval else None
    return segment.interval * unit if segment.interval and unit else None


class Timings:
    """Finds the timing of each channel of a table. `clocks` are its time and index columns, the surest first."""

    def __init__(self, table: ColumnTable, channels: list[int], clocks: dict[int, int], time_unit: str | None) -> None:
        self._table, self._clocks, self._time_unit = table, clocks, time_unit
        self._occupied = {group for k in channels for group in ancestry(table.columns[k].group)}
        self._rates = {group: declared_rates(found, table.decimal) for group, found in table.settings.items()}
        self._starts = {group: _start(found) for group, found in table.settings.items()}
        self._axes: dict[int, Timing] = {}
        self._annexes: dict[str, list[str]] = {}  # groups without channels speak for the nearest one with some
        for group in dict.fromkeys([*table.settings, *(table.columns[k].group for k in clocks)]):
            if group not in self._occupied:
                self._annexes.setdefault(next(g for g in ancestry(group) if g in self._occupied), []).append(group)

    def of(self, k: int, given: float | None) -> Timing:
        """The timing of column `k`. A `given` rate overrides the file's, and settles any conflict in it."""
        column = self._table.columns[k]
        axis, declared = self._axis(k), self._declared(column, bool(given))
        timing = Timing() if axis is None else self._stamped(axis)
        if declared:
            timing = self._reconcile(column, timing, declared, bool(given))
        elif not timing.rate and column.segments and (preset := _by_segment(column)):
            doubt = (
                f"an interval of 1 s is what LabVIEW writes when it has none; if {preset.source} is that, give --rate"
            )
            timing = replace(timing, rate=preset.rate, source=preset.source, doubt=doubt)
        timing = replace(timing, own_rate=timing.rate, segments=column.segments, origins=column.origins)
        starts = (_start(column.settings), *(self._starts.get(group) for group in ancestry(column.group)))
        if not column.segments and (start := next(filter(None, starts), None)):
            timing = replace(timing, origins=start[0], segments=[start[1]])
        if given and timing.rate and abs(timing.rate / given - 1) > 0.01:
            self._table.note(f"the given rate, {given:g} Hz, is used in place of the file's {timing.rate:g} Hz")
        return replace(timing, rate=given, source="--rate", given=True, doubt="") if given else timing

    def _scopes(self, column: Column) -> Iterator[list[str]]:
        """The groups that can speak for a column, the nearest first."""
        for group in ancestry(column.group):
            yield [group]
            yield self._annexes.get(group, [])

    def _axis(self, k: int) -> int | None:
        """The channel's time column: the one that the file ties it to, or else the nearest that fits."""
        columns, column = self._table.columns, self._table.columns[k]
        tied = [c for c in self._clocks if columns[c].name == column.axis]
        if column.axis and tied:
            return max(tied, key=lambda c: (c < k, c))
        near = [[c for c in self._clocks if columns[c].group in groups] for groups in self._scopes(column)]
        for clocks in near:
            if fitting := [c for c in clocks if columns[c].length == column.length]:
                twins = [c for c in fitting if _stem(columns[c]) == _stem(columns[fitting[0]])]
                return max((c for c in twins if c < k), default=fitting[0])  # time, x, time, y
        if column.axis is not None or column.segments:
            return None
        # A time column beside it of another length is a fault, which reading will name.
        beside = (c for c in self._clocks if columns[c].group in _own_groups(column))
        return next((c for c in beside if labels.role(columns[c].name) == "time"), None)

    def _stamped(self, axis: int) -> Timing:
        if axis not in self._axes:
            column = self._table.columns[axis]
            step, unit = find_step(column.head), axes.seconds(column)
            source, doubt = f"the time column {column.name!r}", ""
            if not column.stamps and not (axes.named_unit(column) and unit):
                if self._time_unit:
                    unit, source = units.seconds(self._time_unit), f"{source} and --time-unit"
                elif unit:
                    source += ", taken to be in seconds" if unit == 1 else ", taken to count from 1970"
                    if column.named and self._clocks[axis] > 1:
                        doubt = f"{column.name!r} is taken for a time in seconds; if it is none, give --rate"
            elif self._time_unit and units.seconds(self._time_unit) != unit:
                self._table.note(f"--time-unit is not used: {column.name!r} has a unit of its own")
            rate = _rate(step, unit) if step and unit else None
            self._axes[axis] = Timing(rate, source if rate else None, axis=axis, unit=unit, step=step, doubt=doubt)
        return self._axes[axis]

    def _declared(self, column: Column, settled: bool) -> _Declared | None:
        """The nearest declaration of a rate. Two that are equally near and disagree count as none."""
        if column.segments and not column.segments[0].preset and (by_segment := _by_segment(column)):
            return by_segment
        own: list[tuple[str, float, str | None]] = [
            (key, rate, None) for key, rate in declared_rates(column.settings, self._table.decimal)
        ]
        around: Iterator[list[tuple[str, float, str | None]]] = (
            [(key, rate, group) for group in groups for key, rate in self._rates.get(group, ())]
            for groups in self._scopes(column)
        )
        if not (found := own or next((rates for rates in around if rates), [])):
            return None
        key, rate, scope = found[0]
        if others := [entry for entry in found if abs(entry[1] / rate - 1) > 0.01]:
            if not settled:
                both = f"{key!r} gives {rate:g} Hz but {others[0][0]!r} {others[0][1]:g} Hz"
                self._table.note(f"the file declares two sample rates, and neither is used: {both}; give --rate")
            return None
        owner = repr(column.name) if scope is None else f"the group {scope!r}" if scope else "the file"
        return _Declared(rate, f"{key!r} of {owner}", scope)

    def _reconcile(self, column: Column, stamped: Timing, declared: _Declared, settled: bool) -> Timing:
        """Stamps and a declaration must agree, unless one of them is nearer to the channel."""
        by_word = replace(stamped, rate=declared.rate, source=declared.source, doubt="")
        if not stamped.rate or not stamped.step or stamped.axis is None:
            return by_word
        step, axis = stamped.step, self._table.columns[stamped.axis]
        rounded, apart = rounding(declared.rate), abs(stamped.rate / declared.rate - 1)
        if apart <= max(2 * step.slack / step.size, 1e-3, rounded):
            return stamped if rounded else by_word
        if declared.scope is None and axis.group not in _own_groups(column):
            return Timing(declared.rate, declared.source)
        if settled:
            return stamped
        conflict = f"{declared.source} says {declared.rate:g} Hz but the time stamps {stamped.rate:g} Hz"
        nearer = declared.scope not in (None, column.group) and declared.scope != axis.group == column.group
        if not nearer and not (step.uneven and apart < 0.2):  # a polled log runs slower than it was asked to
            raise ValueError(f"{conflict}: settle it with --rate")
        self._table.note(f"{conflict}, which are used")
        return stamped


def _rate(step: Step, unit: float) -> float:
    """A step in days or minutes is seldom round in those, but may be in seconds."""
    seconds = simplest(step.size * unit, 2 * step.slack * unit)[0] if unit > 1 else step.size * unit
    return float(f"{1 / seconds:.12g}")


def _stem(column: Column) -> list[str]:
    return [word for word in labels.words(column.name) if not word.isdecimal()]


def _own_groups(column: Column) -> tuple[str, ...]:
    """Its group; and for a column of a matrix, the matrix's too."""
    return (column.group,) if column.named and not column.label else (column.group, parent(column.group))


def _by_segment(column: Column) -> _Declared | None:
    segment = column.segments[0]
    seconds = interval(segment)
    return _Declared(float(f"{1 / seconds:.15g}"), f"{segment.key!r} of {column.name!r}", None) if seconds else None


def _start(settings: Settings) -> tuple[tuple[float, ...], Segment] | None:
    """The date and time of the first sample, if a setting gives them."""
    for key, value in settings:
        if ":" in value and _START.fullmatch(labels.parse(key).key) and (found := moment(value)):
            return found[0], Segment(0, found[1], grain=0.0 if re.search(r":\d\d[.,]\d", value) else 1.0)
    return None
