"""Simulated data, after the models in section 2.1.1 of the paper.

`Spin` is the relaxing spin. `Cantilever` is the start of the signal chain, and `Baseband` is what comes out of the
correlator, for when the chain itself is not of interest.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from . import _checks as check
from ._checks import Array
from ._jit import kernel
from .noise import Cascade, Noise, NoiseSource, named

Seed = int | np.random.Generator | np.random.SeedSequence | None
MODELS = ("telegraph", "interval", "sphere", "gaussian")
CHUNK = 1 << 18  #: samples that are made at a time; a choice that keeps memory small


class Spin:
    """A relaxing spin: a stationary signal of mean square 1, drawn chunk by chunk.

    Parameters
    ----------
    flip_prob
        Chance of a flip per sample. The two walks are set to lose their memory at the same
        pace: correlation ``(1 - 2 flip_prob) ** lag`` (on the interval, that of the slowest mode).
    model
        ``telegraph`` (levels ±1), ``interval`` (a reflected random walk), ``sphere`` (the height
        of a walk on the sphere) or ``gaussian`` (independent samples, as the paper's tests assume).
    rng
        A seed or a NumPy generator.
    """

    def __init__(self, flip_prob: float, model: str = "telegraph", rng: Seed = None) -> None:
        self.flip_prob = check.probability("flip_prob", flip_prob, closed=True)
        self.model = check.one_of("model", model, MODELS)
        if model == "interval" and flip_prob >= 0.5:
            raise ValueError(f"a walk on the interval needs flip_prob below 0.5, got {flip_prob}")
        self._rng = np.random.default_rng(rng)
        self._level = self._rng.uniform(-1, 1)

    def draw(self, n: int) -> Array:
        """The next `n` values."""
        draws = self._rng.random(n) if self.model in ("telegraph", "sphere") else self._rng.standard_normal(n)
        if self.model == "telegraph":
            self._level = _flip(draws, math.copysign(1, self._level), self.flip_prob)
        elif self.model == "interval":
            # The slowest mode of a walk on [-1, 1] decays by exp(-π² step² / 8) a sample.
            step = math.sqrt(-8 * math.log1p(-2 * self.flip_prob)) / math.pi
            self._level = _walk_on_interval(draws, self._level, step)
            draws *= math.sqrt(3)  # both walks are uniform on [-1, 1], so their mean square is 1/3
        elif self.model == "sphere":
            self._level = _walk_on_sphere(draws, self._level, 1 - 2 * self.flip_prob)
            draws *= math.sqrt(3)
        return draws


class Baseband:
    """The correlator's output: spin plus noise in phase, and noise alone in quadrature (sections 2.2 and 2.3).

    Parameters
    ----------
    snr, noise_var
        The spin's variance over the noise's, which is 0 for no spin; and the noise's variance.
    flip_prob, model, rng
        As for `Spin`.
    noise
        A `noise.Noise`, or one of the names in `noise.NOISES`.
    phase_deg
        The angle, in degrees, by which the spin is turned towards the quadrature channel.
    """

    def __init__(
        self,
        snr: float,
        flip_prob: float = 0.04,
        noise_var: float = 1.0,
        model: str = "telegraph",
        rng: Seed = None,
        *,
        noise: Noise | str = "white",
        phase_deg: float = 0.0,
    ) -> None:
        self._sigma = math.sqrt(check.positive("noise_var", noise_var))
        amplitude = math.sqrt(check.non_negative("snr", snr)) * self._sigma
        phase = math.radians(check.finite("phase_deg", phase_deg))
        self._amplitudes = amplitude * math.cos(phase), amplitude * math.sin(phase)
        rng = np.random.default_rng(rng)
        noise = named(noise)
        self._spin = Spin(flip_prob, model, rng)
        self._noise = NoiseSource(noise, rng)
        # The spin passes through the same lock-in filter as the noise.
        spin_correlation = 0.0 if model == "gaussian" else 1 - 2 * flip_prob
        self._lockin = Cascade(noise.lockin_poles, spin_correlation)
        if self._lockin.settling:
            self._lockin(self._spin.draw(self._lockin.settling))

    def draw(self, n: int, channels: int = 1) -> tuple[Array, ...]:
        """The next `n` samples: in-phase, then quadrature if `channels` is 2."""
        data = self._noise.draw(n, channels)
        data *= self._sigma
        if any(self._amplitudes):
            spin = self._lockin(self._spin.draw(n))
            for x, amplitude in zip(data, self._amplitudes, strict=False):
                if amplitude:
                    x += amplitude * spin
        return tuple(data)


def square_wave(start: float, n: int, half_period: float) -> Array:
    """Means of a ±1 square wave over `n` unit intervals from `start`; it turns to +1 at zero.

    Averaging, unlike sampling, keeps the edges in place when `half_period` is not whole.
    """
    position = (start % (2 * half_period) + np.arange(n + 1)) % (2 * half_period)
    return -np.diff(np.abs(position - half_period))


@dataclass(frozen=True)
class Cantilever:
    """The interrupted OSCAR experiment, as the interferometer sees it. The defaults are illustrative.

    Parameters
    ----------
    rate, carrier
        The sample rate, and the cantilever's natural frequency ω₀ / 2π, in Hz.
    t_skip
        The time between forced reversals of the spin, in seconds.
    shift
        The RMS frequency shift that the spin causes, δω₀ / 2π, in Hz; 0 for no spin.
    flip_rate, model
        The spin's random flips per second, λ; and its relaxation model, as for `Spin`.
    frequency_noise
        The standard deviation of each sample of white frequency noise, in Hz.
    amplitude, readout_noise
        The oscillation's amplitude, and the standard deviation of white noise added to it, in the output's unit.
    """

    rate: float = 20_000.0
    carrier: float = 5_500.0
    t_skip: float = 0.005
    shift: float = 1.0
    flip_rate: float = 4.0
    frequency_noise: float = 0.0
    amplitude: float = 1.0
    readout_noise: float = 0.0
    model: str = "telegraph"

    def __post_init__(self) -> None:
        for name in ("rate", "carrier", "t_skip", "amplitude"):
            check.positive(name, getattr(self, name))
        for name in ("shift", "flip_rate", "frequency_noise", "readout_noise"):
            check.non_negative(name, getattr(self, name))

    def deviation(self, n: int, rng: Seed = None) -> Iterator[Array]:
        """`n` samples of the frequency minus the carrier, in Hz, in chunks. `rng` is a seed or a NumPy generator."""
        spin_rng, noise_rng = np.random.default_rng(rng).spawn(2)
        # A Poisson number of flips within a sample shows only if it is odd.
        spin = Spin(-math.expm1(-2 * self.flip_rate / self.rate) / 2, self.model, spin_rng)
        for start in range(0, check.count("n", n), CHUNK):
            size = min(CHUNK, n - start)
            signal = self.shift * spin.draw(size) * square_wave(start, size, self.t_skip * self.rate)
            yield signal + self.frequency_noise * noise_rng.standard_normal(size)

    def output(self, n: int, rng: Seed = None) -> Iterator[Array]:
        """`n` samples of z(t) = A cos(ω₀t + ∫s + φ) + noise, in chunks; s is 2π · `deviation` of that `rng`."""
        if self.carrier >= self.rate / 2:
            raise ValueError(f"carrier {self.carrier:g} Hz must be below half the rate, {self.rate / 2:g} Hz")
        rng = np.random.default_rng(rng)
        turns = rng.random()  # the phase in cycles, kept below 1 so that hours cost no precision
        for deviation in self.deviation(n, rng):
            gained = np.arange(deviation.size + 1) * self.carrier + np.r_[0, np.cumsum(deviation)]
            phase = (turns + gained / self.rate) % 1
            turns = phase[-1]
            noise = self.readout_noise * rng.standard_normal(deviation.size)
            yield self.amplitude * np.cos(2 * np.pi * phase[:-1]) + noise


# Each kernel turns random draws into the spin's path, in place, and returns the last value.


@kernel()
def _flip(draws: Array, level: float, flip_prob: float) -> float:
    for k in range(draws.size):
        if draws[k] < flip_prob:
            level = -level
        draws[k] = level
    return level


@kernel()
def _walk_on_interval(draws: Array, level: float, step: float) -> float:
    for k in range(draws.size):
        level += step * draws[k]
        while abs(level) > 1:
            level = math.copysign(2.0, level) - level
        draws[k] = level
    return level


@kernel()
def _walk_on_sphere(draws: Array, height: float, cosine: float) -> float:
    # Spherical law of cosines, for a step of fixed angle in a random direction.
    for k in range(draws.size):
        sines = math.sqrt(max(0.0, (1 - cosine**2) * (1 - height**2)))
        height = cosine * height + sines * math.cos(math.pi * draws[k])
        draws[k] = height
    return height
