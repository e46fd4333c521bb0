"""The check for look-alikes of a spin, over a whole image.

A gain error, a line or drift belongs to the instrument, and so shows at every pixel. One spectrum of all the pixels'
samples therefore finds a fault that is far too small to see at any one of them. The pixels that hold a spin add only a
spin's spectrum to it, which the check allows for.
"""

from typing import Any

import numpy as np

from oscar_lib.stats.base import Data, Statistic

from ..lookalikes import Sought, look_alikes
from ..spectrum import Spectrum
from ..stats.bank import members_of

#: The lengths that the spectrum's segments may have. A shorter one would give too few bins for the check.
_SEGMENTS = (64, 128, 256)
_BUFFER = 4096  # samples that are gathered for one update of the spectrum; this was chosen for speed
_MOST_POWER = 1e150  # derived: the square of a density beyond this is close to overflowing
#: The messages name options of the command, but a scan is made in Python.
_IN_PYTHON = {"--test balanced --match-gains": "Balanced with match_gains=True", "--match-gains": "match_gains=True"}


class ImageCheck:
    """The spectrum of all the samples that a scan has tested, and what it shows. Its memory does not grow with them.

    Parameters
    ----------
    statistic
        The scan's statistic.
    min_dwell
        The fewest samples in a visit.
    """

    def __init__(self, statistic: Statistic, min_dwell: int) -> None:
        self._statistic = statistic
        self._applies = statistic.channels == 2  # the check compares one channel with the other
        # A statistic that works in blocks ignores offsets, so they may differ between visits, and no segment of the
        # spectrum may span two visits. To any other statistic such jumps are a fault, and the spectrum should see them.
        self._visits_apart = statistic.blockwise
        segment = max(_SEGMENTS)
        if self._visits_apart:
            visit = max(min_dwell, *(member.block for member in members_of(statistic).statistics))
            segment = max((size for size in _SEGMENTS if 2 * size <= visit), default=min(_SEGMENTS))
        self._spectrum = Spectrum(segment)
        self._buffer = np.empty((2, _BUFFER))
        self._buffered = 0

    @property
    def samples(self) -> int:
        """How many samples the spectrum holds. Those at the end of a visit may not fill a segment."""
        self._flush()
        return self._spectrum.samples

    def coverage(self, tested: int) -> str:
        """In words, what has been checked of a scan that has `tested` so many samples."""
        if not self._applies:
            return "nothing, as the check for look-alikes of a spin needs two channels"
        sought = "lines only" if Sought.by(self._statistic).is_by_energy else "look-alikes of a spin"
        return f"{self.samples:,} of the {tested:,} tested samples, for {sought}"

    def update(self, data: Data, used: int) -> None:
        """Take the first `used` samples of each channel in `data`."""
        if not self._applies:
            return
        i, q = data
        if self._buffered + used > _BUFFER:
            self._flush()
        if used > _BUFFER:
            self._spectrum.update(i[:used], q[:used])
        else:
            end = self._buffered + used
            self._buffer[0, self._buffered : end] = i[:used]
            self._buffer[1, self._buffered : end] = q[:used]
            self._buffered = end

    def end_visit(self) -> None:
        """Mark that the next samples do not follow on from the last ones."""
        if self._visits_apart:
            self._flush()
            self._spectrum.gap()

    def warnings(self) -> list[str]:
        """A message for each look-alike in the samples so far."""
        self._flush()
        with np.errstate(over="ignore", invalid="ignore"):
            bins = self._spectrum.bins()
        # A statistic that looks only at angles takes samples of any size.
        if not np.all(bins.ii < _MOST_POWER) or not np.all(bins.qq < _MOST_POWER):
            return ["some samples are too large for their spectrum to be computed, so look-alikes cannot be ruled out"]
        messages = [finding.message for finding in look_alikes(bins, self._statistic)]
        for option, in_python in _IN_PYTHON.items():
            messages = [message.replace(option, in_python) for message in messages]
        return messages

    def state(self) -> dict[str, Any]:
        """All that the check remembers, as plain JSON values."""
        self._flush()
        return self._spectrum.state()

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state` that was stored."""
        self._spectrum.restore(state)

    def _flush(self) -> None:
        """Pass the gathered samples to the spectrum, which does not depend on when that happens."""
        self._spectrum.update(*self._buffer[:, : self._buffered])
        self._buffered = 0
