"""A file or stream as checked channels with a sample rate."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib._files import PathLike

from . import axes, labels, units
from .clock import Clock, Rules
from .column_units import attach_units
from .containers import open_file, open_stream
from .layout import DECIMALS, DELIMITERS, Dialect
from .table import Block, ColumnTable, Stake
from .timing import Timing, Timings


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
    def open(self, path: PathLike) -> Iterator["Recording"]:
        """Open a file, a named pipe, or ``-`` for standard input."""
        if self.time_unit is not None and not units.seconds(str(self.time_unit)):
            raise ValueError(f"time_unit must be a unit of time, such as s, ms or day; got {self.time_unit!r}")
        dialect = Dialect(
            self.delimiter and DELIMITERS[check.one_of("delimiter", self.delimiter, DELIMITERS)],
            self.decimal and DECIMALS[check.one_of("decimal", self.decimal, DECIMALS)],
            check.count("skip_rows", self.skip_rows, least=0),
        )
        with ExitStack() as stack:
            try:
                file = sys.stdin.buffer if os.fspath(path) == "-" else stack.enter_context(open(path, "rb"))
            except OSError as error:
                raise ValueError(f"cannot read {path}: {error.strerror}") from error
            live = os.fspath(path) == "-" or not Path(path).is_file()
            table = open_stream(file, dialect) if live else open_file(Path(path), dialect, stack)
            yield Recording(table, live, self)


@contextmanager
def open_recording(
    path: PathLike,
    rate: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
) -> Iterator["Recording"]:
    """`Reading.open`, in one call."""
    with Reading(rate, delimiter, decimal, skip_rows).open(path) as recording:
        yield recording


class Recording:
    """The channels of a table, apart from its time and index columns. Made by `Reading.open`."""

    def __init__(self, table: ColumnTable, live: bool, reading: Reading) -> None:
        self.table, self.live, self.reading = table, live, reading
        self._given_rate = None if reading.rate is None else check.positive("rate", reading.rate)
        columns = table.columns
        attach_units(table)
        self.harmless: set[Stake] = set()  #: what the choice of channels has settled
        self._in_use: Sequence[int] = ()  # the channels of the last `read`
        ranks = {k: rank for k, column in enumerate(columns) if (rank := axes.rank(column)) is not None}
        self._axes = sorted(ranks, key=ranks.__getitem__)
        self._clocks = {k: ranks[k] for k in self._axes if self._is_clock(k, ranks[k])}
        self.channels = [k for k in range(len(columns)) if k not in ranks and not self._is_setting(k)]
        if not self.channels:
            found = [f"{columns[k].name!r} is a time or index column" for k in self._axes[:3]]
            found += [f"{name} {reason}" for name, reason in list(table.left_out.items())[:5]]
            raise ValueError("; ".join(["no data channel found", *found]))
        for name in () if any(column.stamps for column in columns) else table.tags:
            if labels.role(name) == "time":
                table.note(f"the stamps in {name!r} are in no known format, so gaps cannot be seen")
        self._timings = Timings(table, self.channels, self._clocks, reading.time_unit)
        self._timing: dict[int, Timing] = {}
        self.clocks: list[Clock] = []  #: of the last `read`; the first is its first channel's

    def _is_clock(self, k: int, rank: int) -> bool:
        column = self.table.columns[k]
        leads = k == 0 or any(other.axis == column.name for other in self.table.columns[:64])
        if axes.is_counter(column) and np.any(np.diff(column.head) == 0):
            return False
        return rank < 3 or (leads and bool(np.all(np.diff(column.head) >= 0)))

    def _is_setting(self, k: int) -> bool:
        """A constant column that stands before the time column, or is named like a setting."""
        column = self.table.columns[k]
        constant = column.head.size > 1 and bool(np.all(column.head == column.head[0]))
        before_time = column.length is None and k < next(iter(self._clocks), 0)
        return constant and (before_time or labels.role(column.name) == "setting")

    def name(self, k: int) -> str:
        return self.table.columns[k].name

    @property
    def left_out(self) -> dict[str, str]:
        """Everything in the file that is no channel, and why."""
        channels = set(self.channels)
        skipped = {
            column.name: "is a time or index column" if k in self._axes else "is a constant setting"
            for k, column in enumerate(self.table.columns)
            if k not in channels
        }
        return skipped | self.table.left_out

    @property
    def warnings(self) -> list[str]:
        found = list(self.table.notes)
        for omission in self.table.omissions:
            if omission.stake not in self.harmless and any(
                omission.concerns(self.table.columns[k]) for k in self._in_use
            ):
                found.append(omission.text + omission.stake.value)
        found += [text for clock in self.clocks for text in clock.warnings.values()]
        return list(dict.fromkeys(found))

    def find(self, wanted: str | int) -> int:
        """A channel by name, in any letter case and with or without its unit or group, or by position from 1."""
        text, columns = str(wanted).strip().lstrip("/"), self.table.columns
        loosely = (
            str,
            str.casefold,
            lambda name: labels.parse(name).key,
            lambda name: " ".join(labels.words(name)) if labels.parse(name).unit else name.casefold(),
            lambda name: name.rpartition("/")[2],
        )
        for key in loosely if isinstance(wanted, str) else ():
            names = {
                k: (columns[k].name, f"{columns[k].group}/{columns[k].leaf}") for k in (*self.channels, *self._axes)
            }
            matches = [k for k in names if key(text) in map(key, names[k])]
            if len(matches) > 1:
                listed = ", ".join(repr(self.name(k)) for k in matches[:8])
                raise ValueError(
                    f"{len(matches)} channels match {text!r} ({listed}): give the full name, or the position from 1"
                )
            if matches and matches[0] in self._axes:
                raise ValueError(f"{text!r} is a time or index column, and cannot be tested")
            if matches:
                return matches[0]
        if text.isdecimal() and 1 <= int(text) <= len(self.channels):
            return self.channels[int(text) - 1]
        if text in self.left_out:
            raise ValueError(f"{text!r} {self.left_out[text]}, and cannot be tested")
        raise ValueError(f"no channel {text!r}; there are " + ", ".join(repr(self.name(k)) for k in self.channels[:20]))

    def timing(self, channel: int) -> Timing:
        if channel not in self._timing:
            self._timing[channel] = self._timings.of(channel, self._given_rate)
        return self._timing[channel]

    def rate(self, channel: int) -> float | None:
        """Hz: the rate given by the caller, or else the file's."""
        return self.timing(channel).rate

    def same_rate(self, one: int, other: int) -> bool:
        a, b = self.timing(one).own_rate, self.timing(other).own_rate
        return not a or not b or abs(a / b - 1) < 1e-3

    def read(
        self,
        required: Sequence[int],
        optional: Sequence[int] = (),
        slip: float | None = None,
        rate: float | None = None,
    ) -> Iterator[list[Array]]:
        """Blocks of these channels, with their clocks checked. `required` channels must be finite.

        `slip` is that of `Rules`; `rate` is the one in use, if that is not this file's.
        """
        columns, wanted = self.table.columns, [*required, *optional]
        if not all(self.same_rate(required[0], k) for k in required):
            rates = (f"{self.name(k)!r} has {self.timing(k).own_rate:g} Hz" for k in required)
            raise ValueError("the channels have different sample rates: " + ", ".join(rates))
        self._in_use = required or optional
        clocks: dict[int, Clock] = {}
        stamps: dict[int, int] = {}  # the time column that each clock follows
        for k in required or wanted[:1]:
            timing = self.timing(k)
            axis = timing.axis
            if (
                axis is not None
                and axis not in stamps.values()
                and (required or columns[axis].length == columns[k].length)
            ):
                stamps[k] = axis
            rules = Rules(slip, self.reading.allow_gaps)
            clocks[k] = Clock(timing, columns[stamps[k]] if k in stamps else None, rate or timing.rate, rules)
        self.clocks = list(clocks.values())
        held: list[list[Array]] = []  # until it is clear that no rows were lost before them
        for block in self.table.blocks(order := [*wanted, *stamps.values()]):
            if size := block.values[0].size:
                values = dict(zip(order, block.values, strict=True))
                self._check_finite({k: values[k] for k in (*required, *stamps.values())}, block)
                for k, clock in clocks.items():
                    clock.follow(size, values[stamps[k]] if k in stamps else None, block.place)
                held.append(block.values[: len(wanted)])
            while held and not any(clock.in_doubt for clock in self.clocks):
                yield held.pop(0)
        for clock in self.clocks:
            clock.finish()
        yield from held
        if self.table.shortfall and required:
            raise ValueError(self.table.shortfall)

    def _check_finite(self, columns: dict[int, Array], block: Block) -> None:
        for k, values in columns.items():
            if not (good := np.isfinite(values)).all():
                row = int(good.argmin())
                fault = "is infinite" if np.isinf(values[row]) else "has no number (NaN, text or an empty cell)"
                raise ValueError(f"{self.name(k)!r} {fault} at {block.place(row)}")
