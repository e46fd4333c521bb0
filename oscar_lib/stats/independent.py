"""Wald's test for a model of your own: independent samples from one of two distributions (section 3.1 of the paper).

Each sample adds a *step*, log f1(x) - log f0(x), to the log-likelihood ratio Λ:

>>> from scipy import stats
>>> h0, h1 = stats.norm(0), stats.norm(0.3)
>>> x = np.random.default_rng(1).standard_normal(1000)
>>> llr = np.cumsum(h1.logpdf(x) - h0.logpdf(x))
>>> np.allclose(Independent(h0, h1).llr(x), llr)
True
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .. import distributions
from .._checks import Array
from ..distributions import Distribution, describe, log_likelihood
from ..theory.steps import Steps
from .base import Data, Progress, Statistic, Walk, settle

#: Λ has reached a level once it is this close. Steps of a few sizes can land exactly on a threshold, and rounding must
#: not then decide. It is far above the rounding of a long sum, and far too small to change an error rate.
TIE = 1e-9
_UNDERFLOW = -700  # for some distributions, SciPy gives a log-density below about this as minus infinity
_NEGLIGIBLE = 1e-8  # the probability of samples without a ratio that a computation may leave out

# The entries of the state.
_LLR = 0
_COUNT = 1  # of the samples so far


@dataclass(frozen=True, repr=False)
class Independent(Statistic):
    """The log-likelihood ratio of independent samples, for any two distributions.

    Wherever a true SNR is asked for, give the distribution that the samples really have. The numbers 0 and 1 stand for
    `h0` and `h1`. A sample that only one of them allows makes Λ infinite, and so decides at once. One that neither
    allows raises a ValueError.

    Parameters
    ----------
    h0, h1
        The distribution of a sample under each hypothesis: frozen SciPy distributions, both continuous or both
        discrete.

    Examples
    --------
    Do these counts have a mean of 2, or of 4?

    >>> from scipy import stats
    >>> from oscar_lib import SPRT
    >>> result = SPRT(Independent(stats.poisson(2), stats.poisson(4))).run([3, 5, 2, 6, 4, 4, 1])
    >>> result.decision, result.n
    ('H1', 6)
    """

    h0: Distribution
    h1: Distribution

    snr = 1.0  # there is no SNR: this is only the number that stands for `h1`
    known_noise = 1.0  # one channel
    is_exact = True
    can_be_certain = True
    cost = 20  # SciPy's densities are slow

    def __post_init__(self) -> None:
        settle(self, h0=distributions.frozen("h0", self.h0), h1=distributions.frozen("h1", self.h1))
        settle(self, hypotheses=(self.h0, self.h1))
        if distributions.is_discrete(self.h0) != distributions.is_discrete(self.h1):
            raise ValueError(f"h0 and h1 must be both continuous or both discrete; got {self}")

    def __repr__(self) -> str:
        return f"Independent({describe(self.h0)}, {describe(self.h1)})"

    def initial_state(self) -> Array:
        return np.zeros(2)

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        (x,) = data
        with np.errstate(invalid="ignore"):
            path = np.cumsum(np.r_[state[_LLR], self._step(x)])[1:]
        outside = np.flatnonzero(~((log_b + TIE < path) & (path < log_a - TIE)))
        used = int(outside[0]) + 1 if outside.size else path.size
        llr = float(path[used - 1])
        if math.isnan(llr):
            raise self._no_ratio(f"sample {state[_COUNT] + used:,.0f}", x[used - 1])
        if trace.size:
            trace[:used] = path[:used]
        state[_LLR] = llr
        state[_COUNT] += used
        ties = (level for level in (log_b, (log_b + log_a) / 2, log_a) if abs(llr - level) <= TIE)
        return used, next(ties, llr), bool(outside.size)

    def drifts(self) -> tuple[float, float]:
        """The mean step under `h0` and under `h1`. It is infinite if a sample can decide at once."""
        return self.steps(self.h0).mean, self.steps(self.h1).mean

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """That of the most powerful test. For discrete samples it is approximate, as if ties were split by lot."""
        return self.steps(self.h0).fixed_size(pfa, pmiss)

    def own_fixed_size(self, pfa: float, pmiss: float) -> int:
        return self.fixed_size(pfa, pmiss)

    def walk(self, true_snr: float | Distribution) -> Walk:
        """Λ as a random walk, if the samples have the distribution `true_snr`."""
        steps = self.steps(self.true_distribution(true_snr))
        if np.isfinite(self.drifts()).all():
            for number, own in enumerate(map(self.steps, self.hypotheses)):
                if np.array_equal([steps.sizes, steps.weights], [own.sizes, own.weights]):
                    return super().walk(number)  # Wald's h is then exactly 1 or -1, however far the tails reach
        return steps.walk()

    @lru_cache(maxsize=8)  # noqa: B019  (it keeps at most eight statistics alive)
    def steps(self, truth: Distribution) -> Steps:
        """The distribution of a step, if the samples have the distribution `truth`."""
        x, weights = distributions.quadrature(truth, jumps=[*self.h0.support(), *self.h1.support()])
        sizes = self._step(x)
        has_ratio = ~np.isnan(sizes)
        if weights[~has_ratio].sum() > _NEGLIGIBLE:
            raise self._no_ratio(f"a sample from {describe(truth)}", x[np.argmax(weights * ~has_ratio)])
        if not sizes[has_ratio].any():
            raise ValueError(f"{self} would never decide: samples from {describe(truth)} are as likely under both")
        return Steps(sizes[has_ratio], weights[has_ratio])

    def _step(self, x: Array) -> Array:
        """NaN where there is no ratio, or where an infinite one may only be a density that has underflowed."""
        with np.errstate(all="ignore"):
            under_h0, under_h1 = log_likelihood(self.h0, x), log_likelihood(self.h1, x)
            steps = under_h1 - under_h0
        is_doubtful = np.isinf(steps) & (np.maximum(under_h0, under_h1) < _UNDERFLOW)
        for low, high in (self.h0.support(), self.h1.support()):
            is_doubtful &= (low < x) & (x < high)
        return np.where(is_doubtful, np.nan, steps)

    def _no_ratio(self, which: str, value: float) -> ValueError:
        cause = "is allowed by neither hypothesis, or SciPy cannot give its two densities as finite numbers"
        return ValueError(f"{which}, {value:g}, {cause}: {self}")
