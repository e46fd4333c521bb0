"""The paper's whole detector, as one statistic of the unfiltered samples.

The paper passes the samples through a first-order low-pass filter, keeps one output in 2π / ωc (section 2.1.1), and
tests the energy of those that it keeps (sections 2.4.2 and 2.4.3). `Filtered` is just that chain:

>>> x = np.random.default_rng(1).standard_normal(1000)
>>> statistic = Filtered(snr=0.1, flip_prob=0.04)
>>> filtered = lowpass.LowPass(statistic.cutoff).update(x)
>>> kept = lowpass.Subsampler(statistic.step).update(filtered)
>>> print(f"{statistic.inner.llr(kept)[-1]:.4f}  {statistic.llr(x)[-1]:.4f}")
-1.1072  -1.1072

It can also keep more outputs than the paper does. They are then correlated, which leaves the mean of their energy as it
is and multiplies its variance by Σρ², the sum of their squared correlations over all lags. Dividing the log-likelihood
ratio by Σρ² makes Wald's thresholds apply again (docs/method.md).
"""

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

from .redundancy import redundancy

# The entries of the state. Stored runs hold them in this order.
_SINCE_KEPT = 0  # samples since the last one that was kept; negative while the filter settles after a gap
_LLR = 1  # the log-likelihood ratio at the last kept sample
_FILTERS = (slice(2, 4), slice(4, 6))  # the filter's last output and input, for the in-phase and quadrature channels
_INNER = slice(6, None)  # the state of the statistic on the kept samples

# Down to this false-alarm rate the overshoot makes up for the skew of correlated energies. It is not derived, but
# is the rate at which notebook 09 checks the test by simulation.
_SKEW_MATTERS_BELOW = 0.02


@dataclass(frozen=True)
class Filtered(Statistic):
    """A low-pass filter and a subsampler, followed by `Energy`, or by `Fisher` if the noise level is unknown.

    Like the paper, this takes the kept samples to be Gaussian, so its error rates are approximate. `snr`, `noise_var`
    and every count of samples refer to the samples before the filter.

    Parameters
    ----------
    snr
        The spin's power over the variance of the noise, in one unfiltered sample. This is a linear ratio.
    flip_prob
        The probability that the spin flips between one unfiltered sample and the next.
    noise_var
        The variance of the unfiltered noise, in the squared unit of the samples. Give None if it is unknown; the
        statistic then takes both channels.
    cutoff
        The filter's cut-off ωc, in radians per sample. By default it is matched to `flip_prob`.
    keep_every
        Keep one filtered sample in this many, and allow for their correlation. ``keep_every=1`` keeps them all, and
        gives the shortest test. By default one in 2π / `cutoff` is kept and they are taken to be independent, as in
        the paper.

    Examples
    --------
    At -20 dB, the paper's subsampler makes a fixed-size test more than five times as long:

    >>> papers = Filtered(snr=0.01, flip_prob=0.04)
    >>> papers.step, papers.fixed_size(pfa=0.02, pmiss=0.02)
    (75, 182550)
    >>> Filtered(snr=0.01, flip_prob=0.04, keep_every=1).fixed_size(pfa=0.02, pmiss=0.02)
    32935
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
        lowpass.pole(self._cutoff)  # refuses a cut-off that is out of range
        if self.keep_every is not None:
            settle(self, keep_every=check.count("keep_every", self.keep_every))

    def __repr__(self) -> str:
        arguments = asdict(self)
        if self.keep_every is None:
            del arguments["keep_every"]
        return "Filtered({})".format(", ".join(f"{name}={value!r}" for name, value in arguments.items()))

    # The filter and the subsampler

    @property
    def _cutoff(self) -> float:
        """`cutoff`, which is never None once the statistic is made."""
        assert self.cutoff is not None
        return self.cutoff

    @cached_property
    def _pole(self) -> float:
        """The filter's coefficient α."""
        return lowpass.pole(self._cutoff)

    @cached_property
    def step(self) -> int:
        """Unfiltered samples for each one that is kept."""
        return self.keep_every or lowpass.subsampling(self._cutoff)

    @cached_property
    def redundancy(self) -> float:
        """Σρ²: how many kept samples of noise are worth one independent sample. It is 1 in the paper's detector."""
        return self._redundancy_at(0.0)

    def _redundancy_at(self, true_snr: float) -> float:
        """The same with a spin of this SNR, as a mean over the channels. The spin is in the in-phase one only."""
        if self.keep_every is None:
            return 1.0
        snrs = (true_snr, 0.0)[: self.channels]
        return sum(redundancy(self._cutoff, self.step, snr, self.flip_prob) for snr in snrs) / self.channels

    @cached_property
    def inner(self) -> Statistic:
        """The statistic on the kept samples, with their SNR and their noise variance."""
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

    # The test

    @property
    def overstatement(self) -> float:
        """The factor by which an upper threshold must rise to allow for the skew of correlated energies.

        `redundancy` allows only for their variance. The skew cancels between two channels, and the paper's kept
        samples are taken to be independent, so the factor is 1 in both of those cases. The formula is a simple
        upper bound, not an exact result: the tests check it against the eigenvalues of the samples' correlation.
        """
        if self.keep_every is None or self.noise_var is None:
            return 1.0
        return 1 + min(self.inner.snr / 3, 1)

    def thresholds(self, pfa: float, pmiss: float) -> tuple[float, float]:
        """Wald's (log B, log A), with log A raised for the skew if `pfa` is small; see `overstatement`."""
        log_b, log_a = super().thresholds(pfa, pmiss)
        return log_b, log_a + (self.overstatement - 1) * max(math.log(_SKEW_MATTERS_BELOW / pfa), 0)

    def initial_state(self) -> Array:
        """The filter starts from rest. The entries are named at the top of this file."""
        return np.concatenate([np.zeros(_INNER.start), self.inner.initial_state()])

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        """Filter, subsample, and pass the kept samples to `inner`; see `Statistic.advance`."""
        step = self.step
        first_kept = step - 1 - int(state[_SINCE_KEPT])
        filtered = (lowpass.recurse(x, state[_FILTERS[k]], self._pole) for k, x in enumerate(data))
        kept = tuple(x[first_kept::step].copy() for x in filtered)
        inner_trace = np.empty(kept[0].size if trace.size else 0)
        llr_before = state[_LLR]
        used = data[0].size
        stop = False
        if kept[0].size:
            # The small margin keeps a ratio that has stopped the test beyond its threshold after the division.
            scale = self.redundancy * (1 + 1e-15) if self.keep_every else 1.0
            count, llr, stop = self.inner.advance(state[_INNER], kept, log_b * scale, log_a * scale, inner_trace)
            state[_LLR] = llr / self.redundancy
            if stop:
                used = first_kept + (count - 1) * step + 1
        if trace.size:
            _hold(llr_before, inner_trace, self.redundancy, first_kept, step, trace[:used])
        since_kept = state[_SINCE_KEPT] + used
        state[_SINCE_KEPT] = since_kept % step if since_kept > 0 else since_kept
        return used, float(state[_LLR]), stop

    # Gaps in the record

    @property
    def _settling(self) -> int:
        """Extra samples to wait for a filter that starts from rest. Its first outputs are low, and would favour H0."""
        return max(lowpass.subsampling(self._cutoff) - self.step, 0)

    def after_gap(self, state: Array, llr: float) -> float:
        """Start afresh, and wait for the filter to settle; see `Statistic.after_gap`."""
        state[:] = self.initial_state()
        state[_SINCE_KEPT] = -self._settling
        return llr

    def wasted(self, state: Array) -> int:
        """The samples for which the filter was settling, and those since the last one that was kept."""
        return self._settling + int(state[_SINCE_KEPT])

    # Theory

    def drifts(self) -> tuple[float, float]:
        """Those of `inner` under H0 and under H1, for each unfiltered sample."""
        down, up = self.inner.drifts()
        spacing = self.step * self.redundancy
        return down / spacing, up / spacing

    def passband(self, omega: Array) -> tuple[Array, float]:
        """The filter's power response, up to a constant; see `Statistic.passband`."""
        response = np.abs((1 + np.exp(1j * omega)) / (1 - self._pole * np.exp(1j * omega))) ** 2
        share = redundancy(self._cutoff, 1) / (self.step * self.redundancy)
        return response, min(share, 1.0)

    def as_designed(self, true_snr: float, flip_prob: float) -> float:
        """Express a spin that flips at another rate as one that flips at the design rate.

        Parameters
        ----------
        true_snr, flip_prob
            The SNR and the flip probability of that spin, in unfiltered samples.

        Returns
        -------
        float
            The SNR at which the designed spin would get as much power through the filter as that one.
        """
        return true_snr * lowpass.snr_gain(self._cutoff, flip_prob) * self.snr / self.inner.snr

    def walk(self, true_snr: float) -> Walk:
        """The walk of `inner`, spread over the unfiltered samples. Its Gaussian model holds while the SNR is low."""
        kept_snr = check.non_negative("true_snr", true_snr) * self.inner.snr / self.snr
        kept = self.inner.walk(kept_snr)
        spacing = self.step * self.redundancy
        spread = self._redundancy_at(true_snr) / self.redundancy  # a spin changes the kept samples' correlation
        return Walk(
            drift=kept.drift / spacing,
            variance=spread * kept.variance / spacing,
            wald_variance=spread * kept.wald_variance / spacing,
            overshoot=kept.overshoot,
            slack=kept.slack * spacing,
            doubt=max(kept_snr, self.inner.snr),
        )

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """Unfiltered samples that a fixed-size test needs behind the same filter and subsampler (section 2.4.4).

        If the kept samples are correlated, n of them count as n / `redundancy` independent ones.
        """
        if self.keep_every is None:
            return self.step * self.inner.fixed_size(pfa, pmiss)
        log_quantile: Callable[..., float] = laws.log_energy_quantile if self.noise_var else laws.log_ratio_quantile
        redundancy_with_spin = self._redundancy_at(self.snr)

        def quantile(n: int, tail: float, of_noise: bool) -> float:
            redundancy = self.redundancy if of_noise else redundancy_with_spin
            return log_quantile(n / redundancy, tail, of_noise)

        return self.step * laws.required_samples(quantile, self.inner.snr, pfa, pmiss)

    def own_fixed_size(self, pfa: float, pmiss: float) -> int:
        """The same as `fixed_size`."""
        return self.fixed_size(pfa, pmiss)


def papers_statistics(snr: float, flip_prob: float, noise_var: float | None) -> tuple[Statistic, Statistic]:
    """The paper's statistic for a spin, without and with a matched low-pass filter.

    Parameters
    ----------
    snr, flip_prob
        The spin, per unfiltered sample.
    noise_var
        The variance of the noise, or None if it is unknown.

    Returns
    -------
    unfiltered, filtered : Statistic
    """
    unfiltered = Fisher(snr) if noise_var is None else Energy(snr, noise_var)
    flip_prob = min(max(flip_prob, 1e-12), 0.5)  # the range for which there is a matched low-pass filter
    return unfiltered, Filtered(snr, flip_prob, noise_var)


@kernel()
def _hold(llr: float, inner_trace: Array, redundancy: float, first_kept: int, step: int, trace: Array) -> None:
    """Fill `trace` with the log-likelihood ratio at the latest kept sample. It is `llr` until the first of them."""
    taken = 0
    for k in range(trace.size):
        if k == first_kept + taken * step:
            llr = inner_trace[taken] / redundancy
            taken += 1
        trace[k] = llr
