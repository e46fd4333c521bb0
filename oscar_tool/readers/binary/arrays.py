"""What the binary formats share: stored arrays as columns, read in blocks."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO, Any

import numpy as np

from oscar_lib._checks import Array

from ..cells import Stamps, moment
from ..table import (
    HEAD_ROWS,
    TAG_ROWS,
    Block,
    Column,
    ColumnTable,
    Refusal,
    Segment,
    Settings,
    limit_columns,
    parent,
    zero_of,
)
from .attributes import Packing, apply_attributes, as_text, lists_columns, share_out

_BLOCK_VALUES = 1 << 19

#: Takes some of an array's channels, and a good number of rows to read at once. Gives all the samples of those
#: channels in consecutive pieces, each a matrix with a column a channel. Pieces may have any number of rows.
Pieces = Callable[[Sequence[int], int], Iterator[np.ndarray]]


@contextmanager
def damage(where: str) -> Iterator[None]:
    """The libraries signal a bad file with exceptions of many types."""
    try:
        yield
    except Refusal:
        raise
    except Exception as error:
        raise ValueError(f"cannot read {where}; it may be truncated or damaged ({error})") from error


@dataclass(eq=False)
class Stored:
    """An array in a file. Unless `along` says otherwise, a matrix has its samples along its longer side."""

    name: str
    shape: tuple[int, ...]
    pieces: Pieces
    settings: Settings = field(default_factory=list)  #: its attributes
    group: str | None = None  #: by default, what its name has before the last slash
    along: int | None = None
    axis: str | None = None  #: this and the next two are a column's
    segments: list[Segment] = field(default_factory=list)
    origins: tuple[float, ...] = ()

    @property
    def length(self) -> int:
        return max(self.shape, default=1) if self.along is None else self.shape[self.along]

    @property
    def width(self) -> int:
        return math.prod(self.shape) // self.length


def sliced(array: Any, along: int | None = None) -> Pieces:
    """For anything that can be indexed as a NumPy array can."""
    shape = array.shape
    along = int(np.argmax(shape or 1)) if along is None else along

    def pieces(channels: Sequence[int], step: int) -> Iterator[np.ndarray]:
        low, high = min(channels), max(channels) + 1
        for start in range(0, shape[along] if shape else 1, step):
            across = [slice(low, high) if side > 1 else slice(None) for side in shape]
            index = tuple(slice(start, start + step) if k == along else part for k, part in enumerate(across))
            piece = np.moveaxis(np.atleast_1d(array[index]), along, 0)
            yield piece.reshape(len(piece), -1)[:, np.subtract(channels, low)]

    return pieces


@dataclass
class Raw:
    """An array laid out plainly in a file. It is read, not mapped, lest its pages count as the process's memory."""

    file: IO[bytes]
    offset: int
    dtype: np.dtype
    length: int
    width: int
    interleaved: bool  #: row after row, and not channel after channel

    def _read(self, start: int, count: int) -> np.ndarray:
        self.file.seek(self.offset + start * self.dtype.itemsize)
        values = np.empty(count, self.dtype)
        if (size := self.file.readinto(values.view(np.uint8))) < values.nbytes:  # type: ignore[attr-defined]
            raise EOFError(f"{values.nbytes - size:,} bytes are missing")
        return values

    def __call__(self, channels: Sequence[int], step: int) -> Iterator[np.ndarray]:
        step = max(min(step, 2 * _BLOCK_VALUES // self.width), 1) if self.interleaved else step
        for start in range(0, self.length, step):
            rows = min(step, self.length - start)
            if self.interleaved:
                piece = self._read(start * self.width, rows * self.width).reshape(rows, -1)
                yield piece if list(channels) == [*range(self.width)] else piece[:, channels]
            else:
                yield np.stack([self._read(k * self.length + start, rows) for k in channels]).T


def _even(pieces: Iterator[np.ndarray], step: int) -> Iterator[np.ndarray]:
    """The same rows in pieces of `step`, and what is left."""
    held: list[np.ndarray] = []
    count = 0
    for piece in pieces:
        held.append(piece)
        count += len(piece)
        if count >= step:
            rows, count = held[0] if len(held) == 1 else np.concatenate(held), count % step
            for start in range(0, len(rows) - count, step):
                yield rows[start : start + step]
            held = [rows[len(rows) - count :]] if count else []
    if count:
        yield np.concatenate(held)


@dataclass(frozen=True)
class Tap:
    """Where a column is in a stored array."""

    stored: Stored
    channel: int = 0
    path: tuple[str | int, ...] = ()  #: fields of a record, and places in a field that is a vector
    part: str = ""  #: real or imag
    view: str = ""  #: the type that the stored numbers stand for, such as datetime64[ns]

    def take(self, values: np.ndarray) -> np.ndarray:
        for step in self.path:
            values = values[step] if isinstance(step, str) else values[:, step]
        values = values.astype(self.view) if self.view else values
        return getattr(values, self.part) if self.part else values


class ArrayTable(ColumnTable):
    """The arrays of a file. A format adds them; `complete` then applies what their attributes say."""

    def __init__(self) -> None:
        super().__init__()
        self._taps: list[Tap] = []
        self._heads: list[np.ndarray] = []  # of the columns, as stored
        self._packings: list[Packing] = []

    def add(self, stored: Stored) -> None:
        """An array gives a setting if it is one value, and else a column for each channel, field and complex part."""
        name, group = stored.name, parent(stored.name) if stored.group is None else stored.group
        if not math.prod(stored.shape):
            self.leave_out(name or "the array", "is empty", samples=False)
        elif sum(side > 1 for side in stored.shape) > 2:
            self.leave_out(name or "the array", f"has shape {stored.shape}, more than two dimensions")
        else:
            limit_columns(len(self.columns) + stored.width)
            head = self.head(stored)
            if stored.width == 1:
                self.add_parts(name, group, Tap(stored), head[:, 0], named=bool(name))
                return
            for k, settings in enumerate(share_out(stored.settings, stored.width)):
                before, label = len(self.columns), f"{name}[{k}]" if name else f"column{k + 1}"
                self.add_parts(label, name, Tap(stored, k), head[:, k], named=False)
                for column in self.columns[before:]:
                    column.settings = list(settings)

    @staticmethod
    def head(stored: Stored) -> np.ndarray:
        rows = min(HEAD_ROWS, 50 * HEAD_ROWS // stored.width)
        return next(_even(stored.pieces(range(stored.width), rows), rows)).copy()

    def add_parts(self, name: str, group: str, tap: Tap, head: np.ndarray, named: bool) -> None:
        """`head` is the start of the tap's channel, as stored."""
        values = tap.take(head)
        if values.dtype.names:
            for part in values.dtype.names:
                self.add_parts(f"{name}/{part}".lstrip("/"), name, replace(tap, path=(*tap.path, part)), head, True)
        elif values.ndim == 2:
            for k in range(values.shape[1]):
                self.add_parts(f"{name}[{k}]", name, replace(tap, path=(*tap.path, k)), head, False)
        elif values.dtype.kind == "c":
            for part in ("real", "imag"):
                self.add_parts(f"{name}.{part}".lstrip("."), name, replace(tap, part=part), head, True)
        elif tap.stored.length == 1:
            unit = next((value for key, value in tap.stored.settings if key.lower() in ("unit", "units")), "")
            self.settings[group].append((name.removeprefix(f"{group}/"), f"{as_text(values)} {unit}".strip()))
        else:
            self._add_column(name or "column1", group, tap, values, named)

    def _add_column(self, name: str, group: str, tap: Tap, head: np.ndarray, named: bool) -> None:
        stored = tap.stored
        dated = head.dtype.kind in "SUO" and head.ndim == 1 and moment(as_text(head[0]))
        if dated or (head.dtype.kind in "fiumM" and head.ndim == 1):
            limit_columns(len(self.columns) + 1)
            column = Column(name, np.empty(0), group, named=named, length=stored.length, axis=stored.axis)
            column.settings, column.segments, column.origins = list(stored.settings), stored.segments, stored.origins
            self.columns.append(column)
            self._taps.append(tap)
            self._heads.append(head)
        elif head.dtype.kind in "SUO" and head.ndim == 1:
            self.tags[name] = group, [as_text(cell) for cell in head[:TAG_ROWS]]
            self.leave_out(name, "holds text", samples=False)
        else:
            flags = head.dtype.kind == "b"
            self.leave_out(name, "holds true and false" if flags else f"has the type {head.dtype}", samples=not flags)

    def complete(self) -> None:
        lists = [(group, name.rpartition("/")[2], cells) for name, (group, cells) in self.tags.items()]
        for k, (column, head, tap) in enumerate(zip(self.columns, self._heads, self._taps, strict=True)):
            for group, key, cells in lists:
                if lists_columns(key) and (group, len(cells)) == (parent(column.group), tap.stored.width):
                    column.settings.append((key, cells[tap.channel].strip()))
            self._packings.append(apply_attributes(column, head.dtype, self.settings))
            if head.dtype.kind in "SUO" and (first := moment(as_text(head[0]))):
                column.stamps, column.segments, column.origins = True, [], first[0]
            elif head.dtype.kind in "mM":
                column.stamps, column.segments = True, []
                column.origins = (_whole_seconds(head),) * 2 if head.dtype.kind == "M" else ()
            elif head.dtype.kind in "iu" and column.scale == 1:
                column.zero = zero_of(int(head[0]))
            column.head = self._values(k, head)

    def _values(self, k: int, stored: np.ndarray) -> Array:
        column = self.columns[k]
        if stored.dtype.kind in "SUO":
            stamps = Stamps(column.origins)
            return np.array([stamps.seconds(as_text(cell).strip()) for cell in stored])
        if column.stamps:
            origin = np.array(int(column.origins[0]) if column.origins else 0, f"{stored.dtype.kind}8[s]")
            return np.asarray((stored - origin) / np.timedelta64(1, "s"))
        if column.zero:
            return (stored - stored.dtype.type(column.zero)).astype(np.int64).astype(np.float64)
        values = self._packings[k].unpack(stored)
        return values * column.scale + column.offset if (column.scale, column.offset) != (1, 0) else values

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        lengths = {self.columns[k].name: self.columns[k].length or 0 for k in wanted}
        if len(set(lengths.values())) > 1:
            raise ValueError("channels differ in length: " + ", ".join(f"{k!r} has {n:,}" for k, n in lengths.items()))
        length, step = max(lengths.values()), max(_BLOCK_VALUES // len(wanted), 1024)
        taps = [self._taps[k] for k in wanted]
        places: dict[Stored, dict[int, int]] = {}  # where each channel will be in its array's pieces
        for tap in taps:
            channels = places.setdefault(tap.stored, {})
            channels.setdefault(tap.channel, len(channels))
        streams = {stored: _even(stored.pieces(list(channels), step), step) for stored, channels in places.items()}
        for start in range(0, length, step):
            stop = min(start + step, length)
            with damage(f"samples {start + 1:,} to {stop:,}"):
                pieces = {stored: next(stream) for stored, stream in streams.items()}
                raw = (tap.take(pieces[tap.stored][:, places[tap.stored][tap.channel]]) for tap in taps)
                values = [self._values(k, stored) for k, stored in zip(wanted, raw, strict=True)]
            self.fraction = stop / length
            yield Block(values, partial(_sample, start))


def _sample(before: int, row: int) -> str:
    return f"sample {before + row + 1:,}"


def _whole_seconds(dates: np.ndarray) -> float:
    """From 1970 to the first valid date."""
    valid = dates[~np.isnat(dates)]
    return float(valid[0].astype("M8[s]").astype(np.int64)) if valid.size else 0.0
