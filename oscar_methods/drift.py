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

from .excess import FLIP_RANGE
from .spectrum import Bins

_CHANCE = 2e-4  # that noise or a spin has so much power in one run of slow bins. Chosen: a record has about ten runs
_SCORE = 3.6  # standard errors by which one channel must surpass the other there. Derived: about the same chance
_REFERENCE = 2.0, 6.0  # the band in which the spin is measured, in corner frequencies of the slowest one. Chosen


@dataclass(frozen=True)
class RandomWalk:
    """A random walk along one direction between the channels."""

    direction: Array  #: a unit vector in the planes of `excess.Excess`
    level: float  #: its density times f²

    def density(self, frequency: Array) -> Array:
        """With a row for each plane."""
        return np.outer(self.direction, self.level / frequency**2)


def lone_drift(bins: Bins, flip_probs: Sequence[float], any_phase: bool) -> RandomWalk | None:
    """A walk, if one channel has far more slow power than both the other channel and any of these spins explain."""
    corner = FLIP_RANGE[0] * min(flip_probs) / math.pi
    frequency = bins.frequency
    in_reference = (_REFERENCE[0] * corner <= frequency) & (frequency <= _REFERENCE[1] * corner)
    slow = int(np.sum(frequency < corner))
    if not slow or not in_reference.any():
        return None
    differences = np.array([bins.ii - bins.qq, 2 * bins.iq][: 1 + any_phase])
    # The density at zero frequency of the slowest spin that would give the reference band its excess.
    as_spin = differences * (1 + (frequency / corner) ** 2)
    reference = np.average(as_spin[:, in_reference], axis=1, weights=bins.count[in_reference])
    if not reference.any():
        return None
    direction = reference / np.linalg.norm(reference)

    difference = (direction @ differences)[:slow]
    total = (bins.ii + bins.qq)[:slow]
    louder = (total + difference) / 2
    quieter = (total - difference) / 2
    if not np.all(louder > 0):
        return None
    quieter = np.maximum(quieter, 1e-12 * louder)  # above rounding
    noise = np.average(bins.ii + bins.qq - direction @ differences, weights=bins.count * in_reference) / 2
    explained = np.linalg.norm(reference) + np.maximum(quieter, noise)

    # Each run of bins starts at the slowest. The longest that is significant gives the walk's level.
    count = bins.count[:slow]
    counts = np.cumsum(count)
    beyond_a_spin = np.cumsum(count * louder / explained) > chdtri(2 * counts, _CHANCE) / 2
    # If both channels drift, `quieter` may be low by chance. The logarithm of their ratio has a known variance.
    scores = np.cumsum(count * np.log(louder / quieter)) / np.sqrt(np.cumsum(count**2 * 2 * polygamma(1, count)))
    significant = np.flatnonzero(beyond_a_spin & (scores > _SCORE))
    if not significant.size:
        return None
    end = significant[-1] + 1
    unexplained = (louder - np.maximum(quieter, noise))[:end] * frequency[:end] ** 2
    # A walk cannot put more into the reference band than is there. A slow bend falls far more steeply.
    most = np.average((direction @ differences * frequency**2)[in_reference], weights=bins.count[in_reference])
    return RandomWalk(direction, float(min(np.average(unexplained, weights=count[:end]), most)))
