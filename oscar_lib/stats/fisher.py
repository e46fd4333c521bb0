"""The Fisher test, for an unknown noise level (sections 2.3 and 2.4.3 of the paper).

A spin shows in the in-phase channel only, so the quadrature channel measures the noise. The ratio R of their energies
has an F(n, n) distribution whatever the noise level, and a spin multiplies it by 1 + snr. Its log-likelihood ratio is:

>>> snr = 0.1
>>> i, q = np.random.default_rng(1).normal(scale=7.0, size=(2, 1000))
>>> n = np.arange(1, i.size + 1)
>>> r = np.cumsum(i**2) / np.cumsum(q**2)
>>> llr = n / 2 * np.log(1 + snr) + n * np.log(1 + r) - n * np.log(1 + snr + r)

`Fisher` computes the same chunk by chunk, with the compiled loop at the end of this file:

>>> np.allclose(Fisher(snr).llr(i, q), llr)
True
"""

import math
from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .. import laws
from .._checks import Array
from .._jit import kernel
from .base import Data, Progress, Statistic, Walk, design_snr, settle

# The entries of the state.
_COUNT = 0  # pairs of samples so far
_IN_PHASE = 1  # their energy in the in-phase channel
_QUADRATURE = 2  # and in the quadrature channel

_STRETCH = 256  # pairs that share one quick check of the thresholds; a choice that only affects speed


@dataclass(frozen=True)
class Fisher(Statistic):
    """The paper's Fisher statistic: Λ = n/2 · log(1 + snr) + n log((1 + R) / (1 + snr + R)).

    R is the energy of the first n in-phase samples over that of the first n quadrature samples.

    Parameters
    ----------
    snr
        The spin's variance over the noise's, in the samples that are tested. It is a linear ratio, not decibels.

    Examples
    --------
    The unit of the samples does not matter:

    >>> Fisher(snr=1.0).llr([3, 2], [1, 1]).round(2)
    array([0.25, 0.44])
    >>> Fisher(snr=1.0).llr([3000, 2000], [1000, 1000]).round(2)
    array([0.25, 0.44])
    """

    snr: float

    def __post_init__(self) -> None:
        settle(self, snr=design_snr(self.snr))

    @property
    def known_noise(self) -> None:
        return None

    def initial_state(self) -> Array:
        return np.zeros(3)

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        return _advance(data[0], data[1], state, self.snr, log_b, log_a, trace)

    def drifts(self) -> tuple[float, float]:
        # In the long run R is 1 under H0. The mean under H1 is the opposite (`theory.symbolic.means_are_opposite`).
        down = float(self._llr_per_pair(np.zeros(1), 0.0)[0])
        return down, -down

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        return laws.required_samples(laws.log_ratio_quantile, self.snr, pfa, pmiss)

    @property
    def by_energy(self) -> bool:
        return True

    def mean_llr(self, n: int, true_snr: float = 0.0) -> float:
        """The exact mean of Λ after `n` pairs whose SNR is `true_snr`. The paper's appendix gives a series for it.

        Under H0 it equals n/2 · (log(1 + snr) - snr · ₃F₂(1, 1, n/2 + 1; 2, n + 1; -snr)). Those two terms nearly
        cancel, so we integrate over w = log F(n, n) instead, whose density is proportional to cosh(w/2)^-n. The
        integrand is analytic, and the trapezoid rule converges to rounding error.
        """
        n = check.count("n", n)
        # The range is derived: by its end the density has fallen by exp(-72) for large n, and by more for small n.
        w = np.linspace(0, 240 / n + 24 / math.sqrt(n), 1500)
        density = np.exp(-n * np.log1p(2 * np.sinh(w / 4) ** 2))
        density[0] /= 2  # the trapezoid rule's first point
        return n * float(np.sum(density * self._llr_per_pair(w, true_snr)) / density.sum())

    def _llr_per_pair(self, w: Array, true_snr: float) -> Array:
        """Λ / n averaged over the two values R = (1 + true_snr) exp(±w), in a form in which nothing cancels."""
        neutral = math.log1p(self.snr) / 2  # the log R at which Λ is zero
        excess = math.log1p(check.non_negative("true_snr", true_snr)) - neutral
        numerator = 2 * math.sinh(abs(excess)) * math.sinh(neutral)
        return math.copysign(0.5, excess) * np.log1p(numerator / (np.cosh(w) + math.cosh(abs(excess) - neutral)))

    def walk(self, true_snr: float) -> Walk:
        """For large n, Λ is nearly linear in the two energies (the delta method), and so it is a random walk."""

        def variance(true_snr: float) -> float:
            return (2 * self.snr * (1 + true_snr) / ((2 + true_snr) * (2 + true_snr + self.snr))) ** 2

        drift = float(self._llr_per_pair(np.zeros(1), true_snr)[0])
        drift_h1 = self.drifts()[1]
        # A correction of order snr² makes Wald's h exactly ±1 at the two hypotheses. It fades at zero drift.
        correction = 2 * drift_h1 / variance(0.0) - 1
        overshoot = math.sqrt(variance(true_snr)) * laws.mean_overshoot("product")[0]
        return Walk(
            drift=drift,
            variance=variance(true_snr),
            wald_variance=variance(true_snr) * (1 + correction * min((drift / drift_h1) ** 2, 1)),
            overshoot=(overshoot, overshoot),
            slack=laws.OVERSHOOT_SLACK,
            doubt=abs(correction),
        )

    def ratios(self, state: Array, n: int, snrs: Array) -> Array:
        total = state[_IN_PHASE] + state[_QUADRATURE]
        if total == 0:
            return np.zeros((1, snrs.size))
        return np.array([n * (np.log1p(snrs) / 2 - np.log1p(snrs * state[_QUADRATURE] / total))])


@kernel()
def _llr(n: float, in_phase: float, quadrature: float, snr: float) -> float:
    """Λ, written with the quadrature channel's share of the energy, 1 / (1 + R), which is always finite."""
    total = in_phase + quadrature
    if total == 0:
        return 0.0
    if total == math.inf:
        return math.nan
    return n * (math.log1p(snr) / 2 - math.log1p(snr * quadrature / total))


@kernel()
def _advance(i: Array, q: Array, state: Array, snr: float, log_b: float, log_a: float, trace: Array) -> Progress:
    """`Statistic.advance`, without a logarithm for each pair."""
    before = state[_COUNT]
    in_phase = state[_IN_PHASE]
    quadrature = state[_QUADRATURE]
    used = 0
    stop = False
    while used < i.size and not stop:
        # Solved for the quadrature channel's share of the energy, the thresholds are a band that narrows with n.
        # A pair within the band of this stretch's last pair cannot stop the test. The 1e-12 allows for rounding.
        end = min(i.size, used + _STRETCH)
        least_share = math.expm1(math.log1p(snr) / 2 - log_a / (before + end)) / snr * (1 + 1e-12)
        most_share = math.expm1(math.log1p(snr) / 2 - log_b / (before + end)) / snr * (1 - 1e-12)
        for k in range(used, end):
            in_phase += i[k] ** 2
            quadrature += q[k] ** 2
            total = in_phase + quadrature
            if trace.size or not least_share * total < quadrature < most_share * total:
                llr = _llr(before + k + 1, in_phase, quadrature, snr)
                if trace.size:
                    trace[k] = llr
                if not log_b < llr < log_a:
                    end = k + 1
                    stop = True
                    break
        used = end
    state[_COUNT] = before + used
    state[_IN_PHASE] = in_phase
    state[_QUADRATURE] = quadrature
    return used, _llr(before + used, in_phase, quadrature, snr), stop
