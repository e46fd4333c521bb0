"""The paper's whole detector as one statistic on unfiltered samples."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from oscar_lib import _checks as check
from oscar_lib import laws
from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.chain import lowpass
from oscar_lib.stats.base import Data, Progress, Statistic, Walk, design_snr, settle
from oscar_lib.stats.energy import Energy
from oscar_lib.stats.fisher import Fisher


@kernel()
def _hold(level: float, levels: Array, redundancy: float, first: int, step: int, trace: Array) -> None:
    """Fill `trace` with the ratio at the latest kept sample; it is `level` until the first."""
    taken = 0
    for k in range(trace.size):
        if k == first + taken * step:
            level, taken = levels[taken] / redundancy, taken + 1
        trace[k] = level


@dataclass(frozen=True)
class Filtered(Statistic):
    """Low-pass, subsample, then `Energy`, or `Fisher` if `noise_var` is None.

    `snr`, `noise_var` and the sample count all refer to the samples before the filter. `cutoff`, in
    radians per sample, is matched to `flip_prob` by default. Like the paper, this takes the kept
    samples to be Gaussian, so its error rates are approximate.

    By default it keeps one sample in 2π / `cutoff` and takes them to be independent, as the paper
    does. `keep_every` sets another spacing, and the ratio is then divided by `redundancy` to allow
    for their correlation. ``keep_every=1`` keeps them all, and is the fastest.
    """

    snr: float
    flip_prob: float
    noise_var: float | None = 1.0
    cutoff: float | None = None
    keep_every: int | None = None

    def __post_init__(self) -> None:
        settle(self, snr=design_snr(self.snr), flip_prob=check.probability("flip_prob", self.flip_prob))
        if self.noise_var is not None:
            settle(self, noise_var=check.positive("noise_var", self.noise_var))
        if self.cutoff is None:
            settle(self, cutoff=lowpass.matched_cutoff(self.flip_prob))
        lowpass.pole(self._cutoff)
        if self.keep_every is not None:
            settle(self, keep_every=check.count("keep_every", self.keep_every))

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in asdict(self).items() if value or name != "keep_every")
        return f"Filtered({', '.join(shown)})"

    @property
    def _cutoff(self) -> float:
        assert self.cutoff is not None
        return self.cutoff

    @cached_property
    def _pole(self) -> float:
        return lowpass.pole(self._cutoff)

    @cached_property
    def step(self) -> int:
        """Unfiltered samples per kept sample."""
        return self.keep_every or lowpass.subsampling(self._cutoff)

    @cached_property
    def redundancy(self) -> float:
        """Kept samples of noise that are worth one independent sample; 1 in the paper's detector."""
        return self._redundancy_at(0.0)

    def _redundancy_at(self, true_snr: float) -> float:
        if self.keep_every is None:
            return 1.0
        # A spin changes that of the in-phase channel only.
        channels = (true_snr, 0.0)[: self.channels]
        return sum(lowpass.redundancy(self._cutoff, self.step, snr, self.flip_prob) for snr in channels) / self.channels

    @cached_property
    def inner(self) -> Statistic:
        """The statistic on the kept samples, with their SNR and noise level."""
        snr = self.snr * lowpass.snr_gain(self._cutoff, self.flip_prob)
        if self.noise_var is None:
            return Fisher(snr)
        return Energy(snr, self.noise_var * lowpass.noise_gain(self._cutoff))

    @property
    def known_noise(self) -> float | None:
        return self.noise_var

    @property
    def spin(self) -> tuple[str, float]:
        return "telegraph", self.flip_prob

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def overstatement(self) -> float:
        """`redundancy` allows for the variance of correlated energies, and this for one channel's skew."""
        return 1 + min(self.inner.snr / 3, 1) if self.keep_every and self.noise_var else 1.0

    def thresholds(self, pfa: float, pmiss: float) -> tuple[float, float]:
        """Wald's, with log A raised for the skew. Down to a `pfa` of 0.02, the overshoot makes up for that."""
        log_b, log_a = super().thresholds(pfa, pmiss)
        return log_b, log_a + (self.overstatement - 1) * max(math.log(0.02 / pfa), 0)

    def initial_state(self) -> Array:
        """Samples since the last kept one, the ratio, two filter memories, then the inner state."""
        return np.concatenate([np.zeros(6), self.inner.initial_state()])

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        step, alpha, used, stop = self.step, self._pole, data[0].size, False
        first = step - 1 - int(state[0])
        kept = tuple(
            lowpass.recurse(x, state[2 + 2 * k : 4 + 2 * k], alpha)[first::step].copy() for k, x in enumerate(data)
        )
        levels = np.empty(kept[0].size if trace.size else 0)
        before = state[1]
        if kept[0].size:
            # The margin keeps a ratio that has stopped the test beyond its threshold after the division.
            reach = self.redundancy * (1 + 1e-15) if self.keep_every else 1.0
            count, llr, stop = self.inner.advance(state[6:], kept, log_b * reach, log_a * reach, levels)
            used, state[1] = first + (count - 1) * step + 1 if stop else used, llr / self.redundancy
        if trace.size:
            _hold(before, levels, self.redundancy, first, step, trace[:used])
        seen = state[0] + used  # negative while the filter settles after a gap
        state[0] = seen % step if seen > 0 else seen
        return used, float(state[1]), stop

    @property
    def _settling(self) -> int:
        """Extra samples to wait for a filter that starts from rest. Its first outputs are low, and would favour H0."""
        return max(lowpass.subsampling(self._cutoff) - self.step, 0)

    def after_gap(self, state: Array, llr: float) -> float:
        state[:] = self.initial_state()
        state[0] = -self._settling
        return llr

    def wasted(self, state: Array) -> int:
        return self._settling + int(state[0])

    def drifts(self) -> tuple[float, float]:
        down, up = self.inner.drifts()
        return down / (self.step * self.redundancy), up / (self.step * self.redundancy)

    def passband(self, omega: Array) -> tuple[Array, float]:
        gain = np.abs((1 + np.exp(1j * omega)) / (1 - self._pole * np.exp(1j * omega))) ** 2
        return gain, min(lowpass.redundancy(self._cutoff, 1) / (self.step * self.redundancy), 1.0)

    def own_fixed_size(self, pfa: float, pmiss: float) -> int:
        return self.fixed_size(pfa, pmiss)

    def as_designed(self, true_snr: float, flip_prob: float) -> float:
        """The SNR at which the designed spin would get as much power through the filter as this one."""
        return true_snr * lowpass.snr_gain(self._cutoff, flip_prob) * self.snr / self.inner.snr

    def walk(self, true_snr: float) -> Walk:
        """That of the kept samples, spread over `step`. The Gaussian model holds while their SNR is low."""
        kept_snr = check.non_negative("true_snr", true_snr) * self.inner.snr / self.snr
        kept, spacing = self.inner.walk(kept_snr), self.step * self.redundancy
        spread = self._redundancy_at(true_snr) / self.redundancy
        moments = kept.drift / spacing, spread * kept.variance / spacing, spread * kept.wald_variance / spacing
        return Walk(*moments, kept.overshoot, kept.slack * spacing, doubt=max(kept_snr, self.inner.snr))

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """That of the same filter and spacing. n correlated samples count as n / redundancy independent ones."""
        if self.keep_every is None:
            return self.step * self.inner.fixed_size(pfa, pmiss)
        law: Callable[..., float] = laws.log_ratio_quantile if self.noise_var is None else laws.log_energy_quantile
        with_spin = self._redundancy_at(self.snr)

        def quantile(n: int, tail: float, of_noise: bool) -> float:
            return law(n / (self.redundancy if of_noise else with_spin), tail, of_noise)

        return self.step * laws.required_samples(quantile, self.inner.snr, pfa, pmiss)
