"""An image, made by one sequential test for each pixel.

With N pixels, a pixel is declared to hold a spin when its likelihood ratio reaches N / pfa, and to be empty when that
ratio falls to pmiss. By Ville's inequality any false spin in the whole image then has a probability of at most pfa,
in whatever order the pixels are visited. docs/scan.md gives the argument, and the reasons for the order used here.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib._display import Readable, duration
from oscar_lib._files import PathLike
from oscar_lib.sprt import SPRT, Result, Stream
from oscar_lib.stats.base import Statistic

from . import scan_file
from .image_check import ImageCheck
from .tournament import Rank, Tournament
from .visits import in_visits, pixel_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Pixel = int | tuple[int, ...]

# The stages of a pixel, in the order in which they are served.
_FIRST_PASS = 0  # it has not had its first `min_dwell` samples
_OPEN = 1
_DECIDED = 2

_NOWHERE = -1  # the place of the tip before the first sample

# The schedule. These values were chosen, not derived. They affect the time that a scan takes, but not its error rates.
_VISITS = 16  # about how many visits take an empty pixel down to the lower threshold
_MEMORIES = 4  # a visit lasts at least this many times as long as it takes to learn the spin's state again
_MOST_WASTED = 0.1  # the share of a visit that may be lost by ending it, as in an unfinished block
_AGEING = 0.02  # a pixel's priority falls with its samples, at this share of the pace of an empty pixel's ratio


class Scan(Readable):
    """Says where to measure next, and decides for each pixel whether it holds a spin.

    Every pixel gets one short visit. After that, the undecided pixel with the most evidence for a spin goes first.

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
        pixel needs. Raise it if moving the tip is slow. `BalancedSignal` does not know beforehand what a pixel
        needs, and by default may move as often as once a block.
    rate
        Samples a second. With it, the report and the map of the dwell give times.

    Attributes
    ----------
    test
        The `SPRT` at each pixel, for use with `performance` and `fixed_sample_size`.
    moves
        How often the tip has gone from one pixel to another.
    measured
        The samples given to `update`, including any that came after their pixel's decision.
    wasted
        The samples that counted for nothing because their visit ended.

    Examples
    --------
    A line of four pixels, with a simulated spin at the third:

    >>> from oscar_lib.models import Baseband
    >>> from oscar_methods import Telegraph
    >>> instrument = [Baseband(snr, rng=pixel) for pixel, snr in enumerate([0, 0, 0.1, 0])]
    >>> scan = Scan(Telegraph(snr=0.1, flip_prob=0.04), pixels=4)
    >>> while (pixel := scan.next()) is not None:
    ...     result = scan.update(pixel, *instrument[pixel].draw(50))
    >>> scan.decisions.tolist()
    ['H0', 'H0', 'H1', 'H0']
    """

    def __init__(
        self,
        statistic: Statistic,
        pixels: int | Sequence[int],
        pfa: float = 0.02,
        pmiss: float = 0.02,
        *,
        min_dwell: int | None = None,
        rate: float | None = None,
    ) -> None:
        checked = SPRT(statistic, pfa, pmiss)
        self.shape = tuple(check.count("pixels", size) for size in _along_axes(pixels))
        self.pfa = checked.pfa
        self.pmiss = checked.pmiss
        size = math.prod(self.shape)
        self.test = pixel_test(checked, size)
        self.rate = None if rate is None else check.positive("rate", rate)

        fall = abs(statistic.drifts()[0]) or 1.0  # of an empty pixel's log-likelihood ratio, in one sample
        self.min_dwell = _default_dwell(self.test, fall) if min_dwell is None else check.count("min_dwell", min_dwell)
        self._ageing = _AGEING * fall

        self.moves = 0
        self.measured = 0
        self.wasted = 0
        self._tip = _NOWHERE  # the index of the pixel that the last samples came from
        self._visit = 0  # how many samples have come from there without a gap

        # Each pixel's test, with a row or an entry for each pixel.
        self._summed = in_visits(statistic)
        self._memory = np.tile(self._summed.initial_state(), (size, 1))
        self._n = np.zeros(size, np.int64)
        self._llr = np.zeros(size)
        self._stopped = np.zeros(size, bool)
        self._check = ImageCheck(statistic)
        self._prepare()

    def _prepare(self) -> None:
        """Make what follows from the rest, and so is not stored in a file."""
        self._stream = replace(self.test, statistic=self._summed).start()
        self._queue = Tournament([self._rank(index) for index in range(self._n.size)])

    # The image so far

    @property
    def decisions(self) -> NDArray[np.str_]:
        """For each pixel "H0" (empty), "H1" (a spin) or "undecided". The error rates hold whenever this is read."""
        verdicts = np.where(self._llr > 0, "H1", "H0")
        return np.where(self._stopped, verdicts, "undecided").reshape(self.shape)

    @property
    def n(self) -> NDArray[np.int64]:
        """For each pixel, the number of samples up to its decision."""
        return self._n.reshape(self.shape).copy()

    @property
    def llr(self) -> Array:
        """For each pixel, its log-likelihood ratio. This is the best image so far."""
        return self._llr.reshape(self.shape).copy()

    @property
    def warnings(self) -> list[str]:
        """What in the whole image looks like a gain error, a line or drift, and could pass for a spin or hide one.

        This is the check that `detect` makes for look-alikes (docs/warnings.md). If there is a warning, the error rates
        may not hold. The check compares the two channels, so for a statistic of one channel the list is always empty.
        `Fisher` is told only of lines. The scan's report says what was checked.
        """
        return self._check.warnings()

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw the map of the evidence and the map of the time spent.

        Parameters
        ----------
        axes
            Two matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        Figure
            The figure that holds the maps.
        """
        from .maps import draw_maps  # needs matplotlib, which scanning does not

        return draw_maps(self.llr, self.n, self.decisions == "H1", self.test, axes, self.rate)

    def __str__(self) -> str:
        spins = int(np.sum(self.decisions == "H1"))
        empty = int(np.sum(self.decisions == "H0"))
        pixels = f"{spins:,} with a spin, {empty:,} empty, {self._n.size - spins - empty:,} undecided"
        if unvisited := int(np.sum(self._n == 0)):
            pixels += f" ({unvisited:,} not yet visited)"
        samples = f"{self.measured:,}, or {self.measured / self._n.size:,.0f} a pixel"
        if self.wasted:
            samples += f"; {self.wasted:,} lost to gaps between visits"
        shape = " × ".join(f"{size:,}" for size in self.shape)
        statistic = re.sub(r"\d\.\d{6,}", lambda number: f"{float(number[0]):.4g}", str(self.test.statistic))
        warnings = self.warnings
        errors = f"{self.pfa:g} for any false spin in the image, {self.pmiss:g} for missing each spin"
        if warnings:
            errors += "; these may not hold (see below)"
        lines = [
            ("Scan", f"{shape} pixels, by {statistic}"),
            ("Errors", errors),
            ("Pixels", pixels),
            ("Samples", samples),
            *([("Time", self._time(self.rate))] if self.rate else []),
            ("Moves", f"{self.moves:,}, with a least dwell of {self.min_dwell:,} samples"),
            ("Checked", self._check.coverage(int(self._n.sum()))),
            *(("Warning", warning) for warning in warnings),
        ]
        return "\n".join(f"{label:<9}{text}" for label, text in lines)

    def _time(self, rate: float) -> str:
        seconds = self.measured / rate
        return f"{duration(seconds)}, or {duration(seconds / self._n.size)} a pixel, at {rate:g} samples a second"

    # Where to measure

    def next(self) -> Pixel | None:
        """Say where to measure now. Asking changes nothing, and you may measure another pixel instead.

        Returns
        -------
        int, tuple or None
            The pixel, or None once every pixel is decided.
        """
        stage, _, index = self._queue.lowest
        if stage == _DECIDED:
            return None
        if self._visiting and not self._may_leave():
            index = self._tip
        if len(self.shape) == 1:
            return index
        return tuple(map(int, np.unravel_index(index, self.shape)))

    @property
    def _visiting(self) -> bool:
        """Whether a visit to an undecided pixel is under way."""
        return self._visit > 0 and not self._stopped[self._tip]

    def _rank(self, index: int) -> Rank:
        if self._stopped[index]:
            return _DECIDED, 0.0, index
        if self._n[index] < self.min_dwell:
            return _FIRST_PASS, 0.0, index
        return _OPEN, self._ageing * self._n.item(index) - self._llr.item(index), index

    def _may_leave(self) -> bool:
        if self._visit < self.min_dwell:
            return False
        # A move is worth its time only if another pixel leads by as much as one visit typically changes a ratio.
        stage, place, _ = self._rank(self._tip)
        lead = -self.test.log_b / _VISITS
        if (stage, place - lead) < self._queue.lowest[:2]:
            return False
        return self._summed.wasted(self._memory[self._tip]) <= _MOST_WASTED * self._visit

    # Taking samples

    def update(self, pixel: Pixel, *channels: ArrayLike) -> Result:
        """Take a chunk of samples from any pixel.

        Successive chunks from one pixel are one unbroken record, unless `pause` comes between them.

        Parameters
        ----------
        pixel
            Where the samples were measured.
        *channels
            The in-phase samples, and then the quadrature samples if the statistic takes both. Any length will do.

        Returns
        -------
        Result
            Where that pixel's test stands.

        Raises
        ------
        ValueError
            If the pixel is not in the image, or the samples are not finite numbers. The scan is then unchanged.
        """
        index = self._index(pixel)
        data = self.test.statistic.samples(*channels)
        stream = self._stream_at(index)
        result = stream.update(*data)
        if data[0].size:
            self._move_to(index)
            self._check.update(data, used=stream.n - self._n.item(index))
            self._visit += data[0].size
            self.measured += data[0].size
            self._memory[index] = stream.memory
            self._n[index] = stream.n
            self._llr[index] = stream.llr
            self._stopped[index] = stream.stopped
            self._queue.change(index, self._rank(index))
        return result

    def pause(self) -> None:
        """End the visit, as a move does. Call it when the record breaks while the tip stays, as it may overnight."""
        if self._visiting:
            self.wasted += self._summed.wasted(self._memory[self._tip])
            self._summed.after_gap(self._memory[self._tip], self._llr[self._tip])
        self._check.end_visit()
        self._visit = 0

    def _move_to(self, index: int) -> None:
        if index == self._tip:
            return
        self.pause()
        if self._tip != _NOWHERE:
            self.moves += 1
        self._tip = index

    def _stream_at(self, index: int) -> Stream:
        """The one stream, set to this pixel. It works on a copy of its memory, so an update leaves the scan alone."""
        stream = self._stream
        stream.memory = self._memory[index]
        stream.n = self._n.item(index)
        stream.llr = self._llr.item(index)
        stream.stopped = self._stopped.item(index)
        return stream

    def _index(self, pixel: Any) -> int:
        """A pixel's place in row-major order."""
        place = _along_axes(pixel)
        whole = all(isinstance(k, Integral) and not isinstance(k, bool) for k in place)
        if not whole or len(place) != len(self.shape):
            wanted = "a whole number" if len(self.shape) == 1 else f"{len(self.shape)} whole numbers"
            raise ValueError(f"pixel must be {wanted}, got {pixel!r}")
        if not all(0 <= k < size for k, size in zip(place, self.shape, strict=True)):
            raise ValueError(f"pixel {pixel} is outside an image of shape {self.shape}; indices start at 0")
        return int(np.ravel_multi_index(place, self.shape))

    # The file

    def save(self, path: PathLike) -> None:
        """Write the whole scan to a file, which docs/scan.md describes.

        Parameters
        ----------
        path
            The file, usually named ``*.npz``. If writing fails, an earlier file of that name stays as it was.
        """
        header = {
            "shape": self.shape,
            "pfa": self.pfa,
            "pmiss": self.pmiss,
            "min_dwell": self.min_dwell,
            "rate": self.rate,
            "moves": self.moves,
            "measured": self.measured,
            "wasted": self.wasted,
            "thresholds": self.test.thresholds,
            "ageing": self._ageing,
            "tip": self._tip,
            "visit": self._visit,
            "check": self._check.state(),
        }
        scan_file.write(path, self.test.statistic, header, self._arrays)

    @classmethod
    def load(cls, path: PathLike, statistic: Statistic | None = None) -> "Scan":
        """Read a saved scan, which goes on exactly as it would have.

        Parameters
        ----------
        path
            A file that `save` wrote, in this release or an earlier one.
        statistic
            Needed only for a statistic of your own, which the file cannot hold. It must be the same as before.

        Returns
        -------
        Scan
            The scan. If the instrument has stopped since, call `pause` before the next chunk.

        Raises
        ------
        ValueError
            If the file is damaged, is not a scan, or was made with another statistic.
        """
        with scan_file.read(path, statistic) as (statistic, header, fill):
            options = {"min_dwell": header["min_dwell"], "rate": header.get("rate")}  # versions 1 and 2 have no rate
            scan = cls(statistic, header["shape"], header["pfa"], header["pmiss"], **options)
            scan.test = replace(scan.test, thresholds=header["thresholds"])
            scan.moves = check.count("moves", header["moves"], 0)
            scan.measured = check.count("measured", header["measured"], 0)
            scan.wasted = check.count("wasted", header["wasted"], 0)
            scan._visit = check.count("visit", header["visit"], 0)
            scan._ageing = check.positive("ageing", header["ageing"])
            scan._tip = check.count("tip", header["tip"], _NOWHERE)
            if scan._tip >= scan._n.size:
                raise ValueError(f"its tip, at {scan._tip}, is outside the image")
            if header["format_version"] > 1:  # version 1 kept no spectrum, so the check begins with the next sample
                scan._check.restore(header["check"])
            fill(scan._arrays)
        scan._prepare()
        return scan

    @property
    def _arrays(self) -> dict[str, np.ndarray]:
        """The arrays of the file, by their names there."""
        return {"n": self._n, "llr": self._llr, "stopped": self._stopped, "memory": self._memory}


def _along_axes(value: Any) -> tuple[Any, ...]:
    """A shape or a pixel as a tuple. A lone number stands for one axis."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, tuple | list) and value:
        return tuple(value)
    return (value,)


def _default_dwell(test: SPRT, fall: float) -> int:
    """The samples for one visit's share of an empty pixel's way down, where the ratio loses `fall` in each.

    A visit starts without knowing the spin's state, so it must also be well above the time to learn that again.
    """
    _, flip_prob = test.statistic.spin
    time_to_learn = 1 / max(2 * flip_prob, test.statistic.snr)
    return math.ceil(max(-test.log_b / fall / _VISITS, _MEMORIES * time_to_learn))
