"""The in-phase and quadrature correlation with the square wave (sections 2.1.1 and 2.1.2 of the paper).

The in-phase value of a period is the mean of the frequency times a ±1 square wave that follows the forced reversals.
The quadrature value uses the same wave a quarter period later, so it holds noise alone. A spin that shifts the
frequency by ±3 Hz gives:

>>> reference = np.tile(np.repeat([1, -1], 4), 3)
>>> i, q = Correlator(rate=800, t_skip=0.005).update(5500 + 3 * reference)
>>> np.allclose(i, 3), np.allclose(q, 0)
(True, True)

With ``reference="sine"`` only the square wave's first harmonic is used, which the paper does not consider.

The rest of this file makes that exact when a period is not a whole number of samples, or the noise is not white.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks as check
from .._checks import Array
from .._jit import kernel
from .stage import Stateful

_MAX_PERIOD = 2_000_000  # samples; a limit on memory, since one period is held
TURN_EVERY = 4  #: periods between slips of the windows, with `turning`; a choice on which stored states depend
REFERENCES = ("square", "sine")  #: the waveforms that the frequency can be correlated with


class Correlator(Stateful):
    """One in-phase and one quadrature value per reference period, 2 `t_skip`.

    Each window starts an eighth of a period after a reversal. The two references are then mirror
    images within it, so *any* stationary noise gives both channels the same variance, which the
    Fisher test depends on. The weights are made exactly mirrored, orthogonal and of zero sum, so
    for any `t_skip` a constant frequency drops out, and white noise of variance σ² gives
    independent outputs of variance σ² / `period`.

    Parameters
    ----------
    rate
        The rate of the frequency samples, in Hz. Sample k covers the time from k / rate to (k + 1) / rate.
    t_skip
        Time between reversals, s; at least two samples.
    t_zero
        The time of any one reversal, s.
    turning
        Coloured noise gives the two outputs equal variances, but correlates them, as a spin at 45° would. With
        `turning`, the windows slip by about a quarter period after every four. That reverses the sign of the noise's
        correlation, so that it averages out, and leaves the spin as it is. It costs about one period in 17.
    reference
        ``square``, or ``sine`` for a sine of the same power. A spin of ±A then gives ±0.90 A, and the noise around
        the odd harmonics stays out. Each window then holds one whole cycle and begins where the last one ended, as a
        break in the sine would let that noise in again.
    """

    carried = ("held", "first", "index")

    def __init__(
        self, rate: float, t_skip: float, t_zero: float = 0.0, *, turning: bool = False, reference: str = "square"
    ) -> None:
        self._sine = check.one_of("reference", reference, REFERENCES) == "sine"
        self.period = round(2 * check.positive("t_skip", t_skip) * check.positive("rate", rate), 12)  #: in samples
        if not 4 <= self.period <= _MAX_PERIOD:
            raise ValueError(
                f"t_skip must span from 2 to {_MAX_PERIOD // 2:,} frequency samples, "
                f"but {t_skip:g} s at {rate:g} Hz is {self.period / 2:g}"
            )
        #: The share of a period by which the windows slip. It is whole samples, so that the weights keep their shape.
        self.slip = round(self.period / 4) / self.period if turning else 0.0
        eighth = self.period / 8
        #: Where the reversal before the first window falls, in samples.
        self.offset = (check.finite("t_zero", t_zero) * rate + eighth) % self.period - eighth
        self.held = np.empty(0)  #: the inputs that coming outputs still need
        self.first = 0  #: the number of held[0] in the whole record
        self.index = 0  #: the number of the next output

    def update(self, frequency: ArrayLike) -> tuple[Array, Array]:
        """The in-phase and quadrature values of the periods that this chunk of `frequency` completes, in its unit."""
        new = check.all_finite("frequency", check.vector("frequency", frequency), self.first + self.held.size)
        x = np.concatenate([self.held, new])
        i, q = _correlate(x, self.first, self.index, self.period, self.offset, self.slip, self._sine)
        if self.slip:
            i, q = self.turned_back(np.arange(self.index, self.index + i.size), i, q)
        self.index += i.size
        next_start, _, _ = self._window(self.index)
        spent = min(next_start - self.first, x.size)
        self.held = x[spent:].copy()
        self.first += spent
        return i, q

    def turned_back(self, indices: NDArray[np.int64], i: Array, q: Array) -> tuple[Array, Array]:
        """Rotate `i` and `q` from the axes of the slipped windows of outputs `indices` to those of the square wave."""
        angle = 2 * np.pi * (self.slip * (indices // TURN_EVERY) % 1)
        return i * np.cos(angle) - q * np.sin(angle), i * np.sin(angle) + q * np.cos(angle)

    def weights(self, index: int) -> tuple[int, Array]:
        """The first sample of output `index`'s window, and the weights for its own two axes, with shape (2, length)."""
        start, length, _ = self._window(index)
        parts = np.empty((3, length))
        _reference(
            start - self.offset - _periods_before(index, self.slip) * self.period, self.period, self._sine, parts
        )
        even, odd = (part / math.sqrt(2 * self.period * (part @ part)) for part in (parts[_EVEN], parts[_ODD]))
        return start, np.array([odd + even, odd - even])

    def samples_needed(self, outputs: int) -> int:
        """How many frequency samples give that many `outputs`."""
        _, _, end = self._window(outputs - 1)
        return end

    def _window(self, index: int) -> tuple[int, int, int]:
        return _window(_periods_before(index, self.slip), self.period, self.offset, self._sine)


# The rows that `_reference` fills. The in-phase wave is odd + even, and its mirror image in quadrature is odd - even.
_WAVE = 0  # the reference over a window
_EVEN = 1  # its even part about the window's centre, less its mean
_ODD = 2  # its odd part


@kernel()
def _periods_before(index: int, slip: float) -> float:
    """How many periods pass before output `index`, slips included."""
    return index + slip * (index // TURN_EVERY)


@kernel()
def _window(periods: float, period: float, offset: float, sine: bool) -> tuple[int, int, int]:
    """The first sample and the length of the window after that many `periods`, and the sample at which it is due."""
    start = math.floor((periods + 1 / 8) * period + offset + 0.5)
    end = math.floor((periods + 1 + 1 / 8) * period + offset + 0.5)
    if sine:
        return start, end - start, end
    # The window is trimmed to lie evenly about its centre, which is rounded to half a sample.
    twice_centre = math.floor(2 * ((periods + 5 / 8) * period + offset) + 0.5)
    length = min(twice_centre - 2 * start, 2 * end - twice_centre)
    return (twice_centre - length) // 2, length, end


@kernel(inline="always")
def _reference(position: float, period: float, sine: bool, out: Array) -> None:
    """Fill the three rows of `out`, for a window that starts `position` samples after a reversal."""
    wave = out[_WAVE]
    length = wave.size
    for k in range(length):
        if sine:
            wave[k] = math.sin(2 * math.pi * (1 / 8 + (k + 0.5) / length))
        else:  # the square wave averaged over one sample, which is a difference of a triangle wave
            before = (position + k) % period
            after = (position + k + 1) % period
            wave[k] = abs(before - period / 2) - abs(after - period / 2)
    mean = wave.mean()
    for k in range(length):
        out[_EVEN, k] = (wave[k] + wave[length - 1 - k]) / 2 - mean
        out[_ODD, k] = (wave[k] - wave[length - 1 - k]) / 2


@kernel()
def _correlate(x: Array, first: int, index: int, period: float, offset: float, slip: float, sine: bool) -> Array:
    """Both values for each whole period from output `index` on. x[0] is sample `first` of the record."""
    out = np.empty((2, int(x.size / period) + 2))
    parts = np.empty((3, int(period) + 3))
    done = 0
    while True:
        periods = _periods_before(index + done, slip)
        start, length, end = _window(periods, period, offset, sine)
        if end > first + x.size:
            return out[:, :done].copy()
        _reference(start - offset - periods * period, period, sine, parts[:, :length])
        even = odd = even_norm = odd_norm = 0.0
        for k in range(length):
            value = x[start - first + k] - x[start - first]  # keeps a large carrier out of the sums
            even += parts[_EVEN, k] * value
            odd += parts[_ODD, k] * value
            even_norm += parts[_EVEN, k] * parts[_EVEN, k]
            odd_norm += parts[_ODD, k] * parts[_ODD, k]
        even /= math.sqrt(2 * period * even_norm)
        odd /= math.sqrt(2 * period * odd_norm)
        out[0, done] = odd + even
        out[1, done] = odd - even
        done += 1
