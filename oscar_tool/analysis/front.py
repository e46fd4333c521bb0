"""From a cantilever's motion or frequency to baseband pairs, and how much of the spin's SNR that keeps.

These are the first steps of the paper's pre-processing (section 2.1.1). A real frequency estimator rounds the edges of
the spin's square wave, and a sampled reference does not fit it exactly. Both steps are linear in the frequency, so the
loss can be computed, and the test can be designed for the spin that really arrives.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oscar_lib._checks import Array
from oscar_lib.chain.correlator import Correlator
from oscar_lib.chain.frequency import frequency_stage
from oscar_lib.chain.stage import FrequencyStage
from oscar_lib.laws import exprel2
from oscar_lib.models import square_wave

# These are chosen, not derived. With them tests/test_front.py finds the shares right to about 1%.
_FINE = 16  # points of the time grid in each frequency sample
_PERIODS = 32  # reference periods that are averaged, since each meets the sample grid differently
_LONGEST_STRIDE = 1 << 15  # periods between those; together they then span a million, a long run
_LONG_PERIOD = 1000  # frequency samples; beyond this the sample grid no longer matters
_LOSSLESS = 0.995  # a share above this is taken for 1, as the difference is within the error
_DELAYS = np.arange(16) / 32  # of a spin at an unknown phase, in periods; half a period only changes its sign
_SLOW_MODE = np.hanning(64)  # stands for the weights that a test gives successive periods


@dataclass(frozen=True)
class Kept:
    """What the chain keeps, as shares of what an ideal correlator would give in white frequency noise.

    Attributes
    ----------
    in_phase
        Share of the spin's power that arrives in the in-phase channel.
    quadrature
        Share of the spin's power that leaks into the quadrature channel.
    noise
        Share of the noise's variance that arrives in each channel.
    """

    in_phase: float = 1.0
    quadrature: float = 0.0
    noise: float = 1.0

    def spin(self, against_quadrature: bool) -> float:
        """The share of the spin's power that a test can use, rounded and with `against_quadrature` as for `snr`."""
        share = self.in_phase - (self.quadrature if against_quadrature else 0.0)
        return 1.0 if share > _LOSSLESS else round(share, 3)

    def snr(self, snr: float, against_quadrature: bool) -> float:
        """The SNR that arrives.

        Parameters
        ----------
        snr
            The SNR behind an ideal correlator.
        against_quadrature
            Whether the test compares the two channels. A leak then counts twice: it is missing from the difference
            between them, and it adds to the noise reference.

        Returns
        -------
        float
            `snr` times a share, which is rounded to three decimals so that it is the same on every machine.
        """
        leak = self.quadrature if against_quadrature else 0.0
        share = (self.in_phase - leak) / (self.noise + snr * leak)
        return snr if share > _LOSSLESS else snr * round(share, 3)


def power_after_flips(flip_prob: float) -> float:
    """The mean square of a spin of ±1 that is averaged over one reference period.

    For a period of x correlation times this is the mean of exp(-|s - t|) over both s and t, 2 (exp(-x) - 1 + x) / x².

    Parameters
    ----------
    flip_prob
        The flip probability for one period, so that exp(-x) = 1 - 2 flip_prob.

    Returns
    -------
    float
        At most 1. A `flip_prob` of 0.5 or more describes no spin in continuous time, and gives 1.
    """
    if not 0 < flip_prob < 0.5:
        return 1.0
    return 2 * exprel2(math.log1p(-2 * flip_prob))


def first_out_rate(rate: float, t_skip: float) -> float:
    """The output rate that version 0.1.0 gave the frequency estimator, and with which its stored runs go on.

    Parameters
    ----------
    rate
        Of the recording, Hz.
    t_skip
        Time between reversals, s.

    Returns
    -------
    float
        In Hz: a multiple of 16 samples a reference period, but no more than a sixteenth of `rate`, unless that would
        leave the correlator fewer than 4 samples a period.
    """
    wanted = 8 / t_skip * math.ceil(rate * t_skip / 8 / 1024)  # the multiple keeps rate / out_rate within 1024
    highest = max(rate / 16, 2 / t_skip)
    return min(wanted, highest)


def default_out_rates(rate: float, t_skip: float, estimator: str) -> list[float]:
    """The output rates to try for the frequency estimator, best first.

    The best is 16 samples a reference period. The lock-in needs room of half its output rate on both sides of the
    carrier, which is known only once the data has been seen, so lower rates stand by.

    Parameters
    ----------
    rate, t_skip
        As for `first_out_rate`.
    estimator
        ``lockin`` or ``music``.

    Returns
    -------
    list of float
        In Hz.
    """
    lowest = first_out_rate(rate, t_skip)
    if estimator != "lockin":
        return [lowest]
    faster = [samples / (2 * t_skip) for samples in (16, 8)]
    return [*(out_rate for out_rate in faster if lowest < out_rate <= rate / 4), lowest]


class Front:
    """The front of the chain: a frequency estimator, if the recording needs one, and then the correlator.

    Parameters
    ----------
    rate
        Of the recording, Hz.
    t_skip, t_zero
        Time between reversals, and the time of any one of them, s.
    out_rate
        Of the frequency estimator's output, Hz. None means that the recording holds the frequency already.
    estimator
        ``lockin`` or ``music``.
    carrier
        The cantilever's frequency, Hz. By default it is found in the data.
    turning
        Whether the correlator's windows slip, as a test at an unknown phase needs; see `Correlator`.
    reference
        ``square`` or ``sine``.
    """

    def __init__(
        self,
        rate: float,
        t_skip: float,
        t_zero: float = 0.0,
        out_rate: float | None = None,
        estimator: str = "lockin",
        carrier: float | None = None,
        turning: bool = False,
        reference: str = "square",
    ) -> None:
        self._reference = reference
        self.estimator: FrequencyStage | None = None
        if out_rate:
            self.estimator = frequency_stage(estimator, rate, out_rate, carrier)
            rate = out_rate
            t_zero = t_zero - self.estimator.lead / out_rate  # the first outputs are left out while its filter fills
        self.correlator = Correlator(rate, t_skip, t_zero, turning=turning, reference=reference)

    def input_samples(self, n: int) -> int:
        """How many samples of the recording it takes to make `n` baseband pairs."""
        if not n:
            return 0
        frequencies = self.correlator.samples_needed(n)
        if not self.estimator:
            return frequencies
        return math.ceil((frequencies + 2 * self.estimator.lead) * self.estimator.ratio)

    def kept(self, late: float = 0.0) -> Kept:
        """What the chain keeps of a spin at a known phase.

        Parameters
        ----------
        late
            By how many periods the spin's reversals come after those of the reference.

        Returns
        -------
        Kept
            Means over a long run.
        """
        i, q, noise = self._responses(late)
        return Kept(float(np.mean(i**2)), float(np.mean(q**2)), float(noise.mean()))

    def kept_at_worst(self) -> Kept:
        """What the chain keeps of a spin at the least favourable phase.

        Returns
        -------
        Kept
            Its `in_phase` is the power along the direction between the channels in which that spin lands.
        """
        powers = []
        for late in _DELAYS:
            i, q, noise = self._responses(late)
            pairs = self.correlator.turned_back(self._typical_periods(), i, q)
            powers.append(np.sum(np.mean(pairs, axis=1) ** 2))
        return Kept(float(min(powers)), 0.0, float(noise.mean()))

    def slow_noise(self, frequency: Array, density: Array) -> float:
        """The density of the white noise that would give the correlator's output the same slow fluctuations.

        Parameters
        ----------
        frequency, density
            The spectrum of the correlator's input, with its frequencies in cycles a sample.

        Returns
        -------
        float
            The mean of `density`, weighted by the power that the reference has at each frequency.
        """
        wave = np.zeros(self.correlator.samples_needed(_SLOW_MODE.size))
        for index, weight in enumerate(_SLOW_MODE):
            start, (i, q) = self.correlator.weights(index)
            wave[start : start + i.size] = weight * self.correlator.turned_back(np.array([index]), i, q)[0]
        power = np.abs(np.fft.rfft(wave)) ** 2
        return float(np.average(np.interp(np.fft.rfftfreq(wave.size), frequency, density), weights=power))

    def _typical_periods(self) -> NDArray[np.int64]:
        """The numbers of some periods that meet the sample grid in all the ways that a long run does."""
        period = self.correlator.period
        creep = abs(period - round(period))  # samples by which the reversals move along the grid in each period
        stride = round(1 / (_PERIODS * creep)) if creep and period <= _LONG_PERIOD else 1
        return np.arange(_PERIODS) * min(max(stride, 1), _LONGEST_STRIDE)

    def _responses(self, late: float) -> Array:
        """Three rows, with a column for each typical period: i and q under a spin of ±1, and the noise's share."""
        period = self.correlator.period
        if period > _LONG_PERIOD:  # a smaller problem has the same answer
            return Front(1.0, 32.0, turning=bool(self.correlator.slip), reference=self._reference)._responses(late)
        # How one frequency sample weighs the true frequency. Without an estimator it is a plain mean.
        response = self.estimator.response(_FINE) if self.estimator else np.full(_FINE, 1 / _FINE)
        columns = []
        for index in self._typical_periods().tolist():
            start, weights = self.correlator.weights(index)
            on_grid: Array = np.zeros((2, (weights.shape[1] - 1) * _FINE + 1))
            on_grid[:, ::_FINE] = weights
            # How each of the two outputs weighs the true frequency, instant by instant.
            i, q = (np.convolve(row, response) for row in on_grid)
            first = (start - self.correlator.offset - late * period) * _FINE - (response.size - _FINE) / 2
            spin = square_wave(first, i.size, period * _FINE / 2)
            columns.append((i @ spin, q @ spin, (i @ i) * period * _FINE))
        return np.array(columns).T
