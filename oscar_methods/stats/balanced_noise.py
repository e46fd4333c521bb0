"""The model of the noise from which `BalancedSignal` learns how much of the spin a filter has let through.

A spectrum that falls with frequency has two usual causes. A lock-in's filter lowers the spin along with the noise,
whereas 1/f noise and drift only add to the noise. They differ in shape, and the model has a factor for each::

    spectrum(ω) = white · (1 + (corner / ω)^slope) · (1 + (ω · time_constant)²)^-order

It is fitted to the powers of a block's modes by Whittle's likelihood, in which each is an independent χ² variable.
The search is over a fixed table of shapes, so it always ends, and always with the same answer.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from oscar_lib._checks import Array

# The table. Frequencies count half periods in a block, so the modes have 2, 3, ... 65.
_ORDERS = (1, 2, 4, 8)  # lock-ins offer 1 to 8 poles, and those between are close to a neighbour
_CUTOFFS = np.geomspace(0.7, 150, 57)  # where the filter halves the power, in steps of 10%
_SLOPES = (1, 2)  # 1/f noise, and a random walk
_CORNERS = np.geomspace(1, 440, 16)  # in steps of 50%
_BINS = (0, 1, 2, 3, 5, 7, 9, 12, 15, 19, 24, 30, 37, 45, 54)  # the first modes of runs that are fitted by their sum

# What a filter, and what slow noise, must add to the log-likelihood to be believed. Both are tuned. Slow noise must
# add more, since a filter that is taken for it would overstate the spin, and the opposite error only costs time.
_FILTER_PENALTY = 2.0
_SLOW_NOISE_PENALTY = 3.0
#: This share of the mean power is added to the data and to each shape. Otherwise the fit would follow what lies far
#: down a filter's slope: leakage from the slow modes, rounding, and noise that was added after the filter. Tuned.
_FLOOR = 0.01


class NoiseFit(NamedTuple):
    """The parameters of the model. Frequencies are in radians per sample."""

    white: float  #: variance of the white noise before the filter
    corner: float  #: frequency below which the slow noise exceeds the white; 0 if there is none
    slope: float  #: exponent of the slow noise's spectrum
    cutoff: float  #: frequency at which the filter halves the power; infinite if there is none
    order: float  #: number of the filter's poles

    def passed(self, omega: Array) -> Array:
        """The share of the power that the filter lets through at the frequencies `omega`."""
        return (1 + (2 ** (1 / self.order) - 1) * (omega / self.cutoff) ** 2) ** -self.order

    def before_filter(self, omega: Array) -> Array:
        """The noise's spectrum at the frequencies `omega`, as the variance of white noise of that density."""
        return self.white * (1 + (self.corner / omega) ** self.slope)


class _Table(NamedTuple):
    filters: list[tuple[float, float]]  # cut-off and order
    slow_noises: list[tuple[float, float]]  # corner and slope
    bins: list[int]
    inverses: Array  # 1 / (mean of the shape over a bin); a row for each bin, and a column for each shape
    log_means: Array  # mean over the modes of log shape
    penalties: Array  # a row for each filter, and a column for each slow noise


def mode_frequencies(modes: int, length: float = math.pi) -> Array:
    """The frequencies of a block's modes.

    Parameters
    ----------
    modes
        How many there are.
    length
        Samples in the block. By default the frequencies count half periods in a block.

    Returns
    -------
    ndarray
        In radians per sample.
    """
    return np.arange(2.0, modes + 2, dtype=np.float64) * (math.pi / length)


def _with_floor(powers: Array) -> Array:
    return powers + _FLOOR * powers.mean(axis=-1, keepdims=True)


@cache
def _table(modes: int) -> _Table:
    frequencies = mode_frequencies(modes)
    filters = [(math.inf, 1.0)] + [(float(cutoff), order) for order in _ORDERS for cutoff in _CUTOFFS]
    slow_noises = [(0.0, 1.0)] + [(float(corner), slope) for slope in _SLOPES for corner in _CORNERS]
    passed = np.array([NoiseFit(1.0, *slow_noises[0], *each).passed(frequencies) for each in filters])
    before = np.array([NoiseFit(1.0, *each, *filters[0]).before_filter(frequencies) for each in slow_noises])
    bins = [first for first in _BINS if first < modes]
    widths = np.diff([*bins, modes])
    shapes = np.add.reduceat(_with_floor(passed[:, None] * before), bins, axis=2).reshape(-1, len(bins)) / widths
    penalties = np.zeros((len(filters), len(slow_noises)))
    penalties[1:, :] += _FILTER_PENALTY
    penalties[:, 1:] += _SLOW_NOISE_PENALTY
    return _Table(filters, slow_noises, bins, (1 / shapes).T.copy(), np.log(shapes) @ widths / modes, penalties)


def fit_noise(powers: Array, blocks: float, length: int) -> NoiseFit:
    """Fit the model to one channel.

    Parameters
    ----------
    powers
        The mean square of each mode, scaled so that white noise gives its variance. All are positive.
    blocks
        The number of blocks that the means are over.
    length
        Samples in a block.

    Returns
    -------
    NoiseFit
        The most likely shape of the table, at its most likely level.

    Examples
    --------
    White noise of variance 3, behind four poles with a time constant of 10 samples:

    >>> omega = mode_frequencies(64, length=1000)
    >>> fit = fit_noise(3 / (1 + (10 * omega) ** 2) ** 4, blocks=100, length=1000)
    >>> round(fit.white), fit.order, fit.corner
    (3, 4, 0.0)
    """
    table = _table(powers.size)
    # At its best level, a shape has the log-likelihood -(blocks · modes / 2) · (mean log shape + log level).
    levels = np.add.reduceat(_with_floor(powers / powers.mean()), table.bins) @ table.inverses
    misfit = blocks * powers.size / 2 * (table.log_means + np.log(levels)) + table.penalties.ravel()
    best_filter, best_slow_noise = np.unravel_index(misfit.argmin(), table.penalties.shape)
    shape = NoiseFit(1.0, *table.slow_noises[best_slow_noise], *table.filters[best_filter])
    # The level is taken from the modes that the filter passes, where the table's coarse steps matter least.
    frequencies = mode_frequencies(powers.size)
    white = np.sum(powers / shape.before_filter(frequencies)) / np.sum(shape.passed(frequencies))
    unit = math.pi / length
    return shape._replace(white=float(white), corner=shape.corner * unit, cutoff=shape.cutoff * unit)
