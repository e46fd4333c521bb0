"""From a cantilever's motion or frequency to baseband pairs, and how much of the spin's SNR that keeps."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oscar_lib._checks import Array
from oscar_lib.chain.correlator import Correlator
from oscar_lib.chain.frequency import frequency_stage
from oscar_lib.chain.lockin import FrequencyStage
from oscar_lib.laws import exprel2
from oscar_lib.models import square_wave

_FINE = 16  # grid points a frequency sample
_PERIODS = 32  # averaged over, as each meets the sample grid differently
_LONGEST_STRIDE = 1 << 15  # periods between those; together they then span a million, a long run
_LOSSLESS = 0.995


@dataclass(frozen=True)
class Kept:
    """Shares of what an ideal correlator would give, in white frequency noise. Exact to about 1%."""

    in_phase: float = 1.0  #: of the spin's power
    quadrature: float = 0.0  #: of the same, leaked into the other channel
    noise: float = 1.0  #: of the noise's variance

    def snr(self, snr: float, against_quadrature: bool) -> float:
        """The SNR that arrives. A leak counts twice against a test that compares the channels."""
        leak = self.quadrature * against_quadrature
        share = (self.in_phase - leak) / (self.noise + snr * leak)
        return snr if share > _LOSSLESS else snr * round(share, 3)


def power_after_flips(flip_prob: float) -> float:
    """Mean square of a spin averaged over one reference period, in which it flips with that probability."""
    return 2 * exprel2(math.log1p(-2 * flip_prob)) if 0 < flip_prob < 0.5 else 1.0


def first_out_rate(rate: float, t_skip: float) -> float:
    """The default of version 0.1.0, which its stored runs go on with: at most a sixteenth of the rate."""
    return min(8 / t_skip * math.ceil(rate * t_skip / 8 / 1024), max(rate / 16, 2 / t_skip))


def default_out_rates(rate: float, t_skip: float, estimator: str) -> list[float]:
    """Best first: 16 frequency samples a reference period, or fewer if the carrier leaves the lock-in no room."""
    least = first_out_rate(rate, t_skip)
    faster = [count / (2 * t_skip) for count in (16, 8) if estimator == "lockin"]
    return [*(out_rate for out_rate in faster if least < out_rate <= rate / 4), least]


class Front:
    """A frequency estimator, if `out_rate` is given, then the correlator."""

    def __init__(
        self,
        rate: float,
        t_skip: float,
        t_zero: float = 0.0,
        out_rate: float | None = None,
        estimator: str = "lockin",
        carrier: float | None = None,
        turning: bool = False,
    ) -> None:
        self.estimator: FrequencyStage | None = None
        if out_rate:
            self.estimator = frequency_stage(estimator, rate, out_rate, carrier)
            rate, t_zero = out_rate, t_zero - self.estimator.lead / out_rate
        self.correlator = Correlator(rate, t_skip, t_zero, turning=turning)

    def input_samples(self, n: int) -> int:
        """How many it takes to make `n` pairs."""
        n = self.correlator.samples_needed(n) if n else 0
        return math.ceil((n + 2 * self.estimator.lead) * self.estimator.ratio) if self.estimator and n else n

    def _typical_periods(self) -> NDArray[np.int64]:
        """The numbers of some periods that meet the sample grid in all the ways that a long run does."""
        period = self.correlator.period
        creep = abs(period - round(period))  # samples by which the reversals move along the grid in each period
        stride = round(1 / (_PERIODS * creep)) if creep and period <= 1000 else 1
        return np.arange(_PERIODS) * min(max(stride, 1), _LONGEST_STRIDE)

    def _responses(self, late: float) -> Array:
        """For each of some periods, both outputs under a spin that is `late` periods late, and the noise's gain."""
        period, offset = self.correlator.period, self.correlator.offset
        if period > 1000:  # the grid no longer matters, so a smaller problem has the same answer
            return Front(1.0, 32.0, turning=bool(self.correlator.slip))._responses(late)
        response = self.estimator.response(_FINE) if self.estimator else np.full(_FINE, 1 / _FINE)
        rows = []
        for index in self._typical_periods().tolist():
            start, weights = self.correlator.weights(index)
            spread: Array = np.zeros((2, (weights.shape[1] - 1) * _FINE + 1))
            spread[:, ::_FINE] = weights
            # What each output makes of the true frequency, instant by instant.
            i, q = (np.convolve(row, response) for row in spread)
            first = (start - offset - late * period) * _FINE - (response.size - _FINE) / 2
            spin = square_wave(first, i.size, period * _FINE / 2)
            rows.append((i @ spin, q @ spin, (i @ i) * period * _FINE))
        return np.array(rows).T

    def kept(self, late: float = 0.0) -> Kept:
        """For a spin whose reversals come `late` periods after the reference's."""
        i, q, noise = self._responses(late)
        return Kept(float(np.mean(i**2)), float(np.mean(q**2)), float(noise.mean()))

    def kept_at_worst(self) -> Kept:
        """For a spin at the least favourable phase, along the direction between the channels in which it lands."""
        powers = []
        for late in np.arange(16) / 32:
            i, q, noise = self._responses(late)
            powers.append(np.sum(np.mean(self.correlator.turned_back(self._typical_periods(), i, q), axis=1) ** 2))
        return Kept(float(min(powers)), 0.0, float(noise.mean()))
