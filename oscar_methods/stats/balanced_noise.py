"""The model of the noise from which `BalancedSignal` learns how much of the spin a filter has let through.

A spectrum that falls with frequency has two usual causes. A lock-in's filter lowers the spin along with the noise,
whereas 1/f noise and drift only add to the noise. They differ in shape, and the model has a factor for each. Its last
term is white noise that comes after the filter, such as a digitiser's::

    spectrum(ω) = white · (1 + (corner / ω)^slope) · (1 + (ω · time_constant)²)^-order + added

It is fitted to the powers of a block's modes by Whittle's likelihood, in which each is an independent χ² variable.
The search is over a fixed table of shapes, so it always ends, and always with the same answer.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from oscar_lib._checks import Array

# The table. Frequencies count half periods in a block, so the modes have 2, 3, ... 65.
ORDERS = (1, 2, 3, 4, 8)  #: lock-ins offer 1 to 8 poles, and those between are close to a neighbour
_CUTOFFS = np.geomspace(0.7, 150, 57).tolist()  # where the filter halves the power, in steps of 10%
_CORNERS = np.geomspace(1, 440, 16).tolist()  # in steps of 50%
_FILTERS = [(math.inf, 1)] + [(cutoff, order) for order in ORDERS for cutoff in _CUTOFFS]
_SLOW_NOISES = [(0.0, 1)] + [(corner, slope) for slope in (1, 2) for corner in _CORNERS]  # 1/f, and a random walk
_ADDED_STEP = 1.25  # between the tabulated shares of the added noise
_BINS = (0, 1, 2, 3, 5, 7, 9, 12, 15, 19, 24, 30, 37, 45, 54)  # the first modes of runs that are fitted by their sum

# What each part of the model must add to the log-likelihood to be believed. All are tuned. Slow noise must add more
# than a filter, since a filter that is taken for it would overstate the spin, and the opposite error only costs time.
_FILTER_PENALTY = 2.0
_SLOW_NOISE_PENALTY = 3.0
_ADDED_PENALTY = 2.0  # on top of a filter's, since the two together can mimic 1/f noise
_MOST_BLOCKS = 128  # the likelihood counts no more, or needless parts would be brought in to fill the table's steps

#: This share of the mean power is added to the data and to each shape. Otherwise the fit would follow what lies far
#: down a filter's slope, which is mostly leakage from the slow modes. Tuned.
_FLOOR = 0.01


class Poles(NamedTuple):
    """A lock-in's filter, made of equal poles."""

    cutoff: float  #: frequency at which it halves the power, in radians per sample; infinite if there is no filter
    order: float  #: number of its poles

    def passed(self, omega: Array) -> Array:
        """The share of the power that it lets through at the frequencies `omega`."""
        return (1 + (2 ** (1 / self.order) - 1) * (omega / self.cutoff) ** 2) ** -self.order


NO_FILTER = Poles(math.inf, 1)


class NoiseFit(NamedTuple):
    """The parameters of the model. Frequencies are in radians per sample."""

    white: float  #: variance of the white noise before the filter
    corner: float  #: frequency below which the slow noise exceeds the white; 0 if there is none
    slope: float  #: exponent of the slow noise's spectrum
    cutoff: float  #: frequency at which the filter halves the power; infinite if there is none
    order: float  #: number of the filter's poles
    added: float = 0.0  #: variance of the white noise after the filter

    def passed(self, omega: Array) -> Array:
        """The share of the power that the filter lets through at the frequencies `omega`."""
        return Poles(self.cutoff, self.order).passed(omega)

    def spectrum(self, omega: Array) -> Array:
        """The noise as recorded at the frequencies `omega`, as the variance of white noise of that density."""
        return self.white * (1 + (self.corner / omega) ** self.slope) * self.passed(omega) + self.added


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
    return np.arange(2, modes + 2, dtype=np.float64) * (math.pi / length)


def quiet_powers(seen: Array, spin: Array, any_phase: bool) -> Array:
    """The power at each frequency in the channel that has less of it in the spin's band. The rule prefers neither.

    Parameters
    ----------
    seen
        The powers, with a row for each of i², q² and iq.
    spin
        The weight of each frequency in that comparison.
    any_phase
        Whether to take the quietest direction between the channels instead.

    Returns
    -------
    ndarray
        In the unit of `seen`.
    """
    ii, qq, iq = seen
    pooled = (ii + qq) / 2
    pooled += 1e-12 * pooled.max()  # so that no mode is exactly empty
    along = (ii - qq) / 2
    across = iq if any_phase else np.zeros_like(iq)
    loudest = math.atan2(spin @ (across / pooled), spin @ (along / pooled))
    return np.maximum(pooled - along * math.cos(loudest) - across * math.sin(loudest), 1e-12 * pooled)


def _binned(powers: Array) -> Array:
    """Sums over the bins, along the last axis."""
    return np.add.reduceat(powers, [first for first in _BINS if first < powers.shape[-1]], axis=-1)


@lru_cache(maxsize=4)
def _shapes(modes: int) -> Array:
    """A row for every filter with every slow noise, and a column for each bin. The mean over the modes is 1."""
    frequencies = mode_frequencies(modes)
    filters = np.array([NoiseFit(1.0, *_SLOW_NOISES[0], *each).spectrum(frequencies) for each in _FILTERS])
    slow_noises = np.array([NoiseFit(1.0, *each, *_FILTERS[0]).spectrum(frequencies) for each in _SLOW_NOISES])
    shapes = (filters[:, None] * slow_noises).reshape(-1, modes)
    return _binned(shapes / shapes.mean(axis=1, keepdims=True)) / _binned(np.ones(modes))


@lru_cache(maxsize=48)
def _table(modes: int, added: float) -> tuple[Array, Array, Array]:
    """For each shape, with noise of `added` times its mean after the filter: 1 / shape, mean log shape, and penalty."""
    shapes = _shapes(modes) + added + _FLOOR * (1 + added)
    penalties = np.zeros((len(_FILTERS), len(_SLOW_NOISES)))
    penalties[1:, :] += _FILTER_PENALTY
    penalties[:, 1:] += _SLOW_NOISE_PENALTY
    if added:
        penalties[1:, :] += _ADDED_PENALTY
        penalties[0, 0] = math.inf  # white plus white is the plain white shape, and rounding would choose between them
    # If a filter's flat part lies below the modes, only a long, steep slope tells it from slow noise. One pole has
    # none, and added noise hides it. Such spectra are taken for slow noise, which is far more common.
    penalties[[cutoff < 3 and (order == 1 or added > 0) for cutoff, order in _FILTERS], :] = math.inf
    return (1 / shapes).T.copy(), np.log(shapes) @ _binned(np.ones(modes)) / modes, penalties.ravel()


def _best_shape(powers: Array, blocks: float, added: float) -> tuple[float, int, float]:
    """The least penalised misfit in one table, the shape that has it, and `added` again."""
    inverses, log_means, penalties = _table(powers.size, added)
    # At its best level, a shape has the log-likelihood -(blocks · modes / 2) · (mean log shape + log level).
    levels = _binned(powers / powers.mean() + _FLOOR) @ inverses
    misfits = min(blocks, _MOST_BLOCKS) * powers.size / 2 * (log_means + np.log(levels)) + penalties
    best = int(misfits.argmin())
    return misfits[best], best, added


def _without_lines(powers: Array, blocks: float) -> Array:
    """The model's spectrum never rises, so cut down what stands far above the slower modes: a hum, or a resonance."""
    means = np.cumsum(powers) / np.arange(1, powers.size + 1)
    slower = np.minimum.accumulate(means[2:-1])  # each is a mean of at least three modes
    allowed = 2 + 20 / blocks  # chance seldom lifts a mode by this factor; tuned
    return np.r_[powers[:3], np.minimum(powers[3:], allowed * slower)]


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
    >>> round(fit.white), fit.order, fit.corner, fit.added
    (3, 4, 0.0, 0.0)
    """
    powers = _without_lines(powers, blocks)
    candidates = [_best_shape(powers, blocks, 0.0)]
    # If noise was added after a filter, the fastest third of the modes shows its level.
    fastest = powers[-powers.size // 3 :].mean() / powers.mean()
    if _FLOOR / 3 < fastest < 0.9:
        steps = round(math.log(fastest / (1 - fastest), _ADDED_STEP))
        candidates.append(_best_shape(powers, blocks, _ADDED_STEP**steps))
    _, best, added = min(candidates)
    which_filter, which_slow_noise = divmod(best, len(_SLOW_NOISES))
    shape = NoiseFit(1.0, *_SLOW_NOISES[which_slow_noise], *_FILTERS[which_filter])
    frequencies = mode_frequencies(powers.size)
    shape = shape._replace(added=added * float(shape.spectrum(frequencies).mean()))
    # The level is taken from the modes that the filter passes, where the table's coarse steps matter least.
    level = float(np.average(powers / shape.spectrum(frequencies), weights=shape.passed(frequencies)))
    unit = math.pi / length
    return NoiseFit(level, shape.corner * unit, shape.slope, shape.cutoff * unit, shape.order, level * shape.added)
