"""A file or stream as checked channels with a sample rate."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib._files import PathLike

from . import axes, labels, units
from .axes import Axis
from .binary.memory import open_arrays
from .cells import DATE
from .clock import Clock, Rules
from .column_units import attach_units
from .containers import open_file, open_stream
from .layout import DECIMALS, DELIMITERS, Dialect
from .lines import Pipe
from .padding import Padding, trim_heads
from .scales import doubt_scales
from .table import Block, ColumnTable, Stake, ancestry, basename, showing_a_way_out
from .time_step import has_jump, past_midnight
from .timing import Timings

#: A number with something around it: "1.5 mV", "(1+2j)", "[1.5" or "np.float64(1.5)".
_LIKE_A_NUMBER = re.compile(r"([a-zA-Z][\w.]*\(|b'|\W{0,3})[+-]?\d")
_JUMP = "{!r} rises like a clock, and has a gap or steps back, so rows may be lost"
_NOT_NAMED = "; it is not named as a time: if it is one, give --time-unit"

#: What can be read: a path, one array, or a pair of arrays (x, y).
PathOrArrays = PathLike | ArrayLike | tuple[ArrayLike, ArrayLike]


def is_path(source: object) -> TypeGuard[PathLike]:
    """Whether `source` names a file or a stream, and is no array."""
    return isinstance(source, str | os.PathLike)


@dataclass(frozen=True)
class Reading:
    """How to read a file. Each field is the option of ``oscar info`` with the same name."""

    rate: float | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0
    time_unit: str | None = None
    allow_gaps: bool = False

    @contextmanager
    def open(self, path: PathOrArrays) -> Iterator["Recording"]:
        """Open `path` for the length of a ``with`` block: a file, a named pipe, ``-`` for standard input, or arrays."""
        if self.time_unit is not None and not units.seconds(str(self.time_unit)):
            raise ValueError(f"time_unit must be a unit of time, such as s, ms or day; got {self.time_unit!r}")
        dialect = Dialect(
            self.delimiter and DELIMITERS[check.one_of("delimiter", self.delimiter, DELIMITERS)],
            self.decimal and DECIMALS[check.one_of("decimal", self.decimal, DECIMALS)],
            check.count("skip_rows", self.skip_rows, least=0),
        )
        with ExitStack() as stack:
            if not is_path(path):
                yield Recording(partial(open_arrays, path), self)
                return
            try:
                file = sys.stdin.buffer if os.fspath(path) == "-" else stack.enter_context(open(path, "rb"))
            except OSError as error:
                raise ValueError(f"cannot read {path}: {error.strerror}") from error
            if os.fspath(path) == "-" or not Path(path).is_file():
                pipe = stack.enter_context(closing(Pipe(file.fileno())))
                yield Recording(partial(open_stream, pipe, dialect), self, pipe)
            else:
                yield Recording(partial(open_file, Path(path), dialect, stack), self)


class Recording:
    """The channels of a table, apart from its time and index columns. Made by `Reading.open`.

    A channel is known by its place in ``table.columns``.

    Attributes
    ----------
    table : ColumnTable
        All that the file's format has found.
    pipe : Pipe or None
        Where its bytes come from, if it is a stream.
    live : bool
        Whether it is a stream, which is read only once and may never end.
    reading : Reading
        The user's options.
    channels : list of int
        The columns that can be tested.
    harmless : set of Stake
        What cannot change the answer, given how the channels were chosen. `choose` sets it.
    clocks : list of Clock
        Those of the last `read`. The first is that of its first channel.
    timing : callable
        Gives the `Timing` of a channel: its sample rate and time column.
    padding : Padding
        What the last `read` has left out.
    """

    @showing_a_way_out()
    def __init__(self, open_table: Callable[[], ColumnTable], reading: Reading, pipe: Pipe | None = None) -> None:
        self.table = table = open_table()
        self.pipe = pipe
        self.live = pipe is not None
        self.reading = reading
        self.harmless: set[Stake] = set()
        self.clocks: list[Clock] = []
        given_rate = None if reading.rate is None else check.positive("rate", reading.rate)
        self._in_use: Sequence[int] = ()  # the channels of the last `read`
        self.padding = Padding([])

        trim_heads(table, None if pipe else open_table)
        columns = table.columns
        for column in columns:
            column.head = past_midnight(column.head, column.cycle)
        attach_units(table)
        self._longest = max((column.length or 0 for column in columns), default=0)
        self._axes = {k: axis for k, column in enumerate(columns) if (axis := axes.kind(column)) is not None}
        axes.tie_by_name(columns, self._axes)
        long_axes = {k: axis for k, axis in self._axes.items() if not self.is_short(columns[k].length)}
        self._time_columns = axes.clocks(columns, long_axes, first_is_time=bool(reading.time_unit))
        self.channels = [k for k in range(len(columns)) if k not in self._axes and not self._is_setting(k)]
        doubt_scales(table, [columns[k] for k in self.channels])
        self._look_into_text()
        if not self.channels:
            found = [f"{columns[k].name!r} {self._why_no_channel(k)}" for k in list(self._axes)[:3]]
            found += [f"{name} {reason}" for name, reason in list(table.left_out.items())[:5]]
            raise ValueError("; ".join(["no data channel found", *found]))
        self._timings = Timings(table, self.channels, self._time_columns, reading.time_unit)
        self.timing = cache(partial(self._timings.of, given=given_rate))

    def is_short(self, length: int | None) -> bool:
        """Whether an array of this `length` is so much shorter than the longest that it holds settings."""
        return length is not None and length < min(100, self._longest / 4)

    def _is_setting(self, k: int) -> bool:
        """A constant column that stands before the time column, or is named like a setting."""
        column = self.table.columns[k]
        before_time = column.length is None and k < next(iter(self._time_columns), 0)
        return axes.is_constant(column) and (before_time or labels.role(column.name) == "setting")

    def _look_into_text(self) -> None:
        """Say so if a column of text may be a channel, or the only clock."""
        table = self.table
        times = (table.columns[k] for k, axis in self._time_columns.items() if axis <= Axis.LIKELY_TIME)
        has_time = not all(map(axes.is_constant, times))
        for name, (_, cells) in table.text_columns.items():
            if self.is_short(len(cells)):
                continue
            varies = len(set(cells)) > min(8, len(cells) // 2)
            if labels.role(name) == "time" or (varies and all(re.search(r"\d:\d\d", cell[:60]) for cell in cells)):
                if not has_time:
                    table.note(f"the stamps in {name!r} are in no known format, so gaps cannot be seen")
            elif varies and not labels.role(name):
                numbers = [cell for cell in cells if _LIKE_A_NUMBER.match(cell) and not DATE.match(cell)]
                if 2 * len(numbers) > len(cells):
                    table.leave_out(name, f"holds text that looks like numbers, such as {numbers[0][:30]!r}")

    def name(self, k: int) -> str:
        """The name of column `k`."""
        return self.table.columns[k].name

    def _why_no_channel(self, k: int) -> str:
        if k not in self._axes:
            return "is a constant setting"
        if self._axes[k] == Axis.RAMP and k not in self._time_columns:
            return "moves steadily one way, as no signal does"
        return "is a time or index column"

    @property
    def left_out(self) -> dict[str, str]:
        """Everything in the file that is no channel, and why."""
        others = sorted(set(range(len(self.table.columns))) - set(self.channels))
        return {self.name(k): self._why_no_channel(k) for k in others} | self.table.left_out

    @property
    def warnings(self) -> list[str]:
        """What was guessed or passed over and could change the answer, for the channels of the last `read`."""
        in_use = [self.table.columns[k] for k in self._in_use]
        concerned = {name for column in in_use for name in (column.name, *ancestry(column.group))}
        found = self.padding.warnings
        for omission in list(self.table.omissions):  # a copy, because the thread that reads ahead may add to them
            if omission.stake not in self.harmless and omission.about in concerned:
                found.append(omission.text + omission.stake.value)
        found += [text for clock in self.clocks for text in clock.warnings.values()]
        return list(dict.fromkeys(found))

    def find(self, wanted: str | int) -> int:
        """The `wanted` channel: by name, in any letter case and with or without its unit or group; or by position."""
        text = str(wanted).strip().lstrip("/")
        if isinstance(wanted, str) and (found := self._find_by_name(text)) is not None:
            return found
        if text.isdecimal() and 1 <= int(text) <= len(self.channels):
            return self.channels[int(text) - 1]
        if text in self.left_out:
            raise ValueError(f"{text!r} {self.left_out[text]}, and cannot be tested")
        raise ValueError(f"no channel {text!r}; there are " + ", ".join(repr(self.name(k)) for k in self.channels[:20]))

    def _find_by_name(self, text: str) -> int | None:
        """The one channel that matches `text`, by the strictest comparison under which any does."""
        columns = self.table.columns
        names = {k: (columns[k].name, f"{columns[k].group}/{columns[k].leaf}") for k in (*self.channels, *self._axes)}
        ever_looser = (
            str,
            str.casefold,
            lambda name: labels.parse(name).key,
            lambda name: " ".join(labels.words(name)) if labels.parse(name).unit else name.casefold(),
            basename,
            lambda name: labels.parse(basename(name)).key,
        )
        for key in ever_looser:
            matches = [k for k in names if key(text) in map(key, names[k])]
            if len(matches) > 1:
                listed = ", ".join(repr(self.name(k)) for k in matches[:8])
                raise ValueError(
                    f"{len(matches)} channels match {text!r} ({listed}): give the full name, or the position from 1"
                )
            if matches and matches[0] in self._axes:
                raise ValueError(f"{text!r} {self._why_no_channel(matches[0])}, and cannot be tested")
            if matches:
                return matches[0]
        return None

    def same_rate(self, one: int, other: int) -> bool:
        """Whether the file gives the channels `one` and `other` the same rate, to 0.1%, or leaves one open."""
        first, second = self.timing(one), self.timing(other)
        if first.own_rate and second.own_rate:
            return abs(first.own_rate / second.own_rate - 1) < 1e-3
        return not first.step or not second.step or abs(first.step.size / second.step.size - 1) < 1e-3

    def read(
        self,
        required: Sequence[int],
        optional: Sequence[int] = (),
        slip: float | None = None,
        rate: float | None = None,
    ) -> Iterator[list[Array]]:
        """Read channels in blocks without their padding, and check their clocks.

        Parameters
        ----------
        required : sequence of int
            Channels in which every sample must be a finite number.
        optional : sequence of int
            Channels that may have NaN.
        slip : float, optional
            Seconds by which a sample may be early or late, if a reference's phase depends on the clock.
        rate : float, optional
            The rate in use in Hz, if that is not this file's.

        Yields
        ------
        list of ndarray
            The next samples of each required channel, and then of each optional one.
        """
        if not all(self.same_rate(required[0], k) for k in required):
            rates = (f"{self.name(k)!r} has {self.timing(k).pace}" for k in required)
            raise ValueError("the channels have different sample rates: " + ", ".join(rates))
        wanted = [*required, *optional]
        self._in_use = required or optional
        columns = self.table.columns
        clocks = self._start_clocks(required or wanted[:1], bool(required), Rules(slip, self.reading.allow_gaps), rate)
        self.clocks = [clock for clock, _ in clocks]
        own = [k for _, k in clocks if k is not None]
        latest = dict.fromkeys([*own, *self._other_clocks(self._in_use)], np.empty(0))  # stamp of each
        self.padding = Padding([columns[k] for k in wanted])
        held: list[list[Array]] = []  # until it is clear that no rows were lost before them
        for block in self.padding.without(self.table.blocks([*wanted, *latest])):
            values = dict(zip([*wanted, *latest], block.values, strict=True))
            self._check_finite({k: values[k] for k in (*required, *own)}, block)
            for k, last in latest.items():
                stamps = past_midnight(np.r_[last, values[k]], columns[k].cycle)
                values[k], latest[k] = stamps[last.size :], stamps[-1:]
                if k not in own and has_jump(stamps, columns[k].head):
                    self.table.note(_JUMP.format(self.name(k)) + ("" if own else _NOT_NAMED))
            for clock, axis in clocks:
                clock.skipped = self.padding.start
                clock.follow(block.values[0].size, None if axis is None else values[axis], block.place)
            held.append(block.values[: len(wanted)])
            while held and not any(clock.in_doubt for clock in self.clocks):
                yield held.pop(0)
        for clock in self.clocks:
            clock.finish()
        yield from held
        if self.table.shortfall and required:
            raise ValueError(self.table.shortfall)

    def _start_clocks(
        self, channels: Sequence[int], must_fit: bool, rules: Rules, rate: float | None
    ) -> list[tuple[Clock, int | None]]:
        """A clock for each channel; and the time column that it follows, unless an earlier one does so."""
        columns = self.table.columns
        clocks: list[tuple[Clock, int | None]] = []
        for k in channels:
            timing = self.timing(k)
            axis = timing.axis if all(timing.axis != taken for _, taken in clocks) else None
            if axis is not None and not must_fit and columns[axis].length != columns[k].length:
                axis = None
            clocks.append((Clock(timing, None if axis is None else columns[axis], rate or timing.rate, rules), axis))
        return clocks

    def _other_clocks(self, channels: Sequence[int]) -> list[int]:
        """The columns beside these `channels` that tick like a clock, whatever their names, but are no channel's own.

        They may be something else, so their faults are only warnings. A ramp counts only where there is no clock.
        """
        columns = self.table.columns
        own = self.timing(channels[0]).axis
        taken = set(map(self._timings.axis, self.channels))
        found = []
        for k, axis in self._axes.items():
            may_be_clock = axis != Axis.RAMP or (own is None and (k == 0 or k - 1 in channels))
            is_free = k not in taken and columns[k].length == columns[channels[0]].length
            if may_be_clock and is_free and axes.ticks(columns[k], evenly=own is not None or k > 0):
                found.append(k)
        for k in () if self.reading.rate or self.reading.time_unit else found:
            self._timings.compare(found[0] if own is None else own, k)
        return found

    def _check_finite(self, columns: dict[int, Array], block: Block) -> None:
        for k, values in columns.items():
            if not (good := np.isfinite(values)).all():
                row = int(good.argmin())
                fault = "is infinite" if np.isinf(values[row]) else "has no number (NaN, text or an empty cell)"
                raise ValueError(f"{self.name(k)!r} {fault} at {block.place(row)}")
