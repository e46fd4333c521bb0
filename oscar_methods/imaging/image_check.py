"""The check for look-alikes of a spin, over a whole image.

A gain error, a line or drift belongs to the instrument, and so shows at every pixel. One spectrum of all the pixels'
samples therefore finds a fault that is far too small to see at any one of them. The pixels that hold a spin add only a
spin's spectrum to it, which the check allows for.

The visits are joined into one record, so that every sample counts alike at every frequency. It would not do to keep
each segment of the spectrum within one visit. A scan stays longer where the noise happens to look like a spin, so the
long segments, which measure the low frequencies, would be a biased selection.
"""

from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.stats.base import Data, Statistic

from ..lookalikes.check import look_alikes
from ..lookalikes.response import Sought
from ..spectrum import Spectrum
from ..stats.bank import members_of

# A visit goes into the spectrum in pieces. Each may lose its mean and slope, so it should span several of the
# statistic's blocks, which lose theirs too. The limits were chosen for speed and for memory.
_BLOCKS_IN_A_PIECE = 4
_SHORTEST_PIECE = 1 << 12
_LONGEST_PIECE = 1 << 18
_BATCH = 1 << 14  # samples that are gathered for one update of the spectrum; this was chosen for speed
_FADE = 32  # samples over which a piece fades in and out; chosen to match the slopes of the spectrum's own window
_MOST_POWER = 1e150  # derived: the square of a density beyond this is close to overflowing
#: The messages name options of the command, but a scan is made in Python.
_IN_PYTHON = {"--test balanced --match-gains": "Balanced with match_gains=True", "--match-gains": "match_gains=True"}


class ImageCheck:
    """The spectrum of all the samples that a scan has tested, and what it shows. Its memory hardly grows with them.

    Parameters
    ----------
    statistic
        The scan's statistic.
    """

    def __init__(self, statistic: Statistic) -> None:
        self._statistic = statistic
        self._applies = statistic.channels == 2  # the check compares one channel with the other
        self._ignores_offsets = Sought.by(statistic).is_balanced
        self._spectrum = Spectrum()
        block = max(member.block for member in members_of(statistic).statistics)
        size = min(max(_BLOCKS_IN_A_PIECE * block, _SHORTEST_PIECE), _LONGEST_PIECE)
        self._piece = np.empty((2, size))  # the unfinished piece
        self._filled = 0
        self._waiting: list[Array] = []  # finished pieces that the spectrum has not had yet
        self._waiting_samples = 0

    def update(self, data: Data, used: int) -> None:
        """Take the first `used` samples of each channel in `data`."""
        if not self._applies:
            return
        i, q = data
        start = 0
        while start < used:
            count = min(used - start, self._piece.shape[1] - self._filled)
            self._piece[0, self._filled : self._filled + count] = i[start : start + count]
            self._piece[1, self._filled : self._filled + count] = q[start : start + count]
            self._filled += count
            start += count
            if self._filled == self._piece.shape[1]:
                self._end_piece()

    def end_visit(self) -> None:
        """Mark that the next samples do not follow on from the last ones."""
        if self._ignores_offsets:
            self._end_piece()

    def warnings(self) -> list[str]:
        """A message for each look-alike in the samples so far."""
        with np.errstate(over="ignore", invalid="ignore"):
            bins = self._so_far().bins()
        # A statistic that looks only at angles takes samples of any size.
        if not np.all(bins.ii < _MOST_POWER) or not np.all(bins.qq < _MOST_POWER):
            return ["some samples are too large for their spectrum to be computed, so look-alikes cannot be ruled out"]
        messages = [finding.message for finding in look_alikes(bins, self._statistic)]
        for option, in_python in _IN_PYTHON.items():
            messages = [message.replace(option, in_python) for message in messages]
        return messages

    def coverage(self, tested: int) -> str:
        """In words, what has been checked of a scan that has `tested` so many samples."""
        if not self._applies:
            return "nothing, as the check for look-alikes of a spin needs two channels"
        sought = "lines only" if Sought.by(self._statistic).is_by_energy else "look-alikes of a spin"
        return f"{self._so_far().samples:,} of the {tested:,} tested samples, for {sought}"

    def state(self) -> dict[str, Any]:
        """All that the check remembers, as plain JSON values."""
        self._pass_on()
        return {"spectrum": self._spectrum.state(), "piece": self._piece[:, : self._filled].tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state` that was stored. The check must not have had any samples yet."""
        self._spectrum.restore(state["spectrum"])
        i, q = np.array(state["piece"], float).reshape(2, -1)
        self.update((i, q), i.size)

    def _prepared_piece(self) -> Array:
        """A copy of the latest samples, as the spectrum should have them."""
        piece = self._piece[:, : self._filled]
        # `Balanced` ignores offsets and slopes, so these may differ between visits. To any other statistic
        # such jumps are a fault, and the spectrum should see them.
        if self._ignores_offsets and self._filled:
            return _ready_to_join(piece)
        return piece.copy()

    def _end_piece(self) -> None:
        if self._filled:
            self._waiting.append(self._prepared_piece())
            self._waiting_samples += self._filled
            self._filled = 0
        if self._waiting_samples >= _BATCH:
            self._pass_on()

    def _pass_on(self) -> None:
        """Give the spectrum the finished pieces. It does not depend on when that happens."""
        if self._waiting:
            self._spectrum.update(*np.concatenate(self._waiting, axis=1))
            self._waiting.clear()
            self._waiting_samples = 0

    def _so_far(self) -> Spectrum:
        """The spectrum with the unfinished piece. It is a copy, so that looking at a scan does not change it."""
        self._pass_on()
        spectrum = deepcopy(self._spectrum)
        spectrum.update(*self._prepared_piece())
        return spectrum


def _ready_to_join(piece: Array) -> Array:
    """Each channel less its mean and slope, and faded at both ends so that a join makes no step."""
    size = piece.shape[1]
    result = piece - piece.mean(axis=1, keepdims=True)
    if size > 1:
        time = np.arange(size) - (size - 1) / 2
        slopes = (result * time).sum(axis=1, keepdims=True) / ((size**3 - size) / 12)
        result -= slopes * time
    if length := min(_FADE, size // 4):
        fade = _fade_in(length)
        result[:, :length] *= fade
        result[:, -length:] *= fade[::-1]
    return result


@cache
def _fade_in(length: int) -> Array:
    """The rising half of a Hann window."""
    return np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length) ** 2
