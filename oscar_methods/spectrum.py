"""The spectra of two channels and their cross-spectrum, for a record of any length, in flat memory.

This is Welch's method (IEEE Trans. Audio Electroacoust. 15, 70, 1967) at several sample rates. The first level cuts
the record into short segments and averages their periodograms. Each further level does the same to a copy that is
low-passed and four times slower. Every level keeps only the band that it resolves best, so a bin is 1/16 to 1/64 of
its frequency wide, from half the sample rate down to about ten cycles in the whole record. Below that come the
record's own cosine modes, down to half a cycle.
"""

import math
from dataclasses import dataclass, fields
from functools import cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.fft import dct, fft

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.chain.stage import Stateful

_SLOWER = 4  # each level's sample rate is this many times below the last one's
_LOW_PASS = reduce(np.convolve, [np.ones(_SLOWER) / _SLOWER] * 4)  # lets at most 2e-4 of a line's power alias
_TAPERED = 0.25  # share of a segment under the slopes of Tukey's window. Chosen: a Hann window wastes half the data
_GROUP = 8  # neighbouring bins that share one measure of a segment's loudness
#: A group that is d groups from the loudest holds only leakage, if it has less than this share over d⁶ of its power.
#: The sixth power is the window's; the share is five times the most that was measured behind a lock-in's filter.
_LEAKAGE = 1e-2
_FEWEST_SEGMENTS = 4  # chosen: a level with fewer may have left out a quarter of the record
_BATCH = 256  # segments transformed together, which fit in the processor's cache
_MEMORY = _LOW_PASS.size - _SLOWER  # samples that the filter needs from before a segment
_VECTORISED = {"reassoc", "contract"}  # only in loops over one segment, whose order is then still fixed
_HALF = np.float32(0.5)

# The rows of a level's sums. Each has one entry for each bin.
_II, _QQ, _IQ = 0, 1, 2  # the two periodograms, and the real part of the cross-periodogram
_POWER = 3  # ii + qq. This row and those below are divided, segment by segment, by the mean power of the group
_ALONG = 4  # ii - qq
_ACROSS = 5  # 2 iq
_ALONG_SQUARED, _ACROSS_SQUARED = 6, 7
# The entries of a level's totals. They follow the sums of along and across over a segment's whole band.
_SEGMENTS, _BINS, _TOTAL_ALONG, _TOTAL_ACROSS, _TOTAL_SQUARED = range(5)


@dataclass(frozen=True, eq=False)
class Bins:
    """A spectrum, with one entry in each array for each frequency bin, from slow to fast.

    Densities are scaled so that white noise of variance v has the density v, and ``2 * density @ width`` is a
    channel's variance. For a one-sided density per hertz, multiply by ``2 / rate``.
    """

    frequency: Array  #: cycles a sample
    width: Array  #: cycles a sample
    ii: Array  #: density of the first channel
    qq: Array  #: density of the second channel
    iq: Array  #: real part of the cross-density
    count: Array  #: independent periodograms that a bin is worth; a density's relative error is 1 / √count
    #: (ii - qq + 2j iq) / (ii + qq), with loud segments scaled down so that spikes do not rule it.
    contrast: NDArray[np.complex128]
    #: Variance of either part of `contrast` in Gaussian noise. It is infinite where there is no contrast to be had:
    #: where a bin holds only the window's leakage, and in the slowest bins, which are single cosine modes.
    variance: Array
    #: The variance that each part really showed from segment to segment, over that one. A steady line has little.
    scatter: NDArray[np.complex128]
    #: By what factor the variance of a whole level's mean contrast exceeds the Gaussian one. Spikes raise it,
    #: as they move all bins together.
    dispersion: Array
    level: NDArray[np.int64]  #: which level a bin comes from

    def select(self, chosen: NDArray[np.bool_]) -> "Bins":
        """Only the bins for which `chosen` is true."""
        return Bins(*(getattr(self, field.name)[chosen] for field in fields(self)))


@cache
def _window(size: int) -> Array:
    """Tukey's window, scaled so that white noise of variance 1 has a mean periodogram of 1."""
    place = (np.arange(size) + 0.5) / size
    from_the_end = np.minimum(place, 1 - place) / (_TAPERED / 2)
    window = np.sin(np.pi / 2 * from_the_end.clip(max=1)) ** 2
    return window / np.linalg.norm(window)


@kernel(fastmath=_VECTORISED)
def _taper(i: Array, q: Array, window: Array, tapered: NDArray[np.complex64], scales: Array) -> None:
    """Write each segment as i + jq, less its mean and slope and under the window, divided by its scale."""
    size = window.size
    middle = (size - 1) / 2
    for segment in range(scales.size):
        x = i[segment * size : (segment + 1) * size]
        y = q[segment * size : (segment + 1) * size]
        sum_x = sum_y = moment_x = moment_y = spread = 0.0
        for k in range(size):
            a = x[k] - x[0]
            b = y[k] - y[0]
            sum_x += a
            sum_y += b
            moment_x += a * (k - middle)
            moment_y += b * (k - middle)
            spread += abs(a) + abs(b)
        mean_x = x[0] + sum_x / size
        mean_y = y[0] + sum_y / size
        slope_x = moment_x * 12 / (size**3 - size)
        slope_y = moment_y * 12 / (size**3 - size)
        scales[segment] = spread
        factor = 1 / spread if spread > 1e-300 else 0.0  # single precision then serves any unit
        for k in range(size):
            a = x[k] - mean_x - slope_x * (k - middle)
            b = y[k] - mean_y - slope_y * (k - middle)
            tapered[segment, k] = complex(a * window[k] * factor, b * window[k] * factor)


@kernel(inner=True, fastmath=_VECTORISED)
def _periodograms(transform: NDArray[np.float32], ii: Array, qq: Array, iq: Array) -> None:
    """Of i and q, from the transform of i + jq, whose even and odd parts they are. It is given as real pairs."""
    up = transform[2:]
    down = transform[transform.size - 2 * ii.size :]
    for k in range(ii.size):
        mirrored = ii.size - 1 - k
        i_real = (up[2 * k] + down[2 * mirrored]) * _HALF
        i_imag = (up[2 * k + 1] - down[2 * mirrored + 1]) * _HALF
        q_real = (up[2 * k + 1] + down[2 * mirrored + 1]) * _HALF
        q_imag = (down[2 * mirrored] - up[2 * k]) * _HALF
        ii[k] = i_real * i_real + i_imag * i_imag
        qq[k] = q_real * q_real + q_imag * q_imag
        iq[k] = i_real * q_real + i_imag * q_imag


@kernel(inner=True, fastmath=_VECTORISED)
def _weigh(power: Array, loudness: Array, weight: Array) -> int:
    """Give each bin one over its group's mean power, or 0 if that is only leakage. Returns how many are not."""
    loudest = 0
    for group in range(loudness.size):
        total = 0.0
        for k in range(_GROUP):
            total += power[group * _GROUP + k]
        loudness[group] = total / _GROUP
        if loudness[group] > loudness[loudest]:
            loudest = group
    sound = 0
    for group in range(loudness.size):
        distance = max(abs(group - loudest), 1)
        inverse = 0.0
        if loudness[group] * distance**6 > _LEAKAGE * loudness[loudest]:
            inverse = 1 / loudness[group]
            sound += _GROUP
        for k in range(_GROUP):
            weight[group * _GROUP + k] = inverse
    return sound


@kernel(inner=True, fastmath=_VECTORISED)
def _add_weighted(values: Array, weight: Array, sums: Array, squares: Array) -> float:
    """Add the weighted values and their squares, bin by bin, and return their total."""
    total = 0.0
    for k in range(values.size):
        weighted = values[k] * weight[k]
        sums[k] += weighted
        squares[k] += weighted * weighted
        total += weighted
    return total


@kernel(fastmath=_VECTORISED)
def _accumulate(transforms: NDArray[np.float32], scales: Array, sums: Array, totals: Array) -> None:
    """Add each segment to a level's `sums` and `totals`. The loops are kept small, so that each is vectorised."""
    bins = sums.shape[1]
    ii, qq, iq = np.empty(bins), np.empty(bins), np.empty(bins)
    power, along, across, weight = np.empty(bins), np.empty(bins), np.empty(bins), np.empty(bins)
    loudness = np.empty(bins // _GROUP)
    for segment in range(scales.size):
        _periodograms(transforms[segment], ii, qq, iq)
        scale = scales[segment] ** 2
        for k in range(bins):
            sums[_II, k] += ii[k] * scale
            power[k] = ii[k] + qq[k]
        for k in range(bins):
            sums[_QQ, k] += qq[k] * scale
            along[k] = ii[k] - qq[k]
        for k in range(bins):
            sums[_IQ, k] += iq[k] * scale
            across[k] = 2 * iq[k]
        totals[_BINS] += _weigh(power, loudness, weight)
        for k in range(bins):
            sums[_POWER, k] += power[k] * weight[k]
        total_along = _add_weighted(along, weight, sums[_ALONG], sums[_ALONG_SQUARED])
        total_across = _add_weighted(across, weight, sums[_ACROSS], sums[_ACROSS_SQUARED])
        totals[_SEGMENTS] += 1
        totals[_TOTAL_ALONG] += total_along
        totals[_TOTAL_ACROSS] += total_across
        totals[_TOTAL_SQUARED] += total_along**2 + total_across**2


@kernel()
def _decimate(x: Array, slower: Array) -> None:
    """Low-pass and keep one sample in `_SLOWER`. `x` begins with the samples that the filter remembers."""
    for k in range(slower.size):
        total = 0.0
        for tap in range(_LOW_PASS.size):
            total += _LOW_PASS[tap] * x[_SLOWER * k + tap]
        slower[k] = total


class _Level(Stateful):
    """Welch's sums at one sample rate."""

    carried = ("held", "remembered", "sums", "totals")

    def __init__(self, segment: int, depth: int) -> None:
        self._segment = segment
        self._depth = depth
        self.sums = np.zeros((8, segment // 4 if depth else segment // 2))  # a level's top octave would hold aliases
        self.totals = np.zeros(5)
        self.gap()

    def restore(self, state: dict[str, Any]) -> None:
        """The kernels do not check their indices, so a state of the wrong shape is refused."""
        shapes = self.sums.shape, self.totals.shape
        super().restore(state)
        is_paired = all(part.ndim == 2 and len(part) == 2 for part in (self.held, self.remembered))
        is_paired = is_paired and self.remembered.shape[1] in (0, _MEMORY)
        if (self.sums.shape, self.totals.shape) != shapes or not is_paired or self.held.shape[1] >= self._segment:
            raise ValueError("the stored spectrum has the wrong shape")

    def gap(self) -> None:
        self.held = np.empty((2, 0))  # the unfinished segment
        self.remembered = np.empty((2, 0))  # the low-pass filter's last inputs

    def update(self, i: Array, q: Array) -> Array:
        """Take samples, and return those of the next level, shape (2, n)."""
        size = self._segment
        segments = (self.held.shape[1] + i.size) // size
        slower = np.empty((2, segments * size // _SLOWER))
        if not segments:
            self.held = np.concatenate([self.held, [i, q]], axis=1)
            return slower

        # The first segment joins what was held. The others are read where they lie.
        start = size - self.held.shape[1]
        first = np.concatenate([self.held, [i[:start], q[:start]]], axis=1)
        if not self.remembered.size:
            # A mirror image. Repeating the first sample would pass its full noise on to every slower level.
            self.remembered = first[:, :_MEMORY][:, ::-1]
        self._add_segments(first[0], first[1], slower)
        for done in range(1, segments, _BATCH):
            end = start + min(segments - done, _BATCH) * size
            self._add_segments(i[start:end], q[start:end], slower[:, done * size // _SLOWER :])
            start = end
        self.held = np.array([i[start:], q[start:]])
        return slower

    def _add_segments(self, i: Array, q: Array, slower: Array) -> None:
        """Take whole segments, and write the next level's samples to the start of `slower`."""
        tapered = np.empty((i.size // self._segment, self._segment), np.complex64)
        scales = np.empty(len(tapered))
        _taper(i, q, _window(self._segment), tapered, scales)
        _accumulate(fft(tapered, overwrite_x=True).view(np.float32), scales, self.sums, self.totals)

        early = math.ceil(_MEMORY / _SLOWER)  # outputs that reach back before these samples
        for x, remembered, out in zip((i, q), self.remembered, slower, strict=True):
            _decimate(np.concatenate([remembered, x[: early * _SLOWER]]), out[:early])
            _decimate(x[early * _SLOWER - _MEMORY :], out[early : x.size // _SLOWER])
        self.remembered = np.array([i[-_MEMORY:], q[-_MEMORY:]])

    @property
    def segments(self) -> int:
        return int(self.totals[_SEGMENTS])

    def _gain(self, frequency: Array) -> Array:
        """What the filters and subsampling before this level do to a density."""
        gain = np.ones(frequency.size)
        for earlier in range(self._depth):
            response = np.exp(2j * np.pi * np.outer(frequency * _SLOWER**earlier, np.arange(_LOW_PASS.size)))
            gain *= np.abs(response @ _LOW_PASS) ** 2 / _SLOWER
        return gain

    def modes(self, below: float) -> Bins:
        """The slowest cosine modes of the unfinished segment. For the slowest level, that is most of the record."""
        i, q = dct(self.held - self.held[:, :1], norm="ortho")[:, 1:]
        width = np.full(i.size, 1 / (2 * self.held.shape[1] * _SLOWER**self._depth))
        frequency = np.cumsum(width)
        gain = self._gain(frequency)
        ones = np.ones(i.size)
        found = Bins(
            frequency=frequency,
            width=width,
            ii=i * i / gain,
            qq=q * q / gain,
            iq=i * q / gain,
            count=ones / 2,
            contrast=np.zeros(i.size, complex),
            variance=math.inf * ones,
            scatter=np.zeros(i.size, complex),
            dispersion=ones,
            level=np.full(i.size, self._depth),
        )
        return found.select(frequency < below)

    def bins(self) -> Bins:
        """The mean over this level's segments."""
        number = np.arange(1, self.sums.shape[1] + 1)
        width = np.full(number.size, 1 / (self._segment * _SLOWER**self._depth))
        frequency = number * width
        width[frequency == 0.5] /= 2
        segments = self.segments
        ii, qq, iq = self.sums[[_II, _QQ, _IQ]] / (segments * self._gain(frequency))
        count = np.full(number.size, segments / self._overlap)
        dispersion = np.full(number.size, self._dispersion())
        level = np.full(number.size, self._depth)
        found = Bins(frequency, width, ii, qq, iq, count, *self._contrast(), dispersion, level)
        return found.select(number > 1)  # the first bin has lost part of its power with the segment's mean and slope

    @property
    def _overlap(self) -> float:
        """The factor by which the window's correlation of neighbouring bins raises the variance of their sum."""
        return float(self._segment * np.sum(_window(self._segment) ** 4))

    def _contrast(self) -> tuple[NDArray[np.complex128], Array, NDArray[np.complex128]]:
        """Each bin's contrast, its variance and its scatter, as `Bins` defines them."""
        power = self.sums[_POWER]
        segments = np.repeat(power.reshape(-1, _GROUP).mean(axis=1), _GROUP)  # those in which a bin was no leakage
        usable = (segments > 0.5 * segments.max()) & (power > 0)
        power = np.where(usable, power, math.inf)
        segments = np.where(usable, segments, 1.0)
        gaussian = 1 / (2 * segments + 1)  # exact: the in-phase share of n Gaussian periodograms is Beta(n, n)
        sums = self.sums[[_ALONG, _ACROSS]]
        seen = (self.sums[[_ALONG_SQUARED, _ACROSS_SQUARED]] - sums**2 / segments) / power**2
        scatter = seen / gaussian * segments / np.maximum(segments - 1, 1)
        variance = np.where(usable, self._overlap * gaussian, math.inf)
        return (sums[0] + 1j * sums[1]) / power, variance, scatter[0] + 1j * scatter[1]

    def _dispersion(self) -> float:
        segments, bins, along, across, squared = self.totals
        if segments < 2 or not bins:
            return 1.0
        seen = (squared - (along**2 + across**2) / segments) / 2 * segments / (segments - 1)
        ratio = seen / (self._overlap * bins / 2)
        # Spikes show best in the first level. The others have few segments, and chance alone would blunt them.
        if self._depth and ratio < 1 + 3 / math.sqrt(segments):
            return 1.0
        return max(ratio * (1 + 5 / segments), 1.0)  # derived: Student's t widens a score of 3 by about this much


class Spectrum:
    """The running spectrum of two channels. It does not depend on how the record is cut into chunks.

    Parameters
    ----------
    segment
        Samples in the shortest segment, a multiple of 32. Stretches between gaps that are shorter count for nothing.

    Examples
    --------
    >>> i, q = np.random.default_rng(0).standard_normal((2, 100_000))
    >>> spectrum = Spectrum()
    >>> spectrum.update(3 * i, q)
    >>> bins = spectrum.bins()
    >>> print(f"{2 * bins.ii @ bins.width:.0f} {2 * bins.qq @ bins.width:.0f}")
    9 1
    """

    def __init__(self, segment: int = 256) -> None:
        self.segment = check.count("segment", segment, least=32)
        if self.segment % 32:
            raise ValueError(f"segment must be a multiple of 32, got {segment}")
        self._levels: list[_Level] = []

    @property
    def samples(self) -> int:
        """How many samples the spectrum is made from. Only whole segments count."""
        return int(self._levels[0].totals[_SEGMENTS]) * self.segment if self._levels else 0

    def update(self, i: ArrayLike, q: ArrayLike) -> None:
        """Take the next finite samples of both channels, as many of each. For a single channel, let `q` be zeros."""
        i, q = map(check.all_finite, "iq", check.channels("iq", (i, q)))
        depth = 0
        while i.size:
            if depth == len(self._levels):
                self._levels.append(_Level(self.segment, depth))
            i, q = self._levels[depth].update(i, q)
            depth += 1

    def gap(self) -> None:
        """Mark a break in the record. No segment spans it, so the offsets may jump."""
        for level in self._levels:
            level.gap()

    def bins(self) -> Bins:
        """The spectrum so far. It has no bins before the first whole segment."""
        if not self._levels or not self._levels[0].totals[_SEGMENTS]:
            return Bins(*np.empty((len(fields(Bins)), 0)))
        parts = [self._levels[0].bins()]
        for faster, level in pairwise(self._levels):
            # Gaps can leave a slower level with a small part of what the faster one has seen.
            if level.segments < max(_FEWEST_SEGMENTS, faster.segments / (2 * _SLOWER)):
                break
            own = level.bins()
            parts[:1] = [own, parts[0].select(parts[0].frequency > own.frequency[-1])]
        faster, slowest = self._levels[-2:]
        if slowest.held.shape[1] == faster.segments * self.segment // _SLOWER:  # no gap has cut it short
            parts.insert(0, slowest.modes(below=parts[0].frequency[0] - parts[0].width[0] / 2))
        return Bins(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Bins)))

    def state(self) -> dict[str, Any]:
        """All that the spectrum remembers, as plain JSON values."""
        return {"segment": self.segment, "levels": [level.state() for level in self._levels]}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from what `state` gave."""
        self.segment = state["segment"]
        self._levels = [_Level(self.segment, depth) for depth in range(len(state["levels"]))]
        for level, stored in zip(self._levels, state["levels"], strict=True):
            level.restore(stored)
