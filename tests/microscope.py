"""A whole OSCAR instrument, from the spin to the lock-in. It imports nothing of ours, so it shares no assumption.

A record can be taken at three places: the interferometer's `motion`, the demodulator's `frequency`, and the X and Y of
a `lock_in`. Frequencies are in Hz, times in seconds, and densities one-sided.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

FINE = 8  # steps of the demodulator's filter in each stored sample, so that it acts as an analogue one


@dataclass(frozen=True)
class Microscope:
    shift: float = 4e-3  #: the spin moves the cantilever's frequency by ± this; 0 for no spin
    correlation_time: float = 0.76
    t_skip: float = 0.005  #: between forced reversals
    t_zero: float = 0.0  #: of the first reversal
    carrier: float = 5500.0
    thermal: float = 0.0  #: white frequency noise, Hz/√Hz
    detector: float = 0.0  #: white noise on a motion of amplitude 1, per √Hz. In the frequency it rises as f
    bandwidth: float | None = None  #: of the demodulator, a two-pole Butterworth filter
    hum: tuple[float, float] = (0.0, 0.0)  #: frequency and amplitude of a line in the cantilever's frequency
    drift: float = 0.0  #: the frequency walks at random, by this much in a second
    time_constant: float = 0.0  #: of each of the lock-in's four poles
    offsets: float = 0.0  #: standard deviation of the offsets of X and Y, which are new in each record

    @property
    def reference(self):
        return 1 / (2 * self.t_skip)

    @property
    def density(self):
        """Of the frequency noise at the reference frequency, before the demodulator's filter."""
        return np.hypot(self.thermal, np.sqrt(2) * self.detector * self.reference)

    @property
    def response(self):
        """The demodulator's gain at the reference frequency, and by how many seconds it delays that frequency."""
        ratio = self.reference / self.bandwidth if self.bandwidth else 0.0
        denominator = 1 - ratio**2 + 1j * np.sqrt(2) * ratio
        return float(1 / abs(denominator)), float(np.angle(denominator) / (2 * np.pi * self.reference))

    def motion(self, seconds, rng, rate=20_000):
        """The interferometer's output."""
        n = round(seconds * rate)
        cycles = np.arange(n) * (self.carrier / rate) + np.r_[0, np.cumsum(self._deviation(n, rate, rng))[:-1]] / rate
        return np.cos(2 * np.pi * cycles) + _white(self.detector, n, rate, rng)

    def frequency(self, seconds, rng, rate=1600):
        """The demodulator's output. Each sample is the mean over its own interval."""
        fine = FINE if self.bandwidth else 1
        n = round(seconds * rate) * fine
        phase_noise = _white(np.sqrt(2) * self.detector, n + 1, rate * fine, rng)
        deviation = self._deviation(n, rate * fine, rng) + np.diff(phase_noise) * rate * fine / (2 * np.pi)
        if self.bandwidth:
            deviation = signal.sosfilt(signal.butter(2, self.bandwidth, fs=rate * fine, output="sos"), deviation)
        return self.carrier + deviation.reshape(-1, fine).mean(axis=1)

    def lock_in(self, seconds, rng, rate=43):
        """X and Y, shape (2, n), of a lock-in at the reference frequency, scaled so that the spin gives ±shift in X.

        Only the band around the reference is simulated. The hum turns in the plane of X and Y at its distance from it.
        """
        n = round(seconds * rate)
        time = np.arange(n) / rate
        frequency, amplitude = self.hum
        hum = amplitude / np.sqrt(2) * np.exp(2j * np.pi * ((frequency - self.reference) * time + rng.random()))
        both = _white(self.density, (2, n), rate, rng) + np.array([hum.real, hum.imag])
        both[0] += self.shift * self._spin(n, rate, rng)
        both *= self.response[0]
        if self.time_constant:
            pole = np.exp(-1 / (self.time_constant * rate))
            both = signal.sosfilt(signal.zpk2sos([], [pole] * 4, (1 - pole) ** 4), both)
        return both + rng.normal(scale=self.offsets, size=(2, 1))

    def _spin(self, n, rate, rng):
        """±1, with flips at the times of a Poisson process."""
        flips = rng.integers(n, size=rng.poisson(n / rate / (2 * self.correlation_time)))
        lengths = np.diff(np.r_[0, np.sort(flips), n])
        return np.repeat(rng.choice([-1.0, 1.0]) * (-1) ** np.arange(lengths.size), lengths)

    def _deviation(self, n, rate, rng):
        """The cantilever's true frequency less the carrier, as a mean over each of n samples."""
        deviation = _white(self.thermal, n, rate, rng)
        edges = np.arange(n + 1) / rate
        if self.shift:
            periods = (edges - self.t_zero) * self.reference
            area = np.abs(periods - np.round(periods)) / self.reference  # the integral of the square wave
            deviation += self.shift * self._spin(n, rate, rng) * np.diff(area) * rate
        frequency, amplitude = self.hum
        if amplitude:
            deviation += amplitude * np.cos(2 * np.pi * (frequency * edges[:-1] + rng.random()))
        if self.drift:
            deviation += np.cumsum(rng.normal(scale=self.drift / np.sqrt(rate), size=n))
        return deviation


def _white(density, shape, rate, rng):
    return rng.normal(scale=density * np.sqrt(rate / 2), size=shape) if density else np.zeros(shape)
