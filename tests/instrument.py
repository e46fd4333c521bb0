"""A lock-in amplifier made of SciPy's filters. It shares no code with the library's noise or with the planner's."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from oscar_methods import Spectrum

CHUNK = 1 << 16


@dataclass(frozen=True)
class Instrument:
    """Noise of variance 1 a sample before the filter, in both channels. Times are in samples."""

    time_constant: float = 0.0  #: of each of the four poles, which the spin passes too
    corner: float = 0.0  #: cycles a sample, below which 1/f noise exceeds the white
    line: tuple[float, float] = (0.0, 0.0)  #: cycles a sample and amplitude of a resonance, in each channel its own
    gain: float = 1.0  #: of the quadrature channel
    phase_deg: float = 0.0  #: of the spin

    def chunks(self, correlation_time, rng):
        """Endless pairs of arrays of shape (2, CHUNK): the noise, and a spin of level ±1."""
        pole = np.exp(-1 / self.time_constant) if self.time_constant else 0.0
        low_pass = _Filter(signal.zpk2sos([], [pole] * 4, (1 - pole) ** 4))
        # Zeros half a decade above the poles make a density that falls as 1/f, over four decades below the corner.
        zeros = 2 * np.pi * self.corner * 10.0 ** -np.arange(4)
        pink = _Filter(signal.zpk2sos(np.exp(-zeros), np.exp(-zeros / np.sqrt(10)), 1.0))
        frequency, amplitude = self.line
        ringing = 0.995 * np.exp(2j * np.pi * frequency * np.array([1, -1]))
        resonance = _Filter(signal.zpk2sos([1, -1], ringing, amplitude * np.sqrt(0.005)))
        turn = np.array([[np.cos(np.radians(self.phase_deg))], [np.sin(np.radians(self.phase_deg))]])
        gains = np.array([[1.0], [self.gain]])
        level = 1.0
        settled = False
        while True:
            noise = rng.standard_normal((2, CHUNK))
            if self.corner:
                noise = pink(noise)
            if amplitude:
                noise += resonance(rng.standard_normal((2, CHUNK)))
            flips = np.zeros(CHUNK, int)  # a Poisson process, at half the inverse correlation time
            np.add.at(flips, rng.integers(CHUNK, size=rng.poisson(CHUNK / (2 * correlation_time))), 1)
            spin = level * (1 - 2 * (np.cumsum(flips) & 1))
            level = spin[-1]
            both = np.vstack([noise, spin])
            if self.time_constant:
                both = low_pass(both)
            if settled:
                yield gains * both[:2], gains * turn * both[2]
            settled = True

    def pilot(self, samples, rng):
        """The spectrum of a recording without a spin."""
        spectrum = Spectrum()
        for start, (noise, _) in zip(range(0, samples, CHUNK), self.chunks(1e9, rng), strict=False):
            spectrum.update(*noise[:, : samples - start])
        return spectrum


class _Filter:
    """Second-order sections that remember their state from chunk to chunk."""

    def __init__(self, sections):
        self.sections = sections
        self.state = None

    def __call__(self, rows):
        if self.state is None:
            self.state = np.zeros((len(self.sections), len(rows), 2))
        filtered, self.state = signal.sosfilt(self.sections, rows, zi=self.state)
        return filtered


def whole_runs(test, chunks, level, trials):
    """The results of that many runs without a spin, and with one of that level, back to back along the chunks."""
    results = [], []
    streams = [test.start(), test.start()]
    for noise, spin in chunks:
        for k, data in enumerate((noise, noise + level * spin)):
            while data.size and len(results[k]) < trials:
                before = streams[k].n
                result = streams[k].update(*data)
                data = data[:, result.n - before :]
                if streams[k].is_over:
                    results[k].append(result)
                    streams[k] = test.start()
        if min(map(len, results)) == trials:
            break
    return results


def whole_scan(scan, chunks, levels, chunk):
    """Finish a scan of a line of pixels, whose spins have those levels, in pieces of `chunk` samples."""
    for noise, spin in chunks:
        for start in range(0, CHUNK, chunk):
            if (pixel := scan.next()) is None:
                return scan
            piece = slice(start, start + chunk)
            scan.update(pixel, *(noise[:, piece] + levels[pixel] * spin[:, piece]))
