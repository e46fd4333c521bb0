"""An array in a file, and the ways to read it in pieces so that memory does not grow with its length."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any

import numpy as np

from ..table import HEAD_ROWS, KeyValues, Segment

BLOCK_VALUES = 1 << 19  # values read at once: 4 MB as floats. A choice, on which no result depends.
_HEAD_VALUES = 50 * HEAD_ROWS  # the most that is read ahead of one array, however wide it is

#: Takes the positions of some of an array's channels, and a good number of rows to read at once. Gives all the samples
#: of those channels in consecutive pieces, each a matrix with one column a channel. A piece may have any length.
Pieces = Callable[[Sequence[int], int], Iterator[np.ndarray]]


@dataclass(eq=False)
class Stored:
    """An array in a file, as a format hands it to `ArrayTable.add`."""

    name: str  #: its path in the file, with slashes; empty if the file is one bare array
    shape: tuple[int, ...]
    pieces: Pieces
    settings: KeyValues = field(default_factory=list)  #: its attributes
    group: str | None = None  #: by default, what its name has before the last slash
    along: int | None = None  #: the dimension along which the samples lie; by default the longest
    axis: str | None = None  #: as `Column.axis`
    segments: list[Segment] = field(default_factory=list)  #: as `Column.segments`
    origins: tuple[float, ...] = ()  #: as `Column.origins`
    cycle: float = 0.0  #: as `Column.cycle`

    @property
    def length(self) -> int:
        """The number of samples in each channel."""
        return max(self.shape, default=1) if self.along is None else self.shape[self.along]

    @property
    def width(self) -> int:
        """The number of channels."""
        return math.prod(self.shape) // self.length

    @cached_property
    def head(self) -> np.ndarray:
        """The first rows as they are stored, with one column a channel."""
        rows = min(HEAD_ROWS, _HEAD_VALUES // self.width)
        return next(even_pieces(self, range(self.width), rows)).copy()


@dataclass(frozen=True)
class Selector:
    """Where the values of one column are in a stored array."""

    stored: Stored
    channel: int = 0  #: its position in the array, from 0
    path: tuple[str | int, ...] = ()  #: fields of a record, and positions in a field that is a vector
    part: str = ""  #: "real" or "imag", for complex numbers
    view: str = ""  #: the type that the stored numbers stand for, such as datetime64[ns]

    def take(self, values: np.ndarray) -> np.ndarray:
        """The column's values, out of some `values` of its channel."""
        for step in self.path:
            values = values[step] if isinstance(step, str) else values[:, step]
        if self.view:
            values = values.astype(self.view)
        return getattr(values, self.part) if self.part else values


def sliced(array: Any, along: int | None = None) -> Pieces:
    """Read an array by slicing it.

    Parameters
    ----------
    array : array_like
        Anything that can be indexed as a NumPy array can, with at most two dimensions longer than 1.
    along : int, optional
        The dimension along which the samples lie. By default it is the longest.

    Returns
    -------
    Pieces

    Examples
    --------
    >>> pieces = sliced(np.array([[1, 2, 3], [4, 5, 6]]))
    >>> [piece.tolist() for piece in pieces([1], 2)]
    [[[4], [5]], [[6]]]
    """
    shape = array.shape
    along = int(np.argmax(shape or 1)) if along is None else along

    def pieces(channels: Sequence[int], step: int) -> Iterator[np.ndarray]:
        lowest = min(channels)
        across = [slice(lowest, max(channels) + 1) if side > 1 else slice(None) for side in shape]
        for start in range(0, shape[along] if shape else 1, step):
            index = tuple(slice(start, start + step) if k == along else part for k, part in enumerate(across))
            piece = np.moveaxis(np.atleast_1d(array[index]), along, 0)
            yield piece.reshape(len(piece), -1)[:, np.subtract(channels, lowest)]

    return pieces


@dataclass
class Raw:
    """The `Pieces` of an array whose bytes lie plainly in a file.

    The file is read rather than mapped, because mapped pages would count as the process's memory.
    """

    file: IO[bytes]
    offset: int  #: bytes before the first value
    dtype: np.dtype
    length: int  #: samples in each channel
    width: int  #: channels
    interleaved: bool  #: whether it is stored row after row, and not channel after channel

    def _read(self, start: int, count: int) -> np.ndarray:
        self.file.seek(self.offset + start * self.dtype.itemsize)
        values = np.empty(count, self.dtype)
        size = self.file.readinto(values.view(np.uint8))  # type: ignore[attr-defined]
        if size < values.nbytes:
            raise EOFError(f"{values.nbytes - size:,} bytes are missing")
        return values

    def __call__(self, channels: Sequence[int], step: int) -> Iterator[np.ndarray]:
        if self.interleaved:  # the channels that are not wanted are read too, so a wide array takes fewer rows
            step = max(min(step, 2 * BLOCK_VALUES // self.width), 1)
        for start in range(0, self.length, step):
            rows = min(step, self.length - start)
            if self.interleaved:
                piece = self._read(start * self.width, rows * self.width).reshape(rows, -1)
                yield piece if list(channels) == [*range(self.width)] else piece[:, channels]
            else:
                yield np.stack([self._read(k * self.length + start, rows) for k in channels]).T


def even_pieces(stored: Stored, channels: Sequence[int], step: int) -> Iterator[np.ndarray]:
    """Read some channels of an array in pieces of equal length, so that several arrays can be read in step.

    Parameters
    ----------
    stored : Stored
    channels : sequence of int
        Their positions in the array, from 0.
    step : int
        Rows in each piece. The last piece holds what is left.

    Yields
    ------
    ndarray, shape (rows, len(channels))
    """
    held: list[np.ndarray] = []
    count = 0
    for piece in stored.pieces(channels, step):
        held.append(piece)
        count += len(piece)
        if count >= step:
            rows = held[0] if len(held) == 1 else np.concatenate(held)
            count %= step
            whole = len(rows) - count
            for start in range(0, whole, step):
                yield rows[start : start + step]
            held = [rows[whole:]] if count else []
    if count:
        yield np.concatenate(held)
