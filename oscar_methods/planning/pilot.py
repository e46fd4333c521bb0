"""The noise of a pilot recording: its spectrum, the filter that it has passed, and fresh noise of the same kind.

Densities are scaled as in `oscar_methods.spectrum`, so that white noise of variance v has the density v.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from oscar_lib._checks import Array
from oscar_lib.laws import spin_density
from oscar_lib.models import Spin

from ..lookalikes.hidden_filter import fit_filters
from ..spectrum import Bins, Spectrum
from ..stats.balanced_kernels import LEAKAGE
from ..stats.balanced_noise import NO_FILTER, Poles, fit_noise, mode_frequencies
from ..stats.balanced_signal import HALF_PERIODS

#: Derived. Bins are merged until each averages this many periodograms. A test's length goes as the density squared,
#: which the scatter of the bins then raises by at most 1 / 32.
_FEWEST_AVERAGES = 32
#: Chosen. On a coarse grid, this many aliases on each side are summed. Of white noise the rest hold under 0.1%.
_ALIASES = 200
#: Tuned. Plans held with a resonance of 100 times the noise below it, and failed with a line of 1,000 times.
_STRONG_LINE = 200
#: Derived. A spectrum is computed in single precision, so a channel of zeros shows about 1e-14 of the other's power.
_ABSENT = 1e-10
#: Derived. A share of the noise this large changes a length by 10%.
_LEAST_IMBALANCE = 0.05
_SURE = 4  # chosen: standard errors, which chance exceeds in under one pilot in 1,000
_MODES = 64  # as many as a block of `BalancedSignal` has

#: Draws a record of at least that many samples: the noise of each channel, and the spin after the filter.
Source = Callable[[int, np.random.Generator], tuple[Array, Array, Array]]


@dataclass(frozen=True, eq=False)
class PilotNoise:
    """The noise spectrum of a pilot recording, taken to be the same in both channels.

    Attributes
    ----------
    frequency, width
        Of each bin, in cycles a sample.
    density
        The mean of the channels.
    excess
        Half of what the first channel has beyond the second, plus j times the density that they share.
    count
        The independent periodograms in each bin. The relative standard error of its density is 1 / √count.
    samples
        The length of the pilot.
    channels
        How many it has.
    unmerged
        Its own bins, which reach slower frequencies, and the mean density of the channels in each. None for exactly
        white noise.
    """

    frequency: Array
    width: Array
    density: Array
    excess: NDArray[np.complexfloating]
    count: Array
    samples: int
    channels: int
    unmerged: tuple[Bins, Array] | None = None

    @classmethod
    def of(cls, spectrum: Spectrum, match_gains: bool) -> "PilotNoise":
        """Pool a spectrum's two channels, and merge its bins until each is well measured.

        Parameters
        ----------
        spectrum
            Of at least one segment. A second channel of zeros is taken to be absent.
        match_gains
            Whether to scale the second channel to the first, by their first differences as the test would.

        Returns
        -------
        PilotNoise
        """
        bins = spectrum.bins()
        if not np.all(np.isfinite(bins.ii + bins.qq)) or not bins.ii.any():
            raise ValueError("the pilot holds no noise that can be measured: give a recording of the real noise")
        channels = [bins.ii, bins.qq] if bins.qq.max() > _ABSENT * bins.ii.max() else [bins.ii]
        gain = 1.0  # in power, of the last channel
        if match_gains:
            in_differences = bins.width * np.sin(np.pi * bins.frequency) ** 2
            gain = (channels[-1] @ in_differences) / (bins.ii @ in_differences)
        second = channels[-1] / gain
        pooled = (bins.ii + second) / 2
        excess = (bins.ii - second) / 2 + 1j * bins.iq / math.sqrt(gain)

        averaged = bins.count > 0.5  # single modes of the whole record hold drift, which every block removes
        count = bins.count[averaged] * len(channels)
        starts = _runs(count)
        width = np.add.reduceat(bins.width[averaged], starts)

        def merged(values: NDArray) -> NDArray:
            return np.add.reduceat((values * bins.width)[averaged], starts) / width

        density = merged(pooled)
        density = np.maximum(density, 1e-30 * density.max())
        merged_count = width**2 / np.add.reduceat(bins.width[averaged] ** 2 / count, starts)
        return cls(
            merged(bins.frequency),
            width,
            density,
            merged(excess),
            merged_count,
            spectrum.samples,
            len(channels),
            (bins, pooled),
        )

    @classmethod
    def white(cls, variance: float) -> "PilotNoise":
        """Exactly white noise, as an endless pilot would show it.

        Parameters
        ----------
        variance
            Of one sample.

        Returns
        -------
        PilotNoise
        """
        edges = np.geomspace(1e-12, 0.5, 300)
        width = np.diff(edges)
        ones = np.ones(width.size)
        return cls(edges[:-1] + width / 2, width, variance * ones, 0j * ones, math.inf * ones, sys.maxsize, channels=2)

    def at(self, omega: Array) -> Array:
        """The density between the bins, by linear interpolation, which keeps the power of a line.

        Parameters
        ----------
        omega
            Frequencies in radians per sample. Below the lowest bin, the density is taken to be flat.

        Returns
        -------
        ndarray
        """
        return np.interp(omega / (2 * np.pi), self.frequency, self.density)

    def filter(self, white_var: float) -> Poles:
        """The lock-in's filter, as the whole pilot shows it. The test sees only a block at a time, and may miss it.

        A search over all frequencies locates it. The test's own model, which has fewer terms and so is more precise,
        is then fitted to the frequencies around it. Neither step depends on the signal.

        Parameters
        ----------
        white_var
            The variance of the noise before the filter, roughly. What lies far below it is not fitted.

        Returns
        -------
        Poles
            The filter that the spin is taken to pass.
        """
        if self.unmerged is None:
            return NO_FILTER
        located = fit_filters(*self.unmerged, self.channels, np.pi, white_var).best
        if located == NO_FILTER:
            return NO_FILTER
        length = max(round(HALF_PERIODS * math.pi / located.cutoff), _MODES + 2)
        fit = fit_noise(self.at(mode_frequencies(_MODES, length)), math.inf, length)
        return Poles(fit.cutoff, fit.order) if math.isfinite(fit.cutoff) else located

    def strong_line(self, block: int) -> float | None:
        """Find a line that would leak into all the modes of a block.

        Parameters
        ----------
        block
            The samples in one of the test's blocks.

        Returns
        -------
        float or None
            The frequency of the strongest such line, in cycles a sample.
        """
        height = self.density / np.minimum.accumulate(self.density)
        height[2 * block * self.frequency > _MODES] = 0
        return float(self.frequency[height.argmax()]) if height.max() > _STRONG_LINE else None

    def spin_density(self, flip_prob: float, poles: Poles) -> Array:
        """The density that a spin of level ±1 has in each bin, once it has passed the filter.

        Parameters
        ----------
        flip_prob
            Of the spin, per sample.
        poles
            The filter.

        Returns
        -------
        ndarray
        """
        omega = 2 * np.pi * self.frequency
        return spin_density(flip_prob, omega) * poles.passed(omega)

    def length_error(self, flip_prob: float, poles: Poles, white_var: float) -> float:
        """The relative standard error that the pilot's finite length gives a planned length.

        At low SNR a test gains information at a rate proportional to Σ width · (spin density / noise density)², so
        its length has twice the relative error of a weighted mean of the bins. At high SNR it has less.

        Parameters
        ----------
        flip_prob, poles
            As for `spin_density`.
        white_var
            As for `filter`.

        Returns
        -------
        float
        """
        return 2 * math.sqrt(self._weights(flip_prob, poles, white_var) ** 2 @ (1 / self.count))

    def imbalance(self, flip_prob: float, poles: Poles, white_var: float, any_phase: bool) -> float | None:
        """The share of the power at the spin's frequencies that only one channel has, as when the pilot holds a spin.

        Parameters
        ----------
        flip_prob, poles, white_var
            As for `length_error`.
        any_phase
            Whether any direction between the channels counts as one of them.

        Returns
        -------
        float or None
            None if it could be chance, or is too small to change a plan.
        """
        share = self._weights(flip_prob, poles, white_var) @ (self.excess / self.density)
        size = float(abs(share if any_phase else share.real))
        standard_error = self.length_error(flip_prob, poles, white_var) / 2
        return size if size > max(_SURE * standard_error, _LEAST_IMBALANCE) else None

    def _weights(self, flip_prob: float, poles: Poles, white_var: float) -> Array:
        """Each bin's share of the information about a weak spin."""
        noise = np.maximum(self.density, LEAKAGE * white_var)  # a test makes no use of what lies far down a slope
        weights = self.width * (self.spin_density(flip_prob, poles) / noise) ** 2
        return weights / weights.sum()

    def source(self, level: float, flip_prob: float, poles: Poles, factor: int) -> Source:
        """Gaussian noise of this spectrum, and a spin behind its filter, on a coarser grid of samples.

        Parameters
        ----------
        level
            Of the spin before the filter; 0 for no spin.
        flip_prob
            Of the spin, per coarse sample.
        poles
            The filter.
        factor
            How many samples are averaged into a coarse one.

        Returns
        -------
        callable
            Takes a number of coarse samples and a generator. The records that it returns are periodic.
        """
        frequencies, densities = self._averaged(factor)

        def draw(n: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
            n = next_fast_len(n, real=True)
            frequency = rfftfreq(n)
            if self.unmerged is None:  # white noise needs no transform
                first, second = rng.normal(scale=math.sqrt(densities[0]), size=(2, n))
            else:
                amplitude = np.sqrt(np.interp(frequency, frequencies, densities) * n / 2)
                first, second = irfft(rng.standard_normal((2, frequency.size, 2)).view(complex)[..., 0] * amplitude, n)
            if not level:
                return first, second, np.zeros(1)
            spin = level * Spin(flip_prob, rng=rng).draw(n)
            if math.isfinite(poles.cutoff):  # the filter's phase does not matter to a test of power
                spin = irfft(rfft(spin) * np.sqrt(poles.passed(2 * np.pi * frequency / factor)), n)
            return first, second, spin

        return draw

    def _averaged(self, factor: int) -> tuple[Array, Array]:
        """Frequencies in cycles a coarse sample, and the density there of the means of `factor` samples.

        Each frequency f that aliases to ν passes the mean with the power gain (sin πν / (factor · sin πf))².
        """
        coarse = np.r_[factor * self.frequency[factor * self.frequency < 0.5], 0.5]
        shifts = np.arange(-min(factor // 2, _ALIASES), min((factor - 1) // 2, _ALIASES) + 1)
        fine = np.abs(coarse[:, None] + shifts) / factor
        gains = (np.sin(np.pi * coarse[:, None]) / (factor * np.sin(np.pi * fine))) ** 2
        return coarse, np.sum(gains * self.at(2 * np.pi * fine), axis=1) / factor


def _runs(count: Array) -> list[int]:
    """The first bin of each run of bins that together have enough averages. The last run may have fewer."""
    starts = []
    total = math.inf
    for k, averages in enumerate(count):
        if total >= _FEWEST_AVERAGES:
            starts.append(k)
            total = 0.0
        total += averages
    return starts
