"""An image, by one sequential test for each pixel. docs/scan.md has the arguments for the rates and the order."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib._display import Readable
from oscar_lib._files import PathLike
from oscar_lib.sprt import SPRT, Result, Stream
from oscar_lib.stats.base import Statistic

from . import scan_file as _scan_file
from .visits import in_visits, upper_threshold

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Pixel = int | tuple[int, ...]
Rank = tuple[int, float, int]  # the stage, the place within it, the pixel; the lowest goes first
_FIRST_PASS, _OPEN, _DECIDED = range(3)
_MOST_WASTED = 0.1  # share of a visit that may be lost by ending it, as in an unfinished block
_STEPS = 16  # about how many visits take an empty pixel down to the lower threshold
_AGEING = 0.02  # a pixel's priority falls with its samples, at this share of the pace of an empty pixel's ratio


class _Tournament:
    """The lowest of n ranks. Unlike a heap, it changes any one of them in log n steps, and has no history."""

    def __init__(self, ranks: list[Rank]) -> None:
        self._size, self._tree = len(ranks), ranks + ranks  # node k holds the lower of nodes 2k and 2k + 1
        for node in range(self._size - 1, 0, -1):
            self._tree[node] = min(self._tree[2 * node], self._tree[2 * node + 1])

    @property
    def lowest(self) -> Rank:
        return self._tree[1]

    def change(self, index: int, rank: Rank) -> None:
        tree, node = self._tree, self._size + index
        tree[node] = rank
        while node := node // 2:
            tree[node] = min(tree[2 * node], tree[2 * node + 1])


def _along_axes(value: Any) -> tuple[Any, ...]:
    """A shape or a pixel as a tuple. A lone number stands for one axis."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(value) if isinstance(value, tuple | list) and value else (value,)


def _default_dwell(test: SPRT, fall: float) -> int:
    """The time for one step down, but well above the time to learn a spin's state again."""
    memory = 1 / max(2 * test.statistic.spin[1], test.statistic.snr)
    return math.ceil(max(-test.log_b / fall / _STEPS, 4 * memory))


class Scan(Readable):
    """Says where to measure next, and decides for each pixel whether it holds a spin.

    Every pixel gets one short visit. After that, the open pixel with the most evidence for a spin goes first.

    Parameters
    ----------
    statistic
        How evidence accumulates at a pixel.
    pixels
        Their number, or the image's shape. With two or more axes a pixel is a tuple. Indices start at 0.
    pfa
        Allowed probability of any false spin in the whole image.
    pmiss
        Allowed probability of a miss, for each spin.
    min_dwell
        Fewest samples in a visit, unless they decide the pixel. By default about a sixteenth of what an empty
        pixel needs. Raise it if moving the tip is slow.
    """

    def __init__(
        self,
        statistic: Statistic,
        pixels: int | Sequence[int],
        pfa: float = 0.02,
        pmiss: float = 0.02,
        *,
        min_dwell: int | None = None,
    ) -> None:
        whole = SPRT(statistic, pfa, pmiss)
        self.shape = tuple(check.count("pixels", size) for size in _along_axes(pixels))
        self.pfa, self.pmiss = whole.pfa, whole.pmiss
        size = math.prod(self.shape)
        fall = abs(statistic.drifts()[0]) or 1.0  # of an empty pixel's ratio, per sample
        thresholds = math.log(self.pmiss), upper_threshold(statistic, self.pfa / size)
        #: The test at each pixel, for `performance` and `fixed_sample_size`.
        self.test = replace(whole, pfa=self.pfa / size, thresholds=thresholds)
        self.min_dwell = _default_dwell(self.test, fall) if min_dwell is None else check.count("min_dwell", min_dwell)
        self.moves = 0  #: from one pixel to another
        self.measured = 0  #: samples given to `update`, those after a pixel's decision included
        self.wasted = 0  #: samples that counted for nothing because their visit ended
        self._tip, self._visit = -1, 0  # where the last samples were taken, and how many without a gap
        self._ageing, self._summed = _AGEING * fall, in_visits(statistic)
        self._memory = np.tile(self._summed.initial_state(), (size, 1))
        self._n, self._llr, self._stopped = np.zeros(size, np.int64), np.zeros(size), np.zeros(size, bool)
        self._prepare()

    @property
    def decisions(self) -> NDArray[np.str_]:
        """For each pixel "H0", "H1" or "undecided". The error rates hold whenever this is read."""
        return np.where(self._stopped, np.where(self._llr > 0, "H1", "H0"), "undecided").reshape(self.shape)

    @property
    def n(self) -> NDArray[np.int64]:
        """Samples at each pixel, up to its decision."""
        return self._n.reshape(self.shape).copy()

    @property
    def llr(self) -> Array:
        """Each pixel's log-likelihood ratio: the best image so far."""
        return self._llr.reshape(self.shape).copy()

    def next(self) -> Pixel | None:
        """Where to measure now, or None once every pixel is decided. Asking changes nothing."""
        stage, _, index = self._queue.lowest
        if stage == _DECIDED:
            return None
        if self._visiting and not self._may_leave():
            index = self._tip
        return index if len(self.shape) == 1 else tuple(map(int, np.unravel_index(index, self.shape)))

    def update(self, pixel: Pixel, *channels: ArrayLike) -> Result:
        """Take a chunk of any length from any pixel, and return where that pixel's test stands.

        Successive chunks from one pixel are one unbroken record, unless `pause` comes between them.
        A refused pixel or chunk changes nothing.
        """
        index, data = self._index(pixel), self.test.statistic.samples(*channels)
        stream = self._stream_at(index)
        result = stream.update(*data)
        if data[0].size:
            self._move_to(index)
            self._visit, self.measured = self._visit + data[0].size, self.measured + data[0].size
            self._memory[index], self._n[index] = stream.memory, stream.n
            self._llr[index], self._stopped[index] = stream.llr, stream.stopped
            self._queue.change(index, self._rank(index))
        return result

    def pause(self) -> None:
        """End the visit, as a move does. Call it when the record breaks while the tip stays, as overnight."""
        if self._visiting:
            self.wasted += self._summed.wasted(self._memory[self._tip])
            self._summed.after_gap(self._memory[self._tip], self._llr[self._tip])
        self._visit = 0

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw the evidence map and the dwell map, on two given axes or in a new figure."""
        from .maps import draw_maps

        return draw_maps(self.llr, self.n, self.decisions == "H1", self.test, axes)

    def save(self, path: PathLike) -> None:
        """Write the whole scan. A failure leaves an earlier file as it was."""
        settings = {"shape": self.shape, "pfa": self.pfa, "pmiss": self.pmiss, "min_dwell": self.min_dwell}
        counts = {"moves": self.moves, "measured": self.measured, "wasted": self.wasted}
        inside = {"thresholds": self.test.thresholds, "ageing": self._ageing, "tip": self._tip, "visit": self._visit}
        _scan_file.write(path, self.test.statistic, settings | counts | inside, self._arrays)

    @classmethod
    def load(cls, path: PathLike, statistic: Statistic | None = None) -> "Scan":
        """A saved scan, which goes on exactly as it would have. A `statistic` of your own must be given again."""
        with _scan_file.read(path, statistic) as (statistic, header, fill):
            scan = cls(statistic, header["shape"], header["pfa"], header["pmiss"], min_dwell=header["min_dwell"])
            scan.test = replace(scan.test, thresholds=header["thresholds"])
            counts = (check.count(name, header[name], 0) for name in ("moves", "measured", "wasted", "visit"))
            scan.moves, scan.measured, scan.wasted, scan._visit = counts
            scan._tip, scan._ageing = check.count("tip", header["tip"], -1), check.positive("ageing", header["ageing"])
            if scan._tip >= scan._n.size:
                raise ValueError(f"its tip, at {scan._tip}, is outside the image")
            fill(scan._arrays)
        scan._prepare()
        return scan

    def __str__(self) -> str:
        spins, empty = (int(np.sum(self.decisions == decision)) for decision in ("H1", "H0"))
        undecided, unvisited = self._n.size - spins - empty, int(np.sum(self._n == 0))
        lines = {
            "Scan": f"{' × '.join(f'{size:,}' for size in self.shape)} pixels, by {self.test.statistic}",
            "Errors": f"{self.pfa:g} for any false spin in the image, {self.pmiss:g} for missing each spin",
            "Pixels": f"{spins:,} with a spin, {empty:,} empty, {undecided:,} undecided"
            + (f" ({unvisited:,} not yet visited)" if unvisited else ""),
            "Samples": f"{self.measured:,}, or {self.measured / self._n.size:,.0f} a pixel"
            + (f"; {self.wasted:,} lost to gaps between visits" if self.wasted else ""),
            "Moves": f"{self.moves:,}, with a least dwell of {self.min_dwell:,} samples",
        }
        return "\n".join(f"{label:<9}{text}" for label, text in lines.items())

    @property
    def _arrays(self) -> dict[str, np.ndarray]:
        return {"n": self._n, "llr": self._llr, "stopped": self._stopped, "memory": self._memory}

    @property
    def _visiting(self) -> bool:
        return self._visit > 0 and not self._stopped[self._tip]

    def _may_leave(self) -> bool:
        if self._visit < self.min_dwell:
            return False
        stage, place, _ = self._rank(self._tip)
        if (stage, place + self.test.log_b / _STEPS) < self._queue.lowest[:2]:
            return False  # no other pixel is ahead by a whole step, so a move is not worth its time
        return self._summed.wasted(self._memory[self._tip]) <= _MOST_WASTED * self._visit

    def _move_to(self, index: int) -> None:
        if index != self._tip:
            self.pause()
            self.moves += self._tip >= 0
            self._tip = index

    def _rank(self, index: int) -> Rank:
        if self._stopped[index]:
            return _DECIDED, 0.0, index
        if self._n[index] < self.min_dwell:
            return _FIRST_PASS, 0.0, index
        return _OPEN, self._ageing * self._n.item(index) - self._llr.item(index), index

    def _prepare(self) -> None:
        """Make all that a file need not hold."""
        self._stream = replace(self.test, statistic=self._summed).start()
        self._queue = _Tournament([self._rank(index) for index in range(self._n.size)])

    def _stream_at(self, index: int) -> Stream:
        """The one stream, set to this pixel. It works on a copy of its memory, so an update leaves the scan alone."""
        stream = self._stream
        stream.memory, stream.n = self._memory[index], self._n.item(index)
        stream.llr, stream.stopped = self._llr.item(index), self._stopped.item(index)
        return stream

    def _index(self, pixel: Any) -> int:
        place = _along_axes(pixel)
        whole = all(isinstance(k, Integral) and not isinstance(k, bool) for k in place)
        if not whole or len(place) != len(self.shape):
            wanted = "a whole number" if len(self.shape) == 1 else f"{len(self.shape)} whole numbers"
            raise ValueError(f"pixel must be {wanted}, got {pixel!r}")
        if not all(0 <= k < size for k, size in zip(place, self.shape, strict=True)):
            raise ValueError(f"pixel {pixel} is outside an image of shape {self.shape}; indices start at 0")
        return int(np.ravel_multi_index(place, self.shape))
