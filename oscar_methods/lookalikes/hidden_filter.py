"""Whether a test for a given signal has overlooked the lock-in's filter, and so counted on more spin than arrives.

`BalancedSignal` infers the filter from the frequencies within one of its blocks. White noise that is added after the
filter covers the filter's slope there. What is left looks like quiet white noise, or like drift, and the test then
expects a spin that the filter has in fact removed. The spectrum of the whole record reaches slower frequencies, where
the noise before the filter stands out as a plateau. No sum of power laws has such a plateau, so the model is::

    spectrum(ω) = passed(ω) · Σ level[k] · ω^-slope[k] + added

For each filter of a table, the levels are fitted by Whittle's likelihood. docs/balanced.md gives the measured rates.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from oscar_lib._checks import Array
from oscar_lib.sprt import Stream

from ..spectrum import Bins, Spectrum
from ..stats.balanced_kernels import LEAKAGE
from ..stats.balanced_noise import NO_FILTER, ORDERS, Poles, quiet_powers
from ..stats.balanced_signal import BalancedSignal
from ..stats.bank import members_of
from .response import Sought

#: Correlation times in a record from which few misses go without this warning. Measured, by benchmarks/balanced.py.
SHORTEST_RECORD = 5000

_SLOPES = np.array([0, 0.5, 1, 1.5, 2])  # chosen: from white noise to a random walk
_ENDING_SLOPES = (0.7, 1, 1.4)  # chosen: those of 1/f noise that meets the white noise in a sharp corner
_CORNER_STEP = 1.1  # chosen: between the frequencies that are tried for such a corner, and for a filter's cut-off
_BAND = 1.25  # chosen: the ratio of a band's highest frequency to its lowest
#: No band counts as more periodograms than this, which is an error of 18%. Otherwise a filter would be brought in to
#: follow any ripple in a long record's spectrum. Chosen.
_MOST_COUNT = 30.0
_CHANCE = 1e-3  # chosen: that a band lies beyond either of its confidence limits

# These three are tuned together, so that at most about 1% of runs in white, pink and lock-in noise get a warning.
_ITERATIONS = 40
_RULED_OUT = 6.0  # a filter is ruled out if its log-likelihood is this far below the best
_ENOUGH = 0.75  # share of the expected spin that must arrive. At 0.5, a test misses half of the spins


class FilterFits(NamedTuple):
    """How well each filter of the table explains a spectrum. The first is `NO_FILTER`."""

    filters: list[Poles]
    misfits: Array  #: the log-likelihood of the best filter, less that of each

    @property
    def best(self) -> Poles:
        """The most likely filter, unless the spectrum does not rule out that there is none."""
        return self.filters[self.misfits.argmin()] if self.misfits[0] > _RULED_OUT else NO_FILTER


def fit_filters(bins: Bins, density: Array, channels: int, highest: float, white_var: float) -> FilterFits:
    """Fit the model to the spectrum of a whole record.

    Parameters
    ----------
    bins
        Gives the frequencies, and the periodograms at each.
    density
        Of the noise, in each of the `bins`.
    channels
        How many channels that density is the mean of.
    highest
        The highest frequency that the test uses, in radians per sample.
    white_var
        The noise before any filter, as the test sees it. What lies far below that is mostly leakage, and is not fitted.

    Returns
    -------
    FilterFits
    """
    omega = 2 * np.pi * bins.frequency
    used = omega <= highest
    starts = np.unique(np.floor(np.log(omega[used]) / math.log(_BAND)), return_index=True)[1]
    count = np.add.reduceat(bins.count[used], starts)

    def in_bands(values: Array) -> Array:
        return np.add.reduceat((values * bins.count)[used], starts) / count

    powers = in_bands(density / white_var + LEAKAGE)
    # A smooth drift falls as ω^-4 in the record's own cosine modes. The other bins have lost it with their slopes.
    drift = in_bands(np.where(bins.count <= 0.5, (omega[0] / omega) ** 4, 1e-30))
    omega = in_bands(omega)
    count = np.minimum(channels * count, _MOST_COUNT)

    # The model never rises, so a band that is surely above a slower one holds a line or a resonance. It is left out.
    lower, upper = powers * count / gammaincinv(count, [[1 - _CHANCE], [_CHANCE]])
    count[lower > np.minimum.accumulate(upper)] = 0

    corners = _CORNER_STEP ** np.arange(*np.log([omega[0], 2 * highest]) / math.log(_CORNER_STEP))[:, None]
    filters = [NO_FILTER] + [Poles(corner, order) for order in ORDERS for corner in corners[:, 0].tolist()]
    passed = np.vstack([NO_FILTER.passed(omega), *(Poles(1.0, order).passed(omega / corners) for order in ORDERS)])
    power_laws = omega ** -_SLOPES[:, None]
    added = np.array([np.ones(omega.size), drift])
    misfits = _misfits(powers, count, passed, power_laws, added)

    # Slow noise may end more sharply than a power law does, and no filter must be brought in to explain that.
    sharp_ends = np.vstack([np.maximum(corners / omega, 1.0) ** slope for slope in _ENDING_SLOPES])
    misfits[0] = min(misfits[0], _misfits(powers, count, sharp_ends, power_laws[:1], added).min())
    return FilterFits(filters, misfits - misfits.min())


def _misfits(powers: Array, count: Array, gains: Array, before: Array, after: Array) -> Array:
    """For each row of `gains`, minus the log-likelihood of the best spectrum with that gain.

    The spectrum is a sum of the rows of `before`, which the gain multiplies, and of those of `after`. Their levels are
    positive. Each step multiplies a level by the ratio of the two parts of its gradient, which is 1 at the optimum.
    """
    # Each term starts as high as it can be without crossing the data.
    levels_before = 1 / (gains[:, None] * (before / powers)).max(axis=2)
    levels_after = np.tile(1 / (after / powers).max(axis=1), (len(gains), 1))
    for _ in range(_ITERATIONS):
        model = gains * (levels_before @ before) + levels_after @ after
        lowering = count / model
        raising = lowering * powers / model
        levels_before *= ((gains * raising) @ before.T) / ((gains * lowering) @ before.T)
        levels_after *= (raising @ after.T) / (lowering @ after.T)
    return (np.log(model) + powers / model) @ count


def overlooked_filter(spectrum: Spectrum, stream: Stream, rate: float | None) -> list[str]:
    """Check the filter that a run has assumed against the spectrum of the whole record.

    Parameters
    ----------
    spectrum
        That of the tested channels.
    stream
        The run. Only a `BalancedSignal` that has measured the noise, or a bank of them, is checked.
    rate
        Of the samples, in Hz, to give the frequency in hertz.

    Returns
    -------
    list of str
        A warning, if the spectrum rules out every filter that would let enough of the spin through. Otherwise empty.
    """
    statistic = stream.test.statistic
    members = members_of(statistic, stream.memory, stream.llr)
    beliefs = [
        belief
        for member, state in zip(members.statistics, members.states, strict=True)
        if isinstance(member, BalancedSignal) and (belief := member.belief(state))
    ]
    if not beliefs or not spectrum.samples:
        return []
    bins = Sought.by(statistic).as_tested(spectrum.bins())
    highest = max(belief.omega[-1] for belief in beliefs)
    in_band = bins.count * (2 * np.pi * bins.frequency < highest / 4)
    noise = quiet_powers(np.array([bins.ii, bins.qq, bins.iq]), in_band, any_phase=True)
    fits = fit_filters(bins, noise, 1, highest, min(belief.white_var for belief in beliefs))

    possible = [each for each, misfit in zip(*fits, strict=True) if misfit <= _RULED_OUT]
    if all(any(belief.arriving(each) >= _ENOUGH for each in possible) for belief in beliefs):
        return []
    return [overlooked_in_words(fits.filters[fits.misfits.argmin()].cutoff / (2 * np.pi), rate)]


def overlooked_in_words(cutoff: float, rate: float | None) -> str:
    """The warning that `detect` and `plan` give.

    Parameters
    ----------
    cutoff
        The frequency at which the filter halves the power, in cycles a sample.
    rate
        Of the samples, in Hz, if it is known.

    Returns
    -------
    str
    """
    frequency = f"{cutoff * rate:.2g} Hz" if rate else f"{cutoff:.2g} cycles a sample"
    return (
        f"the noise falls off above {frequency} as it does behind a lock-in's filter, but the test overlooks much of "
        "that filter, most likely because a digitiser or rounding adds noise after it; the test then expects more of "
        "the spin than arrives, and can miss it; shorten the lock-in's time constant, or raise its gain"
    )
