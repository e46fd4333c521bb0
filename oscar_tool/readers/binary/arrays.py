"""The table of a binary file: its stored arrays as columns, read in blocks."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO

import numpy as np

from oscar_lib._checks import Array

from ..cells import Stamps, moment
from ..table import MAX_COLUMNS, SHORT, TEXT_ROWS, Block, Column, ColumnTable, limit_columns, parent, zero_of
from .attributes import as_text
from .failures import naming_the_cause
from .legends import Positions, attach_legends
from .packing import Packing, read_packings, settings_by_column
from .stored import BLOCK_VALUES, Selector, Stored, even_pieces, sliced

_TEXT = "SUO"  # NumPy's kinds of type that hold text


class ArrayTable(ColumnTable):
    """The arrays of a file. A format adds them, and `complete` then applies what the file says about them.

    Examples
    --------
    >>> table, matrix = ArrayTable(), np.arange(6.0).reshape(3, 2)
    >>> table.add(Stored("data", matrix.shape, sliced(matrix), [("columns", "X, Y")]))
    >>> table.complete()
    >>> [(column.name, column.label) for column in table.columns]
    [('data[0]', 'X'), ('data[1]', 'Y')]
    """

    def __init__(self) -> None:
        super().__init__()
        self._selectors: list[Selector] = []  # one for each column, as are the packings
        self._packings: list[Packing] = []
        self._ordered: defaultdict[str, Positions] = defaultdict(list)
        self._texts: dict[str, list[str]] = {}

    def add(self, stored: Stored) -> None:
        """Add an array. A single value gives a setting; more give a column for each channel, field and complex part."""
        name = stored.name
        group = parent(name) if stored.group is None else stored.group
        if 0 in stored.shape or sum(side > 1 for side in stored.shape) > 2:
            reason = "is empty" if 0 in stored.shape else f"has shape {stored.shape}, more than two dimensions"
            self.leave_out(name or "the array", reason, samples=math.prod(stored.shape) > SHORT)
            return
        limit_columns(len(self.columns) + stored.width)
        is_list = stored.head.dtype.kind in _TEXT and 1 < stored.length <= SHORT
        if stored.width > 1 or stored.head.dtype.names or is_list:  # its attributes may be about each of its entries
            self.settings[name] += stored.settings
        if stored.width == 1:
            self.add_parts(name, group, Selector(stored), named=bool(name))
            return
        for k, settings in enumerate(settings_by_column(stored.settings, stored.width)):
            with self.next_position_in(name) as columns:
                made_up = f"{name}[{k}]" if name else f"column{k + 1}"
                self.add_parts(made_up, name, Selector(stored, k), named=False)
            for column in columns:
                column.settings = list(settings)

    def add_strings(self, name: str, strings: list[str]) -> None:
        """Add an array of these `strings`. As with `add`, a single one gives a setting."""
        self.add(Stored(name, (len(strings),), sliced(np.array(strings))))

    @contextmanager
    def next_position_in(self, name: str) -> Iterator[list[Column]]:
        """Count the columns added meanwhile as one position of the matrix, record or cell array called `name`.

        Lists of labels and units are matched to these positions. The list that is yielded is filled at the end.
        """
        before = len(self.columns)
        columns: list[Column] = []
        yield columns
        columns += self.columns[before:]
        self._ordered[name].append(columns)

    def pass_over_bytes(self, file: IO[bytes], end: int) -> None:
        """Warn if `file` goes on after byte `end`, where its header says that it ends, with more than padding."""
        surplus = file.seek(0, 2) - end
        file.seek(end)
        if surplus > 1 << 16 or file.read().strip(b"\0\r\n "):
            self.note(
                f"{surplus:,} bytes after the end that the header declares were not read; if the program that wrote "
                "the file was interrupted, they may be samples, and the header needs repair"
            )

    def add_parts(self, name: str, group: str, selector: Selector, named: bool) -> None:
        """Add one channel of an array, taking records, vectors and complex numbers apart.

        Parameters
        ----------
        name, group : str
            As those of a `Column`.
        selector : Selector
            Where the channel is.
        named : bool
            False if the name was made up.
        """
        values = selector.take(selector.stored.head[:, selector.channel])
        if values.dtype.names:
            for key in values.dtype.names:
                with self.next_position_in(name):
                    inner = replace(selector, path=(*selector.path, key))
                    self.add_parts(f"{name}/{key}".lstrip("/"), name, inner, named=True)
        elif values.ndim == 2:
            for k in range(values.shape[1]):
                with self.next_position_in(name):
                    self.add_parts(f"{name}[{k}]", name, replace(selector, path=(*selector.path, k)), named=False)
        elif values.dtype.kind == "c":
            for part in ("real", "imag"):
                self.add_parts(f"{name}.{part}".lstrip("."), name, replace(selector, part=part), named=True)
        elif selector.stored.length == 1:
            unit = next((value for key, value in selector.stored.settings if key.lower() in ("unit", "units")), "")
            self.settings[group].append((name.removeprefix(f"{group}/"), f"{as_text(values)} {unit}".strip()))
        else:
            self._add_column(name or "column1", group, selector, values, named)

    def _add_column(self, name: str, group: str, selector: Selector, head: np.ndarray, named: bool) -> None:
        """The column keeps its `head` as it is stored, until `complete` knows the packings."""
        stored = selector.stored
        kind = head.dtype.kind
        if kind == "b":
            self.leave_out(name, "holds true and false", samples=False)
        elif head.ndim != 1 or kind not in "fiumM" + _TEXT:
            self.leave_out(name, f"has the type {head.dtype}", samples=head.size > SHORT)
        elif kind in "mM" and len(head) == stored.length and np.isnat(head).all():
            self.leave_out(name, "holds no times", samples=False)
        elif kind in _TEXT and not moment(as_text(head[0])):
            self.text_columns[name] = group, [as_text(cell) for cell in head[:TEXT_ROWS]]
            if stored.length <= MAX_COLUMNS:
                self._texts[name] = [as_text(cell).strip() for cell in head]
            self.leave_out(name, "holds text", samples=False)
        else:
            limit_columns(len(self.columns) + 1)
            column = Column(name, head, group, named=named, length=stored.length, axis=stored.axis)
            column.settings = list(stored.settings)
            column.segments = stored.segments
            column.origins = stored.origins
            column.cycle = stored.cycle
            self.columns.append(column)
            self._selectors.append(selector)

    def complete(self) -> None:
        """Give the columns their labels, scales and first values, once the format has added everything."""
        attach_legends(self, self._ordered, self._texts)
        self._packings = read_packings(self)
        for column, packing in zip(self.columns, self._packings, strict=True):
            head = column.head
            if head.dtype.kind in _TEXT + "mM":
                column.stamps = True
                column.segments = []
                column.origins = _origins_of_stamps(head)
            elif head.dtype.kind in "iu" and column.scale == 1:
                column.zero = zero_of(int(head[0]))
            column.head = _samples(column, packing, head)

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """Read the columns at the positions `wanted` side by side. Each array is read once, whatever it gives."""
        columns = [self.columns[k] for k in wanted]
        selectors = [self._selectors[k] for k in wanted]
        if len({column.length for column in columns}) > 1:
            lengths = dict.fromkeys(f"{column.name!r} has {column.length:,}" for column in columns)
            raise ValueError("channels differ in length: " + ", ".join(lengths))
        length = columns[0].length or 0
        step = max(BLOCK_VALUES // len(wanted), 1024)
        places: defaultdict[Stored, dict[int, int]] = defaultdict(dict)  # of each channel in its array's pieces
        for selector in selectors:
            channels = places[selector.stored]
            channels.setdefault(selector.channel, len(channels))
        streams = {stored: even_pieces(stored, list(channels), step) for stored, channels in places.items()}
        for start in range(0, length, step):
            stop = min(start + step, length)
            as_stored = []
            with naming_the_cause(f"samples {start + 1:,} to {stop:,}"):
                pieces = {stored: next(stream) for stored, stream in streams.items()}
                for selector in selectors:
                    channel = pieces[selector.stored][:, places[selector.stored][selector.channel]]
                    as_stored.append(selector.take(channel))
                values = list(map(_samples, columns, (self._packings[k] for k in wanted), as_stored))
            if stop == length and as_stored[0].dtype.kind in "iu" and np.isnan(values[0][-1]):
                self.shortfall = f"{columns[0].name!r} ends in whole numbers marked as missing: unwritten, or clipped"
            self.fraction = stop / length
            yield Block(values, partial(_place, start))


def _place(before: int, row: int) -> str:
    return f"sample {before + row + 1:,}"


def _origins_of_stamps(head: np.ndarray) -> tuple[float, ...]:
    """The `Column.origins` of dates or durations, which may be written as text."""
    if head.dtype.kind in _TEXT:
        first = moment(as_text(head[0]))
        return first[0] if first else ()
    if head.dtype.kind == "m":
        return ()
    valid = head[~np.isnat(head)]
    seconds = float(valid[0].astype("M8[s]").astype(np.int64)) if valid.size else 0.0
    return seconds, seconds


def _samples(column: Column, packing: Packing, stored: np.ndarray) -> Array:
    """Some of a column's `stored` values as floats. Dates become seconds from the column's origin."""
    if stored.dtype.kind in _TEXT:
        stamps = Stamps(column.origins)
        return np.array([stamps.seconds(as_text(cell).strip()) for cell in stored])
    if column.stamps:
        origin = np.array(int(column.origins[0]) if column.origins else 0, f"{stored.dtype.kind}8[s]")
        return np.asarray((stored - origin) / np.timedelta64(1, "s"))
    if column.zero:
        return (stored - stored.dtype.type(column.zero)).astype(np.int64).astype(np.float64)
    values = packing.unpack(stored)
    if (column.scale, column.offset) == (1, 0):
        return values
    return values * column.scale + column.offset
