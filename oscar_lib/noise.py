"""Simulated noise of a real instrument. The paper assumes white Gaussian noise, which is the default, `Noise()`.

The other kinds show what the paper's tests do when that assumption fails. In all of them the two channels are
independent, and have the same distribution apart from their offsets.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from . import _checks as check
from ._checks import Array
from ._jit import kernel

_SLOWEST = 1e-5  # cycles a sample, below which our 1/f noise levels off; a choice


@dataclass(frozen=True)
class Noise:
    """How the noise differs from white Gaussian noise. Its variance is 1, with `offsets` and `drift` on top.

    Parameters
    ----------
    correlation
        The correlation between neighbouring samples, from a first-order autoregression.
    lockin_pole
        The pole of a lock-in's four-pole output filter: exp(-1 / time constant in samples). The spin passes it too.
    corner
        The frequency, in cycles a sample, below which 1/f noise exceeds the white noise.
    tails
        The degrees of freedom of Student's t, for noise with spikes. None is Gaussian.
    swing, swing_period
        The share by which the standard deviation of both channels rises and falls, and the period in samples.
    offsets, drift
        A constant for each channel, and the standard deviation of each step of a random-walk baseline.
    """

    correlation: float = 0.0
    lockin_pole: float = 0.0
    corner: float = 0.0
    tails: float | None = None
    swing: float = 0.0
    swing_period: float = 10_000.0
    offsets: tuple[float, float] = (0.0, 0.0)
    drift: float = 0.0

    def __post_init__(self) -> None:
        for name, limit in (("correlation", 1), ("lockin_pole", 1), ("corner", 0.5), ("swing", 1), ("drift", 1e6)):
            if check.non_negative(name, getattr(self, name)) >= limit:
                raise ValueError(f"{name} must be below {limit:g}, got {getattr(self, name)}")
        if self.tails is not None and check.finite("tails", self.tails) <= 2:
            raise ValueError(f"tails must exceed 2, or the noise has no variance; got {self.tails}")
        if check.all_finite("offsets", check.vector("offsets", self.offsets)).size != 2:
            raise ValueError(f"offsets must be two numbers, got {self.offsets}")
        object.__setattr__(self, "offsets", tuple(self.offsets))
        check.positive("swing_period", self.swing_period)

    @property
    def lockin_poles(self) -> tuple[float, ...]:
        """All four poles of the lock-in's filter."""
        return (self.lockin_pole,) * 4


WHITE = Noise()
#: One example of each kind, by name. The strengths are illustrative.
NOISES = {
    "white": WHITE,
    "correlated": Noise(correlation=0.1),
    "lockin": Noise(lockin_pole=0.37),
    "offset": Noise(offsets=(0.5, -0.1)),
    "drift": Noise(drift=0.003),
    "pink": Noise(corner=0.003),
    "spikes": Noise(tails=3),
    "level": Noise(swing=0.3),
}


def named(noise: Noise | str) -> Noise:
    """`noise` itself, or the entry of `NOISES` that it names."""
    return noise if isinstance(noise, Noise) else NOISES[check.one_of("noise", noise, NOISES)]


class NoiseSource:
    """Draws that `noise` from `rng`, for one or two channels, chunk by chunk."""

    def __init__(self, noise: Noise, rng: np.random.Generator) -> None:
        self._noise = noise
        self._rng = rng
        self._filters = [Cascade((noise.correlation, *noise.lockin_poles)) for _ in range(2)]
        for cascade in self._filters:
            cascade(rng.standard_normal(cascade.settling))
        # One Lorentzian an octave, each of variance 2 · corner · log 2, sums to a density of corner / f.
        octaves = math.ceil(-math.log2(2 * math.pi * _SLOWEST)) if noise.corner else 0
        self._lifetimes: Array = np.exp2(np.arange(octaves))
        self._levels = np.zeros((2, octaves))
        self._waits = np.zeros((2, octaves))
        self._baselines = np.array(noise.offsets, dtype=float)
        self._turns = rng.random() if noise.swing else 0.0  # the swing's phase, in cycles

    def draw(self, n: int, channels: int) -> Array:
        """The next `n` samples, with shape (`channels`, n)."""
        noise = self._noise
        rng = self._rng
        if noise.tails is None:
            data = rng.standard_normal((channels, n))
        else:
            data = rng.standard_t(noise.tails, (channels, n)) * math.sqrt(1 - 2 / noise.tails)
        for k, x in enumerate(data):
            self._filters[k](x)
            if noise.corner:
                per_octave = 2 * noise.corner * math.log(2)
                pink = np.zeros(n)
                _add_pink(pink, rng, self._levels[k], self._waits[k], self._lifetimes)
                x[:] = (x + math.sqrt(per_octave) * pink) / math.sqrt(1 + per_octave * self._lifetimes.size)
        if noise.swing:
            turns = self._turns + np.arange(n + 1) / noise.swing_period
            data *= (1 + noise.swing * np.sin(2 * np.pi * turns[:-1])) / math.sqrt(1 + noise.swing**2 / 2)
            self._turns = turns[-1] % 1
        if self._baselines.any():
            data += self._baselines[:channels, None]
        if noise.drift and n:
            walk = np.cumsum(noise.drift * rng.standard_normal((channels, n)), axis=1)
            data += walk
            self._baselines[:channels] += walk[:, -1]
        return data


class Cascade:
    """First-order filters with these `poles`, scaled to keep the variance of an input with that `correlation`."""

    def __init__(self, poles: tuple[float, ...], correlation: float = 0.0) -> None:
        self.poles = tuple(pole for pole in poles if pole)
        self.settling = _settling(self.poles)
        self._memory = np.zeros(len(self.poles))
        self._gain = _power_gain(self.poles, correlation) ** -0.5 if self.poles else 1.0

    def __call__(self, x: Array) -> Array:
        if self.poles:
            _smooth(x, np.array(self.poles), self._memory)
            x *= self._gain
        return x


def _settling(poles: tuple[float, ...]) -> int:
    """Samples until a filter has forgotten its start: 30 time constants of its slowest pole."""
    return math.ceil(30 / (1 - max(poles))) if poles else 0


@cache
def _power_gain(poles: tuple[float, ...], correlation: float) -> float:
    """The variance after `_smooth`, for an input of variance 1 and the autocorrelation `correlation`^|lag|."""
    response = np.r_[1.0, np.zeros(_settling(poles))]
    _smooth(response, np.array(poles), np.zeros(len(poles)))
    earlier = response.copy()
    _smooth(earlier, np.array([correlation]), np.zeros(1))
    return float(2 * response @ earlier - response @ response)


@kernel()
def _smooth(x: Array, poles: Array, memory: Array) -> None:
    """In place, y[n] = pole · y[n-1] + x[n] for each pole in turn."""
    for k in range(x.size):
        value = x[k]
        for j in range(poles.size):
            value = memory[j] = poles[j] * memory[j] + value
        x[k] = value


@kernel()
def _add_pink(x: Array, rng: np.random.Generator, levels: Array, waits: Array, lifetimes: Array) -> None:
    """Add the sum of `levels` to x. Each is drawn afresh after a random wait, which gives it a Lorentzian spectrum."""
    for j in range(levels.size):
        k = 0
        while k < x.size:
            if waits[j] == 0:
                levels[j] = rng.standard_normal()
                waits[j] = rng.geometric(1 / lifetimes[j])
            run = min(int(waits[j]), x.size - k)
            x[k : k + run] += levels[j]
            k += run
            waits[j] -= run
