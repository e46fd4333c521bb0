"""The energy test, for a known noise level (sections 2.2 and 2.4.2 of the paper).

Without a spin the samples are independent and Gaussian, with the variance of the noise. A spin raises that variance
by the factor 1 + snr. The log-likelihood ratio of n samples then depends only on their energy E = Σx²:

>>> snr, noise_var = 0.1, 4.0
>>> x = np.random.default_rng(1).normal(scale=2.0, size=1000)
>>> n = np.arange(1, x.size + 1)
>>> energy = np.cumsum(x**2)
>>> llr = snr / (1 + snr) * energy / (2 * noise_var) - n / 2 * np.log(1 + snr)

`Energy` computes the same chunk by chunk, with the compiled loop at the end of this file:

>>> np.allclose(Energy(snr, noise_var).llr(x), llr)
True
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from .. import _checks as check
from .. import laws
from .._checks import Array
from .._jit import kernel
from .base import Data, Progress, Statistic, Walk, design_snr, settle

# Samples are summed in groups of this size, counted from the start of the record. The processor can work on several
# groups at once, and the rounding does not depend on where a chunk ends. The size is a choice that only affects
# speed and rounding, but stored states depend on it.
_GROUP = 16

# The entries of the state.
_CLOSED_LLR = 0  # Λ at the end of the last whole group
_OPEN_SUM = 1  # the first term of Λ, snr / (1 + snr) · Σx² / (2 noise_var), over the samples since then
_OPEN_COUNT = 2  # the number of those samples


@dataclass(frozen=True)
class Energy(Statistic):
    """The paper's energy statistic: Λ = snr / (1 + snr) · Σx² / (2 noise_var) - n/2 · log(1 + snr).

    Parameters
    ----------
    snr
        The spin's variance over the noise's, in the samples that are tested. It is a linear ratio, not decibels.
    noise_var
        The variance of the noise, in the samples' unit squared.

    Examples
    --------
    Small samples are evidence against a spin, and large ones for it:

    >>> Energy(snr=1.0).llr([0.0, 0.5, 3.0]).round(2)
    array([-0.35, -0.63,  1.27])
    """

    snr: float
    noise_var: float = 1.0

    def __post_init__(self) -> None:
        settle(self, snr=design_snr(self.snr), noise_var=check.positive("noise_var", self.noise_var))

    @property
    def known_noise(self) -> float:
        return self.noise_var

    def initial_state(self) -> Array:
        return np.zeros(3)

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        scale = math.sqrt(self.snr / (2 * (1 + self.snr))) / math.sqrt(self.noise_var)
        shift = math.log1p(self.snr) / 2
        return _advance(data[0], state, scale, shift, log_b, log_a, trace)

    def drifts(self) -> tuple[float, float]:
        return self.mean_llr(1, 0.0), self.mean_llr(1, self.snr)

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        return laws.required_samples(laws.log_energy_quantile, self.snr, pfa, pmiss)

    @property
    def by_energy(self) -> bool:
        return True

    def mean_llr(self, n: int, true_snr: float = 0.0) -> float:
        """The exact mean of Λ after `n` samples whose SNR is `true_snr` (section 3.3).

        It is n/2 · ((1 + true_snr) · snr / (1 + snr) - log(1 + snr)), rearranged so that nothing cancels at low SNR.
        """
        log_ratio = math.log1p(self.snr)
        from_spin = check.non_negative("true_snr", true_snr) * self.snr / (1 + self.snr)
        from_noise = -(log_ratio**2) * laws.exprel2(-log_ratio)
        return check.count("n", n) * (from_spin + from_noise) / 2

    def walk(self, true_snr: float) -> Walk:
        """Each sample adds scale · χ²(1) - shift to Λ, where the scale grows with `true_snr` (section 3.3)."""
        from scipy.optimize import brentq  # slow to import, and detection does without it

        scale = (1 + true_snr) * self.snr / (2 * (1 + self.snr))
        shift = math.log1p(self.snr) / 2
        drift = self.mean_llr(1, true_snr)
        # Wald's h solves E exp(h · step) = 1 (section 3.1). With 2 h scale = 1 - exp(-w), that equation becomes
        # w / (1 - exp(-w)) = shift / scale. Near w = 0, which is zero drift, it is solved in a form without 0/0.
        if abs(drift) < scale / 2:
            w = brentq(lambda w: w * laws.exprel2(-w) / exprel(-w) + drift / scale, -2, 2, xtol=1e-300)
        else:
            w = brentq(lambda w: math.log(exprel(-w) * shift / scale), -700, 2 * shift / scale + 1)
        below, above = (math.sqrt(2) * scale * overshoot for overshoot in laws.mean_overshoot("square"))
        return Walk(
            drift=drift,
            variance=2 * scale**2,
            wald_variance=float((2 * scale / exprel(-w)) ** 2 * laws.exprel2(-w)),
            overshoot=(below, above),
            slack=laws.OVERSHOOT_SLACK,
            chi_square=(scale, shift),
        )

    def ratios(self, state: Array, n: int, snrs: Array) -> Array:
        first_term = state[_CLOSED_LLR] + state[_OPEN_SUM] + (n - state[_OPEN_COUNT]) * math.log1p(self.snr) / 2
        half_energy = first_term * (1 + 1 / self.snr)  # Σx² / (2 noise_var)
        return np.array([half_energy * snrs / (1 + snrs) - n * np.log1p(snrs) / 2])


@kernel()
def _advance(x: Array, state: Array, scale: float, shift: float, log_b: float, log_a: float, trace: Array) -> Progress:
    """`Statistic.advance`, where each sample adds (scale · x)² - shift to Λ."""
    closed_llr = state[_CLOSED_LLR]
    open_sum = state[_OPEN_SUM]
    open_count = int(state[_OPEN_COUNT])
    used = 0
    stop = False
    while used < x.size and not stop:
        # The fast path takes whole groups, for as long as no sample within them could reach a threshold.
        if open_count == 0 and not trace.size:
            groups = x[used : used + (x.size - used) // _GROUP * _GROUP].reshape(-1, _GROUP)
            for g in range(groups.shape[0]):
                group_sum = 0.0
                for k in range(_GROUP):
                    group_sum += (scale * groups[g, k]) ** 2
                lowest = closed_llr - _GROUP * shift
                highest = closed_llr + group_sum
                if not (log_b < lowest and highest < log_a):
                    break
                closed_llr += group_sum - _GROUP * shift
                used += _GROUP
        # The next group goes sample by sample.
        for _ in range(min(_GROUP - open_count, x.size - used)):
            open_sum += (scale * x[used]) ** 2
            open_count += 1
            used += 1
            llr = closed_llr + (open_sum - open_count * shift)
            if trace.size:
                trace[used - 1] = llr
            if not log_b < llr < log_a:
                stop = True
                break
        if open_count == _GROUP:
            closed_llr = llr
            open_sum = 0.0
            open_count = 0
    state[_CLOSED_LLR] = closed_llr
    state[_OPEN_SUM] = open_sum
    state[_OPEN_COUNT] = open_count
    return used, closed_llr + (open_sum - open_count * shift), stop
