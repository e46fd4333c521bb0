"""The frequency lock-in of section 2.1.1 of the paper, which names the device but gives no design.

Ours multiplies z by exp(-iωt) at the carrier, and low-pass filters the product. What is left turns at the frequency's
distance from the carrier, so the phase gained from one output to the next gives that distance.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks as check
from .._checks import Array
from .._jit import kernel
from .stage import FrequencyStage

# These three are design choices. Stored states depend on the first two.
_SPAN = 12  # the length of the filter, in outputs
_SEARCH = 64  # the carrier is sought in this many outputs' worth of input
_KAISER_BETA = 14.0  # the shape of the filter's window, which puts the carrier's mirror image about 140 dB down


class LockIn(FrequencyStage):
    """Estimates the frequency from the phase gained between outputs of a band-pass filter around the carrier.

    A phase is only ever compared with the one before, so precision does not decay with the length of the record.
    The filter needs `lead` outputs to fill at either end, and those are left out.

    Parameters
    ----------
    rate, out_rate
        The input and output sample rates, in Hz.
    carrier
        In Hz. By default it is found at the start of the record. The oscillation must stay within out_rate / 2 of it.
    """

    carried = (*FrequencyStage.carried, "carrier")
    lead = _SPAN // 2

    def __init__(self, rate: float, out_rate: float, carrier: float | None = None) -> None:
        super().__init__(rate, out_rate)
        self.carrier = None if carrier is None else self._usable(check.positive("carrier", carrier))
        self._half = math.floor(self.lead * self.ratio)  # inputs on each side of the filter's centre
        self._search = max(4096, round(_SEARCH * self.ratio))
        self._taps: list[Array] = []

    def update(self, z: ArrayLike) -> Array:
        self._hold(z)
        if self.index == self.lead and self.held.size < self._search:
            return np.empty(0)
        return self.flush()

    def flush(self) -> Array:
        centres = self._edges(self._half + 1)
        if centres.size < 2:
            return np.empty(0)
        if self.carrier is None:
            self.carrier = self._usable(_find_carrier(self.held[: self._search], self.rate, self.out_rate / 16))
        elif self.index == self.lead:
            _confirm_carrier(self.held[: self._search], self.rate, self.carrier, self.out_rate)
        omega = 2 * math.pi * self.carrier / self.rate
        self._taps = self._taps or self._design(omega)
        phasors = _mix(self.held, centres - self._half, *self._taps)
        gaps = np.diff(centres)
        # The phase gained beyond the carrier's own, taken between -π and π.
        gained = (np.diff(np.angle(phasors)) - omega * gaps + math.pi) % (2 * math.pi) - math.pi
        self._release(gaps.size, int(centres[-1]) - self._half)
        return self.carrier + gained * self.rate / (2 * math.pi * gaps)

    def response(self, fine: int) -> Array:
        _, lowpass = _lowpass(self.lead * fine, fine)
        return np.convolve(lowpass / lowpass.sum(), np.full(fine, 1 / fine))

    def _usable(self, carrier: float) -> float:
        room = min(carrier, self.rate / 2 - carrier)
        if room < 0.499 * self.out_rate:  # a little under a half, since a carrier that was found is not exact
            raise ValueError(
                f"the carrier, {carrier:g} Hz, must be at least out_rate / 2 = {self.out_rate / 2:g} Hz "
                "from zero and from half the rate: lower out_rate"
            )
        return carrier

    def _design(self, omega: float) -> list[Array]:
        """The cosine and sine taps. Each is made to sum to zero, so that no constant offset gets in."""
        lag = np.arange(-self._half, self._half + 1)
        window, lowpass = _lowpass(self._half, self.ratio)
        taps = lowpass * np.cos(omega * lag), lowpass * np.sin(omega * lag)
        return [tap - window * tap.sum() / window.sum() for tap in taps]


def _lowpass(half: int, ratio: float) -> tuple[Array, Array]:
    """A window over 2 · half + 1 samples, and a low-pass under it for one output in `ratio` samples."""
    window = np.kaiser(2 * half + 1, _KAISER_BETA)
    return window, window * np.sinc(np.arange(-half, half + 1) / ratio)


def _spectrum(z: Array) -> Array:
    return np.abs(np.fft.rfft((z - z.mean()) * np.blackman(z.size) / (np.ptp(z) or 1.0))) ** 2


def _find_carrier(z: Array, rate: float, margin: float) -> float:
    """The frequency of the strongest line more than `margin` Hz from zero, which keeps drift out."""
    power = _spectrum(z)
    low = max(math.ceil(margin / rate * z.size), 2)
    peak = low + int(power[low:-1].argmax())
    is_noise = power[peak] <= 30 * np.median(power[low:])  # white noise exceeds that in one bin in 2³⁰
    is_leakage = power[peak] < max(power[peak - 1], 1e-9 * power.max())  # from a stronger line below the margin
    if is_noise or is_leakage:
        raise ValueError(
            f"no carrier above {margin:g} Hz in the first {z.size} samples: give the carrier, or lower out_rate"
        )
    left, centre, right = np.log(power[peak - 1 : peak + 2])  # a parabola through these finds the top
    return float((peak + (left - right) / (2 * (left - 2 * centre + right))) * rate / z.size)


def _confirm_carrier(z: Array, rate: float, carrier: float, out_rate: float) -> None:
    """Refuse a line just outside the band with ten times the power of any inside: it would pass as a wrong one."""
    distance = np.abs(np.fft.rfftfreq(z.size, 1 / rate) - carrier) / out_rate
    power = _spectrum(z)
    if 10 * power[distance < 0.5].max() <= power[distance < 1].max():
        raise ValueError(f"no oscillation within out_rate / 2 = {out_rate / 2:g} Hz of the carrier, {carrier:g} Hz")


@kernel(fastmath={"reassoc", "contract"})
def _mix(z: Array, starts: NDArray[np.int64], cosine: Array, sine: Array) -> NDArray[np.complex128]:
    """Σ z · (cosine - i sine) over the window at each of `starts`."""
    out = np.empty(starts.size, np.complex128)
    for k in range(starts.size):
        window = z[starts[k] : starts[k] + cosine.size]
        real = imaginary = 0.0
        for j in range(cosine.size):
            real += window[j] * cosine[j]
            imaginary -= window[j] * sine[j]
        out[k] = complex(real, imaginary)
    return out
