"""What the spectrum of the cantilever's frequency says about the choice of ``--response`` and ``--reference``."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from oscar_lib._display import significant
from oscar_lib.chain.correlator import REFERENCES
from oscar_methods.spectrum import Bins
from oscar_methods.stats.balanced_signal import within_range

from .settings import Settings

_NEIGHBOURS = 15  # bins whose median is taken, so that neither hum nor the spin counts as noise; chosen
_MEDIAN_ERROR = math.sqrt(math.pi / 2 / _NEIGHBOURS)  # derived: the standard error of that median, over that of a bin
_SURE = 3.5  # standard errors; chosen
_BELOW = 8  # the noise's trend is taken from the reference frequency over this, up to that frequency; chosen
#: The harmonic at which that trend is checked. The square wave relies on its third. Beside a sine, a fall at the second
#: shows that the filter has begun at the first.
_HARMONIC = {"square": 3, "sine": 2}
_EDGE = 1.5  # chosen: a filter that takes less than this factor there leaves about 80% of the spin's power, or more
_SOONER = 1.5  # chosen: the other reference is named if it is this many times sooner


class Noise:
    """The noise at the correlator's input, without its narrow lines.

    Parameters
    ----------
    bins
        Its spectrum.
    period
        Of the reference, in samples.
    """

    def __init__(self, bins: Bins, period: float) -> None:
        self._bins = bins.select((bins.count >= 1) & (bins.ii > 0))
        self._density = median_filter(self._bins.ii, _NEIGHBOURS, mode="nearest")
        self._period = period
        self._is_known = bool(np.any(self._bins.frequency < 1 / (_BELOW * period)))

    def _at(self, harmonic: float) -> tuple[float, float, float]:
        """The logarithms of the frequency and of the density at that multiple of the reference, and the latter's error.

        The frequency is taken as sin πf, in which a sampled random walk and sampled phase noise are power laws.
        """
        k = np.abs(self._bins.frequency - min(harmonic / self._period, 0.45)).argmin()
        frequency = math.sin(math.pi * self._bins.frequency[k])
        return math.log(frequency), math.log(self._density[k]), _MEDIAN_ERROR / math.sqrt(self._bins.count[k])

    def filter_edge(self, settings: Settings) -> list[str]:
        """A warning if the noise falls away across the reference frequency, and these `settings` do not allow for it.

        On logarithmic axes any sum of power laws bends upwards, and a low-pass filter bends downwards. So the trend
        below the reference frequency is carried on beyond it, and the noise must not fall short of that line.
        """
        is_allowed_for = settings.response and (settings.response >= 1 or settings.reference == "sine")
        if settings.stage != "frequency" or is_allowed_for or not self._is_known:
            return []
        points = map(self._at, (1 / _BELOW, 1, _HARMONIC[settings.reference]))
        frequency, density, error = np.array(list(points)).T
        lower, upper = np.diff(frequency)
        slope = max((density[1] - density[0]) / lower, -2)  # no noise of its own falls faster than a random walk
        shortfall = density[1] + slope * upper - density[2]
        by_chance = _SURE * np.linalg.norm(error * [upper / lower, 1 + upper / lower, 1])
        if shortfall < max(math.log(_EDGE), by_chance):
            return []
        remedy = "use --reference sine, as --response allows only for the square wave's first harmonic"
        if not settings.response:
            sine = " with --reference sine" if settings.reference == "square" else ""
            remedy = f"give its gain there as --response{sine}, or --response 1 if there is no such filter"
        return [
            f"the noise falls away across the reference frequency, {1 / (2 * (settings.t_skip or 1)):.4g} Hz, as at "
            'the edge of a phase-locked loop\'s filter; that would weaken the spin, so that "no spin" may not hold: '
            f"{remedy}"
        ]

    def better_reference(self, settings: Settings, rate: float | None, out_rate: float | None) -> list[str]:
        """A remark if the other reference would be much sooner. Only a test that measures the noise would gain."""
        if settings.snr is not None or not self._is_known:
            return []
        (other,) = set(REFERENCES) - {settings.reference}
        own, others = (self._length(each, rate, out_rate) for each in (settings, replace(settings, reference=other)))
        if own / others < _SOONER * (1 + _SURE * self._at(1)[2]):
            return []
        return [f"in this noise --reference {other} would decide about {significant(own / others, 2):,g} times sooner"]

    def _length(self, settings: Settings, rate: float | None, out_rate: float | None) -> float:
        """A number in proportion to the length of the test: the fixed size at the SNR that these `settings` give."""
        front = settings.front(rate, out_rate)
        noise_var = front.slow_noise(self._bins.frequency, self._density) / self._period
        snr = within_range(settings.arriving_power(front) / noise_var)
        return replace(settings, snr=snr).statistic().own_fixed_size(settings.pfa, settings.pmiss)
