"""The exact likelihood ratio of a two-state spin in white noise.

The spin is a hidden Markov chain, the random telegraph of the paper's section 2.1.1. The paper itself tests only the
energy of the samples. Ting, Hero, Rugar, Yip and Fessler studied the full likelihood for MRFM detection at a fixed
sample size (docs/references.md).

The likelihood ratio follows from the forward recursion of a hidden Markov model. Keep one number for each state of the
spin, starting from 1/2. At each sample x, measured in standard deviations of the noise, multiply the number for the
state s = ±1 by that sample's likelihood ratio, exp(s √snr x - snr/2), and then let the spin flip. The sum of the two
numbers is the likelihood ratio of all the samples so far:

>>> snr, flip_prob, samples = 0.5, 0.04, [0.9, 1.3, -0.2]
>>> spin = np.array([1, -1])
>>> joint = np.array([0.5, 0.5])
>>> for x in samples:
...     joint = joint * np.exp(spin * np.sqrt(snr) * x - snr / 2)
...     joint = (1 - flip_prob) * joint + flip_prob * joint[::-1]
...     print(f"{np.log(joint.sum()):.4f}")
-0.0599
0.3826
0.0184
>>> Telegraph(snr, flip_prob).llr(samples).round(4)
array([-0.0599,  0.3826,  0.0184])

`telegraph_kernels.py` holds the same recursion, compiled and arranged for speed.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.stats.base import Data, Progress, Statistic, Walk, design_snr, settle

from . import telegraph_kernels as kernels
from .filtered import papers_statistics

# Allowances for the error of the Brownian approximation, which decide when `performance` simulates instead.
# Both are chosen margins, not derived bounds.
_SLACK_IN_MEMORIES = 20  # on a mean length, in units of the samples over which the steps are correlated
_DOUBT_PER_SNR = 2  # on the drift, as a share of itself


@dataclass(frozen=True)
class Telegraph(Statistic):
    """The exact likelihood ratio of a spin that flips between two levels, in white Gaussian noise.

    The spin adds ±√(snr · noise_var) to the in-phase channel, and both signs are equally likely at first.

    Parameters
    ----------
    snr
        The spin's power over the variance of the noise, in one sample. This is a linear ratio, not decibels.
    flip_prob
        The probability that the spin flips between one sample and the next, the same in both directions.
    noise_var
        The variance of the noise, in the squared unit of the samples. Give None if it is unknown. The statistic then
        takes both channels, and looks only at the angle of each (in-phase, quadrature) pair.

    Notes
    -----
    The distribution of a pair's angle θ does not depend on the noise level, so the likelihood ratio is exact in both
    cases. With angles, the factor exp(s √snr x) of the forward recursion becomes g(s √snr cos θ), where
    g(w) = 1 + √(2π) w exp(w²/2) Φ(w) (docs/method.md). The test then takes about (4/π)² = 1.6 times as long.

    Examples
    --------
    >>> from oscar_lib import SPRT
    >>> from oscar_lib.models import Baseband
    >>> i, q = Baseband(snr=0.1, flip_prob=0.04, rng=1).draw(5000, 2)
    >>> print(SPRT(Telegraph(snr=0.1, flip_prob=0.04)).run(i))
    H1 (spin) after 122 samples, log-likelihood ratio 3.975
    >>> print(SPRT(Telegraph(snr=0.1, flip_prob=0.04, noise_var=None)).run(i, q))
    H1 (spin) after 139 samples, log-likelihood ratio 4.021
    """

    snr: float
    flip_prob: float
    noise_var: float | None = 1.0

    def __post_init__(self) -> None:
        flip_prob = check.probability("flip_prob", self.flip_prob, closed=True)
        settle(self, snr=design_snr(self.snr), flip_prob=flip_prob)
        if self.noise_var is not None:
            settle(self, noise_var=check.positive("noise_var", self.noise_var))

    @property
    def known_noise(self) -> float | None:
        return self.noise_var

    @property
    def spin(self) -> tuple[str, float]:
        return "telegraph", self.flip_prob

    @property
    def is_exact(self) -> bool:
        return True

    def initial_state(self) -> Array:
        """Both states of the spin are equally likely. `telegraph_kernels` describes the entries."""
        state = np.zeros(kernels.STATE_SIZE)
        state[kernels.PLUS] = 0.5
        state[kernels.MINUS] = 0.5
        return state

    @cached_property
    def kernel_model(self) -> Array:
        """The model as `telegraph_kernels` takes it: GAIN, SNR and FLIP_PROB."""
        gain = math.sqrt(self.snr) / math.sqrt(self.noise_var or 1.0)
        return np.array([gain, self.snr, self.flip_prob])

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        """Run the forward recursion; see `Statistic.advance`."""
        return kernels.advance(*kernels.in_phase_and_quadrature(data), state, self.kernel_model, log_b, log_a, trace)

    @property
    def _memory(self) -> float:
        """The sum of the spin's squared correlations, r^(2|k|) with r = 1 - 2 flip_prob, over all lags k ≠ 0."""
        return (1 - 2 * self.flip_prob) ** 2 / max(2 * self.flip_prob * (1 - self.flip_prob), 1e-30)

    def drifts(self) -> tuple[float, float]:
        """The mean change of the log-likelihood ratio in one sample, under H0 and under H1.

        This is approximate. It is the result for the filter in continuous time, with its one parameter set so that
        the limit of low SNR is exact.
        """
        return self._drifts

    @cached_property
    def _drifts(self) -> tuple[float, float]:
        if self.noise_var:
            snr = self.snr
            lag_zero = 1.0
        else:
            # An angle keeps π/4 of a sample's information on the spin's sign, and a quarter of that on its power.
            snr = self.snr * math.pi / 4
            lag_zero = 4 / math.pi**2
        # The drift is ±snr/2 · E m², where m = tanh u is the filter's estimate of the spin. In the steady state u has
        # a density proportional to exp(-stiffness · sinh² u) without a spin, and to cosh² u times that with one.
        stiffness = 1 / (snr * (lag_zero + self._memory))
        # The midpoint rule, on 400 intervals that end where the density has fallen to exp(-40).
        u = np.linspace(0, math.asinh(math.sqrt(40 / stiffness)), 801)[1::2]
        density_h0 = np.exp(-stiffness * np.sinh(u) ** 2)
        density_h1 = density_h0 * np.cosh(u) ** 2
        mean_square_h0 = float(np.average(np.tanh(u) ** 2, weights=density_h0))
        mean_square_h1 = float(np.average(np.tanh(u) ** 2, weights=density_h1))
        return -snr / 2 * mean_square_h0, snr / 2 * mean_square_h1

    def walk(self, true_snr: float) -> Walk:
        """The log-likelihood ratio as a random walk; see `Statistic.walk`.

        Its accuracy is stated only under the two hypotheses. There the steps are correlated over the spin's memory,
        and the relative error of the drift is of the order of the SNR.
        """
        walk = super().walk(true_snr)
        if true_snr not in (0, self.snr):
            return walk
        return replace(walk, slack=_SLACK_IN_MEMORIES * (1 + self._memory), doubt=_DOUBT_PER_SNR * self.snr)

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """The length of the paper's fixed-size test (section 2.4.4), in unfiltered samples.

        That test is taken with or without a matched low-pass filter, whichever is shorter.
        """
        rivals = papers_statistics(self.snr, self.flip_prob, self.noise_var)
        return min(rival.fixed_size(pfa, pmiss) for rival in rivals)
