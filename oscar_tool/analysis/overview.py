"""A record at a glance, in flat memory: its range over time, and its spectra."""

import numpy as np

from oscar_lib._checks import Array
from oscar_methods.spectrum import Spectrum

_MOST_POINTS = 2048  # chosen: about two for each pixel of a plot


class Overview:
    """What ``oscar info --plot`` draws of one or two channels. Rows in which one has no number are left out.

    Parameters
    ----------
    names, units
        Of the channels. A unit is empty if the file names none.
    rate
        In Hz, or None if it is unknown.
    """

    def __init__(self, names: list[str], units: list[str], rate: float | None) -> None:
        self.names = names
        self.units = units
        self.rate = rate
        self.spectrum = Spectrum()
        self.n = 0
        self.step = 1  #: samples that each point of `lows` and `highs` stands for
        self.lows = np.empty((len(names), 0))
        self.highs = np.empty((len(names), 0))

    def update(self, channels: list[Array]) -> None:
        """Take the next samples of each channel."""
        rows = np.array(channels)
        is_whole = np.isfinite(rows).all(axis=0)
        if not is_whole.all():
            rows = np.ascontiguousarray(rows[:, is_whole])
        if not rows.size:
            return
        self.spectrum.update(rows[0], rows[1] if len(rows) == 2 else np.zeros(rows.shape[1]))
        step = self.step
        while self.n + rows.shape[1] > _MOST_POINTS * step:
            step *= 2
        self.lows = self._extended(self.lows, rows, np.minimum, step)
        self.highs = self._extended(self.highs, rows, np.maximum, step)
        self.step = step
        self.n += rows.shape[1]

    def _extended(self, points: Array, rows: Array, extreme: np.ufunc, step: int) -> Array:
        """The extremes of the earlier `points` and the new `rows`, for each `step` samples."""
        merged = step // self.step
        earlier = np.arange(0, points.shape[1], merged)
        later = points.shape[1] + np.arange(-self.n % step, rows.shape[1], step)
        return extreme.reduceat(np.hstack([points, rows]), np.r_[earlier, later], axis=1)
