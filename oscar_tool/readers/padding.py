"""The one place that leaves out padding: rows of NaN or zeros at the ends of a file that was allocated, then filled."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from oscar_lib._checks import Array

from .table import HEAD_ROWS, Block, Column, ColumnTable

# These are choices; tests/test_padding.py has the records that they must tell apart.
_ODDS = 30  # a run is no chance if its probability is below exp(-30), which leaves room for correlated samples
_FEWEST_ROWS = 12  # that must remain of a head, for a ramp to be told from noise
_MOST_HELD = 1 << 20  # blank rows that are kept in case samples follow, which bounds the memory


def longest_by_chance(head: Array) -> float:
    """How many equal samples in a row a record can have by chance, if `head` holds its first ones.

    If a share q of the samples repeat the one before, a run of n has a probability of about q to the power n.
    The longest run does not count towards q, since it may be the one in question.

    Examples
    --------
    >>> noise = np.random.default_rng(1).standard_normal(1000)
    >>> round(longest_by_chance(noise)), round(longest_by_chance(noise.round()))
    (4, 22)
    """
    ends = np.flatnonzero(np.diff(head[np.isfinite(head)], prepend=np.nan, append=np.nan))
    runs = np.sort(np.diff(ends))[:-1]
    repeating = (runs.sum() - runs.size + 1) / (runs.sum() + 2)
    return _ODDS / -math.log(repeating)


def trim_heads(table: ColumnTable, open_again: Callable[[], ColumnTable] | None) -> None:
    """Take the padding off the heads of the columns of `table`, so that their kinds are judged on samples.

    If the heads hold nothing else, they are sought in a second table, from `open_again`. A stream has none.
    """
    for length in {column.length for column in table.columns}:
        places = [k for k, column in enumerate(table.columns) if column.length == length]
        columns = [table.columns[k] for k in places]
        size = min(column.head.size for column in columns)
        if not _take_heads(columns, [column.head[:size] for column in columns]) and open_again and size != length:
            any(_take_heads(columns, block.values) for block in open_again().blocks(places))


def _take_heads(columns: list[Column], values: list[Array]) -> bool:
    """Make the filled rows of `values` the heads, and return whether they will do. A time may be filled in early."""
    stored = (x + column.zero - column.offset for column, x in zip(columns, values, strict=True))
    signals = (x for x in stored if not (np.all(x[-1:] > 0) and np.all(x[1:] >= x[:-1])))
    filled = np.flatnonzero(np.any([np.abs(x) > 0 for x in signals], axis=0))
    if filled.size >= _FEWEST_ROWS:
        for column, x in zip(columns, values, strict=True):
            column.head = x[filled[0] : filled[-1] + 1][:HEAD_ROWS]
    return filled.size >= min(_FEWEST_ROWS, values[0].size)


class Padding:
    """The padding of some `channels`. In each block their values come first, and then those of their clocks.

    Attributes
    ----------
    start, end : int
        How many rows have been left out so far, before the samples and after them.
    """

    def __init__(self, channels: Sequence[Column]) -> None:
        self._channels = channels
        self.start = 0
        self.end = 0

    def without(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """The same `blocks` without the padding. NaN always is padding, and zeros are if chance cannot explain them."""
        zeros_by_chance = min(_MOST_HELD, *map(_zeros_by_chance, self._channels))
        return self._trim(self._trim(blocks, self._is_void, 0), self._is_blank, zeros_by_chance)

    @property
    def warnings(self) -> list[str]:
        """What has been left out."""
        ends = {"before the first sample, from which times count": self.start, "at the end": self.end}
        text = "padding was left out {}: {:,} rows of zeros or without a number"
        return [text.format(where, rows) for where, rows in ends.items() if rows]

    def _is_blank(self, values: list[Array]) -> np.ndarray:
        """A stored zero has become the channel's offset."""
        return np.all([(x == c.offset) | np.isnan(x) for c, x in zip(self._channels, values, strict=False)], axis=0)

    def _is_void(self, values: list[Array]) -> np.ndarray:
        return self._is_blank(values) & np.any([np.isnan(x) for x in values], axis=0)

    def _trim(
        self, blocks: Iterable[Block], is_blank: Callable[[list[Array]], np.ndarray], allowed: float
    ) -> Iterator[Block]:
        """Leave out a run of blank rows at either end, if it is longer than `allowed` or its clock is blank too."""
        held: list[Block] = []
        rows = 0  # in the latest run
        has_begun = ends_unstamped = False
        for block in (block for block in blocks if block.values[0].size):
            at_an_end = is_blank([x[[0, -1]] for x in block.values]).any()  # seldom, and the rest is then not looked at
            blank = is_blank(block.values) if at_an_end else np.zeros(block.values[0].size, bool)
            ends_unstamped = any(stamps[-1] == 0 for stamps in block.values[len(self._channels) :])
            if blank.all():
                held += [block] if rows <= _MOST_HELD else []
                rows += blank.size
                continue
            first, end = int(blank.argmin()), blank.size - int(blank[::-1].argmin())
            if not has_begun and rows + first > allowed:
                self.start += rows + first
            elif rows + first > _MOST_HELD:
                raise ValueError(f"there is a hole of {rows + first:,} rows before {block.place(first)}")
            else:
                yield from held
                first = 0
            yield block.part(first, end)
            held = [block.part(end, blank.size)] if end < blank.size else []
            rows = blank.size - end
            has_begun = True
        if rows > allowed or ends_unstamped:
            self.end += rows
        else:
            yield from held


def _zeros_by_chance(channel: Column) -> float:
    """No zero is chance if the stored samples lie further from zero than from each other."""
    values = channel.head[np.isfinite(channel.head)] - channel.offset
    return 0.0 if values.size and np.abs(values).min() > np.ptp(values) > 0 else longest_by_chance(values)
