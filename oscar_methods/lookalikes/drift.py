"""Drift in one channel, where it shows only in the record's slowest few modes.

Above its corner frequency a spin's spectrum falls as 1/f², and so does a random walk's. They differ below the corner,
where the spin's levels off and the walk's goes on rising. A record may hold only a few cycles down there: too few for
the least squares of `excess`, but the powers differ so much that a direct comparison is enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, polygamma

from oscar_lib._checks import Array

from ..spectrum import Bins

# _CHANCE, _SCORE and _SPIN_ERRORS are tuned together on simulated records: looser ones find little more 1/f noise in
# one channel, and warn of over 1% of the records that have it in both.
_CHANCE = 3e-3  # that noise or a spin has so much power in one run of slow bins
_SCORE = 3.6  # standard errors by which one channel must surpass the other there
_SLOWER = 0.7  # a spin may flip this much more slowly than any that the test tries. Tuned on spins at the slowest rate
#: The bands in which the spin is measured, in corner frequencies of the slowest one. Chosen: the first serves against
#: a random walk, and the others against a smooth bend, whose spectrum falls faster than any spin's.
_REFERENCES = (2, 6), (6, 20), (20, 60)
_SPIN_ERRORS = 2.0  # standard errors by which the spin may be stronger than that band shows
_SLOWEST_BINS = 8  # chosen: drift shows within so many bins of zero frequency, and a slow tone does not
_LINE = 4.0  # chosen: a bin of that band holds a line if its quieter channel is this far above the band's median


@dataclass(frozen=True)
class Drift:
    """Slow power along one direction between the channels."""

    direction: Array  #: a unit vector in the planes of `excess.Excess`
    frequency: Array  #: of the bins in which it was found, cycles a sample
    power: Array  #: its density there
    count: Array  #: of periodograms in each of those bins

    def density(self, frequency: Array) -> Array:
        """With a row for each plane. Above its own bins it is taken to fall as a random walk does."""
        upper = self.frequency >= self.frequency[-1] / 4
        level = np.average(self.power * self.frequency**2, weights=self.count * upper)
        seen = np.interp(frequency, self.frequency, self.power, right=0.0)
        return np.outer(self.direction, np.maximum(seen, level / frequency**2))


def lone_drift(bins: Bins, flip_probs: Sequence[float], any_phase: bool) -> Drift | None:
    """The drift, if one channel has far more slow power than both the other channel and any of these spins explain."""
    corner = _SLOWER * min(flip_probs) / math.pi
    slow = bins.select(bins.frequency < corner)
    bands = [
        bins.select((low * corner <= bins.frequency) & (bins.frequency < high * corner)) for low, high in _REFERENCES
    ]
    bands = [band for band in bands if band.frequency.size]
    if not slow.frequency.size or not bands:
        return None
    axes = np.eye(2 if any_phase else 1)
    directions = [*axes, *-axes]
    if any_phase:  # one more is taken from other bins than those that are tested, which would bias the test
        summed = np.array([bands[0].ii - bands[0].qq, 2 * bands[0].iq]) @ bands[0].count
        if summed.any():
            directions.append(summed / np.linalg.norm(summed))
    found = (_drift_along(direction, slow, bands, corner) for direction in directions)
    return next(filter(None, found), None)


def _sides(bins: Bins, direction: Array) -> tuple[Array, Array]:
    """The density along `direction`, and across it. Neither is left at zero by rounding."""
    total = bins.ii + bins.qq
    difference = direction @ np.array([bins.ii - bins.qq, 2 * bins.iq])[: direction.size]
    least = 1e-12 * total + 1e-300
    return np.maximum((total + difference) / 2, least), np.maximum((total - difference) / 2, least)


def _strongest_spin(direction: Array, band: Bins, corner: float, unfiltered: float) -> float:
    """The most density that a spin can have at zero frequency, given the excess in a `band` above its corner.

    Where the noise is below `unfiltered`, a filter may have cut the spin by as much.
    """
    along, across = _sides(band, direction)
    weights = band.count * (across <= _LINE * np.median(across))
    to_zero = weights / weights.sum() * (1 + (band.frequency / corner) ** 2)
    error = math.sqrt(np.sum(2 * (to_zero * across) ** 2 / (band.count + 1)))  # from the noise
    spin = max(float(to_zero @ (along - across)), 0.0) + _SPIN_ERRORS * error
    return spin * max(unfiltered / np.average(across, weights=weights), 1.0)


def _drift_along(direction: Array, slow: Bins, bands: list[Bins], corner: float) -> Drift | None:
    along, across = _sides(slow, direction)
    # The noise just below the corner, two standard errors low.
    weights = slow.count * (slow.frequency >= slow.frequency[-1] / 4)
    unfiltered = np.average(across, weights=weights) / (1 + 2 / math.sqrt(weights.sum()))
    spin = min(_strongest_spin(direction, band, corner, unfiltered) for band in bands)
    noise = np.maximum(across, np.median(_sides(bands[0], direction)[1]))

    # Each run of bins starts at the slowest. The longest that is significant is taken.
    count = slow.count
    beyond_a_spin = np.cumsum(count * along / (spin + noise)) > chdtri(2 * np.cumsum(count), _CHANCE) / 2
    # If both channels drift, one may be low by chance. The logarithm of their ratio has a known variance.
    scores = np.cumsum(count * np.log(along / across)) / np.sqrt(np.cumsum(count**2 * 2 * polygamma(1, count)))
    significant = np.flatnonzero(beyond_a_spin & (scores > _SCORE))
    if not significant.size or not beyond_a_spin[:_SLOWEST_BINS].any():
        return None
    run = slice(significant[-1] + 1)
    return Drift(direction, slow.frequency[run], (along - noise - spin)[run].clip(min=0), count[run])
